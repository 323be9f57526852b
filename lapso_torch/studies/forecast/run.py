"""From a saved forecaster and a file of features to a file of forecasts."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from lapso_torch.errors import InputError
from lapso_torch.profiles import rts_gmlc_profiles, write_profiles
from lapso_torch.studies.reading import narrowed, read_table
from lapso_torch.training import TrainedForecaster, load_forecaster

_DECIMALS = 4  # of a MW; the network's float32 holds no more


def forecast(
    forecaster: str | Path,
    features: str | Path | None,
    out: str | Path,
    *,
    reading: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Write a forecast for each hour of `features`, or of the embedded year, and return it.

    The file is read with the options that the training data were read with, changed by `reading`.
    """
    trained = load_forecaster(forecaster)
    if features is None:
        if trained.config.get("profiles"):
            raise InputError(
                f"Name a file of features, with times and the columns {', '.join(trained.features.inputs)}."
            )
        table = rts_gmlc_profiles()
    else:
        if Path(out).resolve() == Path(features).resolve():
            raise InputError(f"The forecast would replace its own features, {features}. Name another file.")
        table = read_table(features, _options(trained) | dict(reading or {}), "--read ")
    forecasts = trained.forecast(table).round(_DECIMALS)
    write_profiles(forecasts, out, overwrite=overwrite)
    return forecasts


def _options(trained: TrainedForecaster) -> dict[str, Any]:
    options = {"gaps": "keep"} | narrowed(trained.config.get("reading", {}), trained.features.inputs)
    # A lagged column is still blank in the hours to forecast. Any blank that is needed is refused later.
    return options | {"missing": "keep"} if trained.lags and options.get("missing") != "zero" else options
