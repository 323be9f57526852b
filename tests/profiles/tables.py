"""Small tables whose right reading is known."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

# A test that expects a warning says so; any other is a failure.
STRICT = pytest.mark.filterwarnings("error")

CSV = "time,load,pv\n2021-01-13 00:00,1200.5,0\n2021-01-13 01:00,980,2.25\n2021-01-13 02:00,1010,-1.5\n"
HEADER, *ROWS = CSV.splitlines()


def hours(start, count, zone=None, step="h"):
    zone = ZoneInfo(zone) if isinstance(zone, str) and "/" in zone else zone  # pandas 2 would take pytz's
    return pd.date_range(start, periods=count, freq=step, tz=zone, name="time", unit="us")


def clean():
    return pd.DataFrame({"load": [1200.5, 980, 1010], "pv": [0, 2.25, -1.5]}, hours("2021-01-13", 3))


def lines(*rows):
    return "\n".join(rows) + "\n"


def counting(stamps, header="time,n"):
    """A file whose value is the row's position."""
    return lines(header, *(f"{stamp},{position}" for position, stamp in enumerate(stamps)))


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_freq=False, rtol=1e-12)


def assert_counts(table, index):
    """`table` is the reading of a `counting` file whose times are `index`."""
    assert table.index.map(pd.Timestamp.isoformat).tolist() == index.map(pd.Timestamp.isoformat).tolist()
    np.testing.assert_array_equal(table["n"], np.arange(len(index)))
