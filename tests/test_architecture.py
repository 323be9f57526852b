"""The package's shape: which way imports run, and what is public."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import lapso_torch as lt

PACKAGE = Path(lt.__file__).parent
# Each part may import those before it.
ORDER = [
    "errors",
    "files",
    "formats",
    "modes",
    "program",
    "solvers",
    "layers",
    "exact",
    "profiles",
    "grid",
    "operations",
    "stability",
    "training",
    "diagnostics",
    "studies",
    "commands",
    "cli",
]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (module.split(".")[1] for module in modules if module.startswith("lapso_torch."))


def test_imports_run_one_way():
    backwards = []
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        allowed = ORDER[: ORDER.index(part) + 1]
        backwards += [
            f"{path.relative_to(PACKAGE)} -> {other}"
            for other in imported_parts(path)
            if other not in allowed
        ]
    assert not backwards


@pytest.mark.parametrize("name", lt.__all__)
def test_each_public_name_loads_and_is_documented(name):
    assert getattr(lt, name).__doc__


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, lapso_torch; print(sorted({'torch', 'cvxpy', 'numba', 'pandas'} & set(sys.modules)))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )
