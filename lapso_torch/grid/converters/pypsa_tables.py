"""PyPSA's tables as arrays, with a record of what was read, so that all the rest can be warned of."""

import re
from typing import Any

import numpy as np
import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.grid.draft import note
from lapso_torch.grid.tables import Flags, Floats

# With capacities fixed and a linear power flow, these inputs do not change the operating optimum.
_IMMATERIAL = re.compile(
    r"name|type|carrier|control|weight|length|terrain_factor|q_set|v_ang_min|build_year|lifetime"
    r"|(capital|overnight|fom)_cost|discount_rate|\w_nom_(min|max|mod|set)|\w+_per_period"
    r"|(up|down)_time_before|maintenance_\w+|cyclic_delay\d*"
)


class ComponentTable:
    """The rows of one of a network's components, such as its generators."""

    def __init__(self, network: Any, list_name: str, notes: list[str]) -> None:
        self._component, self._network, self._notes = network.components[list_name], network, notes
        self._noun = list_name.replace("_", " ")
        self._read = {"active"}
        self.static: pd.DataFrame = self._component.static
        self.active: Flags = self.static["active"].to_numpy(bool)

    def __len__(self) -> int:
        return len(self.static)

    def ignore(self, *names: str) -> None:
        """Mark attributes as accounted for."""
        self._read.update(names)

    def column(self, name: str, dtype: type = float) -> np.ndarray:
        """Read an attribute that cannot vary, (rows,)."""
        self.ignore(name)
        return self.static[name].to_numpy(dtype)

    def bus(self, name: str = "bus") -> np.ndarray:
        """Read a bus attribute as row positions among the network's buses."""
        rows = self._network.components["buses"].static.index.get_indexer(self.column(name, object))
        if (rows < 0).any():
            raise InputError(
                f"The {self.named(rows < 0)} name a {name} that the network lacks. Add that bus."
            )
        return rows

    def series(self, name: str) -> Floats:
        """Read an attribute that may vary, (snapshots, rows)."""
        values = np.tile(self.column(name), (len(self._network.snapshots), 1))
        varying = self._component.dynamic.get(name, pd.DataFrame())
        varying = varying.loc[:, varying.columns.isin(self.static.index)]
        if len(varying.columns):
            given = varying.reindex(self._network.snapshots).to_numpy(float)
            values[:, self.static.index.get_indexer(varying.columns)] = given
        if not pd.isna(self._component.defaults.at[name, "default"]):
            self.refuse(np.isnan(values).any(axis=0), f"have no {name} in some snapshot. Fill it in")
        return np.where(self.active, values, np.nan_to_num(values))

    def constant(self, name: str, values: Floats | None = None) -> Floats:
        """Read an attribute that is constant in a grid, (rows,). One that varies becomes its mean."""
        values = self.series(name) if values is None else values
        changing = varies(values)
        self.warn(changing, f"have a {name} that varies in time, which is read as its mean")
        return np.where(changing, values.mean(axis=0), values[0])

    def size(self, name: str) -> Floats:
        """Read `p_nom` or the like. Extendable equipment has its optimized size, if there is one."""
        stated, extendable = self.column(name), self.column(f"{name}_extendable", bool) & self.active
        optimized = self.column(f"{name}_opt")
        if self._network.is_solved or np.nan_to_num(optimized).any():
            if extendable.any():
                self._notes.append(f"The extendable {self.named(extendable)} take their {name}_opt.")
            return np.where(extendable & ~np.isnan(optimized), optimized, stated)
        self.warn(extendable, f"are extendable and not optimized, so they keep their stated {name}")
        return stated

    def power_limits(self) -> tuple[Floats, Floats, Floats]:
        """Return the size, and the lowest and highest MW in each snapshot, which meet at a `p_set`."""
        size, fixed = self.size("p_nom"), self.series("p_set")
        low, high = (scaled(self.series(f"p_{end}_pu"), size) for end in ("min", "max"))
        low, high = (np.where(np.isnan(fixed), limit, fixed) for limit in (low, high))
        self.refuse((low > high).any(axis=0), "have a p_min_pu above their p_max_pu. Lower it")
        return size, np.minimum(low, high), high

    def within(self, name: str, values: Floats, low: float, high: float | None, problem: str) -> Floats:
        """Clip `values` to what a grid can hold, with a warning where that changes them."""
        clipped = np.clip(values, low, high)
        changed = np.atleast_2d(clipped != values).any(axis=0)
        self.warn(changed, f"have {problem} {name}, which is moved to the nearest value that a grid allows")
        return clipped

    def named(self, rows: Flags) -> str:
        names = [repr(str(name)) for name in self.static.index[rows]]
        more = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
        return f"{self._noun} {', '.join(names[:3])}{more}"

    def warn(self, rows: Flags | np.bool_, problem: str) -> None:
        if (rows := rows & self.active).any():
            note(self._notes, f"PyPSA's {self.named(rows)} {problem}.")

    def refuse(self, rows: Flags | np.bool_, problem: str) -> None:
        if (rows := rows & self.active).any():
            raise InputError(f"PyPSA's {self.named(rows)} {problem}.")

    def warn_of_unread_inputs(self) -> None:
        """Name each input that was not read and differs from its default, also one that PyPSA adds later."""
        attributes = self._component.defaults
        inputs = attributes["default"][attributes["status"].str.startswith("Input")]
        for name, default in inputs.items():
            if name in self._read or _IMMATERIAL.fullmatch(name) or name not in self.static:
                continue
            used = _differs(self.static[name], default)
            if (varying := self._component.dynamic.get(name)) is not None:
                used = used | self.static.index.isin(varying.columns[_differs(varying, default).any(axis=0)])
            self.warn(used, f"use {name}, which is left out")
        for name, curves in getattr(self._component, "piecewise", {}).items():
            if not _IMMATERIAL.fullmatch(name):
                used = self.static.index.isin(curves.columns.get_level_values(0))
                self.warn(used, f"have a piecewise {name}, which is left out")


def varies(values: Floats) -> Flags:
    """Return whether each column of a (snapshots, rows) array changes over time."""
    return (values != values[0]).any(axis=0)


def scaled(per_unit: Floats, size: Floats) -> Floats:
    """Multiply `per_unit` by `size`, taking 0 times an infinite size as 0."""
    return per_unit * np.where(per_unit == 0, 0, size)


def _differs(values: pd.Series | pd.DataFrame, default: Any) -> Flags:
    return np.asarray(values.notna() & (values != default), dtype=bool)
