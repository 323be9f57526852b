"""Result folders: a run never replaces an earlier one unasked, and resumes only with the same config."""

import json
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from filelock import FileLock, Timeout

from lapso_torch.errors import InputError
from lapso_torch.files import watching_writes, written_atomically
from lapso_torch.formats.versions import check_version
from lapso_torch.studies import manifest
from lapso_torch.studies.config import StudyConfig, dump_config, load_config

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CONFIG_FILE = "config.yaml"
INPUTS_FILE = "inputs.json"
RESULTS_VERSION = 1

# What to do where the folder holds an earlier run.
Earlier = Literal["refuse", "resume", "overwrite"]
# Takes a study's progress and results, a line or a table at a time.
Report = Callable[[str], None]


@dataclass(frozen=True)
class ResultFolder:
    """A folder that this run has claimed. Every write into it is atomic."""

    path: Path
    resumed: bool

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """Yield a scratch path, which becomes `name` once the block succeeds."""
        with written_atomically(self.path / name, overwrite=True) as scratch:
            manifest.record(self.path, self.path / name)  # also in a worker process, where nothing watches
            yield scratch

    def write_text(self, name: str, text: str) -> None:
        with self.writing(name) as scratch:
            scratch.write_text(text, encoding="utf-8")

    def write_figure(self, name: str, figure: "Figure") -> None:
        with self.writing(name) as scratch:
            figure.savefig(scratch, dpi=130)

    def write_json(self, name: str, results: Mapping[str, Any]) -> None:
        self.write_text(name, results_json(results))


@contextmanager
def result_folder(
    path: str | Path,
    config: StudyConfig,
    outputs: Collection[str],
    earlier: Earlier = "refuse",
    *,
    may_change: Collection[str] = (),
) -> Iterator[ResultFolder]:
    """Claim a folder for one run, and save the resolved config in it.

    `outputs` names the files and folders that the study writes. Overwriting removes only those files among
    them that an earlier run wrote, through `ResultFolder` or `written_atomically`.
    `may_change` names dotted config keys that do not affect results, and so may differ on resuming.
    Read the study's inputs first, so that a bad one costs no earlier run.
    """
    path = Path(path)
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file. Name a folder for the results.")
    path.mkdir(parents=True, exist_ok=True)
    with _locked(path):
        found = [name for name in (*outputs, CONFIG_FILE) if (path / name).exists()]
        if found:
            _check_earlier_run(path, config, found, earlier)
            if not (path / manifest.MANIFEST_FILE).exists():
                manifest.rebuild(path, config.study, found)
        folder = ResultFolder(path, resumed=bool(found) and earlier == "resume")
        if folder.resumed:
            _check_same_config(path, config, may_change)
        elif found:
            _remove_earlier_run(path, config, outputs)
        folder.write_text(CONFIG_FILE, _heading(config) + dump_config(config))
        with watching_writes(partial(manifest.record, path)):
            yield folder


def check_same_inputs(folder: ResultFolder, fingerprint: str) -> None:
    """Refuse to resume on other data. `fingerprint` is a digest of what the config only names."""
    if not (folder.path / INPUTS_FILE).exists():
        folder.write_json(INPUTS_FILE, {"fingerprint": fingerprint})
    elif read_results(folder.path / INPUTS_FILE).get("fingerprint") != fingerprint:
        raise changed_inputs(folder)


def changed_inputs(folder: ResultFolder) -> InputError:
    return InputError(
        f"The grid, the time series or another input file have changed since the run in {folder.path} began, "
        "so it cannot be resumed. Start again with --overwrite, or choose another folder."
    )


def results_json(results: Mapping[str, Any]) -> str:
    """Return strict JSON with the format's version. A figure that is not finite becomes null."""
    return (
        json.dumps({"version": RESULTS_VERSION, **_as_json_data(results)}, indent=2, allow_nan=False) + "\n"
    )


def read_results(path: str | Path) -> dict[str, Any]:
    """Read a file made by `ResultFolder.write_json`."""
    try:
        results: dict[str, Any] = json.loads(Path(path).read_text(encoding="utf-8"))
        version = results["version"]
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is damaged, or is not a results file of lapso-torch. Remove it, and run the study again."
        ) from None
    check_version(version, RESULTS_VERSION, str(path))
    return results


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    try:
        lock = FileLock(path / manifest.LOCK_FILE).acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another run is writing to {path}. Wait for it, or choose another folder."
        ) from None
    with lock:
        yield


def _heading(config: StudyConfig) -> str:
    return f"# The resolved config of a `lapso-torch {config.study}` run.\n"


def _check_earlier_run(path: Path, config: StudyConfig, found: list[str], earlier: Earlier) -> None:
    saved = path / CONFIG_FILE
    if not (saved.is_file() and saved.read_text("utf-8", "replace").startswith(_heading(config))):
        raise _foreign_files(path, config, found)
    if earlier == "refuse":
        raise InputError(
            f"{path} holds an earlier run. Choose another folder, continue that run with --resume, "
            "or replace it with --overwrite."
        )


def _check_same_config(path: Path, config: StudyConfig, may_change: Collection[str]) -> None:
    before = _dotted_keys(load_config(type(config), path / CONFIG_FILE).model_dump(mode="json"))
    now = _dotted_keys(config.model_dump(mode="json"))
    changes = [
        f"{key} was {before.get(key)!r} and is now {now.get(key)!r}"
        for key in before | now
        if before.get(key) != now.get(key) and key not in may_change
    ]
    if changes:
        raise InputError(
            f"Cannot resume the run in {path} with another config: {'; '.join(changes)}. "
            "Give only --out and --resume to continue it, or choose another folder."
        )


def _dotted_keys(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in tree.items():
        flat.update(
            _dotted_keys(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
        )
    return flat


def _remove_earlier_run(path: Path, config: StudyConfig, outputs: Collection[str]) -> None:
    listed = manifest.read(path)
    if foreign := [name for name in outputs if (path / name).is_file() and name not in listed]:
        raise _foreign_files(path, config, foreign)
    manifest.remove_written(path, outputs)


def _foreign_files(path: Path, config: StudyConfig, names: list[str]) -> InputError:
    return InputError(
        f"{path} holds {', '.join(names)}, which `lapso-torch {config.study}` would replace and did not "
        "write. Choose another folder."
    )


def _as_json_data(value: Any) -> Any:
    if hasattr(value, "tolist"):  # numpy and torch values
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _as_json_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json_data(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
