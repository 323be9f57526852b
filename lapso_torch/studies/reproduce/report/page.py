"""The pieces of a self-contained HTML page. Each escapes the text that it is given."""

import base64
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from lapso_torch.studies.reproduce.report.findings import Finding

_HEAD = """<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: white; max-width: 76em;
  margin: 1.5em auto; padding: 0 1em; overflow-wrap: break-word }
h1, h2, h3 { line-height: 1.25 }
h2 { margin-top: 2em; padding-bottom: .2em; border-bottom: 1px solid #ccc }
h3 { font-size: 1em; margin: 1.8em 0 .3em }
p, li { max-width: 62em }
h3 + p, small { color: #555; margin-top: 0 }
nav a { display: inline-block; margin-right: 1.2em }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .2em .55em; border-bottom: 1px solid #ddd; text-align: right; white-space: nowrap }
thead th { white-space: normal; vertical-align: bottom }
th[colspan] { text-align: center }
.name { text-align: left; position: sticky; left: 0; background: white }
.words { text-align: left; white-space: normal; min-width: 6.5em }
.paper { background: #f4efe4 }
figure { display: flex; flex-wrap: wrap; gap: 1em; align-items: flex-start; margin: 0 }
img { width: 36em; max-width: 100% }
.three img { width: 24.5em }
.findings { list-style: none; padding: 0; margin: 0 }
.findings li { display: flex; gap: .7em; align-items: baseline; margin: .35em 0; max-width: none }
.findings b { flex: 0 0 7em; text-align: center; font-size: 13px; border-radius: .3em }
.findings small { display: block; font-size: 13px }
.agrees { background: #d3ecdf } .differs { background: #fbd9c3 } .undecided { background: #e6e6e6 }
</style>"""


class Beside(NamedTuple):
    """A cell of ours, and the paper's in the next column."""

    ours: str
    paper: str


class Words(str):
    """A cell of prose, which is aligned to the left."""


Row = Sequence[str | Beside]


def number(value: float | None, decimals: int = 2, factor: float = 1) -> str:
    return "–" if value is None or not math.isfinite(value) else f"{factor * value:z,.{decimals}f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def solver_name(name: str) -> str:
    return {"highs": "HiGHS", "gurobi": "Gurobi"}.get(name.lower(), name.upper())


def solver_setting(solver: Any) -> str:
    """A study's `solver` section in words."""
    limit = f"a limit of {solver.time_limit:g} s" if solver.time_limit else "no time limit"
    return f"{solver_name(solver.name)}, to a gap of {100 * solver.gap:g}% and with {limit}"


def heading(text: str, anchor: str) -> str:
    return f'<h2 id="{escape(anchor)}">{escape(text)}</h2>'


def contents(titles: Mapping[str, str]) -> str:
    """Links to headings, whose titles go by anchor."""
    links = (f'<a href="#{escape(anchor)}">{escape(title)}</a>' for anchor, title in titles.items())
    return f"<nav>{' '.join(links)}</nav>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"


def verdicts(title: str, findings: Iterable[Finding]) -> str:
    items = (
        f"<li><b class={each.verdict}>{each.verdict}</b><span>{escape(each.claim)}"
        f"<small>{escape(each.evidence)}</small></span></li>"
        for each in findings
    )
    return f"<h3>{escape(title)}</h3><ul class=findings>{''.join(items)}</ul>"


def table(title: str, note: str, header: Sequence[str], rows: Sequence[Row]) -> str:
    """Each row starts with its name. A column of `Beside` cells becomes two."""
    kinds = ["rowspan=2 class=name", *map(_heading_kind, rows[0][1:])]
    top = "".join(f"<th {kind}>{escape(text)}</th>" for kind, text in zip(kinds, header, strict=True))
    under = "<th>ours</th><th class=paper>paper</th>" * kinds.count("colspan=2")
    body = "\n".join(
        f"<tr><th scope=row class=name>{escape(str(name))}</th>{''.join(map(_cell, cells))}</tr>"
        for name, *cells in rows
    )
    head = f"<thead><tr>{top}</tr><tr>{under}</tr></thead>"
    return f"{_caption(title, note)}<div class=scroll><table>{head}\n{body}</table></div>"


def pictures(title: str, note: str, panels: Sequence[Figure | Path], *, narrow: bool = False) -> str:
    """Figures or PNG files, inline: two to a line (three if `narrow`), and one on a phone."""
    images = (
        f'<img alt="{escape(title)}, panel {place}" src="data:image/png;base64,{_encoded(panel)}">'
        for place, panel in enumerate(panels, 1)
    )
    return f"{_caption(title, note)}<figure{' class=three' * narrow}>{''.join(images)}</figure>"


def document(title: str, pieces: Iterable[str]) -> str:
    top = f"<title>{escape(title)}</title>\n<h1>{escape(title)}</h1>"
    return "\n".join(["<!doctype html>", '<html lang="en">', _HEAD, top, *pieces, "</html>\n"])


def _caption(title: str, note: str) -> str:
    return f"<h3>{escape(title)}</h3>{paragraph(note)}"


def _heading_kind(cell: str | Beside) -> str:
    return "colspan=2" if isinstance(cell, Beside) else "rowspan=2" + " class=words" * isinstance(cell, Words)


def _cell(cell: str | Beside) -> str:
    if isinstance(cell, Beside):
        return f"{_cell(cell.ours)}<td class=paper>{escape(cell.paper)}</td>"
    return f"<td{' class=words' * isinstance(cell, Words)}>{escape(cell)}</td>"


def _encoded(panel: Figure | Path) -> str:
    if isinstance(panel, Path):
        return base64.b64encode(panel.read_bytes()).decode()
    panel.savefig(buffer := io.BytesIO(), format="png")
    return base64.b64encode(buffer.getvalue()).decode()
