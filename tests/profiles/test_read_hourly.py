"""Steps, duplicates, missing values and gaps."""

import numpy as np
import pytest

from lapso_torch.errors import InputError
from lapso_torch.profiles import ProfileWarning
from tests.profiles.tables import STRICT, counting, hours, lines

pytestmark = STRICT


def day(*rows, name="a"):
    return lines(f"time,{name}", *(f"2021-01-13 {row}" for row in rows))


def by_hour(table):
    return dict(zip(table.index.hour, table.iloc[:, 0], strict=True))


TWICE = day("00:00,1", "01:00,2", "01:00,4", "02:00,5", "03:00,6")
HOLED = day("00:00,1", "01:00,", "02:00,n/a", "03:00,7")
GAPPED = day("00:00,1", "01:00,2", "04:00,8")
PARTIAL = day("00:00,1", "00:30,3", "01:00,5", "02:00,7", "02:30,9")
ENDING = day("00:30,1", "01:00,3", "01:30,5", "02:00,7")


@pytest.mark.parametrize("minutes", [1, 5, 15, 30])
def test_shorter_steps_are_averaged(read, minutes):
    count = 60 // minutes
    table = read(counting(hours("2021-01-13", 2 * count, step=f"{minutes}min")))
    assert by_hour(table) == {0: (count - 1) / 2, 1: count + (count - 1) / 2}


def test_hours_begin_on_the_files_own_clock(read):
    table = read(counting(hours("2021-01-13", 4, "Asia/Kolkata", "15min")))
    assert (str(table.index[0]), table["n"].item()) == ("2021-01-12 18:30:00+00:00", 1.5)


def test_hourly_times_off_the_hour_keep_their_labels(read):
    assert read(day("00:30,1", "01:30,2")).index.minute.tolist() == [30, 30]


def test_intervals_of_different_lengths_are_weighted(read):
    text = day("00:00 - 01:00,1", "01:00 - 01:15,4", "01:15 - 01:30,8", "01:30 - 02:00,2")
    assert by_hour(read(text)) == {0: 1, 1: 4}


def test_energy_is_summed_on_request_and_prices_need_no_request(read):
    rows = ("00:00,1", "00:30,3")
    assert by_hour(read(day(*rows, name="PV [MWh]"), aggregate={"pv mwh": "sum"})) == {0: 4}
    assert by_hour(read(day(*rows, name="Price [EUR/MWh]"))) == {0: 2}


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (TWICE, {"duplicates": "first"}, {0: 1, 1: 2, 2: 5, 3: 6}),
        (TWICE, {"duplicates": "last"}, {0: 1, 1: 4, 2: 5, 3: 6}),
        (TWICE, {"duplicates": "mean"}, {0: 1, 1: 3, 2: 5, 3: 6}),
        (HOLED, {"missing": "interpolate", "max_fill_hours": 2}, {0: 1, 1: 3, 2: 5, 3: 7}),
        (HOLED, {"missing": "zero"}, {0: 1, 1: 0, 2: 0, 3: 7}),
        (HOLED, {"missing": "drop"}, {0: 1, 3: 7}),
        (GAPPED, {"gaps": "interpolate", "max_fill_hours": 2}, {0: 1, 1: 2, 2: 4, 3: 6, 4: 8}),
        (GAPPED, {"gaps": "zero"}, {0: 1, 1: 2, 2: 0, 3: 0, 4: 8}),
        (PARTIAL, {"partial_hours": "mean"}, {0: 2, 1: 5, 2: 8}),
        (PARTIAL, {"partial_hours": "drop"}, {0: 2, 2: 8}),
    ],
)
def test_what_is_dropped_or_filled_on_request_is_reported(read, text, options, expected):
    with pytest.warns(ProfileWarning, match=r"in.csv: \d "):
        assert by_hour(read(text, **options)) == expected


def test_gaps_and_holes_can_be_kept(read):
    assert by_hour(read(GAPPED, gaps="keep")) == {0: 1, 1: 2, 4: 8}
    np.testing.assert_array_equal(read(HOLED, missing="keep")["a"], [1, np.nan, np.nan, 7])
    assert read(day("00:00,1", "00:30,"), missing="keep")["a"].isna().all()


def test_times_that_end_their_interval(read):
    assert by_hour(read(ENDING, label="end")) == {0: 2, 1: 6}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TWICE, {}, "in.csv, row 4: 2021-01-13 01:00 is also in row 3.*duplicates="),
        (HOLED, {}, "row 3: column 'a' has no value.*2 missing values.*missing="),
        (HOLED, {"missing": "interpolate", "max_fill_hours": 1}, "row 3: .*2 hours.*max_fill_hours"),
        (day("00:00,1", "01:00,"), {"missing": "interpolate"}, "row 3: .*an end of the table"),
        (GAPPED, {}, "row 4: .*leaves 2 hours without a row.*gaps="),
        (GAPPED, {"gaps": "interpolate", "max_fill_hours": 1}, "row 4: .*max_fill_hours"),
        (day("00:00,1", "03:00,1", "06:00,1"), {}, "No two rows are an hour apart"),
        (PARTIAL, {}, "row 4: the hour from 2021-01-13 01:00.*partial_hours="),
        (PARTIAL, {"partial_hours": "mean", "aggregate": "sum"}, "row 4: .*sum is not known"),
        (ENDING, {}, "row 2: .*label='end'"),
        (day("00:00,1", "01:00,1", "02:00,1", "03:20,1"), {}, "row 5: .*not evenly covered"),
        (day("00:00,1", "00:30,3", name="PV [MWh]"), {}, "energy.*aggregate='sum'"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_nothing_is_dropped_or_filled_unasked(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_one_error_names_every_kind_of_flaw(read):
    text = day("00:00,1", "00:30,2", "00:30,2", "01:00,", "01:30,3", "02:00,4", "05:00,5", "05:30,6")
    with pytest.raises(InputError) as caught:
        read(text)
    first, *others = str(caught.value).split("\nAlso, ")
    assert "in.csv, row 4" in first and "duplicates=" in first
    expected = [("row 5", "missing="), ("row 7", "partial_hours="), ("row 8", "gaps=")]
    assert all(row in line and option in line for line, (row, option) in zip(others, expected, strict=True))
    with pytest.warns(ProfileWarning):
        table = read(text, duplicates="first", missing="drop", partial_hours="mean", gaps="keep")
    assert by_hour(table) == {0: 1.5, 2: 4, 5: 5.5}
