"""The pieces of a self-contained HTML page. Each escapes the text that it is given."""

import base64
import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: white; max-width: 80em;
  margin: 2em auto; padding: 0 1em }
p, li, caption, figcaption { max-width: 60em; text-align: left }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc }
div { overflow-x: auto; margin: 1.5em 0 }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .2em .55em; border-bottom: 1px solid #ddd; text-align: right }
th[colspan] { text-align: center }
th[scope=row], th[rowspan]:first-child { text-align: left }
.paper { background: #f4efe4 }
caption, figcaption { color: #555; padding: .4em 0 }
figure { margin: 1.5em 0 }
img { max-width: 100%; max-height: 32em }
"""


@dataclass(frozen=True)
class Run:
    """A finished run of one study: what the report is made from."""

    config: Any
    path: Path
    metrics: dict[str, Any]
    seconds: float


class Beside(NamedTuple):
    """A cell of ours, and the paper's in the next column."""

    ours: str
    paper: str


def number(value: float | None, decimals: int = 2, factor: float = 1) -> str:
    return "–" if value is None or not math.isfinite(value) else f"{factor * value:z,.{decimals}f}"


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"


def table(caption: str, header: Sequence[str], rows: Sequence[Sequence[str | Beside]]) -> str:
    """Each row starts with its name. A column of `Beside` cells becomes two."""
    paired = [isinstance(cell, Beside) for cell in rows[0]]
    spans = ["colspan=2" if pair else "rowspan=2" for pair in paired]
    lines = [
        "".join(f"<th {span}>{escape(title)}</th>" for span, title in zip(spans, header, strict=True)),
        "<th>ours</th><th class=paper>paper</th>" * sum(paired),
        *(f"<th scope=row>{escape(str(name))}</th>{''.join(map(_cell, cells))}" for name, *cells in rows),
    ]
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    return f"<div><table><caption>{escape(caption)}</caption>\n{body}</table></div>"


def _cell(cell: str | Beside) -> str:
    if isinstance(cell, Beside):
        return f"{_cell(cell.ours)}<td class=paper>{escape(cell.paper)}</td>"
    return f"<td>{escape(cell)}</td>"


def picture(caption: str, source: Figure | Path) -> str:
    """A figure, or a PNG file, inline."""
    if isinstance(source, Figure):
        source.savefig(buffer := io.BytesIO(), format="png", dpi=150)
    data = base64.b64encode(source.read_bytes() if isinstance(source, Path) else buffer.getvalue()).decode()
    image = f'<img alt="{escape(caption)}" src="data:image/png;base64,{data}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def document(title: str, pieces: Iterable[str]) -> str:
    head = f'<meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>'
    return "\n".join(
        ["<!doctype html>", '<html lang="en">', head, f"<h1>{escape(title)}</h1>", *pieces, "</html>\n"]
    )
