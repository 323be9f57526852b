"""One clean table, saved in many spellings at once, and damaged at random."""

import csv
import gzip
import io
import random

import numpy as np
import pandas as pd
import pytest

from lapso_torch.errors import InputError
from tests.profiles.tables import assert_same, hours

pytestmark = pytest.mark.filterwarnings("ignore::lapso_torch.profiles.ProfileWarning")

DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%y", "%m/%d/%Y", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p"]
MARKS = [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0")]


def clean_table(seed):
    numbers = np.random.default_rng(seed)
    start = f"{numbers.integers(1995, 2040)}-{numbers.integers(1, 13)}-{numbers.integers(13, 29)} 11:00"
    values = numbers.normal(size=(16, 3)) * [1e6, 1e3, 1]
    return pd.DataFrame(values.round(2), hours(start, 16), ["load_1", "süd", "t"])


def respelt(table, pick):
    minutes = pick([60, 60, 15, 5])
    fine = hours(table.index[0], len(table) * 60 // minutes, step=f"{minutes}min")
    date, clock, (decimal, group) = pick(DATES), pick(CLOCKS), pick(MARKS)
    time_names, formats = pick([(["Timestamp"], [f"{date} {clock}"]), (["Date", "Time"], [date, clock])])
    marks = str.maketrans({".": decimal, ",": group})
    names = [pick([name, name.upper(), f" {name.title()} ", name.replace("_", " ")]) for name in table]
    body = [
        [*map(time.strftime, formats), *(f"{value:,.2f}".translate(marks) for value in values)]
        for time, values in zip(fine, table.to_numpy().repeat(60 // minutes, axis=0), strict=True)
    ]
    body.insert(pick(range(len(body))), pick([[], ["", ""]]))
    blank = [""] * len(time_names)
    rows = [
        *pick([[], [["Metered output; hourly, 2021"], []], [["Site", "North"], ["Capacity", "120"]]]),
        time_names + names,
        *pick([[], [[*blank, "MW", "MW", "°C"]]]),
        *body[:: pick([1, -1])],
        *pick([[], [["Total", *blank[1:], "1", "2", "3"]], [[], ["End of report"]]]),
    ]
    dialect = {"delimiter": pick(",;\t|"), "lineterminator": pick(["\n", "\r\n", "\r"])}
    csv.writer(text := io.StringIO(), quoting=pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), **dialect).writerows(
        rows
    )
    data = text.getvalue().encode(pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    return pick([data, data, gzip.compress(data)])


@pytest.mark.parametrize("seed", range(20))
def test_any_mix_of_spellings_gives_the_clean_table(read, seed):
    table = clean_table(seed)
    assert_same(read(respelt(table, random.Random(seed).choice)), table)


@pytest.mark.parametrize("seed", range(20))
def test_a_damaged_row_is_refused_or_spoils_no_other(read, seed):
    table, chance = clean_table(seed), random.Random(seed)
    rows = table.to_csv().splitlines()
    victim = chance.choice([1, 8, 16])
    cut = chance.randrange(len(rows[victim]))
    rows[victim] = rows[victim][:cut] + chance.choice(["", *',;"x -:']) + rows[victim][cut + 1 :]
    try:
        result = read("\n".join(rows))
    except InputError as error:
        assert "row " in str(error)
    else:
        assert len(result) == len(table)
        assert_same(result.drop(result.index[victim - 1]), table.drop(table.index[victim - 1]))
