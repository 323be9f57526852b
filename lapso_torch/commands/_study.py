"""The arguments that every study shares: a config, overrides of it, and a result folder."""

import argparse
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from lapso_torch.errors import InputError

if TYPE_CHECKING:
    from lapso_torch.studies.config import StudyConfig

Config = TypeVar("Config", bound="StudyConfig")

_OVERRIDE = re.compile(r"[\w.-]+=")
_NAMING_FILES = " A grid is given as grid=FILE, and a time series as profiles=FILE."


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `[CONFIG] [KEY=VALUE ...] --out DIR [--resume | --overwrite]`."""
    parser.add_argument("config", nargs="?", metavar="CONFIG", help="a YAML file, or a shipped config's name")
    parser.add_argument(
        "overrides",
        nargs="*",
        default=[],
        metavar="KEY=VALUE",
        help="set a config key; nest with dots, and write values as in YAML",
    )
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="the folder for the results")
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument(
        "--resume",
        action="store_const",
        dest="earlier",
        const="resume",
        default="refuse",
        help="continue the run in DIR; without CONFIG, its saved config is used",
    )
    earlier.add_argument(
        "--overwrite", action="store_const", dest="earlier", const="overwrite", help="replace the run in DIR"
    )


def study_config(model: type[Config], args: argparse.Namespace) -> Config:
    """Load the config that the arguments of `add_study_arguments` describe."""
    from lapso_torch.studies.config import load_config
    from lapso_torch.studies.results import CONFIG_FILE

    sources, overrides = split_overrides(
        [word for word in (args.config, *args.overrides) if word is not None]
    )
    of_a_grid = "grid" in model.model_fields
    if len(sources) > 1:
        raise InputError(
            f"Give one config, not {sources[0]!r} and {sources[1]!r}. Overrides are written key=value, "
            f"with no spaces or in quotes.{_NAMING_FILES * of_a_grid}"
        )
    if not sources:
        saved = args.out / CONFIG_FILE
        return load_config(model, saved if args.earlier == "resume" and saved.is_file() else None, overrides)
    try:
        return load_config(model, sources[0], overrides)
    except InputError as error:
        if of_a_grid and not _looks_like_a_config(model, Path(sources[0])):
            raise InputError(f"{error}\n{_NAMING_FILES.strip()}") from None
        raise


def split_overrides(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Separate the arguments that name something from those of the form `key=value`."""
    overrides = [word for word in words if _is_override(word)]
    return [word for word in words if word not in overrides], overrides


def _looks_like_a_config(model: "type[StudyConfig]", path: Path) -> bool:
    """Tell whether a file is YAML with mostly this study's keys, unlike a grid's recipe."""
    if path.suffix.lower() not in (".yaml", ".yml") or not path.is_file():
        return not path.suffix
    with path.open(encoding="utf-8", errors="replace") as file:
        keys = re.findall(r"^(\w+):", file.read(1 << 16), re.MULTILINE)
    return 2 * sum(key in model.model_fields for key in keys) >= len(keys)


def _is_override(word: str) -> bool:
    """Whether an argument is `key=value`, and not a path with an equals sign in it."""
    return bool(_OVERRIDE.match(word)) and not os.path.exists(word)  # noqa: PTH110 (Path raises on long text)


def add_scoring_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--config` and `--hours`, which say on what saved forecasters are scored."""
    parser.add_argument("--config", help="a `train` config: a YAML file, or a shipped config's name")
    parser.add_argument(
        "--hours",
        choices=["unseen", "test", "all"],
        default="unseen",
        help="score the hours that no forecaster was trained on (default), the config's test part, or all",
    )


def add_reading_argument(parser: argparse.ArgumentParser, what: str) -> None:
    """Add `--read OPTION=VALUE`, for the options of `read_profiles`."""
    parser.add_argument(
        "--read",
        action="append",
        default=[],
        metavar="OPTION=VALUE",
        help=f"how to read {what}, such as timezone=UTC; may be repeated",
    )


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    from lapso_torch.studies.config import overridden

    return overridden({}, args.read)
