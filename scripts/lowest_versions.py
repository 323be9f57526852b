"""Print pip constraints that hold each dependency at the lowest version that pyproject.toml allows.

Usage: python scripts/lowest_versions.py [NAME ...]

The named packages and the test tools keep their versions from constraints.txt.
"""

import re
import sys
import tomllib
from collections.abc import Collection
from pathlib import Path

ROOT = Path(__file__).parents[1]
# These are only in the test extra, but users run our code with them.
TESTED_AS_A_DEPENDENCY = {"lightning", "pypsa"}
NOT_FOR_USERS = {"test", "benchmark", "docs"}


def name_of(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0].lower().replace("_", "-")


def constraints(project: dict, pins: list[str], kept: Collection[str] = ()) -> list[str]:
    """One line for each direct requirement of `project`. Indirect ones are left to pip."""
    extras = project["optional-dependencies"]
    for_users = [one for extra in extras.keys() - NOT_FOR_USERS for one in extras[extra]]
    for_users += [one for one in extras["test"] if name_of(one) in TESTED_AS_A_DEPENDENCY]
    floors = {
        name_of(one): f"{name_of(one)}=={floor[1]}"
        for one in [*project["dependencies"], *for_users]
        if name_of(one) not in kept and (floor := re.search(r">=\s*([\w.]+)", one.partition(";")[0]))
    }
    pinned = {*kept, *map(name_of, extras["test"])}
    return sorted(({name_of(pin): pin for pin in pins if name_of(pin) in pinned} | floors).values())


if __name__ == "__main__":
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    tested = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()
    print(*constraints(declared, tested, sys.argv[1:]), sep="\n")
