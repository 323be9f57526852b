"""Dispatch and redispatch as hand-assembled sparse matrices, sharing no code with the library.

Tests and benchmarks solve these with HiGHS (LPs) or Clarabel (QPs). The benchmark's peers get them too:
they are in bus angles, without the units that are off, which is the form that those solve fastest.
Grids must be connected, with polynomial costs.
"""

from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog


@dataclass
class Matrices:
    """min ½xᵀPx + (Q·t)ᵀx with A·x = B·t in the first rows, A·x ≤ B·t after, and x[signed] ≥ 0.

    t is (renewable, load, pg, 1); dispatch has no pg, and its x starts with the committed units' output.
    """

    P: sp.csr_array
    Q: sp.csr_array
    A: sp.csr_array
    B: sp.csr_array
    equalities: int
    signed: np.ndarray

    def with_signs_as_rows(self):
        rows = -sp.eye_array(self.A.shape[1], format="csr")[self.signed]
        B = sp.vstack([self.B, sp.csr_array((len(self.signed), self.B.shape[1]))], format="csr")
        return Matrices(
            self.P, self.Q, sp.vstack([self.A, rows], format="csr"), B, self.equalities, self.signed[:0]
        )

    def solve(self, *inputs):
        """The solution and the optimal value."""
        t = np.concatenate([*map(np.ravel, inputs), [1.0]])
        full = self.with_signs_as_rows()
        q, b, k = full.Q @ t, full.B @ t, full.equalities
        if not self.P.count_nonzero():
            result = linprog(q, full.A[k:], b[k:], full.A[:k], b[:k], bounds=(None, None), method="highs-ds")
            assert result.status == 0, result.message
            return result.x, result.fun
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-12
        cones = [clarabel.ZeroConeT(k), clarabel.NonnegativeConeT(len(b) - k)]
        for step, scaling in ((0.99, True), (0.8, True), (0.8, False)):  # it now and then cycles
            settings.max_step_fraction, settings.equilibrate_enable = step, scaling
            P, A = sp.triu(self.P, format="csc"), full.A.tocsc()
            result = clarabel.DefaultSolver(P, q, A, b, cones, settings).solve()
            if str(result.status) in ("Solved", "AlmostSolved"):
                break
        assert "Solved" in str(result.status), result.status
        return np.array(result.x), result.obj_val


class ReferenceChain:
    def __init__(self, grid, commitment=None, line_limits=True, hours=1):
        self.grid, self.line_limits, self.hours = grid, line_limits, hours
        self.on = np.flatnonzero(grid.generators.in_service if commitment is None else commitment)
        self.units = {name: column[self.on] for name, column in grid.generators.columns().items()}
        self._producing = sp.diags_array(1.0 * (self.units["pmin"] >= 0))
        self.dispatch, self.redispatch = self._dispatch(), self._redispatch()

    def plan(self, forecast, load):
        """The committed units' output, (hours, units), and dispatch's objective."""
        x, objective = self.dispatch.solve(np.clip(forecast, 0, self.grid.renewables.capacity), load)
        pg = x[: self.hours * len(self.on)].reshape(self.hours, -1)
        return pg.clip(self.units["pmin"], self.units["pmax"]), objective

    def settle(self, pg, actual, load):
        hourly = zip(actual.reshape(self.hours, -1), load.reshape(self.hours, -1), pg, strict=True)
        fuel = (pg @ self.units["c1"] + pg**2 @ self.units["c2"]).sum()
        return fuel + sum(self.redispatch.solve(*inputs)[1] for inputs in hourly)

    def cost(self, forecast, actual, load):
        return self.settle(self.plan(forecast, load)[0], actual, load)

    def _dispatch(self):
        g, hours = self.units, self.hours
        price = 10 * max(self.grid.loads.c_shed.max(), self.grid.renewables.c_curtail.max(initial=0))
        s = self._symbols({"pg": len(self.on), "dump": len(self.on)}, {}, hours)
        below = [s.constant(g["pmin"]) - s["pg"], s["pg"] - s.constant(g["pmax"])]
        below.append(s["dump"] - s.hourly(self._producing) @ s["pg"])
        step = s["pg"][len(self.on) :] - s["pg"][: -len(self.on)]
        below += [step - s.constant(g["ramp_up"], hours - 1), -step - s.constant(g["ramp_down"], hours - 1)]
        linear = s["pg"].T @ s.constant(g["c1"]) + s["dump"].T @ s.constant(np.full(len(self.on), price))
        quadratic = s["pg"].T @ sp.diags_array(np.tile(2 * g["c2"], hours)) @ s["pg"]
        return self._close(s, s["pg"] - s["dump"], below, linear + quadratic, ["dump"])

    def _redispatch(self):
        g, count = self.units, len(self.on)
        s = self._symbols(dict.fromkeys(["up", "down", "store"], count), {"pg": count}, 1)
        change = s["up"] - s["down"]
        below = [
            s["up"] - s.constant(g["up_max"]),
            s["up"] + s["pg"] - s.constant(g["pmax"]),
            s["down"] - s.constant(g["down_max"]),
            s["down"] - s["pg"] + s.constant(g["pmin"]),
            s["store"] - self._producing @ (s["pg"] + change),
        ]
        gradient = change.T @ (s.constant(g["c1"]) + sp.diags_array(2 * g["c2"]) @ (s["pg"] + change))
        for name in ("up", "down", "store"):
            gradient += s[name].T @ s.constant(g[f"c_{name}"])
        return self._close(s, s["pg"] + change - s["store"], below, gradient, ["up", "down", "store"])

    def _symbols(self, variables, inputs, hours):
        plants, loads = len(self.grid.renewables), len(self.grid.loads)
        angles = len(self.grid.buses) - 1 if self.line_limits else 0
        variables = variables | {"shed": loads, "curtail": plants, "angle": angles}
        return _Symbols(variables, {"renewable": plants, "load": loads} | inputs, hours)

    def _close(self, s, generation, below, gradient, signed):
        """Add shedding, curtailment and the network."""
        grid, lines, buses = self.grid, self.grid.branches, sp.eye_array(len(self.grid.buses), format="csc")
        injection = (
            s.hourly(buses[:, self.units["bus"]]) @ generation
            + s.hourly(buses[:, grid.renewables.bus]) @ (s["renewable"] - s["curtail"])
            - s.hourly(buses[:, grid.loads.bus]) @ (s["load"] - s["shed"])
            - s.constant(grid.buses.in_service * (np.minimum(grid.buses.demand, 0) + grid.buses.shunt))
        )
        below = [*below, s["shed"] - s["load"], s["curtail"] - s["renewable"]]
        if self.line_limits:
            ends = buses[:, lines.from_bus] - buses[:, lines.to_bus]
            b, degree = lines.in_service / (lines.reactance * lines.tap), grid.base_mva * np.pi / 180
            flows, shifted = sp.csr_array(sp.diags_array(b) @ ends.T)[:, 1:], b * degree * lines.shift
            balance = injection - s.hourly(ends @ flows) @ s["angle"] + s.constant(ends @ shifted)
            for sign in (1, -1):  # a limit on the angle difference is one on flows·angle too
                ends_of_range = sign * np.sign(b + (b == 0)) * np.array([lines.angle_min, lines.angle_max])
                by_angle = ends_of_range.max(0) * np.abs(b + (b == 0)) * degree
                most = np.minimum(lines.rating + sign * shifted, by_angle)
                limited = lines.in_service & np.isfinite(most)
                below.append(sign * s.hourly(flows[limited]) @ s["angle"] - s.constant(most[limited]))
        else:
            balance = s.hourly(np.ones((1, len(grid.buses)))) @ injection
        gradient += s["shed"].T @ s.constant(grid.loads.c_shed) + s["curtail"].T @ s.constant(
            grid.renewables.c_curtail
        )
        rows, gradient, n = sp.vstack([balance, *below], format="csr"), sp.csr_array(gradient), s.n_variables
        rows.eliminate_zeros()
        gradient.eliminate_zeros()
        signed = np.sort(np.concatenate([s[name].indices for name in [*signed, "shed", "curtail"]]))
        return Matrices(
            gradient[:n, :n], gradient[:n, n:], rows[:, :n], -rows[:, n:], balance.shape[0], signed
        )


class _Symbols(dict):
    """Each name as the matrix that picks it out of (x, t), so affine expressions are sparse matrices."""

    def __init__(self, variables, inputs, hours):
        sizes = {name: size * hours for name, size in (variables | inputs).items()} | {"one": 1}
        identity, ends = sp.eye_array(sum(sizes.values()), format="csr"), np.cumsum(list(sizes.values()))
        super().__init__(
            {name: identity[end - sizes[name] : end] for name, end in zip(sizes, ends, strict=True)}
        )
        self.hours, self.n_variables = hours, hours * sum(variables.values())

    def constant(self, values, hours=None):
        return sp.csr_array(np.tile(values, self.hours if hours is None else hours)[:, None]) @ self["one"]

    def hourly(self, matrix):
        return sp.kron(sp.eye_array(self.hours), matrix, format="csr")
