"""Defaults for the operating data that a power-flow case lacks, each in words and in code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lapso_torch.grid.costs import highest_marginal_cost, mean_marginal_cost
from lapso_torch.grid.tables import Columns

SHED_MARKUP = 1000
LOAD_PROFILES = ("load_1", "load_2", "load_3")
# The embedded plants, in the order in which they are handed out: neighbours come from different sites.
PLANT_PROFILES = {
    "solar": (
        *("113_PV_1", "215_PV_1", "313_PV_1", "319_PV_1", "101_PV_1", "310_PV_1", "103_PV_1", "314_PV_1"),
        *("119_PV_1", "324_PV_1", "102_PV_1", "312_PV_1", "104_PV_1", "320_PV_1", "101_PV_2", "314_PV_2"),
        *("324_PV_2", "102_PV_2", "310_PV_2", "101_PV_3", "313_PV_2", "314_PV_3", "324_PV_3", "101_PV_4"),
        "314_PV_4",
    ),
    "wind": ("122_WIND_1", "303_WIND_1", "317_WIND_1", "309_WIND_1"),
}


@dataclass(frozen=True)
class Scales:
    """The sizes and prices of a grid that its defaults are multiples of."""

    size: np.ndarray  # MW a generator: the larger of |pmin| and |pmax|
    least: np.ndarray  # MW that a unit must produce, or consume, while it is on
    base_mva: float
    typical_price: float
    highest_price: float

    @classmethod
    def from_generators(cls, generators: Columns, segments: Columns, base_mva: float) -> "Scales":
        size = np.maximum(np.abs(generators["pmin"]), np.abs(generators["pmax"]))
        weight = size * generators["in_service"]
        typical = np.abs(mean_marginal_cost(generators, segments)) @ weight / (weight.sum() or 1)
        highest = highest_marginal_cost(generators, segments)
        least = np.maximum(generators["pmin"], -generators["pmax"])
        return cls(size, least, base_mva, typical or 1.0, highest or 1.0)


@dataclass(frozen=True)
class Default:
    table: str
    words: str
    value: Callable[[Scales], ArrayLike]


def _share_of_size(share: float) -> Default:
    return Default("generators", f"{share:.0%} of the unit's size", lambda s: share * s.size)


def _typical_price(table: str, times: float) -> Default:
    words = "the typical marginal cost" if times == 1 else f"{times:g} times the typical marginal cost"
    return Default(table, words, lambda s: times * s.typical_price)


_START_RAMP = Default(
    "generators", "50% of the unit's size, and at least pmin", lambda s: np.maximum(0.5 * s.size, s.least)
)
DEFAULTS = {
    # Congestion lifts nodal prices far above any unit's cost, and shedding must cost more still.
    "c_shed": Default(
        "buses", f"{SHED_MARKUP:,} times the highest marginal cost", lambda s: SHED_MARKUP * s.highest_price
    ),
    "ramp_up": _share_of_size(0.5),
    "ramp_down": _share_of_size(0.5),
    "startup_ramp": _START_RAMP,
    "shutdown_ramp": _START_RAMP,
    "up_max": _share_of_size(0.25),
    "down_max": _share_of_size(0.25),
    "c_up": _typical_price("generators", 1),
    "c_down": _typical_price("generators", 0.25),
    "c_store": _typical_price("generators", 2),
    "xd": Default(
        "generators",
        "0.25 per unit on the unit's size",
        lambda s: 0.25 * s.base_mva / np.where(s.size > 0, s.size, s.base_mva),
    ),
    "min_up": Default("generators", "1 hour", lambda s: 1),
    "min_down": Default("generators", "1 hour", lambda s: 1),
    "c_curtail": _typical_price("renewables", 1),
}


def filled_storage(stated: Columns) -> Columns:
    """Fill the NaNs in storage columns with defaults: no loss, no cost and no free energy."""
    charge, discharge = stated["charge_max"], stated["discharge_max"]
    power = _or(charge, _or(discharge, stated["capacity"]))
    defaults = {
        **dict.fromkeys(("in_service", "charge_efficiency", "discharge_efficiency"), 1),
        **dict.fromkeys(("level_min", "standing_loss", "inflow", "c_cycle"), 0),
        **dict.fromkeys(("charge_max", "discharge_max"), power),
        "initial_level": _or(stated["level_min"], 0),
        "cyclic": np.isnan(stated["initial_level"]),
    }
    return stated | {name: _or(stated[name], value) for name, value in defaults.items()}


def filled_links(stated: Columns) -> Columns:
    """Fill the NaNs in link columns with defaults: one way, with no loss and no cost."""
    defaults = {"in_service": 1, "flow_min": 0, "efficiency": 1, "fixed_loss": 0, "c_flow": 0}
    return stated | {name: _or(stated[name], value) for name, value in defaults.items()}


def _or(stated: np.ndarray, otherwise: Any) -> np.ndarray:
    return np.where(np.isnan(stated), otherwise, stated)


def fill_profiles(buses: Columns, renewables: Columns) -> None:
    """Give each load and plant without a profile an embedded one, in turn, starting over after the last."""
    loads = np.flatnonzero(buses["in_service"].astype(bool) & (buses["demand"] > 0))
    buses["profile"] = _assign_cyclically(buses["profile"], loads, LOAD_PROFILES)
    for kind, names in PLANT_PROFILES.items():
        renewables["profile"] = _assign_cyclically(
            renewables["profile"], np.flatnonzero(renewables["kind"] == kind), names
        )


def _assign_cyclically(profiles: np.ndarray, rows: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    filled = profiles.tolist()
    for turn, row in enumerate(rows):
        filled[row] = filled[row] or names[turn % len(names)]
    return np.array(filled, dtype=str)
