import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lapso_torch.errors import InputError
from lapso_torch.profiles import FeatureSpec, build_features, feature_spec


def at_hours(hours, zone=None):
    """A table whose column `a` is the hour's own number."""
    time = pd.Timestamp("2021-01-01", tz=zone) + pd.to_timedelta(hours, unit="h")
    return pd.DataFrame({"a": np.array(hours, dtype=float), "b": 100.0}, index=time)


def test_neighbours_stop_at_the_ends_and_do_not_jump_a_gap():
    table = at_hours([0, 1, 2, 170, 171])
    features = build_features(table, feature_spec(table, ["a"], calendar=[], totals={"sum": ["a", "b"]}))
    assert features.to_dict("list") == {
        "a[t-1]": [0, 0, 1, 170, 170],
        "a": [0, 1, 2, 170, 171],
        "a[t+1]": [1, 2, 2, 171, 171],
        "sum": [100, 101, 102, 270, 271],
    }


@pytest.mark.parametrize("seed", range(5))
def test_neighbours_agree_with_a_walk_through_the_hours(seed):
    hours = sorted(np.random.default_rng(seed).choice(80, size=60, replace=False).tolist())
    table, offsets = at_hours(hours), [-24, -2, 0, 3]

    def walk(hour, offset):
        return hour + offset if hour + offset in hours else walk(hour, offset - np.sign(offset))

    held = build_features(table, feature_spec(table, ["a"], offsets=offsets, calendar=[]))
    assert held.to_numpy().tolist() == [[walk(hour, offset) for offset in offsets] for hour in hours]
    dropped = build_features(table, feature_spec(table, ["a"], offsets=offsets, edges="drop"))
    assert dropped["a"].tolist() == [hour for hour in hours if all(hour + step in hours for step in offsets)]


def test_a_lagged_column_may_be_blank_in_the_hours_to_forecast():
    history = at_hours([0, 1, 2, 3])
    spec = feature_spec(history, {"a": [-2]}, calendar=[], edges="drop")
    features = build_features(history.assign(a=[5, 6, np.nan, np.nan]).rename(columns=str.upper), spec)
    assert features["a[t-2]"].to_dict() == {history.index[2]: 5, history.index[3]: 6}


def test_calendar_terms_follow_the_clock_they_were_defined_on():
    table = at_hours([0, 6, 12], zone="America/Chicago")
    spec = feature_spec(table, [])
    for same_instants in (table, table.tz_convert("UTC")):
        features = build_features(same_instants, spec)
        np.testing.assert_allclose(features, [[0, 1, 0, 1], [1, 0, 0, 1], [0, -1, 0, 1]], atol=1e-12)
    with pytest.raises(InputError, match="no zone"):
        build_features(table.tz_localize(None), spec)
    with pytest.raises(InputError, match="without a zone"):
        build_features(table, feature_spec(table.tz_localize(None), []))


def test_a_stored_spec_opens_and_a_newer_one_is_refused():
    stored = json.loads((Path(__file__).parent / "feature_spec_v1.json").read_text())
    spec = FeatureSpec.from_dict(stored)
    assert spec == feature_spec(at_hours([0]), {"a": [-1, 0]}, totals={"sum": ["a", "b"]})
    assert spec.to_dict() == stored
    assert spec.inputs == ["a", "b"]
    with pytest.raises(InputError, match="Upgrade"):
        FeatureSpec.from_dict(stored | {"version": 2})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["aa"]}, "Did you mean 'a'"),
        ({"columns": {"a": [-24]}}, "edges='drop'"),
        ({"columns": {"a": [-24]}, "edges": "drop"}, "longer stretch"),
        ({"columns": {"a": [0, 0]}}, "twice"),
        ({"columns": {"a": [0.5]}}, "integer"),
        ({"columns": [], "calendar": []}, "no features"),
        ({"columns": [], "calendar": ["hour"]}, "calendar term"),
        ({"columns": ["holed"]}, "nan at 2021-01-01 01:00"),
    ],
)
def test_bad_features_are_named(options, message):
    table = at_hours([0, 1]).assign(holed=[1, np.nan])
    with pytest.raises(InputError, match=message):
        build_features(table, feature_spec(table, **options))
