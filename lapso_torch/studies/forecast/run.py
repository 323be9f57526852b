"""From a saved forecaster and a file of features to a file of forecasts."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.profiles import write_profiles
from lapso_torch.studies.reading import default_features, feature_files, read_features
from lapso_torch.training import load_forecaster

_DECIMALS = 4  # of a MW; the network's float32 holds no more


def forecast(
    forecaster: str | Path,
    features: str | Path | Sequence[str | Path] | None,
    out: str | Path,
    *,
    reading: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Write a forecast for each hour of `features`, or of the grid's default series, and return it.

    `features` is a file, a pattern or a list of these. Each is read with the options of the training
    file that it follows, changed by `reading`.
    """
    trained = load_forecaster(forecaster)
    if features is None:
        if trained.config.get("profiles"):
            raise InputError(
                f"Name a file of features, with times and the columns {', '.join(trained.features.inputs)}."
            )
        table = default_features(trained.config)
    else:
        files = feature_files(features)
        if Path(out).resolve() in (file.resolve() for file in files):
            raise InputError(f"The forecast would replace its own features, {out}. Name another file.")
        inputs, lagged = list(trained.features.inputs), bool(trained.lags)
        table = read_features(files, trained.config, inputs, reading or {}, lagged=lagged)
    forecasts = trained.forecast(table).round(_DECIMALS)
    write_profiles(forecasts, out, overwrite=overwrite)
    return forecasts
