"""The numbers printed in the LAPSO paper's results and appendix. None of them is ours."""

from typing import Any

CREDIT = (
    'Wangkun Xu, Zhongda Chu and Fei Teng, "Learning-Augmented Power System Operations: A Unified '
    'Optimization View", arXiv:2505.05203'
)

# Table III. Cost a day in pounds, UR, SR, DR and OR in percent, parameters, binaries, seconds.
_SCO: dict[str, tuple[float | None, ...]] = {
    "basic": (15984.50, 96.97, None, None, None, None, 360, 0.467),
    "LgR": (17941.25, 6.61, 98.00, 0.00, 2.85, 10, 360, 1.151),
    "cLgR": (20391.25, 0.00, 100.00, 0.00, 12.81, 10, 360, 0.896),
    "NN12": (17944.49, 6.34, 98.13, 0.00, 2.85, 12, 384, 1.165),
    "NN111": (17628.69, 6.34, 98.58, 0.00, 0.68, 111, 600, 5.980),
    "NN161": (17645.20, 0.28, 99.95, 0.00, 1.03, 161, 720, 15.598),
    "NN221": (17667.87, 0.00, 100.00, 0.00, 0.52, 221, 840, 54.752),
}
SCO_CHOICE, SCO_DAYS = "NN161", 365

# Table IV. MAPE; cost an hour in pounds, DP-UR and RD-UR under plain operation; the same under stable.
_OBF = {
    "oracle": (0.00, 456.36, 6.42, 6.85, 590.35, 0.00, 0.00),
    "ABF": (6.89, 491.52, 6.05, 6.85, 621.83, 0.00, 0.00),
    "OBF": (22.68, 474.21, 6.10, 6.85, 608.45, 0.00, 0.00),
    "OBF/SCO": (19.51, 475.74, 5.21, 6.85, 605.34, 0.00, 0.00),
}

# Table V. Generators, lines, plants, variables, binaries and constraints of a day's unit commitment.
PROBLEM_SIZES = {
    "ieee14": (5, 20, 4, 1325, 360, 2938),
    "ieee39": (10, 46, 7, 2746, 720, 6164),
    "ieee57": (7, 80, 11, 3871, 504, 9374),
    "ieee118": (54, 186, 23, 12630, 3888, 27180),
    "ieee300": (69, 411, 60, 22581, 4968, 51762),
}

# Table VI. Parameters of the tiny, small, medium and large assessor.
NETWORK_SIZES = {
    "ieee14": (221, 1261, 3101, 5651),
    "ieee39": (301, 1501, 3501, 6051),
    "ieee57": (311, 1531, 3551, 6101),
    "ieee118": (901, 3301, 6501, 9051),
    "ieee300": (1421, 4861, 9101, 11651),
}

# Table VII. SR in percent, binaries, seconds. 2710 and 760 are as printed; its formula gives 2760 and 720.
_SCO_SCALE: dict[tuple[str, str], tuple[float | None, ...]] = {
    ("ieee14", "basic"): (None, 360, 0.18),
    ("ieee14", "tiny"): (100.00, 840, 1.03),
    ("ieee14", "small"): (100.00, 1800, 2.93),
    ("ieee14", "medium"): (100.00, 2710, 204.15),
    ("ieee14", "large"): (100.00, 3960, 306.08),
    ("ieee39", "basic"): (None, 760, 0.354),
    ("ieee39", "tiny"): (100.00, 1200, 120.29),
    ("ieee39", "small"): (100.00, 2160, 243.16),
    ("ieee39", "medium"): (100.00, 3120, 742.49),
    ("ieee39", "large"): (100.00, 4320, 843.24),
    ("ieee118", "basic"): (None, 3888, 8.47),
    ("ieee118", "tiny"): (92.11, 4368, 68.47),
    ("ieee118", "small"): (100.00, 5328, 1619.08),
    ("ieee118", "medium"): (100.00, 6288, 1549.51),
    ("ieee118", "large"): (100.00, 7488, 2412.2),
    ("ieee300", "basic"): (None, 4968, 19.13),
    ("ieee300", "tiny"): (91.23, 5448, 140.05),
    ("ieee300", "small"): (87.72, 6408, 3623.09),
    ("ieee300", "medium"): (91.23, 7368, 1785.7),
    ("ieee300", "large"): (91.23, 8568, 1981.59),
}

# Table VIII. Seconds to fit a week's head.
FIT_SECONDS = {
    ("ieee14", "obf"): 4.27,
    ("ieee14", "robust_5"): 24.83,
    ("ieee39", "obf"): 97.17,
    ("ieee39", "robust_5"): 267.99,
    ("ieee57", "obf"): 179.40,
    ("ieee57", "robust_5"): 372.83,
}
ABF_SECONDS = "< 1"

# The worst case under both uncertainties, in percent above that under the load's alone.
JOINT_RISE = {"abf": 10.4, "obf": 7.0}

SCALE_TIME_LIMIT = 3600

_RATES = ("unstable_days", "stabilized", "destabilized", "overreaction", "dispatch", "redispatch")


def _row(keys: tuple[str, ...], printed: tuple[float | None, ...]) -> dict[str, Any]:
    """A printed row as our metrics hold it: by key, with rates as shares."""
    return {
        key: value / 100 if value is not None and key in _RATES else value
        for key, value in zip(keys, printed, strict=True)
    }


_SCO_KEYS = ("cost", *_RATES[:4], "parameters", "binaries", "seconds")
_OBF_KEYS = ("mape", "cost", *_RATES[4:])
SCO = {model: _row(_SCO_KEYS, row) for model, row in _SCO.items()}
OBF = {
    "plain": {name: _row(_OBF_KEYS, row[:4]) for name, row in _OBF.items()},
    "stable": {name: _row(_OBF_KEYS, row[:1] + row[4:]) for name, row in _OBF.items()},
}
SCO_SCALE = {
    grid: {
        model: _row(("stabilized", "binaries", "seconds"), row)
        for (own, model), row in _SCO_SCALE.items()
        if own == grid
    }
    for grid, _ in _SCO_SCALE
}
