"""The RTS-GMLC year that ships with the package. data/README.md has its origin and notice."""

from functools import cache

import pandas as pd

from lapso_torch.files import shipped


def rts_gmlc_profiles() -> pd.DataFrame:
    """Load the embedded RTS-GMLC year: the 8,616 hours of 2020 without 1-7 March.

    Returns:
        MW, indexed by the start of the hour. The columns are `load_1` to `load_3`, each plant of
        `rts_gmlc_plants()`, and the forecast `<column>_day_ahead` of each.
    """
    return _stored_profiles().copy()


def rts_gmlc_plants() -> pd.DataFrame:
    """List the solar and wind plants of the embedded year.

    Returns:
        A row for each plant, by name, with `kind` ("solar" or "wind"), `capacity` (MW) and its RTS-GMLC
        `bus` number.
    """
    return pd.read_csv(shipped("data/rts_gmlc/plants.csv"), index_col="plant")


@cache
def _stored_profiles() -> pd.DataFrame:
    table = pd.read_csv(shipped("data/rts_gmlc/profiles.csv.gz"), index_col="time", parse_dates=True)
    return pd.DataFrame(table.to_numpy(float), table.index.as_unit("us"), table.columns)
