"""`Dispatch` on converted networks beside PyPSA's own optimization."""

import warnings

import numpy as np
import pandas as pd
import pypsa

from lapso_torch.grid import from_pypsa
from lapso_torch.operations import Dispatch

pypsa.options.general.allow_network_requests = False


def optimum(network):
    """PyPSA's optimal cost, or None if it has none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        status, _ = network.optimize(
            solver_name="highs", log_to_console=False, progress=False, include_objective_constant=False
        )
    return network.objective if status == "ok" else None


def dispatched(network):
    """The product's optimal cost over all snapshots, in PyPSA's weighting."""
    grid, series = from_pypsa(network)
    plan = Dispatch(grid, horizon=len(series.index))(**series.inputs())
    return plan.objective.item() * network.snapshot_weightings["objective"].iloc[0]


def random_network(seed):
    """A meshed AC network, a DC ring behind links and a battery bus, with all that is carried over."""
    rng, n, hours = np.random.default_rng(seed), pypsa.Network(), 6
    n.set_snapshots(pd.date_range("2030-01-01", periods=hours, freq="h"))
    n.snapshot_weightings.loc[:, :] = rng.choice([1.0, 1.0, 3.0])
    ac, dc = [f"AC {k}" for k in range(6)], [f"DC {k}" for k in range(3)]
    n.add("Bus", ac, v_nom=[380, 380, 380, 380, 220, 220])
    n.add("Bus", dc, v_nom=200, carrier="DC")
    n.add("Bus", "cell", carrier="battery")

    def add(component, label, count, **columns):
        names = [f"{label} {k}" for k in range(count)]
        for column, values in columns.items():
            if np.ndim(values) == 2:
                columns[column] = pd.DataFrame(values, n.snapshots, names)
        n.add(component, names, **columns)

    def between(low, high, *shape):
        return rng.uniform(low, high, shape or None)

    def at(count):
        return rng.choice(ac, count)

    add(
        "Line", "line", 5, bus0=[ac[k] for k in (0, 1, 2, 0, 4)], bus1=[ac[k] for k in (1, 2, 3, 2, 5)],
        x=between(5, 50, 5), s_nom=between(30, 150, 5) * (rng.random(5) > 0.05), s_max_pu=0.8,
        v_ang_max=rng.choice([np.inf, 0.5], 5), active=rng.random(5) > 0.1,
    )  # fmt: skip
    n.add(
        "Line",
        "typed",
        bus0=ac[3],
        bus1=ac[0],
        type="Al/St 240/40 4-bundle 380.0",
        length=90,
        num_parallel=2,
        s_nom=90,
    )
    add("Line", "cable", 3, bus0=dc, bus1=np.roll(dc, 1), r=between(1, 5, 3), s_nom=between(10, 40, 3))
    n.add(
        "Transformer", "shifter", bus0=ac[1], bus1=ac[4], x=0.05, r=0.002, b=-0.01, s_nom=200,
        tap_ratio=between(0.95, 1.05), phase_shift=between(-0.1, 0.1), v_ang_max=rng.choice([np.inf, 0.6]),
    )  # fmt: skip
    n.add("Transformer", "standard", bus0=ac[3], bus1=ac[5], type="160 MVA 380/110 kV", tap_position=2)
    add("Link", "converter", 2, bus0=[ac[0], ac[5]], bus1=dc[:2], p_nom=between(20, 60, 2), p_min_pu=-0.9)
    add(
        "Link", "inverter", 2, bus0=[ac[2], "cell"], bus1=["cell", ac[2]], p_nom=[20, np.inf],
        efficiency=between(0.8, 1, 2), marginal_cost=between(0, 2, 2),
    )  # fmt: skip
    add("Load", "town", 5, bus=[*at(4), dc[2]], p_set=between(10, 90, hours, 5))
    add("Load", "works", 2, bus=at(2), p_set=[15, -4])
    add("Load", "prosumer", 1, bus=at(1), p_set=between(-15, 10, hours, 1))
    add(
        "Generator",
        "peaker",
        7,
        bus=[*ac, dc[2]],
        p_nom=[np.inf, *[400] * 6],
        marginal_cost=between(90, 200, 7),
    )
    add(
        "Generator", "coal", 2, bus=at(2), p_nom=between(50, 150, 2), p_min_pu=0.05,
        marginal_cost=between(10, 30, 2), ramp_limit_up=between(0.05, 0.3, 2), ramp_limit_down=[0.2, np.nan],
        marginal_cost_quadratic=0.02 * (seed % 4 == 3),
    )  # fmt: skip
    add(
        "Generator", "gas", 2, bus=at(2), p_nom=60, marginal_cost=between(20, 80, hours, 2),
        p_max_pu=between(0.3, 1, hours, 2) * (rng.random((hours, 2)) > 0.2), active=[True, seed % 2 == 0],
    )  # fmt: skip
    add(
        "Generator", "plant", 3, bus=at(3), carrier=["solar", "onwind", "offwind-dc"],
        p_nom=between(30, 200, 3), p_max_pu=rng.random((hours, 3)),
        marginal_cost=[0, between(0, 5), between(-5, 5)],
    )  # fmt: skip
    n.add("Generator", "in kW", bus=at(1)[0], sign=1e-3, p_nom=2e4, marginal_cost=0.05)
    add(
        "Generator",
        "buyer",
        1,
        bus=at(1),
        sign=-1,
        p_nom=25,
        marginal_cost=-40,
        p_max_pu=rng.random((hours, 1)),
    )
    n.add("Generator", "fixed", bus=at(1)[0], p_nom=10, p_set=3, marginal_cost=7)
    add(
        "StorageUnit", "pumped", 2, bus=at(2), p_nom=between(10, 40, 2), max_hours=4, p_min_pu=-0.7,
        efficiency_store=between(0.8, 1, 2), efficiency_dispatch=between(0.8, 1, 2),
        standing_loss=between(0, 0.03, 2), cyclic_state_of_charge=[True, False],
        state_of_charge_initial=between(0, 30, 2), marginal_cost=between(0, 3, 2),
    )  # fmt: skip
    add(
        "StorageUnit", "dam", 1, bus=at(1), p_nom=20, max_hours=2, p_min_pu=0, efficiency_store=0,
        inflow=between(0, 40, hours, 1),
    )  # fmt: skip
    add(
        "Store", "store", 2, bus=["cell", at(1)[0]], e_nom=[60, 20], e_min_pu=[0.1, -0.5], e_max_pu=0.9,
        e_initial=[between(10, 45), 0], standing_loss=[0.01, 0], e_cyclic=rng.random(2) > 0.5,
    )  # fmt: skip
    return n


def without_what_is_left_out(network):
    """An example network, sized by PyPSA, less its emission limit and its given storage levels."""
    if any(network.components[name].extendables.size for name in ("generators", "lines", "links")):
        optimum(network)
        network.optimize.fix_optimal_capacities()
    network.remove("GlobalConstraint", network.global_constraints.index)
    network.storage_units_t["state_of_charge_set"] = network.storage_units_t["state_of_charge_set"].iloc[
        :, :0
    ]
    return network
