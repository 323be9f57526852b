"""Small cases for the tests, and PYPOWER as the independent reference."""

import contextlib
import copy
import io
import warnings
from pathlib import Path

import numpy as np
from openpyxl import Workbook
from pypower.api import ppoption, rundcopf, rundcpf

from lapso_torch.grid.tables import TABLES

FIXTURES = Path(__file__).parent / "fixtures"


def bus(number, demand=0.0, kind=1, shunt=0.0, base_kv=230.0, area=1):
    return [number, kind, demand, 0, shunt, 0, area, 1, 0, base_kv, 1, 1.1, 0.9]


def gen(at, pmax, pmin=0.0, status=1):
    return [at, 0, 0, 0, 0, 1, 100, status, pmax, pmin] + [0] * 11


def branch(start, end, x=0.1, rating=0.0, tap=0.0, shift=0.0, status=1, angles=(-360, 360)):
    return [start, end, 0, x, 0, rating, 0, 0, tap, shift, status, *angles]


def polynomial(c1, c2=0.0, c0=0.0):
    return [2, 0, 0, 3, c2, c1, c0]


def case(buses, gens, branches, costs):
    width = max(map(len, costs))
    tables = {"bus": buses, "gen": gens, "branch": branches}
    tables["gencost"] = [row + [0] * (width - len(row)) for row in costs]
    return {"version": "2", "baseMVA": 100.0} | {key: np.array(rows, float) for key, rows in tables.items()}


def triangle(**changes):
    """Buses 10, 30 and 20. The cheap unit at 10 is held back by the line to the load at 20."""
    parts = {
        "buses": [bus(10, kind=3), bus(30, 20), bus(20, 100)],
        "gens": [gen(10, 200), gen(30, 200)],
        "branches": [branch(10, 30), branch(30, 20), branch(10, 20, rating=60)],
        "costs": [polynomial(10), polynomial(30)],
    }
    return case(**parts | changes)


def _with(first=None, second=None, third=None):
    return [
        branch(10, 30, **first or {}),
        branch(30, 20, **second or {}),
        branch(10, 20, rating=60, **third or {}),
    ]


ODDITIES = {
    "bus numbers out of order": triangle(),
    "first generator off": triangle(
        gens=[gen(20, 500, status=0), gen(10, 200), gen(30, 200)], costs=[*map(polynomial, (1, 10, 30))]
    ),
    "first generator isolated": triangle(
        buses=[bus(5, 40, kind=4, shunt=3), bus(10, kind=3), bus(30, 20), bus(20, 100)],
        gens=[gen(5, 500), gen(10, 200), gen(30, 200)],
        branches=[branch(5, 20), *_with()],
        costs=[*map(polynomial, (1, 10, 30))],
    ),
    "two units on a bus": triangle(
        gens=[gen(30, 200), gen(10, 25), gen(10, 200)], costs=[*map(polynomial, (30, 5, 10))]
    ),
    "taps 0, 1 and 0.95": triangle(branches=_with({"tap": 0}, {"tap": 1}, {"tap": 0.95})),
    "phase shifter": triangle(branches=_with(third={"shift": 1.5})),
    "rating 0": triangle(branches=[branch(10, 30), branch(30, 20), branch(10, 20)]),
    "baseKV 0": triangle(buses=[bus(10, kind=3, base_kv=0), bus(30, 20, base_kv=0), bus(20, 100, base_kv=0)]),
    "negative demand": triangle(buses=[bus(10, kind=3), bus(30, -10), bus(20, 100)]),
    "shunt conductance": triangle(buses=[bus(10, kind=3), bus(30, 20), bus(20, 100, shunt=7)]),
    "branch out of service": triangle(branches=[branch(10, 20, x=0.01, status=0), *_with()]),
    "negative reactance": triangle(branches=_with(second={"x": -0.02})),
    "angle limit": triangle(branches=_with(third={"angles": (-1, 3), "shift": -0.2})),
    "angle limit on one side": triangle(branches=_with(third={"angles": (0, 3)})),
    "angle limit of 0 that binds": triangle(branches=_with(first={"angles": (-360, 0)})),
    "angle limits both 0": triangle(branches=_with(first={"angles": (0, 0)})),
    "islands": triangle(
        buses=[bus(10, kind=3), bus(41, 15), bus(30, 20), bus(20, 100), bus(40, kind=3)],
        gens=[gen(40, 50), gen(10, 200), gen(30, 200)],
        branches=[branch(40, 41), *_with()],
        costs=[*map(polynomial, (70, 10, 30))],
    ),
    "quadratic costs": triangle(costs=[polynomial(10, 0.05, 7), polynomial(30, 0.1, 9)]),
    "cost rows padded past NCOST": triangle(costs=[[2, 0, 0, 2, 10, 4, 0], polynomial(30, 0.1)]),
    "one-segment piecewise cost": triangle(costs=[[1, 0, 0, 2, 10, 150, 200, 2050], polynomial(30)]),
    "consuming unit": triangle(
        gens=[gen(10, 200), gen(30, 200), gen(10, 0, pmin=-40)], costs=[*map(polynomial, (10, 30, 25))]
    ),
}


def workbook(path, sheets):
    """Write the rows of each sheet to `path`, and return it."""
    book = Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def _quietly(solve, ppc, **options):
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        return solve(copy.deepcopy(ppc), ppoption(VERBOSE=0, OUT_ALL=0, **options))


def pypower_flow(ppc):
    result, success = _quietly(rundcpf, ppc)
    assert success
    return result


def pypower_opf(ppc):
    tolerances = dict.fromkeys(("PDIPM_GRADTOL", "PDIPM_COMPTOL", "PDIPM_COSTTOL"), 1e-9)
    # MATPOWER frees an angle only if both limits are 0. PYPOWER frees each side that is 0.
    branches = ppc["branch"].astype(float)
    limits = branches[:, 11:13]
    limits[(limits == 0) & limits.any(axis=1, keepdims=True)] = 1e-12
    return _quietly(rundcopf, ppc | {"branch": branches}, **tolerances)


def assert_same_grid(grid, other, rtol=1e-14):
    assert grid.base_mva == other.base_mva
    for table in TABLES:
        for name, values in getattr(grid, table).columns().items():
            expected = getattr(getattr(other, table), name)
            if values.dtype == float:
                np.testing.assert_allclose(values, expected, rtol=rtol, err_msg=f"{table}.{name}")
            else:
                assert values.tolist() == expected.tolist(), f"{table}.{name}"
