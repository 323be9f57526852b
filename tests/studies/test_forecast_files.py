import warnings
from pathlib import Path

import pandas as pd
import pytest

from lapso_torch.studies.evaluate.forecast_files import site_forecasts
from lapso_torch.training import Targets

TARGETS = Targets(("solar_5",), ("solar",), (0,), (100.0,))
SERIES = pd.DataFrame({"solar_5": [0.0, 20.0, 50.0]}, pd.date_range("2024-06-01", periods=3, freq="h"))


def read(name, scale):
    series = SERIES.set_axis([name], axis=1)
    found = site_forecasts(series.add_suffix("_forecast"), Path("a.csv"), TARGETS, scale * SERIES, series)
    return found["solar_5"].tolist()


def test_a_forecast_is_in_mw_by_its_sites_name_and_scaled_by_its_series_name():
    with warnings.catch_warnings(action="error"):
        assert read("solar_5", 1.0) == [0, 20, 50]
        assert read("solar", 1.5) == [0, 30, 75]


def test_a_name_that_could_mean_either_is_not_read_in_silence():
    with pytest.warns(UserWarning, match="multiplies the actual series of that name by 1.5"):
        assert read("solar_5", 1.5) == [0, 20, 50]
