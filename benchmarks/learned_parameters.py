"""Forward plus backward through problems with learned matrices, beside qpth and Moreau, with every error.

python -m benchmarks.learned_parameters                  # all cases, in under three minutes
python -m benchmarks.learned_parameters battery --ours   # named cases, here without the peers
"""

import argparse
import itertools
import time
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch

import lapso_torch as lt
from benchmarks import learned_cases
from benchmarks.pages import publish
from benchmarks.timing import median_seconds, timed

BATCH, CHECKED, STEP = 128, 6, 1e-5
# A peer counts only with errors below these. They are generous, to take in the fastest.
RIGHT_DECISION, RIGHT_GRADIENT = 1e-2, 5e-2
HOPELESS = 3  # a form that is this many times slower than its package's best is timed no further
RIDGE = 1e-6  # for the methods that need a definite Hessian, where a form has none
AXES = (2, 1) * 3  # of P, q, A, b, G and h, without the batch's
CASES = [  # the label, the problem, and whether the batch shares its matrices
    ("24-hour schedule, curvature of each sample", "schedule", False),
    ("Newsvendor, probabilities of each sample", "newsvendor", False),
    ("Battery, one efficiency", "battery", True),
    ("50 assets, one covariance", "portfolio", True),
    ("118-bus DC OPF, one set of susceptances", "power_flow", True),
    ("Battery, efficiency of each sample", "battery", False),
    ("50 assets, covariance of each sample", "portfolio", False),
    ("118-bus DC OPF, susceptances of each sample", "power_flow", False),
]
FEWER_SAMPLES = {("qpth", "power_flow"): CHECKED}  # which keeps the run short


def qpth(first):
    from qpth.qp import QPFunction

    function, ridge = QPFunction(verbose=-1, check_Q_spd=False), _ridge(first)
    batch = _batch_size(first)

    def solve(m):
        # It would average the gradients of what the batch shares, rather than sum them.
        m = learned_cases.Matrices(
            *(part.expand(batch, *part.shape[-axes:]) for part, axes in zip(m, AXES, strict=True))
        )
        equalities = (m.A, m.b) if m.A.numel() else (m.h.new_empty(0),) * 2
        return function(m.P + ridge, m.q, m.G, m.h, *equalities)

    return solve


def moreau(first, method="ipm", direct_cones=False):
    """With `direct_cones`, the rows that say x ≥ 0 become a cone on those variables."""
    import moreau.torch

    ridge, batch = _ridge(first) * (method == "active_set"), _batch_size(first)
    G, h = (
        part.detach().abs().reshape(-1, *part.shape[-axes:]).amax(0)
        for part, axes in ((first.G, 2), (first.h, 1))
    )
    is_sign = direct_cones & ((G != 0).sum(1) == 1) & (h == 0)
    kept, signed = (~is_sign).nonzero()[:, 0], G[is_sign].argmax(1).tolist()
    (P_places, *P_pattern), (A_places, *A_pattern) = _pattern(first.P + ridge), _pattern(first.A)
    G_places, G_starts, G_columns = _pattern(first.G * ~is_sign[:, None])
    starts = torch.cat([A_pattern[0], A_pattern[0][-1] + G_starts[1:][kept]])
    cones = moreau.Cones(
        num_zero_cones=first.A.shape[-2],
        num_nonneg_cones=len(kept),
        dir_cones=[moreau.DirectConeSpec(kind="nonneg", indices=signed)] if signed else [],
    )
    settings = moreau.Settings(batch_size=batch, enable_grad=True, solver=method, device="cpu")
    shape = G.shape[1], len(starts) - 1
    solver = moreau.torch.Solver(
        *shape, *P_pattern, starts, torch.cat([A_pattern[1], G_columns]), cones, settings
    )
    ridge = ridge.flatten()[P_places]

    def solve(m):
        entries = _joined(m.A.flatten(-2)[..., A_places], m.G.flatten(-2)[..., G_places])
        q, b = (part.expand(batch, -1).contiguous() for part in (m.q, _joined(m.b, m.h[..., kept])))
        values = m.P.flatten(-2)[..., P_places] + ridge, entries
        if values[0].ndim != entries.ndim:  # it takes both matrices for the batch, or both for each sample
            values = [part.expand(batch, -1).contiguous() for part in values]
        return solver.solve(*values, q, b).x

    return solve


PEERS = {
    ("qpth", ""): qpth,
    ("Moreau", "interior point"): moreau,
    ("Moreau", "direct cones"): partial(moreau, direct_cones=True),
    ("Moreau", "active set"): partial(moreau, method="active_set"),
}


def _ridge(m):
    flat = (m.P.detach().diagonal(dim1=-2, dim2=-1) == 0).any()
    return RIDGE * flat * torch.eye(m.P.shape[-1], dtype=torch.float64)


def _batch_size(m):
    return max(len(part) if part.ndim > axes else 1 for part, axes in zip(m, AXES, strict=True))


def _pattern(matrices):
    """The places of the entries in the flattened matrix, and its CSR row starts and columns."""
    filled = matrices.detach() != 0
    pattern = sp.csr_array((filled.any(0) if filled.ndim > 2 else filled).numpy())
    rows, columns = pattern.nonzero()
    parts = rows * pattern.shape[1] + columns, pattern.indptr, pattern.indices
    return [torch.tensor(part, dtype=torch.int64) for part in parts]


def _joined(*vectors):
    batch = max((vector.shape[:-1] for vector in vectors), key=len)
    return torch.cat([vector.expand(*batch, vector.shape[-1]) for vector in vectors], -1)


class Truth:
    """Clarabel's decisions on the first samples, and central differences of a loss on them."""

    def __init__(self, case):
        rng, self._case = np.random.default_rng(5), case
        size = case.problem.var_dict["x"].size
        self.weights = torch.tensor(rng.uniform(0.5, 1.5, (BATCH, size)))
        self._direction = {}
        for name, value in case.inputs.items():
            share = rng.uniform(-1, 1, value.shape)
            symmetric = case.problem.param_dict[name].attributes["PSD"]
            self._direction[name] = value * torch.tensor((share + share.mT) / 2 if symmetric else share)
        self._decisions = self._solve(0.0)
        self._slope = ((self._solve(STEP) - self._solve(-STEP)) * self.weights[:CHECKED]).sum() / (2 * STEP)

    def errors(self, decide, samples):
        """The decisions' largest error beside their largest entry, and the slope's relative error."""
        length = torch.zeros((), dtype=torch.float64, requires_grad=True)
        decisions = decide(**first_samples(self._case, self._moved(length), samples))[:CHECKED]
        (slope,) = torch.autograd.grad((decisions * self.weights[:CHECKED]).sum(), length)
        error = (decisions.detach() - self._decisions).abs().max() / self._decisions.abs().max()
        return error.item(), abs(slope / self._slope - 1).item()

    def _moved(self, length):
        return {name: value + length * self._direction[name] for name, value in self._case.inputs.items()}

    def _solve(self, length):
        problem, decisions = self._case.problem, []
        for sample in range(CHECKED):
            for name, value in self._moved(length).items():
                parameter = problem.param_dict[name]
                parameter.value = (value[sample] if value.ndim > parameter.ndim else value).numpy()
            problem.solve(cp.CLARABEL, **dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 1e-14))
            decisions.append(problem.var_dict["x"].value)
        return torch.tensor(np.array(decisions))


def first_samples(case, inputs, count):
    batched = {name: value.ndim > case.problem.param_dict[name].ndim for name, value in inputs.items()}
    return {name: value[:count] if batched[name] else value for name, value in inputs.items()}


def training_step(decide, inputs, weights):
    """A function that runs forward and backward. As in training, the inputs differ from the last call's."""
    versions = [
        {name: (value * factor).requires_grad_() for name, value in inputs.items()}
        for factor in (1, 1 + 1e-9)
    ]
    turns = itertools.cycle(versions)

    def step():
        given = next(turns)
        decisions = decide(**given)
        torch.autograd.grad((decisions * weights[: len(decisions)]).sum(), list(given.values()))

    return step


def contenders(case, name, with_peers):
    """Each layer's package, the form it is given, its samples, and its function from inputs to decisions."""
    layer, size = lt.ProblemLayer(case.problem), case.problem.var_dict["x"].size
    yield "lapso_torch", layer.backend, BATCH, lambda **inputs: layer(**inputs)["x"]
    for (form, matrices), ((package, method), build) in itertools.product(
        case.forms.items(), PEERS.items() if with_peers else ()
    ):
        samples = FEWER_SAMPLES.get((package, name), BATCH)
        solve = build(matrices(**first_samples(case, case.inputs, samples)))

        def decide(solve=solve, matrices=matrices, **inputs):
            return solve(matrices(**inputs))[:, :size]

        yield package, ", ".join(filter(None, (method, form))), samples, decide


def measure(name, shared, with_peers, budget, clock):
    """For each package, its fastest form that is right: seconds a sample, the form, and the two errors."""
    case = getattr(learned_cases, name)(BATCH, shared)
    truth, found = Truth(case), {}
    for package, form, samples, decide in contenders(case, name, with_peers):
        try:
            seconds, errors = timed(partial(truth.errors, decide, samples), clock)
        except RuntimeError as error:
            print(f"  {package}, {form}: failed with {str(error)[:60]!r}")
            continue
        step = training_step(decide, first_samples(case, case.inputs, samples), truth.weights)
        if seconds < 2 or package == "lapso_torch":  # the first call may include a set-up
            seconds = timed(step, clock)[0]
        print(f"  {package}, {form}: about {1e6 * seconds / samples:.0f} µs", *(f"{e:.0e}" for e in errors))
        if package == "lapso_torch" or (errors[0] < RIGHT_DECISION and errors[1] < RIGHT_GRADIENT):
            found[package, form] = seconds / samples, samples, step, errors
    quickest = {package: min(v[0] for k, v in found.items() if k[0] == package) for package, _ in found}
    steps = {key: step for key, (first, _, step, _) in found.items() if first < HOPELESS * quickest[key[0]]}
    best = {}
    for (package, form), seconds in median_seconds(steps, budget, clock).items():
        _, samples, _, errors = found[package, form]
        best[package] = min(best.get(package, (np.inf,)), (seconds / samples, form, *errors))
    return best


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problems", nargs="*", help=", ".join(dict.fromkeys(case[1] for case in CASES)))
    parser.add_argument("--ours", action="store_true", help="leave out the peers")
    parser.add_argument("--budget", type=float, default=0.6, help="seconds of timing for each layer")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine, with one thread")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    clock = time.process_time if arguments.cpu_time else time.perf_counter
    speed = ["|Problem|lapso_torch, µs|qpth, µs|Moreau, µs|Faster peer ÷ ours|", "|---|--:|--:|--:|--:|"]
    accuracy = ["|Problem|Layer|Fastest form|Decision error|Gradient error|", "|---|---|---|--:|--:|"]
    for label, name, shared in CASES:
        if arguments.problems and name not in arguments.problems:
            continue
        print(label, flush=True)
        best = measure(name, shared, not arguments.ours, arguments.budget, clock)
        ours, *peers = (1e6 * best.get(package, [np.inf])[0] for package in ("lapso_torch", "qpth", "Moreau"))
        theirs = "|".join(f"{peer:,.0f}" if peer < np.inf else "no result" for peer in peers)
        speed.append(f"|{label}|{ours:.1f}|{theirs}|{min(peers) / ours:.1f}|")
        for package, (_, form, decision, gradient) in best.items():
            accuracy.append(
                f"|{label * (package == 'lapso_torch')}|{package}|{form}|{decision:.0e}|{gradient:.0e}|"
            )
    kind = "CPU" if arguments.cpu_time else "Wall"
    timing = f"{kind} time a sample, with torch's threads set to {torch.get_num_threads()}."
    show = print if arguments.problems or arguments.ours else None
    for region, lines in (("speed", [*speed, "", timing]), ("errors", accuracy)):
        (show or partial(publish, "learned-parameters", region))("\n".join(lines))


if __name__ == "__main__":
    main()
