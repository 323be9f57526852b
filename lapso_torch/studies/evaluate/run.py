"""The realized cost of saved forecasters, and of forecasts made elsewhere, on the same hours."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lapso_torch.diagnostics.metrics import metrics_table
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
    """Score each of `paths`, a saved forecaster or a file of forecasts, beside the perfect forecast.

    Args:
        config: a `train` config with the grid and the actual series; by default the first forecaster's.
        hours: of those that every forecast covers, the ones that no forecaster was trained or selected on,
            the config's test part, or all.
        reading: options of `read_profiles` for the files of forecasts.
    """
    named = {row_name(path): Path(path) for path in paths}
    comparison = compare(named, config, overrides, hours=hours, reading=reading)
    figures = comparison.figures()
    report("\n".join([*comparison.description, "", metrics_table(figures["forecasts"])]))
    return figures
