"""Build a grid from a case or a recipe, summarize it, save it or draw it.

GRID is a built-in name (ieee14, ieee39, ieee57, ieee118, ieee300, rts_gmlc), a PYPOWER case (case30), a
MATPOWER .m or .mat file, an .xlsx workbook, a .yaml recipe or a saved .json grid.

  lapso-torch grid summarize case.m
  lapso-torch grid summarize my_grid.xlsx --profiles year.csv
  lapso-torch grid build recipe.yaml --out my_grid.xlsx
  lapso-torch grid draw ieee39 --out ieee39.png
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lapso_torch.errors import InputError
from lapso_torch.files import written_atomically

if TYPE_CHECKING:
    from lapso_torch.grid import Grid

_OUTPUTS = {"summarize": (), "build": (".xlsx", ".json"), "draw": (".png", ".svg", ".pdf")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=list(_OUTPUTS))
    parser.add_argument("grid", metavar="GRID")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="build: .xlsx or .json; draw: .png, .svg or .pdf"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    parser.add_argument("--costs", choices=["linear", "quadratic"], help="change the kind of generator costs")
    parser.add_argument(
        "--profiles",
        type=Path,
        metavar="TABLE",
        help="also show which of its columns each load and plant takes",
    )
    parser.add_argument(
        "--option",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="an option of read_profiles for TABLE, such as day_first=true; may be repeated",
    )


def run(args: argparse.Namespace) -> None:
    from lapso_torch.grid import load_grid, save_grid

    suffixes = _OUTPUTS[args.action]
    if suffixes and (args.out is None or args.out.suffix.lower() not in suffixes):
        raise InputError(f"`grid {args.action}` needs --out FILE, ending in {' or '.join(suffixes)}.")
    if args.out and not suffixes:
        raise InputError("`grid summarize` writes no file. Use `grid build` or `grid draw` with --out.")
    grid = load_grid(args.grid, costs=args.costs)
    report = [] if args.action == "draw" else [grid.summary()]
    if args.profiles:
        report.append(_describe_profiles(grid, args.profiles, dict(map(_option, args.option))))
    if args.action == "build":
        save_grid(grid, args.out, overwrite=args.overwrite)
    elif args.action == "draw":
        with written_atomically(args.out, overwrite=args.overwrite) as scratch:
            grid.draw().savefig(scratch, dpi=130)
    if args.out:
        report.append(f"Wrote {args.out}")
    print("\n\n".join(report))


def _option(text: str) -> tuple[str, Any]:
    import yaml

    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--option {text} should have the form KEY=VALUE, such as day_first=true.")
    try:
        return key, yaml.safe_load(value)
    except yaml.YAMLError:
        return key, value  # plain text that YAML has another use for, such as %d.%m.%Y


def _describe_profiles(grid: "Grid", path: Path, options: dict[str, Any]) -> str:
    import numpy as np

    from lapso_torch.formats.tables import format_table
    from lapso_torch.grid import assign_profiles
    from lapso_torch.profiles import read_profiles

    hourly = assign_profiles(grid, read_profiles(path, **options))
    series = np.hstack([hourly.load, hourly.renewable]).T
    sizes = np.concatenate([grid.loads.demand, grid.renewables.capacity])
    rows = [
        [name, hourly.columns[name], f"{size:,.1f}", f"{values.mean():,.1f}", f"{values.max():,.1f}"]
        for name, size, values in zip(grid.load_names + grid.plant_names, sizes, series, strict=True)
    ]
    forecast = "without" if hourly.day_ahead is None else "with"
    title = f"{len(hourly.index):,} hours from {hourly.index[0]}, {forecast} a day-ahead forecast"
    return f"{title}\n{format_table(['site', 'column', 'size MW', 'mean MW', 'peak MW'], rows)}"
