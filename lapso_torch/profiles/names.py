"""Finding a column by a name that is spelt a little differently."""

import re
import unicodedata
from collections.abc import Iterable

from lapso_torch.errors import InputError, unknown_name


def column_key(label: object) -> str:
    """Normalize a name's letter case, spaces and unit of MW: "Solar 5 (MW)" gives `solar_5`."""
    folded = unicodedata.normalize("NFC", str(label)).casefold()
    return re.sub(r"[\W_]+", "_", folded).strip("_").removesuffix("_mw")


def find_columns(wanted: Iterable[str], labels: Iterable[object], what: str = "column") -> list[str]:
    """Find the label that equals each wanted name, or else the only one with the same `column_key`."""
    known = dict.fromkeys(map(str, labels))
    alike: dict[str, list[str]] = {}
    for label in known:
        alike.setdefault(column_key(label), []).append(label)

    def find(name: str) -> str:
        matches = [name] if name in known else alike.get(column_key(name), [])
        if len(matches) > 1:
            matches = [label for label in matches if label.lower() == name.lower()] or matches
        if not matches:
            raise InputError(unknown_name(what, name, known))
        if len(matches) > 1:
            raise InputError(f"The {what} {name!r} could be any of {matches}. Spell it as one of them.")
        return matches[0]

    return [find(name) for name in wanted]
