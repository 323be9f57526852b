"""The manifest of the files that a run has written, so that replacing the run removes only those."""

import json
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

MANIFEST_FILE = ".written"
LOCK_FILE = ".lock"

# What runs wrote below their top level before they kept a manifest. A later output needs no entry here.
_DAY, _HEAD = r"\d{4}-\d\d-\d\d", r"(obf|robust_[\d.e+-]+|uc|sgd)"
_TRAIN = r"checkpoints/[ao]bf\.ckpt"
_SCO = rf"seeds/{_DAY}\.json|(days/{_DAY}|assessors|training)/(?P<row>[^/]+)\.json"
_EXACT = rf"weeks/\d{{3,}}/({_HEAD}\.pt|(costs_|joint_)?({_HEAD}|abf|perfect)\.json)"
_STUDY = r"config\.yaml|(inputs|metrics|finished)\.json|metrics\.md"
_REPRODUCE = (
    rf"(sco|sco_scale/[^/]+)/({_STUDY}|(tradeoffs|gscr)\.png|{_SCO})"
    rf"|(robust|obf_scale/[^/]+)/({_STUDY}|abf_heads\.json|forecaster_abf\.pt|{_EXACT})"
    r"|obf/((metrics|finished|seeds/\d+)\.json|(scatter|alignment|cosines|quarters_(plain|stable))\.png)"
)
_LEGACY_FILES = {"train": _TRAIN, "sco": _SCO, "exact": _EXACT, "reproduce": _REPRODUCE}


def record(folder: Path, file: Path) -> None:
    """Add `file` to the manifest of `folder`, if it lies in that folder."""
    if file.absolute().is_relative_to(folder.absolute()):
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / MANIFEST_FILE).open("a", encoding="utf-8") as listing:
            # The line break comes first, so that a line that a full disk cut short spoils no other.
            listing.write("\n" + json.dumps(file.absolute().relative_to(folder.absolute()).as_posix()))


def read(folder: Path) -> set[str]:
    """Return the files in the manifest of `folder`, as paths from there."""
    names = set()
    for line in (folder / MANIFEST_FILE).read_text("utf-8", "replace").splitlines():
        with suppress(ValueError):
            names.add(str(json.loads(line)))
    return names


def rebuild(folder: Path, study: str, outputs: Collection[str]) -> None:
    """Write the manifest of a run that has none, from the names that its study gives to files."""
    found = [folder / name for name in outputs if (folder / name).is_file() or (folder / name).is_symlink()]
    for file in _files_below(folder, outputs):
        match = re.fullmatch(_LEGACY_FILES.get(study, ""), file.relative_to(folder).as_posix())
        if match and (not match.groupdict().get("row") or _is_row_of_study(file)):
            found.append(file)
    (folder / MANIFEST_FILE).touch()
    for file in found:
        record(folder, file)


def _is_row_of_study(file: Path) -> bool:
    """Tell by its content whether `sco` wrote a file, since users choose the names of its rows.

    Its own files are results, and the assessors whose training it saved.
    """
    if file.parent.name == "assessors":
        file = file.parents[1] / "training" / file.name
    return file.is_file() and file.read_bytes().split()[:2] == [b"{", b'"version":']


def remove_written(folder: Path, outputs: Collection[str]) -> None:
    """Remove the listed files among `outputs`, with those of runs inside them and the folders left empty."""
    present = set(_files_below(folder, outputs))
    lists = [folder / MANIFEST_FILE, *(file for file in present if file.name == MANIFEST_FILE)]
    written = {listing.parent / name for listing in lists for name in read(listing.parent)}
    # A link that leads to such files is dropped, or the new run would take them for its own and resume.
    written |= {parent for file in written for parent in file.parents}
    for file in present:
        finished = file.with_name(re.sub(r"^\.[0-9a-f]{8}\.", "", file.name))  # a killed run's scratch file
        if finished in written or file.name in (MANIFEST_FILE, LOCK_FILE):
            file.unlink(missing_ok=True)
            for parent in file.relative_to(folder).parents[:-1]:
                with suppress(OSError):
                    (folder / parent).rmdir()
    (folder / MANIFEST_FILE).unlink()


def _files_below(folder: Path, names: Collection[str]) -> Iterator[Path]:
    """Yield each of `names` that is a file or a link, and those in the others. Links are not followed."""
    for path in (folder / name for name in names):
        if path.is_symlink() or path.is_file():
            yield path
        elif path.is_dir():
            yield from _files_below(path, [child.name for child in path.iterdir()])
