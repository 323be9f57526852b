"""Storage, links and N-1 security against PyPSA, on a network that is built by hand on both sides."""

import numpy as np
import pytest

import lapso_torch as lt
from tests.operations.samples import random_samples, with_links, with_storage

HOURS = 4


def in_pypsa(grid, renewable, load):
    import pypsa

    pypsa.options.general.allow_network_requests = False
    network, units, lines, stores, links = (
        pypsa.Network(),
        grid.generators,
        grid.branches,
        grid.storage,
        grid.links,
    )
    network.set_snapshots(range(HOURS))
    buses = np.array([f"bus {row}" for row in range(len(grid.buses))])

    def add(kind, name, at, **columns):
        ends = {key: buses[rows] for key, rows in at.items()}
        network.add(kind, [f"{name} {k}" for k in range(len(next(iter(at.values()))))], **ends, **columns)

    network.add("Bus", buses)
    add(
        "Line",
        "line",
        {"bus0": lines.from_bus, "bus1": lines.to_bus},
        x=lines.reactance * lines.tap,
        s_nom=lines.rating,
    )
    add("Generator", "unit", {"bus": units.bus}, p_nom=units.pmax, marginal_cost=units.c1)
    add("Generator", "plant", {"bus": grid.renewables.bus}, p_nom=1.0, p_max_pu=renewable)
    add(
        "Generator",
        "shed",
        {"bus": grid.loads.bus},
        p_nom=1.0,
        p_max_pu=load,
        marginal_cost=grid.loads.c_shed,
    )
    add("Load", "load", {"bus": grid.loads.bus}, p_set=load)
    add(
        "StorageUnit", "store", {"bus": stores.bus}, p_nom=stores.discharge_max,
        p_min_pu=-stores.charge_max / stores.discharge_max, max_hours=stores.capacity / stores.discharge_max,
        efficiency_store=stores.charge_efficiency, efficiency_dispatch=stores.discharge_efficiency,
        standing_loss=stores.standing_loss, cyclic_state_of_charge=stores.cyclic,
        marginal_cost=stores.c_cycle, inflow=np.tile(stores.inflow, (HOURS, 1)),
        # PyPSA spares the first hour its standing loss.
        state_of_charge_initial=stores.initial_level * (1 - stores.standing_loss),
    )  # fmt: skip
    add(
        "Link", "link", {"bus0": links.from_bus, "bus1": links.to_bus}, p_nom=links.flow_max,
        p_min_pu=links.flow_min / links.flow_max, efficiency=links.efficiency, marginal_cost=links.c_flow,
    )  # fmt: skip
    return network


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("secure", [False, True])
def test_the_planned_cost_is_pypsas(ieee14, secure):
    grid = with_links(with_storage(ieee14)).with_links(fixed_loss=0).with_storage(level_min=0)
    grid = grid.with_generators(pmin=0, ramp_up=500, ramp_down=500).with_renewables(c_curtail=0)
    forecast, y = random_samples(grid, (HOURS,), seed=1)
    renewable, load, security = forecast.detach().numpy(), y.load.numpy(), lt.Contingencies()
    network = in_pypsa(grid, renewable, load)
    if secure:
        outages = network.lines.index[security.outages(grid)]
        network.optimize.optimize_security_constrained(branch_outages=outages, log_to_console=False)
    else:
        network.optimize(log_to_console=False)
    plan = lt.Dispatch(grid, horizon=HOURS, components=[security] * secure)(renewable=renewable, load=load)
    assert plan.objective.item() == pytest.approx(network.objective, rel=1e-7)
    assert plan["charge"].any() and plan["link_flow"].any()
