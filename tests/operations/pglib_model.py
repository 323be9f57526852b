"""The formulation in pglib-uc's MODEL.pdf, row by row from the JSON. It shares no code with the library."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp


class Model:
    def __init__(self):
        self.columns, self.entries, self.ranges = [], [], []

    def variables(self, count, low=0.0, high=np.inf, cost=0.0, whole=False):
        first = len(self.columns)
        self.columns += zip(*(np.broadcast_to(x, count) for x in (low, high, cost, whole)), strict=True)
        return list(range(first, first + count))

    def row(self, terms, low=-np.inf, high=np.inf):
        self.entries += [(factor, len(self.ranges), column) for factor, column in terms]
        self.ranges.append((low, high))

    def solve(self, **options):
        low, high, cost, whole = np.array(self.columns, dtype=float).T
        factors, rows, columns = zip(*self.entries, strict=True)
        matrix = sp.csr_matrix((factors, (rows, columns)), shape=(len(self.ranges), len(cost)))
        constraints = LinearConstraint(matrix, *np.array(self.ranges, dtype=float).T)
        return milp(
            cost, integrality=whole, bounds=Bounds(low, high), constraints=constraints, options=options
        )


def solve_instance(data, on=None, **options):
    """SciPy's result for an instance. `on`, (hours, generators), fixes the commitment."""
    model, hours = Model(), data["time_periods"]
    supply, reserve = [[] for _ in range(hours)], [[] for _ in range(hours)]
    for number, unit in enumerate(data["thermal_generators"].values()):
        u, p, r = add_unit(model, unit, hours)
        for t in range(hours):
            supply[t] += [(1, p[t]), (unit["power_output_minimum"], u[t])]
            reserve[t].append((1, r[t]))
            if on is not None:
                model.row([(1, u[t])], on[t, number], on[t, number])
    for plant in data["renewable_generators"].values():
        used = model.variables(hours, plant["power_output_minimum"], plant["power_output_maximum"])
        for t in range(hours):
            supply[t].append((1, used[t]))
    for t in range(hours):
        model.row(supply[t], data["demand"][t], data["demand"][t])
        model.row(reserve[t], low=data["reserves"][t])
    return model.solve(**options)


def add_unit(model, unit, hours):
    pmin, pmax, was_on = unit["power_output_minimum"], unit["power_output_maximum"], unit["unit_on_t0"]
    points, starts = unit["piecewise_production"], unit["startup"]
    u = model.variables(hours, unit["must_run"], 1, points[0]["cost"], whole=True)
    v, w = (model.variables(hours, 0, 1, whole=True) for _ in range(2))
    p, r = (model.variables(hours) for _ in range(2))
    kinds = [model.variables(hours, 0, 1, start["cost"], whole=True) for start in starts]
    shares = [model.variables(hours, 0, 1, point["cost"] - points[0]["cost"]) for point in points]
    up, down = unit["time_up_minimum"], unit["time_down_minimum"]
    at_start, at_stop = (max(pmax - unit[f"ramp_{x}_limit"], 0) for x in ("startup", "shutdown"))

    for t in range(min(up - unit["time_up_t0"] if was_on else down - unit["time_down_t0"], hours)):
        model.row([(1, u[t])], was_on, was_on)
    model.row([(1, u[0]), (-1, v[0]), (1, w[0])], was_on, was_on)
    before = was_on * (unit["power_output_t0"] - pmin)
    model.row([(1, p[0]), (1, r[0])], high=unit["ramp_up_limit"] + before)
    model.row([(-1, p[0])], high=unit["ramp_down_limit"] - before)
    model.row([(at_stop, w[0])], high=(pmax - pmin) * was_on - before)
    for kind, start, colder in zip(kinds, starts, starts[1:], strict=False):
        for t in range(max(0, colder["lag"] - unit["time_down_t0"]), min(colder["lag"] - 1, hours)):
            model.row([(1, kind[t])], 0, 0)
        for t in range(colder["lag"] - 1, hours):
            model.row([(1, kind[t]), *((-1, w[t - i]) for i in range(start["lag"], colder["lag"]))], high=0)

    up, down = min(up, hours), min(down, hours)
    for t in range(hours):
        headroom = [(1, p[t]), (1, r[t]), (pmin - pmax, u[t])]
        model.row([*headroom, (at_start, v[t])], high=0)
        if t + 1 < hours:
            model.row([*headroom, (at_stop, w[t + 1])], high=0)
        if t:
            model.row([(1, u[t]), (-1, u[t - 1]), (-1, v[t]), (1, w[t])], 0, 0)
            model.row([(1, p[t]), (1, r[t]), (-1, p[t - 1])], high=unit["ramp_up_limit"])
            model.row([(1, p[t - 1]), (-1, p[t])], high=unit["ramp_down_limit"])
        if t + 1 >= up:
            model.row([(-1, u[t]), *((1, v[t - i]) for i in range(up))], high=0)
        if t + 1 >= down:
            model.row([(1, u[t]), *((1, w[t - i]) for i in range(down))], high=1)
        model.row([(-1, v[t]), *((1, kind[t]) for kind in kinds)], 0, 0)
        above_minimum = [
            (x["mw"] - points[0]["mw"], share[t]) for x, share in zip(points, shares, strict=True)
        ]
        model.row([(-1, p[t]), *above_minimum], 0, 0)
        model.row([(-1, u[t]), *((1, share[t]) for share in shares)], 0, 0)
    return u, p, r
