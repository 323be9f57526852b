"""Tables and lines that read well in a terminal and are also valid Markdown."""

import re
from collections.abc import Iterable, Sequence

# Only what Markdown would act on, so that net_load, [95%] and a footnote's closing star read as they are.
_MARKUP = re.compile(r"[\\`|~$]|\*(?!$)|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[:])|(?<=\])[(\[]|\[(?=.*\][(\[:])")
_HTML = re.compile(r"<(?!\s)|&(?=#?\w+;)")
_BLOCK_START = re.compile(r"^(\d*)([#>]|[-+=*.)](?=[\s=-]|$))")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")


def markdown_text(text: str) -> str:
    """Escape `text` as one line of Markdown that shows it literally."""
    return _BLOCK_START.sub(r"\1\\\2", _inline(text).lstrip())


def markdown_block(lines: Iterable[str]) -> str:
    """Indent `lines` as a block, which Markdown shows literally."""
    return "\n".join(f"    {_CONTROL.sub(' ', part)}" for line in lines for part in line.splitlines() or [""])


def _inline(text: str) -> str:
    escaped = _MARKUP.sub(r"\\\g<0>", _CONTROL.sub(" ", text))
    return _HTML.sub(lambda found: "&lt;" if found[0] == "<" else "&amp;", escaped)


def format_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Format a table with its first column aligned to the left and the others to the right."""
    lines = [list(map(_inline, line)) for line in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    return "\n".join(_aligned(line, widths) for line in lines)


def _aligned(cells: Sequence[str], widths: Sequence[int]) -> str:
    padded = [cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])]
    return "| " + " | ".join(padded) + " |"
