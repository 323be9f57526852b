from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from lapso_torch.errors import InputError
from lapso_torch.profiles import ProfileWarning, read_profiles
from tests.profiles.tables import hours

pytestmark = pytest.mark.filterwarnings("error::lapso_torch.profiles.ProfileWarning")

HOURS = hours("2021-10-30", 72, "Europe/Berlin")
WHOLE = pd.DataFrame(np.random.default_rng(0).integers(1, 99, (72, 3)), HOURS, ["a", "b", "c"], float)


def same(table, expected):
    pd.testing.assert_frame_equal(table[list(expected)], expected, check_freq=False)
    assert table.shape == expected.shape


@pytest.mark.parametrize("seed", range(8))
def test_a_table_cut_into_any_overlapping_files_is_put_together_again(tmp_path, seed):
    random, files = np.random.default_rng(seed), []
    for group in (["a"], ["b", "c"]):
        cuts = [0, *np.sort(random.choice(np.arange(2, 70), 3, replace=False)), 72]
        for start, end in pairwise(cuts):
            part, path = WHOLE[group].iloc[start : end + random.integers(3)], tmp_path / f"{len(files)}.csv"
            if random.random() < 0.5:
                part.rename(columns=str.upper).to_csv(path)
                files.append(path)
            else:
                (1000 * part).tz_convert("UTC").tz_localize(None).shift(freq="h").to_csv(path, sep=";")
                files.append({"file": path, "timezone": "UTC", "label": "end", "scale": 0.001})
    same(read_profiles([files[at] for at in random.permutation(8)], timezone="Europe/Berlin"), WHOLE)


def test_a_pattern_takes_brackets_literally_and_passes_over_lock_files(tmp_path):
    WHOLE[:30].to_csv(tmp_path / "load [MW] 1.csv")
    WHOLE[30:].to_csv(tmp_path / "load [MW] 2.csv")
    (tmp_path / "~$load [MW] 2.csv").write_text("locked")
    same(read_profiles(tmp_path / "*[MW] ?.csv", timezone="Europe/Berlin"), WHOLE)
    with pytest.raises(InputError, match="No file matches"):
        read_profiles(tmp_path / "wind*.csv")


@pytest.mark.parametrize("sources", [WHOLE, [WHOLE[["a"]], WHOLE[["b", "c"]]], [WHOLE[:9], WHOLE[9:]]])
def test_a_column_can_be_a_sum_within_or_across_files(sources):
    total = pd.DataFrame({"total": WHOLE.a + WHOLE.b})
    same(read_profiles(sources, columns={"total": ["A", "b"]}, scale={"total": 2}), 2 * total)
    same(read_profiles(sources, rename={"total": ["a", "b"]}), total.assign(c=WHOLE.c))
    same(read_profiles(sources, rename={"total": ["a", "b"]}, columns=["total"]), total)
    nested = read_profiles(sources, rename={"ab": ["a", "b"]}, columns={"total": ["ab", "c"]})
    same(nested, total.add(WHOLE.c, axis=0))


def test_a_blank_part_never_counts_as_zero_unasked():
    holed = WHOLE.copy()
    holed.iloc[5, 1] = np.nan
    with pytest.raises(InputError, match="has no value"):
        read_profiles(holed, columns={"total": ["a", "b"]})
    kept = read_profiles(holed, columns={"total": ["a", "b"]}, missing="keep")
    assert list(np.flatnonzero(kept.total.isna())) == [5]


def test_hours_that_a_column_lacks_are_left_out_with_a_warning_or_kept():
    sources = [WHOLE[["a"]][:60], WHOLE[["b"]][10:]]
    with pytest.warns(ProfileWarning, match="22 hours that some columns lack"):
        same(read_profiles(sources, missing="zero"), WHOLE[["a", "b"]][10:60])
    assert read_profiles(sources, missing="keep").isna().sum().tolist() == [12, 10]


def test_a_gap_between_files_is_settled_as_any_other_and_a_files_own_is_left_alone():
    first = {"file": WHOLE[:10].drop(HOURS[4]), "gaps": "keep"}
    with pytest.raises(InputError, match="leaves 2 hours without a row"):
        read_profiles([first, WHOLE[12:]])
    with pytest.warns(ProfileWarning, match="Between files"):
        filled = read_profiles([first, WHOLE[12:]], gaps="interpolate")
    same(filled, WHOLE.drop(HOURS[10:12]).reindex(HOURS).interpolate().drop(HOURS[4]))


def test_a_later_file_corrects_an_earlier_one_only_if_asked():
    sources = [WHOLE, WHOLE[70:] + 1]
    with pytest.raises(InputError, match=r"differ on 'a' in 2 hours.*its own `rename`") as refusal:
        read_profiles(sources)
    assert "mean" not in str(refusal.value)
    with pytest.warns(ProfileWarning, match="duplicates='last'"):
        same(read_profiles(sources, duplicates="last"), pd.concat([WHOLE[:70], sources[1]]))


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ([WHOLE[["a"]], WHOLE[["b"]]], {"columns": ["a", "bb"]}, "Unknown column 'bb'. Did you mean 'b'"),
        ([WHOLE[["a"]], WHOLE[["b"]]], {"scale": {"c": 2}}, "Unknown column 'c'"),
        ([WHOLE[["a"]], WHOLE[["b"]]], {"rename": {"total": ["a", "c"]}}, "Unknown column 'c'"),
        ([{"file": WHOLE[["a"]], "rename": {"x": "b"}}, WHOLE[["b"]]], {}, "Unknown column 'b'"),
        ([WHOLE[["a"]], WHOLE[["b"]][:9].tz_localize(None)], {}, "have none"),
        ([WHOLE[["a"]][:9], WHOLE[["b"]][9:]], {}, "no hour in common"),
        (WHOLE, {"rename": {"c": ["a", "b"]}}, "has the name of another column"),
        (WHOLE, {"columns": {"total": ["a", "a"]}}, "each of its columns once"),
        ([{"file": WHOLE, "timezon": "UTC"}], {}, "Did you mean 'timezone'"),
        ([], {}, "is empty"),
    ],
)
def test_faults_are_named(sources, options, message):
    with pytest.raises(InputError, match=message):
        read_profiles(sources, **options)
