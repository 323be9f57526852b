"""A recipe's rules, each of which gives one column new values."""

import zlib

import numpy as np

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.grid.draft import Draft
from lapso_torch.grid.recipes.schema import Rule, Value
from lapso_torch.grid.tables import Columns, Floats

_STRUCTURAL = {"number", "bus", "from_bus", "to_bus", "kind", "generator"}


def uniform_draws(seed: int, purpose: str, count: int) -> Floats:
    """Draw from a random stream for `purpose` alone, so that editing one rule leaves the others be."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())]).random(count)


def apply_rules(
    draft: Draft, table: str, rules: dict[str, Rule], seed: int, kind: str = "", first: int = 0
) -> None:
    """Apply `rules` in order to the rows of `table` from `first` on."""
    for column, rule in rules.items():
        where = f"{kind or table}.{column}"
        editable = [name for name in draft.tables[table] if name not in _STRUCTURAL]
        if column not in editable:
            raise InputError(f"In {table}: {unknown_name('column', column, editable)}")
        old = draft.tables[table][column]
        try:
            values = _evaluate_rule(
                draft, table, column, rule, first, uniform_draws(seed, where, len(old) - first)
            )
        except ValueError as error:
            raise InputError(f"In {where}: {str(error).rstrip('.')}.") from None
        if column == "rating":
            values = np.where(values == 0, np.inf, values)
        elif column == "tap":
            values = np.where(values == 0, 1, values)
        draft.tables[table][column] = np.concatenate([old[:first], values])
        draft.defaults.discard(column)


def _evaluate_rule(
    draft: Draft, table: str, column: str, rule: Rule, first: int, draws: Floats
) -> np.ndarray:
    tables = draft.filled()
    rows = {name: values[first:] for name, values in tables[table].items()}
    start = rule.values if rule.value is None else [rule.value] * len(draws)
    if start is not None and len(start) != len(draws):
        raise InputError(f"There are {len(start)} values for {len(draws)} rows.")
    if column == "profile":
        if rule.model_fields_set - {"value", "values", "at_bus", "at_row"}:
            raise InputError("A profile is a name, so it takes only a value, a list, at_bus and at_row.")
        names = np.array(rows[column] if start is None else start, dtype=object)
        names = _with_exceptions(names, rule, rows, tables["buses"])
        return np.array([f"{name:g}" if isinstance(name, float) else name for name in names], dtype=str)
    _refuse_words([*(start or ()), *rule.at_bus.values(), *rule.at_row.values()])
    values = np.array(_source(rule, column, rows, tables) if start is None else start, dtype=float)
    values = (values * rule.times + rule.plus) * (1 + rule.spread * (2 * draws - 1))
    if rule.total is not None:
        if not 0 < values.sum() < np.inf:
            raise InputError(f"The values add up to {values.sum():g}, which cannot be scaled to a total.")
        values *= rule.total / values.sum()
    values = _with_exceptions(values, rule, rows, tables["buses"])
    if np.isnan(values).any():
        raise InputError(f"Row {np.isnan(values).argmax() + 1} does not come out as a number.")
    return values


def _refuse_words(values: list[Value]) -> None:
    for value in values:
        try:
            float(value)
        except ValueError:
            raise InputError(
                f"{value!r} is not a number. Write it with a decimal point and no unit."
            ) from None


def _source(rule: Rule, column: str, rows: Columns, tables: dict[str, Columns]) -> np.ndarray:
    """Return the values that a relative rule starts from: one for each row, or one for all."""
    table, _, name = (rule.of or column).rpartition(".")
    if table and table not in tables:
        raise InputError(unknown_name("table", table, tables))
    columns = tables[table] if table else rows
    numeric = [key for key, values in columns.items() if values.dtype.kind != "U" and key not in _STRUCTURAL]
    if name not in numeric:
        raise InputError(unknown_name("column", name, numeric))
    if rule.reduce:
        live = columns["in_service"] > 0 if "in_service" in columns else slice(None)
        return getattr(np, rule.reduce)(columns[name][live])
    if table == "buses" and "bus" in rows:
        return columns[name][rows["bus"]]
    if table and columns.keys() != rows.keys():
        raise InputError(f"{rule.of} has other rows than this table. Add `reduce: max`, or mean, min or sum.")
    return rows[name]


def _with_exceptions(values: np.ndarray, rule: Rule, rows: Columns, buses: Columns) -> np.ndarray:
    for number, value in rule.at_bus.items():
        if "from_bus" in rows:
            raise InputError("Branches and links are chosen with at_row, not at_bus.")
        there = (buses["number"][rows["bus"]] if "bus" in rows else rows["number"]) == number
        if not there.any():
            raise InputError(f"No row is at bus {number}.")
        values[there] = value
    for row, value in rule.at_row.items():
        if not 1 <= row <= len(values):
            raise InputError(f"There is no row {row}: they count from 1 to {len(values)}.")
        values[row - 1] = value
    return values
