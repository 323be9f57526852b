"""The operating model with all its components, written out hour by hour for HiGHS or Clarabel.

It shares no code with the library, and has one whole network, with its own angles, for each outage.
"""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np


@dataclass
class Textbook:
    grid: object
    hours: int = 1
    reserves: dict | None = None  # zones, price_up, price_down, shortfall
    outages: list = field(default_factory=list)
    rating_factor: float = 1.0
    contingency_price: float | None = None
    overload_price: float | None = None
    reoptimize: bool = False

    def dispatch(
        self, renewable, load, reserve_up=None, reserve_down=None, fuel_price=None, most=None, on=None
    ):
        """The least planned cost. `most` caps each output, and `on` is the commitment; all are (hours, n)."""
        grid, units = self.grid, self.grid.generators
        self.rows, self.cost = [], 0
        on = np.ones((self.hours, len(units))) if on is None else on
        pg, dump = (cp.Variable((self.hours, len(units))) for _ in range(2))
        held_up, held_down = (cp.Variable(pg.shape) for _ in range(2))
        stored = self._storage(None)
        penalty = 10 * max(grid.loads.c_shed.max(), grid.renewables.c_curtail.max())
        for t in range(self.hours):
            top = cp.multiply(on[t], units.pmax if most is None else most[t])
            bottom = cp.multiply(on[t], units.pmin)
            self.rows += [pg[t] >= bottom, pg[t] <= top, dump[t] >= 0, dump[t] <= pg[t]]
            self.cost += self.fuel(pg[t], fuel_price, t) + penalty * cp.sum(dump[t])
            if t:
                rise = units.startup_ramp + cp.multiply(on[t - 1], units.ramp_up - units.startup_ramp)
                fall = units.shutdown_ramp + cp.multiply(on[t], units.ramp_down - units.shutdown_ramp)
                self.rows += [pg[t] - pg[t - 1] <= rise, pg[t - 1] - pg[t] <= fall]
                if self.reserves and isinstance(on, cp.Variable):
                    self.rows += [pg[t] + held_up[t] - pg[t - 1] <= rise]
                    self.rows += [pg[t - 1] - pg[t] + held_down[t] <= fall]
            if self.reserves:
                self.rows += [held_up[t] >= 0, held_up[t] <= units.up_max, held_up[t] <= top - pg[t]]
                self.rows += [
                    held_down[t] >= 0,
                    held_down[t] <= units.down_max,
                    held_down[t] <= pg[t] - bottom,
                ]
                zones = np.asarray(self.reserves["zones"])
                for held, needed, way in ((held_up, reserve_up, "up"), (held_down, reserve_down, "down")):
                    self.cost += cp.sum(cp.multiply(self.reserves[f"price_{way}"], held[t]))
                    for column, label in enumerate(sorted(set(zones))):
                        inside = cp.sum(held[t, np.flatnonzero(zones[units.bus] == label)])
                        self.cost += self.reserves["shortfall"] * cp.pos(needed[t, column] - inside)
            self._balance(pg[t] - dump[t], stored[t], renewable[t], load[t])
        return self

    def commit(self, renewable, load, **inputs):
        """Unit commitment from a state with every unit on."""
        units = self.grid.generators
        on = cp.Variable((self.hours, len(units)), boolean=True)
        self.dispatch(renewable, load, on=on, **inputs)
        for t in range(self.hours):
            change = on[t] - (on[t - 1] if t else 1)
            self.cost += (
                units.no_load @ on[t] + units.startup @ cp.pos(change) + units.shutdown @ cp.neg(change)
            )
            self.rows += [cp.sum(on[t]) >= 1]
        return self

    def realize(self, plan, renewable, load, fuel_price=None, on=None):
        """All that is paid for `plan`, a dict of (hours, n) arrays, when `renewable` and `load` happen."""
        grid, units = self.grid, self.grid.generators
        self.rows, self.cost = [], 0
        on = np.ones((self.hours, len(units))) if on is None else on
        if self.reoptimize:
            stored = self._storage(
                np.where(grid.storage.cyclic, plan["level"][-1], grid.storage.initial_level)
            )
        elif len(grid.storage):
            stored = plan["discharge"] - plan["charge"]
            self.cost += (plan["discharge"] @ grid.storage.c_cycle).sum()
        else:
            stored = [None] * self.hours
        for t in range(self.hours):
            up, down, store = (cp.Variable(len(units), nonneg=True) for _ in range(3))
            output = plan["pg"][t] + up - down
            self.rows += [up <= units.up_max, down <= units.down_max, store <= output]
            self.rows += [output <= on[t] * units.pmax, output >= on[t] * units.pmin]
            self.cost += self.fuel(output, fuel_price, t) + units.c_up @ up + units.c_down @ down
            self.cost += units.c_store @ store
            if self.reserves:
                self.rows += [up <= plan["held_up"][t], down <= plan["held_down"][t]]
                self.cost += sum(
                    np.sum(self.reserves[f"price_{w}"] * plan[f"held_{w}"][t]) for w in ("up", "down")
                )
            self._balance(output - store, stored[t], renewable[t], load[t])
        return self

    def solve(self):
        problem = cp.Problem(cp.Minimize(self.cost), self.rows)
        if self.grid.generators.c2.any():
            problem.solve("CLARABEL", tol_feas=1e-11, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        else:
            problem.solve("HIGHS", mip_rel_gap=0)
        assert problem.status == "optimal"
        return problem.value

    def fuel(self, output, fuel_price, t):
        units = self.grid.generators
        linear = (units.c1 if fuel_price is None else fuel_price[t]) @ output
        return linear + units.c2 @ cp.square(output) if units.c2.any() else linear

    def flows(self, injection):
        """The DC power flow for one hour's MW at each bus."""
        ends, susceptance = self._branches()
        angles = np.linalg.lstsq(ends.T @ (susceptance[:, None] * ends), injection, rcond=None)[0]
        return susceptance * (ends @ angles)

    def at_buses(self, buses):
        return np.eye(len(self.grid.buses))[:, buses]

    def _branches(self):
        lines = self.grid.branches
        ends = (self.at_buses(lines.from_bus) - self.at_buses(lines.to_bus)).T
        return ends, lines.in_service / (lines.reactance * lines.tap)

    def _storage(self, start):
        units = self.grid.storage
        if not len(units):
            return [None] * self.hours
        charge, discharge, spill, level = (
            cp.Variable((self.hours, len(units)), nonneg=True) for _ in range(4)
        )
        before = cp.multiply(units.cyclic, level[-1]) + ~units.cyclic * units.initial_level
        self.rows += [] if start is None else [before == start]
        for t in range(self.hours):
            gain = np.diag(units.charge_efficiency) @ charge[t] - discharge[t] / units.discharge_efficiency
            self.rows += [
                level[t] == np.diag(1 - units.standing_loss) @ before + gain + units.inflow - spill[t]
            ]
            self.rows += [charge[t] <= units.charge_max, discharge[t] <= units.discharge_max]
            self.rows += [level[t] >= units.level_min, level[t] <= units.capacity, spill[t] <= units.inflow]
            before = level[t]
        self.cost += cp.sum(discharge @ units.c_cycle)
        return discharge - charge

    def _balance(self, generation, stored, renewable, load):
        grid, links, rating = self.grid, self.grid.links, self.grid.branches.rating
        shed, curtail = cp.Variable(len(load), nonneg=True), cp.Variable(len(renewable), nonneg=True)
        self.rows += [shed <= load, curtail <= renewable]
        self.cost += grid.loads.c_shed @ shed + grid.renewables.c_curtail @ curtail
        injection = self.at_buses(grid.generators.bus) @ generation
        injection += self.at_buses(grid.renewables.bus) @ (renewable - curtail)
        injection -= self.at_buses(grid.loads.bus) @ (load - shed)
        if stored is not None:
            injection += self.at_buses(grid.storage.bus) @ stored
        if len(links):
            flow = cp.Variable(len(links))
            self.rows += [flow >= links.flow_min, flow <= links.flow_max]
            self.cost += links.c_flow @ flow
            arriving = cp.multiply(links.efficiency, flow) - links.fixed_loss
            injection += self.at_buses(links.to_bus) @ arriving - self.at_buses(links.from_bus) @ flow
        ends, susceptance = self._branches()
        excess = [self._excess(price) for price in (self.overload_price, self.contingency_price)]
        for lost in [None, *self.outages]:
            left = susceptance * (np.arange(len(rating)) != lost)
            flows = (left[:, None] * ends) @ cp.Variable(len(grid.buses))
            limit = rating + excess[0] if lost is None else self.rating_factor * rating + excess[1]
            self.rows += [ends.T @ flows == injection, flows <= limit, flows >= -limit]

    def _excess(self, price):
        if price is None:
            return 0
        excess = cp.Variable(len(self.grid.branches), nonneg=True)
        self.cost += price * cp.sum(excess)
        return excess
