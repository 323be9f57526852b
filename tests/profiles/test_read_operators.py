"""Habits of system operators' exports, in made-up miniatures."""

from itertools import product

import pandas as pd
import pytest

from lapso_torch.errors import InputError
from lapso_torch.profiles import ProfileWarning


def hours(start, count):
    return list(pd.date_range(start, periods=count, freq="h"))


@pytest.mark.parametrize(
    ("zone", "first"),
    [
        ("(CET/CEST)", 23),
        ("CET/CEST", 23),
        ("(CET / CEST)", 23),
        ("[CET]", 23),
        ("(Europe/Brussels)", 23),
        ("(UTC)", 24),
        ("GMT", 24),
        ("(UTC+3)", 21),
    ],
)
def test_a_zone_after_an_interval_holds_for_its_start(read, zone, first):
    rows = "".join(f"13.01.2021 0{hour}:00 - 13.01.2021 0{hour + 1}:00 {zone},1\n" for hour in range(3))
    table = read(f"MTU,solar\n{rows}", timezone="Europe/Brussels")
    assert list(table.index) == hours(pd.Timestamp("2021-01-12", tz="UTC") + pd.Timedelta(hours=first), 3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "written"), [("time", 0), ("Hour ending", 1)])
@pytest.mark.parametrize("by_old_clock", [False, True])
@pytest.mark.parametrize("start", ["2021-03-27 22:00Z", "2021-10-30 22:00Z"])
def test_abbreviations_place_shuffled_rows_around_a_clock_change(read, name, written, by_old_clock, start):
    rows = []
    for row in (0, 5, 3, 2, 4, 1):
        begin = (pd.Timestamp(start) + pd.Timedelta(hours=row)).tz_convert("Europe/Berlin")
        end = begin + pd.Timedelta(hours=written)
        clock = begin if by_old_clock else end
        rows.append(f"{end.tz_convert(None) + clock.utcoffset():%Y-%m-%d %H:%M} {clock.tzname()},{row}\n")
    table = read(f"{name},load\n" + "".join(rows), timezone="Europe/Berlin")
    assert (list(table.index), table.load.tolist()) == (hours(start, 6), list(range(6)))


@pytest.mark.filterwarnings("error")
def test_an_abbreviation_that_the_zone_does_not_use_then_is_warned_of(read):
    text = "time,load\n2021-07-13 02:00 {0},1\n2021-07-13 03:00 {0},2\n"
    for name, zone in [("EST", "America/New_York"), ("CET", "UTC")]:
        with pytest.warns(ProfileWarning, match=f"row 2: its time is marked {name}"):
            read(text.format(name), timezone=zone)
    for name, zone in [("EST", "UTC-5"), ("EPT", "America/New_York"), ("MESZ", "Europe/Berlin")]:
        assert read(text.format(name), timezone=zone).index[0].hour == 2


@pytest.mark.parametrize(("spring", "autumn"), list(product(["0134", "0124"], ["01223", "01123"])))
def test_each_clock_change_may_write_its_hour_ends_by_either_clock(read, spring, autumn):
    ends = [f"2016-03-13 0{hour}:00" for hour in spring] + [f"2016-11-06 0{hour}:00" for hour in autumn]
    text = "Hour_End,load\n" + "".join(f"{end},{row}\n" for row, end in enumerate(ends))
    table = read(text, timezone="America/Chicago", gaps="keep")
    assert list(table.index) == hours("2016-03-13 05:00Z", 4) + hours("2016-11-06 04:00Z", 5)
    assert table.load.tolist() == list(range(9))


def test_a_filled_in_spring_hour_is_dropped_only_if_asked(read):
    text = "Date,Heures,load\n" + "".join(f"2025-03-30,0{hour}:00,{hour}\n" for hour in range(5))
    with pytest.raises(InputError, match="nonexistent='drop'"):
        read(text, timezone="Europe/Paris", missing="drop")
    with pytest.warns(ProfileWarning, match="1 row in hours that the clocks skip"):
        table = read(text, timezone="Europe/Paris", nonexistent="drop")
    assert (list(table.index), table.load.tolist()) == (hours("2025-03-29 23:00Z", 4), [0, 1, 3, 4])


@pytest.mark.parametrize(
    ("name", "hour"),
    [
        *((name, 10) for name in ("INTERVALENDTIME_GMT", "endtime", "PERIODEND", "Ende", "Date de fin")),
        *((name, 10) for name in ("VALIDTO", "TODATE", "dtend", "time_stop", "Endzeitpunkt", "Valid to UTC")),
        *((name, 11) for name in ("Time (converted to UTC)", "Date to forecast", "total time")),
        *((name, 11) for name in ("INTERVALSTARTTIME_GMT", "calendar", "weekend time", "Datum von")),
    ],
)
def test_a_column_named_as_an_end_is_one(read, name, hour):
    assert read(f"{name},mw\n2025-02-04T11:00Z,1\n2025-02-04T12:00Z,2\n").index[0].hour == hour


@pytest.mark.parametrize("hubs", [["N", "S"], [1, 2]])
def test_rows_that_other_columns_tell_apart_are_series_and_never_to_be_averaged(read, hubs):
    keys = list(product(range(3), hubs, ["Solar", "Wind"]))
    rows = (f"2025-02-04T1{hour}:00Z,{hub},{fuel},{row}\n" for row, (hour, hub, fuel) in enumerate(keys))
    text = "time,HUB,TYPE,MW\n" + "".join(rows)
    for options in ({}, {"columns": ["MW"]}, {"series": "HUB"}):
        with pytest.raises(InputError, match=r"series=\['HUB', 'TYPE'\]") as refusal:
            read(text, **options)
        assert "'mean'" not in str(refusal.value)
    with pytest.warns(ProfileWarning, match="differ in 'HUB' and 'TYPE'"):
        read(text, columns=["MW"], duplicates="mean")
    table = read(text, series=["HUB", "TYPE"])
    assert table[f"{hubs[1]}_solar".lower()].tolist() == [2, 6, 10]
    assert table.shape == (3, 4)


def test_a_key_that_looks_like_a_value_gets_no_advice_to_average(read):
    rows = "".join(f"2025-02-04 {hour}:00,{version},5\n" for hour, version in [(10, 1), (11, 1), (11, 2)])
    with pytest.raises(InputError, match="duplicates='first' or 'last'") as refusal:
        read(f"time,version,load\n{rows}")
    assert "'mean'" not in str(refusal.value)


@pytest.mark.parametrize(("mark", "padding"), list(product(",;\t", ["", "|", "||"])))
@pytest.mark.parametrize("row", [0, 2])
def test_a_remark_beside_the_table_is_left_out(read, mark, padding, row):
    rows = [
        f"2019-01-13 0{hour}:00|{hour}{'||Clock change' if hour == row else padding}" for hour in range(3)
    ]
    text = "\n".join([f"time|load{padding}", *rows]).replace("|", mark)
    assert read(text, columns=["load"]).load.tolist() == [0, 1, 2]
    with pytest.warns(ProfileWarning, match="'Clock change', left out"):
        assert read(text).to_dict("list") == {"load": [0, 1, 2]}


@pytest.mark.parametrize(
    ("usual", "pushed"), [("5", "6"), ("checked", "checked"), ("checked", "estimated"), ("5", "NaN")]
)
def test_a_cell_that_a_decimal_comma_pushed_out_is_no_remark(read, usual, pushed):
    rows = f"2019-01-13 00:00,1,{usual}\n2019-01-13 01:00,1,5,{pushed}\n2019-01-13 02:00,2,{usual}\n"
    with pytest.raises(InputError, match="row 3"):
        read(f"time,load,other\n{rows}", columns=["load"])
