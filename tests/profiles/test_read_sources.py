import datetime as dt
import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from lapso_torch.errors import InputError
from lapso_torch.formats import limits
from lapso_torch.profiles import ProfileWarning, read_profiles
from lapso_torch.profiles.reader.options import Options
from tests.profiles.tables import CSV, HEADER, ROWS, STRICT, assert_counts, assert_same, clean, hours, lines

pytestmark = STRICT


def workbook(**sheets):
    book = Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def zipped(**members):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return saved.getvalue()


CELLS = [["time", "load", "pv"], *clean().itertuples()]
FORMATS = {
    "gzip": lambda: gzip.compress(CSV.encode()),
    "zip": lambda: zipped(a=CSV),
    "parquet": lambda: clean().to_parquet(),
    "parquet without an index": lambda: clean().reset_index().to_parquet(),
    "parquet of text": lambda: clean().reset_index().astype(str).set_index("time").to_parquet(),
    "xlsx": lambda: workbook(data=[["Title"], [], *([None, *row] for row in CELLS)]),
    "xlsx of text": lambda: workbook(data=[row.split(",") for row in CSV.splitlines()]),
    **{code: lambda code=code: CSV.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
}


@pytest.mark.parametrize("name", FORMATS)
def test_a_format_is_told_by_its_content(read, name):
    assert_same(read(FORMATS[name]()), clean())


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.rename_axis(None).iloc[::-1],
        lambda frame: frame.reset_index().set_axis([7, 3, 9]),
        lambda frame: frame.reset_index().astype(str),
        lambda frame: frame.reset_index().astype(object),
        lambda frame: frame.reset_index().convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.to_period("h").astype("Float32"),
        lambda frame: frame.set_axis(frame.index.as_unit("s")).rename(columns=str.upper),
        lambda frame: frame.set_axis(pd.MultiIndex.from_arrays([frame.index.date, frame.index.time])),
        lambda frame: pd.read_csv(io.StringIO(frame.reset_index().to_csv())),
    ],
)
def test_dataframes_are_read_and_left_unchanged(change):
    frame = change(clean())
    before = frame.copy()
    table = read_profiles(frame)
    assert_same(table, clean())
    table.iloc[0, 0] = -1
    pd.testing.assert_frame_equal(frame, before)


def test_a_legacy_code_page_is_assumed_aloud_or_named(read):
    with pytest.warns(ProfileWarning, match="Windows-1252"):
        assert list(read(CSV.replace("pv", "Süd").encode("cp1252"))) == ["load", "süd"]
    assert list(read(CSV.replace("pv", "юг").encode("cp1251"), encoding="cp1251")) == ["load", "юг"]


def test_typed_cells_in_a_workbook_are_not_reinterpreted(read):
    day = dt.date(2021, 2, 1)
    rows = [["Date", "Time", 5], [day, dt.time(0), 1.234], [day, dt.time(0, 59, 59, 997_000), "2,5"]]
    assert read(workbook(data=rows))["5"].to_dict() == dict(zip(hours(day, 2), [1.234, 2.5], strict=True))


def test_a_workbook_with_times_up_to_24_00(read):
    rows = [[dt.date(2021, 2, 1), dt.timedelta(hours=hour + 1), hour] for hour in range(24)]
    assert_counts(read(workbook(data=[["Date", "Time", "n"], *rows])), hours("2021-02-01", 24))


def test_one_of_several_tables_must_be_chosen(read):
    assert_same(read(workbook(notes=[["Read me"], ["Unit", "MW"]], data=CELLS)), clean())
    book = workbook(old=CELLS[:2], **{"2021": CELLS})
    with pytest.raises(InputError, match=r"\['old', '2021'\].*sheet="):
        read(book)
    assert_same(read(book, sheet=2021), clean())


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", {}, "in.csv: it is empty"),
        (gzip.compress(CSV.encode())[:-12], {}, "cannot be unpacked"),
        (zipped(a=CSV, b=CSV), {}, "2 files"),
        (zipped(**{"[Content_Types].xml": "<"}), {}, "not a readable xlsx"),
        (b"PAR1\x15 cut short", {}, "not a readable Parquet"),
        (b"\xd0\xcf\x11\xe0", {}, "old .xls"),
        (b"\x80\x04\x00\x01pickle", {}, "not text"),
        (b"time,a\n\x81", {}, "row 2: .*encoding="),
        (lines(HEADER, ROWS[0], f'{ROWS[1]},"oops', ROWS[2]), {}, "row 3: a quotation mark"),
        (CSV, {"encoding": "klingon"}, "not known"),
        (CSV, {"dayfirst": True}, "Did you mean 'day_first'"),
        (CSV, {"gaps": "fill"}, "gaps='fill' is not valid.*'interpolate'"),
        (CSV, {"timezone": "Europe/Berlim"}, "Did you mean 'Europe/Berlin'"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_opened_is_named(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_a_typed_time_that_is_absent_or_a_placeholder_is_named():
    for time in ("NaT", "9999-12-31"):
        index = np.array(["2021-01-13", time], dtype="datetime64[s]")
        with pytest.raises(InputError, match="The DataFrame, row 1: "):
            read_profiles(pd.DataFrame({"a": [1, 2]}, index))


def test_a_wrong_source_is_named(tmp_path):
    for source, message in ((tmp_path / "no.csv", "no.csv: it cannot be opened"), ([1], "not a list")):
        with pytest.raises(InputError, match=message):
            read_profiles(source)


@pytest.mark.parametrize("name", ["gzip", "parquet", "xlsx"])
@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS"])
def test_too_large_a_table_is_refused(read, monkeypatch, name, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match=f"limit of 2 {limit[4:].lower()}"):
        read(FORMATS[name]())


def test_a_small_file_that_unpacks_too_far_is_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 20_000)
    text = CSV + " " * 30_000
    parquet = pd.DataFrame({"a": ["x" * 100] * 300}).to_parquet()
    for packed in (gzip.compress(text.encode()), zipped(a=text), workbook(data=[[text]]), parquet):
        with pytest.raises(InputError, match="unpacks to more than the limit"):
            read(packed)
    with pytest.raises(InputError, match="holds more than the limit"):
        read(text)


def test_the_manual_and_the_docstring_list_every_option():
    page = (Path(__file__).parents[2] / "docs/time-series.md").read_text(encoding="utf-8")
    assert [name for name in Options.model_fields if f"`{name}`" not in page] == []
    assert [name for name in Options.model_fields if name not in read_profiles.__doc__] == []
