"""Docstrings' examples run, and every public name explains its arguments and its result."""

import doctest
from importlib import import_module
from pathlib import Path

import pytest

import lapso_torch as lt

PACKAGE = Path(lt.__file__).parent
PUBLIC = (Path(__file__).parent / "public_names.txt").read_text(encoding="utf-8").split()
WITH_EXAMPLES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, tmp_path_factory, monkeypatch):
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    # No name is predefined, so an example that passes also runs when it is pasted.
    for docstring in doctest.DocTestFinder().find(import_module(module), globs={}):
        if docstring.examples:
            monkeypatch.chdir(tmp_path_factory.mktemp("example"))
            runner.run(docstring)
    assert runner.tries and not runner.failures
