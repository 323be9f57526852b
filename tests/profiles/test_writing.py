import csv

import numpy as np
import pandas as pd
import pytest

from lapso_torch.errors import InputError
from lapso_torch.profiles import read_profiles, write_profiles
from tests.profiles.tables import STRICT, clean, hours

pytestmark = STRICT

PLAIN = ["113_PV_1", "5", "Süd, Ost", 'the "big" one', "hour"]
RISKY = ["=1+1", "+x", "-x", "@x", "'x", "007", "1-2", "1E5", "MAR1", "2021-01-01"]


@pytest.mark.parametrize("zone", [None, "UTC", "Europe/Berlin"])
@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz"])
def test_times_names_and_every_bit_of_the_values_come_back(tmp_path, zone, name):
    names = [*PLAIN, *RISKY, "a;=1", "a;'b"]
    values = np.random.default_rng(0).normal(size=(5, len(names))) * 10.0 ** np.arange(-8, len(names) - 8)
    table = pd.DataFrame(values, hours("2021-10-31", 5, zone), names)
    write_profiles(table, tmp_path / name)
    back = read_profiles(tmp_path / name, keep_names=True)
    assert (list(back), list(back.index)) == (names, list(table.index))
    np.testing.assert_array_equal(back, table)


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    write_profiles(pd.DataFrame(1.0, hours("2021-01-01", 1), PLAIN + RISKY), tmp_path / "out.csv")
    header = next(csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines()))
    assert header == ["time", *PLAIN, *(f"'{name}" for name in RISKY)]


def test_an_earlier_file_is_replaced_only_on_request(tmp_path):
    write_profiles(clean(), path := tmp_path / "out.csv")
    with pytest.raises(InputError, match="already exists"):
        write_profiles(2 * clean(), path)
    assert read_profiles(path).iloc[0, 0] == 1200.5
    write_profiles(2 * clean(), path, overwrite=True)
    assert read_profiles(path).iloc[0, 0] == 2401


@pytest.mark.parametrize(
    ("table", "name", "message"),
    [
        (clean(), "out.xlsx", "written as CSV"),
        (clean().reset_index(drop=True), "out.csv", "DatetimeIndex"),
        (clean().assign(time=1), "out.csv", "name of its own"),
        (clean().assign(remark="=1"), "out.csv", "do not hold numbers"),
    ],
)
def test_what_would_not_come_back_is_refused(tmp_path, table, name, message):
    with pytest.raises(InputError, match=message):
        write_profiles(table, tmp_path / name)
    assert not list(tmp_path.iterdir())
