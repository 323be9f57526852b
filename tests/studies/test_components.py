"""The keys under `operation` build the components that they name."""

import numpy as np
import pytest
from torch.testing import assert_close

import lapso_torch as lt
from lapso_torch.grid import save_grid
from lapso_torch.studies.config import dump_config, load_config
from lapso_torch.studies.sco.config import ScoConfig
from lapso_torch.studies.sco.study import Study
from lapso_torch.studies.train.config import TrainConfig
from lapso_torch.studies.train.regimes import operated_chain
from tests.operations.samples import chain_on, random_samples, with_links, with_storage

GRID = lt.load_grid("ieee14")
RESERVES = "reserves={price_up: 0.3, price_down: 0.1, prices: share_of_fuel_cost, load_share: [0.1, 0.05]}"


def configured(tmp_path, *keys, kind=TrainConfig):
    save_grid(with_links(with_storage(GRID)), tmp_path / "grid.json")
    config = load_config(
        kind, None, [f"grid={tmp_path / 'grid.json'}", *(f"operation.{key}" for key in keys)]
    )
    (tmp_path / "config.yaml").write_text(dump_config(config), encoding="utf-8")
    assert load_config(kind, tmp_path / "config.yaml") == config
    return config


def chain_of(config):
    return operated_chain(config.operation.operated_grid(config.grid), config.operation, config.regime)


def test_every_key_reaches_the_chain(tmp_path):
    keys = (
        RESERVES,
        "contingencies={branches: [0, 4], overload: 9}",
        "overload=20",
        "storage=reoptimize",
        "horizon=2",
    )
    c1, (forecast, y) = GRID.generators.c1, random_samples(GRID, (4, 2))
    shortfall = GRID.loads.c_shed.min() / 2
    parts = [
        lt.Reserves(price_up=0.3 * c1, price_down=0.1 * c1, shortfall=shortfall, load_share=(0.1, 0.05)),
        lt.Contingencies([0, 4], overload=9),
        lt.Overload(20),
        lt.Storage(reoptimize=True),
    ]
    expected = chain_on(with_links(with_storage(GRID)), horizon=2, components=parts)(forecast, y)
    assert_close(chain_of(configured(tmp_path, *keys))(forecast, y, reduction="none"), expected)


def test_storage_and_links_can_be_left_unused(tmp_path):
    samples = random_samples(GRID, (4,))
    assert_close(
        chain_of(configured(tmp_path, "storage=unused", "links=false"))(*samples),
        chain_on(GRID)(*samples).mean(),
    )


def test_a_stability_study_holds_reserve_by_its_rule(tmp_path):
    study = Study.read(configured(tmp_path, RESERVES, kind=ScoConfig))
    load = np.outer([0.4, 0.5], GRID.loads.demand)
    held = study.uc.solve(np.zeros((2, 4)), load).variables
    np.testing.assert_allclose(held["held_up"].sum(1) + held["short_up"][:, 0], 0.1 * load.sum(1))
    assert held["held_up"].any()


def test_a_stability_study_has_no_forecaster_for_the_requirements(tmp_path):
    with pytest.raises(lt.InputError, match="load_share"):
        Study.read(configured(tmp_path, "reserves={price_up: 1, price_down: 1}", kind=ScoConfig))
