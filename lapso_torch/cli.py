"""Train forecasters on what the grid then pays, and run the other LAPSO studies."""

import argparse
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module, metadata
from types import ModuleType

from lapso_torch import commands
from lapso_torch.errors import LapsoError, unknown_name

_INTERRUPTED = 130  # the shell's status for Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    # Threads that spin while they wait slow a run several times over once another program takes a core.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    argv = list(sys.argv[1:] if argv is None else argv)
    found = _find_commands()
    parser, parsers = _build_parsers(found)
    if not argv or argv[0].startswith("-"):
        parser.parse_args(argv)
        parser.print_help()
        return 0
    name, *rest = argv
    if name not in found:
        parser.error(unknown_name("command", name, found))
    # Intermixed, so that `key=value` overrides may stand before or after the options.
    args = parsers[name].parse_intermixed_args(rest)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            found[name].run(args)
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return _INTERRUPTED
    except (LapsoError, OSError) as error:
        if os.environ.get("LAPSO_TRACEBACK"):
            raise
        print(f"lapso-torch {name}: error: {error}", file=sys.stderr)
        return 1
    return 0


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _find_commands() -> dict[str, ModuleType]:
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    return {name: import_module(f"{commands.__name__}.{name}") for name in names if not name.startswith("_")}


def _build_parsers(
    found: dict[str, ModuleType],
) -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(
        prog="lapso-torch", description=__doc__, epilog="`lapso-torch COMMAND --help` describes a command."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {_installed_version()}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    parsers = {}
    for name, module in found.items():
        text = module.__doc__ or ""
        parsers[name] = subparsers.add_parser(
            name,
            help=text.partition("\n")[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(parsers[name])
    return parser, parsers


def _installed_version() -> str:
    try:
        return metadata.version("lapso-torch")
    except metadata.PackageNotFoundError:
        return "(not installed)"


if __name__ == "__main__":
    sys.exit(main())
