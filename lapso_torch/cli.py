"""Train forecasters on what the grid then pays, and run the other LAPSO studies."""

import argparse
import atexit
import gc
import io
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

import lapso_torch
from lapso_torch import commands
from lapso_torch.errors import LapsoError, unknown_name
from lapso_torch.files import out_of_room

_INTERRUPTED, _PIPE_CLOSED = 130, 141  # the shell's statuses for Ctrl-C, and for `| head`


def main(argv: Sequence[str] | None = None) -> int:
    """Run one `lapso-torch` command.

    Args:
        argv: the words after `lapso-torch`. By default they come from `sys.argv`, and the process's threads,
            garbage collector and output are then also set up for a command-line run.

    Returns:
        The exit status: 0 on success, 1 after an error, 130 after Ctrl-C, and 141 if the output's pipe
        closed.

    Raises:
        SystemExit: after `--help` or `--version`, or if the arguments cannot be parsed.
    """
    if argv is None:
        _tune_process()
    found = _find_commands()
    parser, parsers = _build_parsers(found)
    words = list(sys.argv[1:] if argv is None else argv)
    if not words or words[0].startswith("-"):
        parser.parse_args(words)
        parser.print_help()
        return 0
    name, *rest = words
    if name not in found:
        parser.error(unknown_name("command", name, found))
    return _run(name, found[name], _arguments(parsers[name], rest))


def _tune_process() -> None:
    # Threads that spin while they wait slow a run several times over once another program takes a core.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    # The collector would walk torch's objects again and again while they are imported, and once more at exit.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A column's name may have letters that the console's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)


def _arguments(parser: argparse.ArgumentParser, words: list[str]) -> argparse.Namespace:
    # Intermixed, so that `key=value` overrides may stand before or after the options.
    args, unknown = parser.parse_known_intermixed_args(words)
    if unknown:
        takes_keys = unknown[0].startswith("--") and "KEY=VALUE" in parser.format_help()
        hint = ". A config key is set without dashes, as in profiles=history.csv" * takes_keys
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    return args


def _run(name: str, command: ModuleType, args: argparse.Namespace) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            command.run(args)
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return _PIPE_CLOSED
    except (LapsoError, OSError) as error:
        if os.environ.get("LAPSO_TRACEBACK"):
            raise
        print(f"lapso-torch {name}: error: {_explained(error, args)}", file=sys.stderr)
        try:
            print(end="", flush=True)
        except OSError:  # the output itself is what cannot be written
            _discard_output()
        return 1
    return 0


def _explained(error: Exception, args: argparse.Namespace) -> str:
    if not (isinstance(error, OSError) and out_of_room(error)):
        return str(error)
    resuming = " What was finished is kept, and --resume continues from there." * hasattr(args, "earlier")
    return (
        f"There is no room to write {error.filename or 'the output'} ({error.strerror}). Free some space, or "
        f"write to another disk.{resuming}"
    )


def _discard_output() -> None:
    """Send standard output nowhere, since Python flushes it at exit and would fail again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _find_commands() -> dict[str, ModuleType]:
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    return {name: import_module(f"{commands.__name__}.{name}") for name in names if not name.startswith("_")}


def _build_parsers(
    found: dict[str, ModuleType],
) -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(
        prog="lapso-torch",
        description=__doc__,
        epilog="`lapso-torch COMMAND --help` describes a command.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {lapso_torch.__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    parsers = {}
    for name, module in found.items():
        text = module.__doc__ or ""
        parsers[name] = subparsers.add_parser(
            name,
            help=text.partition("\n")[0],
            description=text,
            allow_abbrev=False,  # or each new option could break a script that shortens an old one
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(parsers[name])
    return parser, parsers


if __name__ == "__main__":
    sys.exit(main())
