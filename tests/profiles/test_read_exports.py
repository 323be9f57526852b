"""Invented values, laid out in the manner of the portals that users download from."""

import pytest

from tests.profiles.tables import lines

pytestmark = pytest.mark.filterwarnings("ignore::lapso_torch.profiles.ProfileWarning")

# name: (file, options, the last column's name, its values by hour)
EXPORTS = {
    "transparency platform, on the night the clocks go back": (
        lines(
            '"MTU (CET/CEST)","Area","Solar - Actual Aggregated [MW]"',
            '"26/10/2025 01:00:00 - 26/10/2025 02:00:00 (CEST)","BZN|DE-LU","1"',
            '"26/10/2025 02:00:00 (CEST) - 26/10/2025 02:00:00 (CET)","BZN|DE-LU","2"',
            '"26/10/2025 02:00:00 (CET) - 26/10/2025 03:00:00","BZN|DE-LU","3"',
        ),
        {"timezone": "Europe/Berlin"},
        "solar_-_actual_aggregated_[mw]",
        {"2025-10-26 01:00+02:00": 1, "2025-10-26 02:00+02:00": 2, "2025-10-26 02:00+01:00": 3},
    ),
    "German market data, in energy": (
        lines(
            "\ufeffDatum von;Datum bis;Netzlast [MWh]",
            "13.01.2021 00:00;13.01.2021 00:30;11.000,25",
            "13.01.2021 00:30;13.01.2021 01:00;12.000",
        ),
        {"aggregate": "sum"},
        "netzlast_[mwh]",
        {"2021-01-13 00:00": 23_000.25},
    ),
    "balancing authority, by the end of the hour": (
        lines(
            "Authority,Data Date,Hour Number,Local Time at End of Hour,UTC Time at End of Hour,Demand (MW)",
            'ABC,01/13/2021,1,01/13/2021 1:00:00 AM,01/13/2021 7:00:00 AM,"40,100"',
        ),
        {"decimal": "."},
        "demand_(mw)",
        {"2021-01-13 06:00+00:00": 40_100},
    ),
    "system operator, with a flag on the repeated hour": (
        lines("Hour Ending,COAST", "11/07/2021 02:00,1", "11/07/2021 02:00 DST,2", "11/07/2021 03:00,3"),
        {"timezone": "America/Chicago", "day_first": False},
        "coast",
        {"2021-11-07 01:00-05:00": 1, "2021-11-07 01:00-06:00": 2, "2021-11-07 02:00-06:00": 3},
    ),
    "system operator, a row for each zone": (
        lines(
            '"Time Stamp","Time Zone","Name","PTID","Load"',
            '"01/13/2021 00:00:00","EST","EAST",61757,10.5',
            '"01/13/2021 00:00:00","EST","WEST",61752,20.5',
        ),
        {"series": "name", "columns": {"west": "west load"}},
        "west",
        {"2021-01-13 00:00": 20.5},
    ),
    "weather service, with a table of site details first": (
        lines(
            "latitude,longitude,timezone",
            "52.5,13.4,GMT",
            "",
            "time,temperature_2m (°C)",
            "2021-01-13T00:00,1.5",
            "2021-01-13T01:00,2.5",
        ),
        {},
        "temperature_2m_(°c)",
        {"2021-01-13 00:00": 1.5, "2021-01-13 01:00": 2.5},
    ),
    "radiation database, at half past": (
        lines(
            "Source,Location ID,Latitude,Longitude,Time Zone,Elevation",
            "Survey,1234,39.7,-105.1,-7,1800",
            "Year,Month,Day,Hour,Minute,GHI",
            "2021,1,13,11,30,400",
            "2021,1,13,12,30,450",
        ),
        {},
        "ghi",
        {"2021-01-13 11:30": 400, "2021-01-13 12:30": 450},
    ),
    "PV simulator, with a legend below": (
        lines(
            "Latitude (decimal degrees):\t45.000",
            "Elevation (m):\t250",
            "",
            "time,G(i),P",
            *(f"20210113:{hour}10,300.5,{hour}.5" for hour in (10, 11, 12)),
            "",
            "P: power (W)",
            "G(i): irradiance (W/m2), in the plane",
        ),
        {},
        "p",
        {"2021-01-13 10:10": 10.5, "2021-01-13 11:10": 11.5, "2021-01-13 12:10": 12.5},
    ),
    "weather station, padded with spaces": (
        lines(
            "STATIONS_ID;MESS_DATUM;TT_TU;eor", "    44;2021011300;   1.5;eor", "    44;2021011301;  -999;eor"
        ),
        {"missing_values": [-999], "missing": "drop"},
        "tt_tu",
        {"2021-01-13 00:00": 1.5},
    ),
    "forecast vendor, with the time of issue": (
        lines("issue_time_utc,valid_time,pv", "2021-01-12 12:00,2021-01-13 12:00,5"),
        {},
        "pv",
        {"2021-01-13 12:00": 5},
    ),
    "numbered intervals in numbered hours": (
        lines("Date,Hour,Interval,1", *(f"2021-01-13,24,{part},{part}" for part in range(1, 5))),
        {},
        "1",
        {"2021-01-13 23:00": 2.5},
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(read, name):
    text, options, column, expected = EXPORTS[name]
    last = read(text, **options).iloc[:, -1]
    assert last.name == column
    assert {time.isoformat(" ", "minutes"): value for time, value in last.items()} == expected
