"""Reading the time series that a config or a command line names."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from itertools import combinations, product
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.grid import Grid, assign_profiles, load_grid
from lapso_torch.grid.series import column_peaks, rescale_profiles
from lapso_torch.profiles import read_profiles, rts_gmlc_profiles
from lapso_torch.profiles.names import column_key
from lapso_torch.profiles.reader.options import Options, as_list, as_mapping, checked_options
from lapso_torch.profiles.reader.read import FileResult, read_file
from lapso_torch.profiles.reader.sources import expand_pattern, list_sources
from lapso_torch.studies.config import GridStudyConfig

Config = TypeVar("Config", bound=GridStudyConfig)
Reading = dict[str, Any]
# A training file or pattern, with its options for the features; None if it held none of them.
TrainingFile = tuple[Path, Reading | None]

_NAMES_AN_OPTION = re.compile(rf"\b({'|'.join(Options.model_fields)})=")


def read_table(files: Any, options: Mapping[str, Any], prefix: str) -> pd.DataFrame:
    """Call `read_profiles`, and make its errors show how an option is set here: `prefix`, then `name=`."""
    with _explaining_options(prefix):
        return read_profiles(files, **options)


def read_history(config: Config, grid: Grid) -> tuple[Config, Grid, pd.DataFrame | None]:
    """Read the config's table (None if it names none), and tie the grid to it if `rescale` asks.

    The config comes back with the peaks under `rescale`, so that it scales later data in the same way.
    """
    table = None if config.profiles is None else read_table(config.profiles, config.reading, "reading.")
    if config.rescale is False:
        return config, grid, table
    if table is None:
        raise InputError("rescale fits your own time series to the grid. Name them with profiles=FILE.")
    peaks = column_peaks(grid, table, None if config.rescale is True else config.rescale)
    return config.model_copy(update={"rescale": peaks}), rescale_profiles(grid, table, peaks), table


def describe_history(config: GridStudyConfig) -> str | None:
    """Describe the config's files and the peaks that rescale them, or return None if it has none."""
    if config.profiles is None:
        return None
    lines = [str(file) for file, _ in list_sources(config.profiles, {})]
    if isinstance(config.rescale, dict) and (peaks := list(config.rescale.items())):
        listed = ", ".join(f"{name} at {peak:,.6g}" for name, peak in peaks[:4]) + ", ..." * (len(peaks) > 4)
        lines.append(f"rescaled to the grid's full demand or capacity: {listed}")
    return f"\n{' ' * 10}".join(lines)


def default_features(config: Mapping[str, Any]) -> pd.DataFrame:
    """Return the series of a `train` config without `profiles`: its grid's own, or the embedded year."""
    source, series = Path(config.get("grid", "")), None
    if source.suffix.lower() == ".nc":
        series = _network_series(source)
    elif source.suffix.lower() in (".yaml", ".yml"):
        with suppress(InputError):  # Most recipes have no network as their base, and may be long gone.
            series = _network_series(source)
    return rts_gmlc_profiles() if series is None else series


def _network_series(path: Path) -> pd.DataFrame | None:
    """Return the load and renewable series in a grid file, or None if it has none."""
    with warnings.catch_warnings(action="ignore"):  # They concern its equipment, which is not used here.
        grid = load_grid(path)
        if grid.profiles is None:
            return None
        series = grid.profiles[list(dict.fromkeys(assign_profiles(grid).columns.values()))]
    if grid.buses.shunt.any():
        warnings.warn(
            f"{path} has loads that turn negative. Each is measured from its lowest value in this file, "
            "which may differ from that in training.",
            stacklevel=2,
        )
    return series


def feature_files(given: Any) -> list[Path]:
    """List the files that a path, a pattern or a list of these names."""
    return [Path(str(file)) for source, _ in list_sources(given, {}) for file in expand_pattern(source)]


def read_features(
    files: list[Path],
    config: Mapping[str, Any],
    columns: list[str],
    changes: Mapping[str, Any],
    *,
    lagged: bool,
) -> pd.DataFrame:
    """Read new files of features, each with the options of the training file that it resembles.

    Args:
        files: Time-series files, or PyPSA networks.
        config: The `train` config that is stored with the forecaster.
        columns: The features to read.
        changes: Options that replace the config's, for every file.
        lagged: Whether a column may still be blank in the hours to forecast. A blank that is needed is
            refused later.

    Returns:
        The hourly table of `columns`.
    """

    def adapted(options: Mapping[str, Any]) -> Reading:
        blanks = {"missing": "keep"} if lagged and options.get("missing") != "zero" else {}
        return {"gaps": "keep", **_restricted(options, columns), **blanks, **changes}

    if all(file.suffix.lower() == ".nc" for file in files):
        return read_table([_network_series(file) for file in files], adapted({}), "--read ")
    shared = config.get("reading", {})
    trained_on = list_sources(config.get("profiles") or "", shared)
    if len(trained_on) == 1 or not columns:
        return read_table(files if columns else files[0], adapted(trained_on[0][1]), "--read ")
    candidates = [
        (Path(str(file)), adapted(own) if _may_hold(own, columns) else None) for file, own in trained_on
    ]
    with _explaining_options("--read "):
        sources = [
            {"file": file, **entry}
            for file in files
            for entry in _options_for(file, candidates, adapted(shared))
        ]
    joining = {key: value for key, value in adapted(shared).items() if key in ("missing", "timezone")}
    table = read_table(sources, joining, "--read ") if sources else pd.DataFrame()
    if lacking := [name for name in columns if column_key(name) not in map(column_key, table.columns)]:
        raise InputError(
            f"No file gives the features {', '.join(lacking)}. In training, {_origins(candidates)}."
        )
    return table


def _options_for(file: Path, candidates: list[TrainingFile], plain: Reading) -> list[Reading]:
    """Pick the options of the training files named like `file`, or else of those with its columns."""
    named = _named_like(file.absolute(), candidates)
    reads: list[tuple[Reading, FileResult]] = []
    errors = []
    groups: list[list[TrainingFile]] = [named] if named else [candidates, [(file, plain)]]
    for group in groups:
        for options in (options for _, options in group if options is not None):
            try:
                read = read_file(file, checked_options(options), lambda _: None, one_of_several=True)
            except InputError as error:
                errors.append(error)
                continue
            if len(read.table) and not any(read.table.equals(other.table) for _, other in reads):
                reads.append((options, read))
        if reads:
            break
    if errors and not reads:
        raise errors[0]
    listed_twice = len({path for path, _ in named}) == 1  # once for each of its worksheets, say
    if not listed_twice and any(a.used & b.used for (_, a), (_, b) in combinations(reads, 2)):
        raise InputError(
            f"{file} could be read like several of the training files, where {_origins(candidates)}. Name it "
            "like the one that it follows, digits aside."
        )
    return [_for_found_columns(options, read.table.columns) for options, read in reads]


def _named_like(file: Path, candidates: list[TrainingFile]) -> list[TrainingFile]:
    """Find the closest names: with the folder or without, and in full or with digits ignored."""

    def comparable(path: Path, depth: int, dated: bool) -> str:
        text = "/".join(path.parts[-depth:]).replace("[", "(")  # only * and ? are wildcards
        return text if dated else re.sub(r"\d+", "0", text)

    for detail in product((2, 1), (True, False)):
        if named := [
            entry for entry in candidates if fnmatch(comparable(file, *detail), comparable(entry[0], *detail))
        ]:
            return named
    return []


def _origins(candidates: list[TrainingFile]) -> str:
    names = dict.fromkeys("/".join(path.parts[-2:]) for path, options in candidates if options is not None)
    return f"the features came from {', '.join(names)}"


def _for_found_columns(options: Reading, found: pd.Index) -> Reading:
    """Restrict the options to the columns that a file has, or has parts of."""
    return _restricted(options, list(dict.fromkeys(re.sub(r" \(part \d+\)$", "", name) for name in found)))


def _may_hold(options: Mapping[str, Any], columns: list[str]) -> bool:
    read = options.get("columns")
    return read is None or bool(set(map(column_key, as_mapping(read))) & set(map(column_key, columns)))


def _restricted(options: Mapping[str, Any], columns: list[str]) -> Reading:
    """Adapt the options for a whole table to files that may hold only `columns` of it."""
    result, wanted = {**options, "columns": columns or None}, set(map(column_key, columns))
    for name in ("columns", "scale", "aggregate", "rename"):
        if isinstance(by_column := options.get(name), dict):
            if name == "rename":  # `columns` goes by the names that `rename` gives
                wanted = {
                    column_key(old)
                    for olds in as_mapping(result["columns"]).values()
                    for old in as_list(olds)
                }
            result[name] = {
                key: value for key, value in by_column.items() if column_key(key) in wanted
            } or None
    return result


@contextmanager
def _explaining_options(prefix: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if names := dict.fromkeys(_NAMES_AN_OPTION.findall(str(error))):
            examples = ", ".join(f"`{prefix}{name}=VALUE`" for name in names)
            raise InputError(f"{error} Here an option is set as {examples}.") from None
        raise
