"""The realized cost of saved forecasters, and of forecasts made elsewhere, on the same hours."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lapso_torch.diagnostics import Estimate
from lapso_torch.diagnostics.metrics import LABELS, metrics_table
from lapso_torch.formats.tables import format_table
from lapso_torch.studies.evaluate.comparison import compare, row_name
from lapso_torch.studies.results import Report
from lapso_torch.studies.train.config import Hours


def evaluate(
    paths: Sequence[str | Path],
    config: str | Path | None = None,
    overrides: Sequence[str] = (),
    *,
    hours: Hours = "unseen",
    reading: Mapping[str, Any] | None = None,
    report: Report = print,
) -> dict[str, Any]:
    """Score forecasts beside the perfect one, and return their figures.

    Args:
        paths: saved forecasters, or files of forecasts.
        config: a `train` config with the grid and the actual series; by default the first forecaster's.
        overrides: changes to that config, as `key=value`.
        hours: of those that every forecast covers, the ones that no forecaster was trained or selected on,
            the config's test part, or all.
        reading: options of `read_profiles` for the files of forecasts.
        report: receives the text.
    """
    named = {row_name(path): Path(path) for path in paths}
    comparison = compare(named, config, overrides, hours=hours, reading=reading)
    figures = comparison.summary()
    tables = [metrics_table(figures["forecasts"]), "", _intervals_table(figures["intervals"])]
    report("\n".join([*comparison.description, "", *tables]))
    return figures


def _intervals_table(intervals: Mapping[str, Mapping[str, Any]]) -> str:
    rows = []
    for name, figures in intervals.items():
        regret, excess = Estimate(**figures["regret"]), Estimate(**figures["above_cheapest"])
        if math.isnan(regret.low):
            return "There are no intervals, since the hours lie in fewer than five weeks."
        noise = "" if excess.low > 0 else ", within noise"
        rows.append(
            [
                LABELS.get(name, name),
                f"{regret:z,.1f}",
                f"{excess:+z,.1f}{noise}" if excess.mean else "cheapest",
            ]
        )
    return format_table(["With 95% intervals over weeks", "Regret/h", "Above the cheapest"], rows)
