import warnings

import pandas as pd
import pytest

from lapso_torch.errors import InputError
from lapso_torch.profiles import read_profiles
from tests.profiles.tables import STRICT, assert_counts, counting, hours, lines

pytestmark = STRICT

DAYS = hours("2021-01-12", 48)
CHANGES = [
    pytest.param(hours("2021-03-27", 71, "Europe/Berlin"), id="Berlin spring"),
    pytest.param(hours("2021-11-06", 73, "America/Chicago"), id="Chicago autumn"),
]


@pytest.mark.parametrize(
    "cell",
    [
        *("2021-03-14T13:00:00.000", "2021/3/14 13:00", "14.03.21 13:00", "14. 3. 2021 13.00"),
        *("3/14/2021 1:00:00 PM", "3/14/21 1\u202fp.m.", "14-Mar-21 13:00", "14MAR2021:13:00:00"),
        *('"Sunday, March 14th, 2021 at 1 PM"', "Sun Mar 14 13:00:00 2021", "So 14. März 2021 13:00"),
        *("14 mars 2021 13h00", "2021年3月14日 13:00", "13:00 14/03/2021", "14.03.2021 - 13:00"),
        *(
            "2021031413",
            "202103141300",
            "20210314T130000",
            "20210314:1300",
            "2021-03-14T13",
            "20210314 13:00",
        ),
        *("44269.5417", "2021-03-14 13:00 - 14:00", "2021-03-14T13:00/2021-03-14T14:00"),
        *("14.03.2021 13:00 - 14.03.2021 13:59", "2021-03-14 12:59:59.997"),
    ],
)
def test_spellings_of_a_time(read, cell):
    assert_counts(read(counting([cell])), hours("2021-03-14 13:00", 1))


@pytest.mark.parametrize(
    "cell",
    [
        *("2021-03-14T13:00Z", "2021-03-14 14:00:00+01", "2021-03-14T08:00:00-0500", "2021-03-14T13Z"),
        *("2021-03-14 13:00 UTC", "14 Mar 2021 13:00 GMT", "2021-03-14 18:30 UTC+5:30"),
        *("2021-03-14T14:00+01:00[Europe/Paris]", "1615726800", "1615726800000"),
    ],
)
def test_spellings_of_an_instant(read, cell):
    assert_counts(read(counting([cell])), hours("2021-03-14 13:00", 1, "UTC"))


@pytest.mark.parametrize(
    ("header", "spell"),
    [
        ("Date,Time", lambda t: f"{t:%d/%m/%Y},{t:%H:%M}"),
        ("Time,Date", lambda t: f"{t:%I %p},{t:%Y%m%d}"),
        ("Date,Hour", lambda t: f"{t:%F},{t.hour}"),
        ("Date,Hour", lambda t: f"{t:%F} 00:00:00,{t.hour + 1}"),
        ("OPR_DT,OPR_HR", lambda t: f"{t:%F},{t.hour + 1}"),
        ("Date,HE", lambda t: f"{t:%F},HE{t.hour + 1:02}"),
        ("Date,Hour", lambda t: f"{t:%F},{t.hour:02} - {t.hour + 1:02}"),
        ("DeliveryDate,HourEnding", lambda t: f"{t:%m/%d/%Y},{t.hour + 1:02}:00"),
        ("Date,Time", lambda t: f"{t:%F},{t.hour * 100:04}"),
        ("Date,Time", lambda t: f"{44208 + t.day - 12},{t.hour / 24:.5f}"),
        ("Datum,von,bis", lambda t: f"{t:%d.%m.%Y},{t:%H:%M},{(t.hour + 1) % 24}:00"),
        ("Date,Slot", lambda t: f"{t:%F},{t:%H:%M}-{t.hour + 1:02}:00"),
        ("Year,Month,Day,Period", lambda t: f"{t:%Y,%m,%d},{t.hour + 1}"),
        ("YEAR,MO,DY,HR", lambda t: f"{t:%Y,%b,%d,%H}"),
        ("Year,Month,Day,Hour,Minute", lambda t: f"{t:%Y,%m,%d,%H,%M}"),
        ("time", lambda t: f"{t:%F %H:%M}-{(t.hour + 1) % 24:02}:00"),
        ("time", lambda t: f"{t:%F} {t.hour + 1:02}:00"),
        ("time", lambda t: f"{t:%F %H:%M}".removesuffix(" 00:00")),
        ("Interval End", lambda t: t + pd.Timedelta(seconds=3599)),
        ("Date,Hour Ending", lambda t: f"{t:%F},{(t.hour + 1) % 24}:00"),
        ("Date,Hour (1-24)", lambda t: f"{t:%F},{t.hour + 1}"),
        ("t", lambda t: f"{44208 + t.day - 12 + t.hour / 24:.2f}"),
        ("Interval End", lambda t: t + pd.Timedelta(hours=1)),
        ("end,start", lambda t: f"{t + pd.Timedelta(hours=1)},{t}"),
    ],
)
def test_ways_to_lay_the_time_out(read, header, spell):
    warnings.filterwarnings("ignore", ".*'(bis|end)'] hold no numbers")
    assert_counts(read(counting(map(spell, DAYS), f"{header},n")), DAYS)


def test_features_named_like_times_stay_features(read):
    text = lines("date,hour,hour ahead,day ahead,min", "2021-01-12,0,5,6,7", "2021-01-12,1,5,6,7")
    assert list(read(text)) == ["hour_ahead", "day_ahead", "min"]
    assert list(read("time,hour,date\n2021-01-12 05:00,5,44208")) == ["hour", "date"]


def test_a_time_of_day_with_a_point(read):
    for cells in (("13.00", "13.30"), ("13", "13.5")):
        table = read(counting((f"2021-01-12,{cell}" for cell in cells), "date,time,n"))
        assert table["n"].to_dict() == {pd.Timestamp("2021-01-12 13:00"): 0.5}


def test_options_settle_what_the_file_does_not(read):
    assert_counts(read(counting(["01/02/2021 05:00"]), day_first=True), hours("2021-02-01 05:00", 1))
    assert_counts(read(counting(["01/02/2021 05:00"]), day_first=False), hours("2021-01-02 05:00", 1))
    assert_counts(read(counting(["2021-032 05"]), time_format="%Y-%j %H"), hours("2021-02-01 05:00", 1))
    two = counting(["2021-02-01,5"], "d,h,n")
    assert_counts(read(two, time=["D", "H"], label="end"), hours("2021-02-01 04:00", 1))
    assert_counts(read(two, time=["D", "H"], label="start"), hours("2021-02-01 05:00", 1))


def test_a_zone_in_the_name_is_converted_and_not_relabelled(read):
    expected = hours("2021-01-12 01:00", 1, "Europe/Berlin")
    for name, cell in (("Time (UTC)", "2021-01-12 00:00"), ("Time (GMT-05:00)", "2021-01-11 19:00")):
        assert_counts(read(counting([cell], f"{name},n"), timezone="Europe/Berlin"), expected)


@pytest.mark.parametrize("index", CHANGES)
def test_clock_changes(read, index):
    zone, wall = str(index.tz), index.tz_localize(None)
    with pytest.raises(InputError, match=r"row \d+: .*timezone="):
        read(counting(wall))
    assert_counts(read(counting(index)), index.tz_convert("UTC"))
    assert_counts(read_profiles(pd.DataFrame({"n": range(len(index))}, index)), index)

    ends = (index + pd.Timedelta(hours=1)).tz_localize(None)
    ordinal = pd.Series(wall.date).groupby(wall.date).cumcount() + 1
    header, *rows = counting(wall).splitlines()
    for text in (
        counting(wall),
        lines(header, *reversed(rows)),
        counting(index.strftime("%F %H:%M %Z")),
        counting(ends, "end time,n"),
        counting(wall + pd.Timedelta(hours=1), "end time,n"),
        counting((f"{t:%F},{t.hour + 1}" for t in wall), "date,hour,n"),
        counting((f"{t:%F},{hour}" for t, hour in zip(wall, ordinal, strict=True)), "date,hour,n"),
        counting(f"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}" for a, b in zip(wall, ends, strict=True)),
    ):
        assert_counts(read(text, timezone=zone, day_first=True), index)


def test_a_blank_row_for_the_hour_that_spring_skips_is_no_data(read):
    text = lines("time,n", "2021-03-28 01:00,0", "2021-03-28 02:00,", "2021-03-28 03:00,1")
    assert_counts(read(text, timezone="Europe/Berlin"), hours("2021-03-28 01:00", 2, "Europe/Berlin"))


def test_settlement_periods_on_a_day_of_fifty(read):
    text = counting(
        (f"2021-10-31,{period}" for period in range(1, 51)), "Settlement Date,Settlement Period,n"
    )
    table = read(text, timezone="Europe/London")
    assert table["n"].tolist() == [2 * hour + 0.5 for hour in range(25)]
    assert list(table.index) == list(hours("2021-10-31", 25, "Europe/London"))


@pytest.mark.parametrize(
    ("header", "stamps", "options", "message"),
    [
        ("time", ["01/02/2021 00:00"], {}, "row 2: .*1 February 2021 or 2 January 2021.*day_first=True"),
        ("time", ["21-01-13 00:00"], {}, "row 2: .*`time_format` if the year is first"),
        ("time", ["13/01/2021 00:00", "01/14/2021 00:00"], {}, "row 3: .*'13/01/2021' in row 2"),
        ("time", ["13/01/2021 00:00"], {"day_first": False}, "row 2: .*day_first=False"),
        ("time", ["2021-01-13 00:00 CST"], {}, "row 2: .*timezone="),
        ("time", ["2021-01-13 00:00Z", "2021-01-13 01:00"], {}, "row 3: .*some have none"),
        ("time", ["2021-01-13 00:00", "2021-01-13 25:00"], {}, "row 3: .*'2021-01-13 25:00'"),
        ("time", ["2021-01-13 00:00", "2021-01-13 24:00"], {}, "row 3: .*label='end'"),
        ("time", ["2021-03-28 02:00"], {"timezone": "Europe/Berlin"}, "row 2: .*does not exist"),
        ("time", ["2021-01-13 00:00"], {"time_format": "%d.%m.%Y"}, "row 2: .*not spelt as"),
        ("time", ["2021-01-13 22:00", "2021-01-13 23:00", "2021-01-13 00:00"], {}, "row 4: .*label='end'"),
        ("time", ["01/13 01:00"], {"time_format": "%m/%d %H:%M"}, "has no year"),
        ("time", ["0021-01-13"], {"time_format": "%Y-%m-%d"}, "row 2: .*'0021-01-13'"),
        ("time", ["1", "2"], {}, "row 2: .*day number"),
        ("x", ["44208", "44209"], {}, "no column of dates.*`time`"),
        ("a,b", ["2021-01-12 09:00,2021-01-13 05:00"], {}, r"\['a', 'b'\].*time="),
        ("date,hour", ["2021-01-13,1", "2021-01-13,2"], {}, "row 2: .*label="),
        ("date,hour", ["2021-10-31,24", "2021-10-31,25"], {}, "row 3: .*timezone="),
        ("date,period", ["2021-01-13,1", "2021-01-13,2"], {}, "row 3: .*how long"),
        ("date,he", ["2021-11-07,25", "2021-11-07,3"], {"timezone": "America/Chicago"}, "row 2: hour 25"),
    ],
)
def test_doubtful_times_are_refused_with_their_row_and_remedy(read, header, stamps, options, message):
    with pytest.raises(InputError, match=message):
        read(counting(stamps, f"{header},n"), **options)
