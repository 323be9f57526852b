import numpy as np
import pytest

from lapso_torch.errors import InputError
from lapso_torch.profiles import split_blocks


def test_the_default_validates_on_every_fourth_week_of_five_and_tests_on_the_fifth():
    train, validation, test = split_blocks(8616)
    assert (len(train), len(validation), len(test)) == (31 * 168 + 48, 10 * 168, 10 * 168)
    assert (validation[0], test[0], test[168]) == (3 * 168, 4 * 168, 9 * 168)
    assert np.array_equal(np.sort(np.concatenate([train, validation, test])), np.arange(8616))


def test_a_pattern_of_ones_own():
    split = split_blocks(7, block=2, pattern=["test", "train", "validation"])
    assert [part.tolist() for part in split] == [[2, 3], [4, 5], [0, 1, 6]]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (672, {}, "at most 134"),
        (1000, {"block": 0}, "positive"),
        (1000, {"pattern": ["train", "test"]}, "must name each"),
        (1000, {"pattern": ["train", "validate", "test"]}, "Did you mean 'validation'"),
    ],
)
def test_a_split_with_an_empty_part_is_refused(rows, options, message):
    with pytest.raises(InputError, match=message):
        split_blocks(rows, **options)
