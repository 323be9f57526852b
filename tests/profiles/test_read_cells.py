"""Where the table is in a file, which columns it has, and how its numbers are spelt."""

import pytest

from lapso_torch.errors import InputError
from lapso_torch.profiles import ProfileWarning
from tests.profiles.tables import CSV, HEADER, ROWS, STRICT, assert_same, clean, hours, lines

pytestmark = STRICT


def column(*cells, separator=";"):
    times = hours("2021-01-13", len(cells))
    rows = (f'{time}{separator}"{cell}"' for time, cell in zip(times, cells, strict=True))
    return lines(f"time{separator}a", *rows)


LAYOUTS = {
    "title": lines("Hourly load, 2021", "", CSV),
    "details": lines("Site,North", "Latitude,52.1", "Exported,2022-05-01", "2022-05-01 10:00", CSV),
    "units": lines(HEADER, "yyyy-mm-dd,MW,[MW]", *ROWS),
    "groups above": lines("When,Power,", CSV),
    "merged time cell": lines("time,Power,", ",load,pv", *ROWS),
    "unnamed time": lines(",load,pv", *ROWS),
    "pandas header": lines(",load,pv", ",MW,MW", "time,,", *ROWS),
    "row numbers": lines(f",{HEADER}", *(f"{n},{row}" for n, row in enumerate(ROWS))),
    "row numbers, saved twice": lines(f"Unnamed: 0,{HEADER}", *(f"{n},{row}" for n, row in enumerate(ROWS))),
    "a date among the details": lines("Site,North", "2022-05-01,final", CSV),
    "blank rows": lines(HEADER, "", ROWS[0], " , ,", *ROWS[1:], ",,"),
    "joined files": lines(HEADER, ROWS[0], f"\ufeff{HEADER}", *ROWS[1:]),
    "declared separator": lines("sep=!", CSV.replace(",", "!")),
    "trailing separator": CSV.replace("\n", ",\n"),
    "comment mark": f"# {CSV}",
    "names": CSV.replace(HEADER, " Time , LOAD ,Pv"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_table_is_found(read, name):
    assert_same(read(LAYOUTS[name]), clean())


@pytest.mark.parametrize(
    "footer", ["Total,3190.5,0.75", "End of report", "Source: meters, 2021", "Exported,2022-05-01"]
)
def test_a_footer_is_left_out_aloud(read, footer):
    with pytest.warns(ProfileWarning, match="from row 5.*footer_rows=1"):
        assert_same(read(CSV + footer), clean())
    assert_same(read(CSV + footer, footer_rows=1), clean())


@pytest.mark.parametrize("position", range(3))
@pytest.mark.parametrize("bad", ["oops,1,2", ",1.5,2", ",1,2", "2021-02-30 00:00,1,2", "2021-01-1x"])
def test_a_row_with_a_bad_time_is_never_taken_for_a_header_or_footer(read, position, bad):
    rows = [*ROWS[:position], bad, *ROWS[position + 1 :]]
    with pytest.raises(InputError, match=f"in.csv, row {position + 3}: column 'time'"):
        read(lines("Title", HEADER, *rows))


def test_the_header_can_be_pointed_to_or_absent(read):
    assert_same(read(lines("a,b", "2020-01-01,5", CSV), header_row=3), clean())
    with pytest.raises(InputError, match="header_row=0"):
        read(lines(*ROWS))
    assert_same(read(lines(*ROWS), header_row=0, columns={"load": "column 2", "pv": "column 3"}), clean())


def test_repeated_names_are_told_apart_by_their_group(read):
    table = read(lines(",North,South", "time,pv,pv", *ROWS))
    assert table.iloc[0].to_dict() == {"north_pv": 1200.5, "south_pv": 0}


def test_columns_are_chosen_renamed_and_scaled(read):
    text = lines("time,Total Load (MW),PV,Remark", *(f"{row},fine" for row in ROWS))
    with pytest.warns(ProfileWarning, match=r"\['Remark'\] hold no numbers"):
        assert list(read(text, keep_names=True)) == ["Total Load (MW)", "PV"]
    table = read(text, columns={"Sun": "pv", "demand": "total_load"}, scale={"sun": 2})
    assert table.to_dict("list") == {"Sun": [0, 4.5, -3], "demand": [1200.5, 980, 1010]}
    assert list(read(text, columns=[]).index) == list(clean().index)


def test_a_units_row_in_kilowatts_does_not_pass_unseen(read):
    text = lines(HEADER, ",MW,kW", *ROWS)
    with pytest.warns(ProfileWarning, match="'pv kW' is not in MW"):
        read(text)
    with pytest.warns(ProfileWarning, match="'pv_kw' is not in MW"):
        read(CSV.replace("pv", "pv_kw"), columns={"solar": "pv_kw"})
    assert read(text, scale={"pv": 1e-3})["pv"].iloc[1] == pytest.approx(0.00225)


def test_a_long_table_is_widened(read):
    long = clean().stack().rename_axis(["time", "site"]).rename("mw")
    with pytest.raises(InputError, match="`series`"):
        read(long.to_csv())
    assert_same(read(long.to_csv(), series="Site"), clean())
    with pytest.raises(InputError, match="'pv' has no row for 2021-01-13 02:00"):
        read(long[:-1].to_csv(), series="site")
    assert_same(read(long[:-1].to_csv(), series="site", columns=["load"]), clean()[["load"]])


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "1,234", "12,34,567"], [1234.5, 1234, 1234567]),
        (["1.234,5", "1.234", ",5"], [1234.5, 1234, 0.5]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["1.234.567", "1.234"], [1234567, 1234]),
        (["1\u202f234,5", "1 234", "1'234"], [1234.5, 1234, 1234]),
        (["−1.5", "(2.5)", "3.5-", "+4", "１２"], [-1.5, -2.5, -3.5, 4, 12]),
        (["1,5E+03", "2e-1"], [1500, 0.2]),
        (["TRUE", "false"], [1, 0]),
        (["-999", "-800"], [-999, -800]),
    ],
)
def test_number_spellings(read, cells, values):
    assert read(column(*cells))["a"].tolist() == values


def test_a_mark_before_three_digits_is_settled_by_the_file_or_the_user(read):
    assert read(column("1.234", separator=","))["a"].item() == 1.234
    assert read(column("1.234"), decimal=",")["a"].item() == 1234
    assert read("time;a;b\n2021-01-13 00:00;1.234;0,5")["a"].item() == 1234
    with pytest.warns(ProfileWarning, match="read as a decimal point"):
        assert read(column("1.234", separator="\t"))["a"].item() == 1.234


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (column("987", "1.234"), {}, "row 3: .*'1.234'.*decimal="),
        (column("1,234", separator=","), {}, "row 2: .*decimal="),
        (column("1.5", "2.5", "3,5"), {}, "row 4: .*'3,5'.*decimal='.'"),
        (column("1", "about 2"), {}, "row 3: column 'a' holds 'about 2'"),
        (column("1 MW", "2 MW"), {}, "row 2: column 'a' holds '1 MW'"),
        (column("1", "10²"), {}, "row 3"),
        (column("1", "1e999"), {}, "row 3: .*infinite"),
        (column("3", "-999"), {}, r"row 3: .*missing_values=\[-999\]"),
        (column("3", "-999.0"), {"missing_values": [-999]}, "row 3: .*no value"),
        (column("x", "y"), {}, "no column of numbers"),
        (column("x", "y"), {"columns": ["a"]}, "row 2: column 'a' holds 'x'"),
        (CSV.replace(",", ";").replace("2.25", "2;25"), {}, "row 3: '25' stands to the right"),
        (CSV.replace("980,2.25", "1,980.5,"), {}, "row 3: .*more cells"),
        (CSV, {"header_row": 2}, "row 2: this is data"),
        (CSV.replace("pv", "load"), {}, "same name"),
        (CSV.replace("pv", "Load"), {}, "keep_names=True"),
        (CSV, {"columns": ["laod"]}, "in.csv: Unknown column 'laod'. Did you mean 'load'"),
        (CSV + "Rows,3", {}, "row 5: .*`footer_rows`"),
        (HEADER, {}, "no rows"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_doubtful_cells_are_refused_with_their_row_and_remedy(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


EXPORT = "Time,Cloud Cover,Demand [kW],Solar,PV\n2021-01-13 00:00,40,1500,800,3\n"


def test_renaming_keeps_the_other_columns(read):
    options = {"rename": {"load": "demand kw", "solar": "PV", "sun": "Solar"}, "scale": {"load": 0.001}}
    assert read(EXPORT, **options).iloc[0].to_dict() == {
        "load": 1.5,
        "solar": 3,
        "sun": 800,
        "cloud_cover": 40,
    }
    assert read(EXPORT, **options, columns=["solar", "load"]).iloc[0].to_dict() == {"solar": 3, "load": 1.5}


@pytest.mark.parametrize(
    ("rename", "message"),
    [
        ({"PV": "output"}, "new name comes first, as in rename={'output': 'PV'}"),
        ({"solar": "PV"}, "'PV' cannot become 'solar' beside 'Solar'"),
        ({"load": "Demnd [kW]"}, r"Did you mean 'Demand \[kW\]'"),
    ],
)
def test_a_wrong_renaming_is_explained(read, rename, message):
    with pytest.raises(InputError, match=message):
        read(EXPORT, rename=rename)
