"""Docstrings' examples run, and every public name explains its arguments and its result."""

import dataclasses
import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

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


def entries(docstring, *headings):
    """The names that the Google-style sections `headings` describe."""
    sections = re.findall(rf"^(?:{'|'.join(headings)}):\n((?:(?: .*)?\n)*)", docstring + "\n", re.MULTILINE)
    return set(re.findall(r"^    \**(\w+)(?: \(.*?\))?:", "".join(sections), re.MULTILINE))


def gaps(item):
    """What the docstring of a function or a class leaves out, or describes in vain."""
    docstring = inspect.cleandoc(item.__doc__ or "")
    if not docstring:
        return ["a docstring"]
    is_class = inspect.isclass(item)
    is_record = is_class and (dataclasses.is_dataclass(item) or issubclass(item, tuple))
    if is_class and not is_record and not is_ours(item.__init__):
        return []
    signature = inspect.signature(item.__init__ if is_class and not is_record else item)
    arguments = {name for name in signature.parameters if name not in ("self", "cls") and name[0] != "_"}
    described = entries(docstring, "Args", "Attributes") if is_record else entries(docstring, "Args")
    found = [f"the argument {name}" for name in sorted(arguments - described)]
    if not any(one.kind is one.VAR_KEYWORD for one in signature.parameters.values()):
        found += [f"a use for {name}" for name in sorted(entries(docstring, "Args") - arguments)]
    returns = not is_class and signature.return_annotation not in (None, "None")
    return found + ["Returns"] * (returns and not re.search(r"^(Returns|Yields):$", docstring, re.MULTILINE))


def is_ours(item):
    return getattr(item, "__module__", "").startswith("lapso_torch")


def public_methods(cls):
    """Its own and those it inherits from the package. Torch and Lightning document their hooks themselves."""
    foreign = [base for base in cls.__mro__ if not is_ours(base)]
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        function = getattr(member, "__func__", member)
        is_hook = name != "forward" and any(name in vars(base) for base in foreign)
        if name[0] != "_" and inspect.isfunction(function) and is_ours(function) and not is_hook:
            yield function


def test_a_gap_is_found():
    def scale(power, factor) -> float:
        """Scale the power.

        Args:
            power: MW, with a factor: a number.
            share: of the power.
        """

    assert gaps(scale) == ["the argument factor", "a use for share", "Returns"]


def test_public_names_and_methods_describe_their_arguments_and_results():
    items = [item for item in map(resolve_name, PUBLIC) if is_ours(item)]
    items += [method for item in items if inspect.isclass(item) for method in public_methods(item)]
    lacking = {
        f"{item.__module__}.{item.__qualname__} lacks {', '.join(gaps(item))}" for item in items if gaps(item)
    }
    assert not lacking, "\n".join(sorted(lacking))
