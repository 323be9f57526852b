"""MATPOWER's `.m` files, read as the fields of a case.

Many published `.m` files convert their units in statements after the tables, so reading the tables alone
gives wrong numbers. Here every statement that can touch the case is applied or refused.
"""

import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from lapso_torch.errors import InputError
from lapso_torch.formats.limits import read_bytes
from lapso_torch.formats.text import source_text
from lapso_torch.grid.matpower.case import COST_TABLES, REQUIRED_TABLES
from lapso_torch.grid.matpower.expressions import Budget, TooLarge, UnsupportedSyntax, evaluate, subscripts

_NEEDED_FIELDS = ("baseMVA", *REQUIRED_TABLES, "gencost")
# Where a statement on one of these cannot be applied, the whole field is left out, with a warning.
_OPTIONAL_FIELDS = ("dcline", "dclinecost", "storage", "time_elapsed")
_READ_FIELDS = (*_NEEDED_FIELDS, *_OPTIONAL_FIELDS)
UNREAD = object()  # stands for the value of a field that may hold a table, and was not evaluated
# What MATPOWER's idx_* functions return, in order. PYPOWER has the same constants, with columns from 0.
_INDEX_NAMES = {
    "idx_bus": "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
    "LAM_P LAM_Q MU_VMAX MU_VMIN",
    "idx_brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT "
    "MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
    "idx_gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
    "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
    "idx_cost": "PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST",
}
_DCLINE_NAMES = "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1"
_CODES = {"PQ", "PV", "REF", "NONE", "PW_LINEAR", "POLYNOMIAL"}

_MARKS = r"""(?P<comment>[%#][^\n]*)|(?P<continuation>\.\.\.[^\n]*\n?)|(?P<open>[\[({])|(?P<close>[\])}])
    |(?P<string>'(?<![\w\])}.']')(?:[^'\n]|'')*+'|"[^"\n]*")"""
_IN_BRACKETS = re.compile(rf"(?=[%#.\[\](){{}}'\"])(?:{_MARKS})", re.VERBOSE)
_AT_TOP = re.compile(rf"{_MARKS}|(?P<separator>[;,\n])", re.VERBOSE)
_UNPACKING = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(\w+)(\(\))?")
_TEXT = r"""'[^'\n]*'|"[^"\n]*\""""
_LABELS = re.compile(rf"[-+]?[\d.]+(?:[eE][-+]?\d+)?|true|false|(?:{_TEXT}|[\s,;\[\]{{}}])*+")
_ASSIGNMENT = re.compile(
    r"([A-Za-z]\w*+(?:\.\w+)*+)\s*+(\(.*?\)|\{.*?\})?\s*(?<![<>~=])=(?!=)(.*)", re.DOTALL
)


def read_m(path: Path) -> dict[str, Any]:
    """Return the fields that a MATPOWER case file (format 1 or 2) would, without running it."""
    script = _Script()
    for line, statement in _statements(_without_block_comments(source_text(read_bytes(path)))):
        try:
            if not script.apply(statement):
                break
        except UnsupportedSyntax as error:
            shown = " ".join(statement[:200].split())[:70]
            raise InputError(
                f"Line {line} cannot be applied, because {error}: {shown!r}. Correct it, or load the case in "
                "MATLAB or Octave and write it out with savecase."
            ) from None
    return script.case()


def _without_block_comments(text: str) -> str:
    if "%{" not in text:
        return text
    lines, depth = text.split("\n"), 0
    for number, line in enumerate(lines):
        depth += line.strip() == "%{"
        if depth:
            lines[number] = ""
            depth -= line.strip() == "%}"
    return "\n".join(lines)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield the line on which each statement starts, and the statement without its comments."""
    text += "\n"
    parts: list[str] = []
    start = position = depth = 0
    line = 1
    while mark := (_IN_BRACKETS if depth else _AT_TOP).search(text, position):
        parts.append(text[position : mark.start()])
        position = mark.end()
        depth += (mark.lastgroup == "open") - (mark.lastgroup == "close")
        if depth < 0:
            raise InputError(f"Line {line + text.count(chr(10), start, position)} closes no open bracket.")
        if mark.lastgroup == "separator":
            if statement := "".join(parts).strip():
                yield line, statement
            parts, line, start = [], line + text.count("\n", start, position), position
        else:
            parts.append(" " if mark.lastgroup in ("comment", "continuation") else mark[0])
    if depth:
        raise InputError(f"The bracket opened on line {line} is never closed. Is the file cut short?")


def _index_constants(function: str) -> dict[str, np.ndarray]:
    module = import_module(f"pypower.{function}")
    names = _INDEX_NAMES[function].split()
    return {name: np.array([[getattr(module, name) + (name not in _CODES)]], dtype=float) for name in names}


class _Script:
    """The variables of a case file, as its statements are applied one by one."""

    def __init__(self) -> None:
        self.variables: dict[str, np.ndarray] = {}
        self.budget = Budget()
        self.unread: dict[str, object] = {}
        self.prefix = "mpc."
        self.started = False
        self.conditions: list[bool] = []

    def case(self) -> dict[str, Any]:
        fields = {
            f: self.variables[self.prefix + f] for f in _READ_FIELDS if self.prefix + f in self.variables
        }
        return fields | self.unread

    def apply(self, statement: str) -> bool:
        """Apply one statement, and say whether the case's function goes on."""
        started, self.started = self.started, True
        keyword = re.split(r"\W", statement, maxsplit=1)[0]
        rest = statement[len(keyword) :]
        if keyword == "function":
            if not started:
                # Format 2 returns one struct, and format 1 returns each table by itself.
                struct = re.match(r"\s*\[?\s*(\w+)\s*\]?\s*=", rest)
                self.prefix = f"{struct[1]}." if struct else ""
            return not started
        if keyword in ("for", "parfor", "while", "switch", "try", "elseif"):
            raise UnsupportedSyntax(f"`{keyword}` is not supported")
        if keyword == "if":
            value = evaluate(rest, self.variables, self.budget) if all(self.conditions) else np.zeros(0)
            self.conditions.append(bool(value.size and value.all()))
        elif statement == "else" and self.conditions:
            self.conditions[-1] = not self.conditions[-1]
        elif keyword == "else":
            raise UnsupportedSyntax("`else` needs an `if` before it, and a line of its own")
        elif statement in ("end", "endif", "endfunction"):
            del self.conditions[-1:]
        elif all(self.conditions):
            if statement == "return":
                return False
            self._run(statement)
        return True

    def _run(self, statement: str) -> None:
        if statement == "define_constants":
            for function in _INDEX_NAMES:
                self.variables |= _index_constants(function)
        elif (call := _UNPACKING.fullmatch(statement)) and call[2] in _INDEX_NAMES:
            names = call[1].replace(",", " ").split()
            self.variables |= dict(zip(names, _index_constants(call[2]).values(), strict=False))
        elif call := re.fullmatch(r"(\w+)\s*=\s*idx_dcline(\(\))?", statement):
            columns = enumerate(_DCLINE_NAMES.split(), 1)
            self.variables |= {f"{call[1]}.{name}": np.array([[float(at)]]) for at, name in columns}
        elif assignment := _ASSIGNMENT.fullmatch(statement):
            self._assign(*assignment.groups())
        else:
            raise UnsupportedSyntax("only assignments are supported")

    def _assign(self, name: str, index: str | None, expression: str) -> None:
        field = name.removeprefix(self.prefix).partition(".")[0]
        if f"{name}." == self.prefix and not self.case() and re.fullmatch(r"\s*struct(\(\))?", expression):
            return
        if self.prefix and name.startswith(self.prefix) and field not in _NEEDED_FIELDS:
            self._assign_other(name, field, index, expression)
            return
        if f"{name}." == self.prefix:
            raise UnsupportedSyntax("it replaces the whole case")
        if field not in _READ_FIELDS and expression.lstrip().startswith(("'", '"', "{")):
            self.variables.pop(name, None)  # names and labels, which no table can use
            return
        self._store(name, field, index, expression)

    def _assign_other(self, name: str, field: str, index: str | None, expression: str) -> None:
        """Assign to a field that a case can do without."""
        if name == self.prefix + field:
            if index is None:
                self.unread.pop(field, None)
            if field in _OPTIONAL_FIELDS:
                try:
                    self._store(name, field, index, expression)
                    return
                except TooLarge:
                    raise
                except UnsupportedSyntax:
                    pass
            elif _LABELS.fullmatch(text := expression.strip()):
                # An empty field counts as absent, and text or one number as a label.
                if text.strip("[]{} \t\n"):
                    self.unread.setdefault(field, text)
                return
        self.unread[field] = UNREAD

    def _store(self, name: str, field: str, index: str | None, expression: str) -> None:
        value = evaluate(expression, self.variables, self.budget, ragged=field in COST_TABLES)
        self.variables[name] = value if index is None else self._with_part(name, index, value, expression)

    def _with_part(self, name: str, index: str, value: np.ndarray, expression: str) -> np.ndarray:
        if name not in self.variables or not index.startswith("("):
            raise UnsupportedSyntax(f"`{name}` is not a matrix")
        target = self.variables[name].astype(float)
        rows, columns = subscripts(index, target, self.variables, self.budget)
        shape = (len(rows), len(columns))
        if expression.replace(" ", "") == "[]" and len(columns) == target.shape[1]:
            return np.delete(target, rows, axis=0)
        if value.size != 1 and value.shape != shape and not (1 in shape and value.shape == shape[::-1]):
            raise UnsupportedSyntax(f"it puts {value.shape} numbers into a part of shape {shape}")
        target[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(shape)
        return target
