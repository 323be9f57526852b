"""Build a grid from a case or a recipe, summarize it, save it or draw it.

GRID is a built-in name (ieee14, ieee39, ieee57, ieee118, ieee300, rts_gmlc), a PYPOWER case (case30), a
MATPOWER .m or .mat file, an .xlsx workbook, a .yaml recipe, a saved .json grid, a PyPSA .nc file or a
pandapower .json file.

Examples:
  lapso-torch grid summarize case.m
  lapso-torch grid summarize grid.yaml --profiles history.csv --read timezone=Europe/Berlin
  lapso-torch grid build grid.yaml --out grid.xlsx
  lapso-torch grid draw ieee39 --out ieee39.png
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lapso_torch.commands._study import add_reading_argument, reading_options
from lapso_torch.errors import InputError
from lapso_torch.files import written_atomically

if TYPE_CHECKING:
    from lapso_torch.grid import Grid

_OUTPUTS = {"summarize": (), "build": (".xlsx", ".json"), "draw": (".png", ".svg", ".pdf")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "action",
        choices=list(_OUTPUTS),
        help="print its figures and defaults; do that and save it; or make a one-line diagram",
    )
    parser.add_argument("grid", metavar="GRID", help="a name or a file, as above")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="build: .xlsx or .json; draw: .png, .svg or .pdf"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    parser.add_argument("--costs", choices=["linear", "quadratic"], help="change the kind of generator costs")
    parser.add_argument(
        "--profiles",
        type=Path,
        metavar="SERIES",
        help="also show which column of this time-series file each load and plant takes",
    )
    add_reading_argument(parser, "SERIES")


def run(args: argparse.Namespace) -> None:
    from lapso_torch.grid import load_grid, save_grid

    _check(args)
    grid = load_grid(args.grid, costs=args.costs)
    report = [] if args.action == "draw" else [grid.summary()]
    if args.profiles:
        report.append(_describe_profiles(grid, args.profiles, reading_options(args)))
    if args.action == "build":
        save_grid(grid, args.out, overwrite=args.overwrite)
    elif args.action == "draw":
        with written_atomically(args.out, overwrite=args.overwrite) as scratch:
            grid.draw().savefig(scratch, dpi=130)
    if args.out:
        report.append(f"Wrote {args.out}")
    print("\n\n".join(report))


def _check(args: argparse.Namespace) -> None:
    suffixes = _OUTPUTS[args.action]
    if suffixes and (args.out is None or args.out.suffix.lower() not in suffixes):
        endings = f"{', '.join(suffixes[:-1])} or {suffixes[-1]}"
        raise InputError(f"`grid {args.action}` needs --out FILE, ending in {endings}.")
    if args.out and not suffixes:
        raise InputError("`grid summarize` writes no file. Use `grid build` or `grid draw` with --out.")
    if args.read and not args.profiles:
        raise InputError("--read says how to read a time series. Name one with --profiles.")


def _describe_profiles(grid: "Grid", path: Path, options: dict[str, Any]) -> str:
    import numpy as np

    from lapso_torch.formats.tables import format_table
    from lapso_torch.grid import assign_profiles
    from lapso_torch.studies.reading import read_table

    table = read_table(path, options, "--read ")
    hourly = assign_profiles(grid, table)
    series = np.hstack([hourly.load, hourly.renewable]).T
    sizes = np.concatenate([grid.loads.demand, grid.renewables.capacity])
    rows = [
        [name, hourly.columns[name], f"{size:,.1f}", f"{values.mean():,.1f}", f"{values.max():,.1f}"]
        for name, size, values in zip(grid.load_names + grid.plant_names, sizes, series, strict=True)
    ]
    forecast = "without" if hourly.day_ahead is None else "with"
    title = f"{len(hourly.index):,} hours from {hourly.index[0]}, {forecast} a day-ahead forecast"
    sites = format_table(["site", "column", "size MW", "mean MW", "peak MW"], rows)
    others = ", ".join(name for name in table.columns if name not in hourly.columns.values())
    return f"{title}\n{sites}\nOther columns: {others or 'none'}"
