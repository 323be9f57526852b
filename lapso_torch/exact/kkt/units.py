"""A follower in units of order 1, so that nothing about its encoding depends on the user's units."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lapso_torch.exact.kkt.follower import solve_directly
from lapso_torch.exact.kkt.system import with_one
from lapso_torch.program.form import NO_LIMIT, StandardForm
from lapso_torch.program.scaling import power_of_two, scaled
from lapso_torch.program.sparse import with_int32_indices

_SMALL, _LARGE = 2.0**-3, 2.0**13  # sizes between these keep their unit
_COST_SPREAD = 64.0  # the smallest cost stays within this factor of 1
_NEGLIGIBLE = 1e-12  # of the largest cost beside it
_FAR = 2.0**10
_REFINEMENTS, _TRIALS = 2, 24


@dataclass(frozen=True, eq=False)
class FollowerUnits:
    """The factors from the scaled problem's numbers to the user's. Slacks and multipliers go by row."""

    variables: np.ndarray
    parameters: np.ndarray
    slacks: np.ndarray
    multipliers: np.ndarray


def in_units(
    form: StandardForm, lowest: np.ndarray, highest: np.ndarray
) -> tuple[StandardForm, FollowerUnits]:
    """A form with the same optima, for parameters from `lowest` to `highest`, each (samples, parameters)."""
    n = form.n_variables
    sizes = _corrected(form, lowest, highest, _typical_sizes(form, lowest, highest))
    units = _unit_for(sizes)
    variables, t = units[:n], units[n:]
    largest = _row_maximum(scaled(form.matrix, np.ones(form.n_rows), variables))
    alone = _row_maximum(scaled(form.rhs[:, :-1], np.ones(form.n_rows), t[:-1]))
    rows = power_of_two(np.where(largest > 0, largest, np.where(alone > 0, alone, 1.0)))

    # Parts that share no constraint have independent optima, so each gets its own unit of cost.
    graph = sp.block_array(
        [[form.hessian, form.matrix.T], [form.matrix, sp.eye_array(form.n_rows)]], format="csr"
    )
    part = connected_components(with_int32_indices(sp.csr_array(graph != 0)), directed=False)[1]
    slopes = _row_maximum(
        scaled(sp.hstack([form.hessian, form.cost]), variables, np.where(sizes > 0, sizes, 1))
    )
    prices = _prices(slopes, part)
    price = prices[:n]

    signature = form.signature
    least, most = (
        np.divide(end, t[:-1], out=np.array(end), where=np.abs(end) < np.finfo(float).max)
        for end in (signature.lowest, signature.highest)
    )
    rescaled = replace(
        form,
        hessian=scaled(form.hessian, variables / price, variables),
        cost=scaled(form.cost, variables / price, t),
        offset=np.zeros_like(form.offset),
        matrix=scaled(form.matrix, 1 / rows, variables),
        rhs=scaled(form.rhs, 1 / rows, t),
        signature=replace(signature, lowest=least, highest=most),
    )
    return rescaled, FollowerUnits(variables, t[:-1], rows, prices[n:] / rows)


def _typical_sizes(form: StandardForm, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """Estimate the sizes of the variables, the parameters and the constant 1, with 0 for an unknown size.

    Each constraint, parameter range and gradient says at what size an unknown's term would match the largest
    other one. The median of those is not misled by a loose limit.
    """
    n, p = form.n_variables, form.n_parameters
    ends = np.abs(np.vstack([lowest, highest]))
    reach = np.where(np.isinf(ends), 0.0, ends).max(0)
    ranges = sp.hstack([sp.csr_array((p, n)), sp.eye_array(p), sp.csr_array(reach[:, None])])
    constraints = sp.csr_array(sp.hstack([form.matrix, form.rhs]))[
        np.abs(form.rhs[:, [-1]].toarray()[:, 0]) < NO_LIMIT
    ]
    terms = abs(sp.vstack([constraints, ranges, sp.hstack([form.hessian, form.cost])], format="coo"))
    terms.eliminate_zeros()
    sizes = np.append(np.zeros(n + p), 1.0)
    for _ in range(len(sizes)):
        votes = _votes(terms, sizes)
        if not votes[sizes == 0].any():
            break
        sizes = np.where(sizes > 0, sizes, votes)
    for _ in range(_REFINEMENTS):
        votes = _votes(terms, sizes)[:-1]
        sizes[:-1] = np.where(votes > 0, votes, sizes[:-1])
    # A parameter is never larger than its range, and a fixed one is just that large.
    bounded = np.isfinite(ends).all(0) & (reach > 0)
    fixed = (lowest == highest).all(0)
    sizes[n:-1] = np.where(bounded, np.where(fixed, reach, np.minimum(sizes[n:-1], reach)), sizes[n:-1])
    return sizes


def _corrected(form: StandardForm, lowest: np.ndarray, highest: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The sizes without the limits that stand for infinity or for 0, which optima at trial points reveal."""
    theta = trial_parameters(lowest, highest, sizes[form.n_variables : -1])
    answer = solve_directly(form, theta)
    solved = answer.status.numpy() == 0
    if not solved.any():
        return sizes
    met = np.abs(answer.primal.numpy()[solved]).max(0)
    met[met < _NEGLIGIBLE * sizes[: form.n_variables]] = 0
    activity, level = abs(form.matrix) @ met, np.abs(with_one(theta[solved]) @ form.rhs.T).min(0)
    # A variable may leave 0 or a tiny limit where no trial fell, so an ordinary limit is believed.
    doubtful = (level > _LARGE * _row_maximum(form.matrix)) | (0 < met.max() < 1 / _FAR)
    kept = 1.0 * ~((level > _FAR * activity) & doubtful)
    constant = form.rhs[:, [-1]].toarray()[:, 0]
    constant[np.abs(constant) < activity / _FAR**2] = 0
    rhs = sp.hstack([form.rhs[:, :-1], sp.csr_array(constant[:, None])], format="csr")
    rows = sp.diags_array(kept)
    matrix, rhs = sp.csr_array(rows @ form.matrix), sp.csr_array(rows @ rhs)
    revised = _typical_sizes(replace(form, matrix=matrix, rhs=rhs), lowest, highest)
    variables, t = np.split(np.where(revised > 0, revised, sizes), [form.n_variables])

    # A huge unit must still resolve the optima, and each constraint that a parameter takes part in.
    variables = np.where((met > 0) & (variables > np.maximum(_LARGE, _FAR * met)), met.clip(1), variables)
    entries, finest = sp.coo_array(abs(rhs)), np.full(len(t), np.inf)
    terms = _row_maximum(scaled(matrix, np.ones(form.n_rows), variables))[entries.row]
    np.minimum.at(finest, entries.col[terms > 0], terms[terms > 0] / entries.data[terms > 0])
    return np.concatenate([variables, np.where(t > np.maximum(_LARGE, _FAR * finest), finest.clip(1), t)])


def trial_parameters(lowest: np.ndarray, highest: np.ndarray, size: np.ndarray | float) -> np.ndarray:
    """Seeded points, often on the ends of the samples' ranges. An infinite end is taken to be `size` away."""
    random = np.random.default_rng(0)
    samples = random.integers(len(lowest), size=_TRIALS)
    lowest, highest = lowest[samples], highest[samples]
    centre = np.clip(0.0, lowest, highest)
    lowest, highest = (
        np.where(np.isinf(end), centre + way * size, end) for end, way in ((lowest, -1), (highest, 1))
    )
    return np.clip(lowest + random.uniform(-0.5, 1.5, lowest.shape) * (highest - lowest), lowest, highest)


def _votes(terms: sp.coo_array, sizes: np.ndarray) -> np.ndarray:
    """For each column, the median size at which its terms match the largest other one in their rows."""
    values, largest, second = (
        terms.data * sizes[terms.col],
        np.zeros(terms.shape[0]),
        np.zeros(terms.shape[0]),
    )
    np.maximum.at(largest, terms.row, values)
    is_largest = values == largest[terms.row]
    np.maximum.at(second, terms.row, np.where(is_largest, 0.0, values))
    alone = is_largest & (np.bincount(terms.row, is_largest, terms.shape[0]) == 1)[terms.row]
    others = np.where(alone, second[terms.row], largest[terms.row])
    return _lower_medians(others / terms.data, terms.col, len(sizes))


def _prices(slopes: np.ndarray, part: np.ndarray) -> np.ndarray:
    """For each variable and then each row, the unit of cost in its part."""
    own, count = part[: len(slopes)], part.max(initial=0) + 1
    largest, least = np.zeros(count), np.full(count, np.inf)
    np.maximum.at(largest, own, slopes)
    slopes = np.where(slopes > _NEGLIGIBLE * largest[own], slopes, 0.0)
    np.minimum.at(least, own, np.where(slopes > 0, slopes, np.inf))
    prices = np.minimum(_lower_medians(slopes, own, count), _COST_SPREAD * least)
    return power_of_two(np.where(prices > 0, prices, 1.0))[part]


def _lower_medians(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """The lower median of each group's positive values, or 0 if it has none."""
    values, groups = values[values > 0], groups[values > 0]
    counts = np.bincount(groups, minlength=count)
    ordered = np.append(values[np.lexsort((values, groups))], 0.0)
    return np.where(counts > 0, ordered[counts.cumsum() - counts + (counts - 1) // 2], 0.0)


def _row_maximum(matrix: sp.csr_array) -> np.ndarray:
    return abs(matrix).max(axis=1).toarray() if all(matrix.shape) else np.zeros(matrix.shape[0])


def _unit_for(sizes: np.ndarray) -> np.ndarray:
    return power_of_two(np.where((sizes > 0) & ((sizes < _SMALL) | (sizes > _LARGE)), sizes / 4, 1.0))
