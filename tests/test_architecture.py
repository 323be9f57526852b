"""The package's shape: which way imports run, and what is public."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path
from pkgutil import resolve_name

import lapso_torch as lt

PACKAGE, TESTS = Path(lt.__file__).parent, Path(__file__).parent
PUBLIC = (TESTS / "public_names.txt").read_text(encoding="utf-8").split()
# Each part may import those before it.
ORDER = [
    "errors",
    "files",
    "formats",
    "modes",
    "progress",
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


MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
}


def imported_modules(path):
    """Those of the package, wherever in the file they are imported, but for type annotations."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING:")]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (
                name if name in MODULES else node.module for name in names if name.startswith("lapso_")
            )
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("lapso_"))


IMPORTS = {module: set(imported_modules(path)) for module, path in MODULES.items()}


def test_imports_run_one_way():
    def rank(module):
        return ORDER.index("cli" if module == "lapso_torch" else module.split(".")[1])

    assert not [(user, used) for user in IMPORTS for used in IMPORTS[user] if rank(used) > rank(user)]


def test_no_modules_import_each_other():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= set(MODULES)  # a cycle raises


def test_the_public_names_are_those_on_the_list():
    """A name may be added to the list. Once released, none may leave it."""
    folders = [
        "diagnostics",
        "exact",
        "grid",
        "operations",
        "profiles",
        "stability",
        "training",
        "training.exact",
    ]
    exported = {f"lapso_torch.{name}" for name in [*lt.__all__, "cli.main"]}
    for folder in [*folders, "diagnostics.plots"]:
        exported |= {f"lapso_torch.{folder}.{name}" for name in resolve_name(f"lapso_torch.{folder}").__all__}
    assert exported == set(PUBLIC)


def test_each_public_name_loads_and_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in (TESTS.parent / "docs").glob("*.md"))
    assert all(map(resolve_name, PUBLIC))
    assert set(re.findall(r"\w+", manual)) >= {name.rpartition(".")[2] for name in PUBLIC}


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, lapso_torch; print(sorted({'torch', 'cvxpy', 'numba', 'pandas'} & set(sys.modules)))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )
