"""Are the answers right on other people's hard problems? The Netlib LPs and the Maros-Meszaros QPs.

    python -m benchmarks.public_sets DATA/netlib/data DATA/netlib/infeas DATA/maros_meszaros

DATA is `tests/data` in the source archive of PIQP 0.7 on PyPI, which has them as MAT files. Each problem
is solved through `ProblemLayer`, and by cvxpy with HiGHS (LPs) or Clarabel (QPs). Only odd cases are listed.
"""

import argparse
import multiprocessing
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.io

import lapso_torch as lt
from benchmarks.pages import publish
from lapso_torch.program.form import NO_LIMIT

AGREEMENT = 1e-6  # of the objectives, relative
CLARABEL = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def size(path):
    shapes = {name: shape for name, shape, _ in scipy.io.whosmat(path)}
    return sum(shapes[name][0] for name in "PAG")


def read_problem(path):
    data = scipy.io.loadmat(path)
    c, b, h_l, h_u, x_l, x_u = (
        data[key].ravel().astype(float) for key in ("c", "b", "h_l", "h_u", "x_l", "x_u")
    )
    x, P = cp.Variable(len(c)), data["P"]
    constraints = [data["A"] @ x == b] if len(b) else []
    for values, lower, upper in [(x, x_l, x_u)] + ([(data["G"] @ x, h_l, h_u)] if len(h_l) else []):
        if len(floored := np.flatnonzero(lower > -NO_LIMIT)):
            constraints.append(values[floored] >= lower[floored])
        if len(capped := np.flatnonzero(upper < NO_LIMIT)):
            constraints.append(values[capped] <= upper[capped])
    curved = cp.quad_form(x, P, assume_PSD=True) / 2 if P.nnz else 0
    return cp.Problem(cp.Minimize(c @ x + curved), constraints)


def ours(path, backend):
    try:
        solution = lt.ProblemLayer(read_problem(path), backend, on_failure="mask")()
    except lt.LapsoError:
        return "refused", np.nan
    return solution.status[0].name.lower(), solution.objective.item()


def reference(path):
    problem = read_problem(path)
    try:
        problem.solve(**({"solver": cp.HIGHS} if problem.objective.expr.is_affine() else CLARABEL))
    except (cp.SolverError, ValueError):
        return "failed", np.nan
    return problem.status, problem.value


def within(seconds, function, *arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(seconds)
        except multiprocessing.TimeoutError:
            return "out of time", np.nan


def outcome(mine, theirs):
    if mine[0] not in ("optimal", "infeasible", "unbounded"):
        return mine[0]
    if theirs[0] not in ("optimal", "infeasible", "unbounded"):
        return f"{mine[0]}, no reference"
    close = mine[0] != "optimal" or abs(mine[1] - theirs[1]) <= AGREEMENT * max(1, abs(theirs[1]))
    return "agrees" if mine[0] == theirs[0] and close else "differs"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--largest", default=2000, type=int, help="variables plus rows")
    parser.add_argument("--seconds", default=60, type=float, help="for one solve")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    lt.ProblemLayer(cp.Problem(cp.Minimize(cp.Variable(nonneg=True))))()  # workers inherit the loaded solver
    lines = ["| Set | Problems | Agree | Otherwise |", "|---|--:|--:|---|"]
    for folder in args.folders:
        paths, odd = sorted(path for path in folder.glob("*.mat") if size(path) <= args.largest), []
        for path in paths:
            mine, theirs = (
                within(args.seconds, ours, path, args.backend),
                within(args.seconds, reference, path),
            )
            if (result := outcome(mine, theirs)) != "agrees":
                odd.append(f"`{path.stem}` {result}")
                print(f"{path.stem}: ours {mine}, reference {theirs}", flush=True)
        name = "/".join(folder.parts[-2:]).removeprefix("data/")
        lines.append(f"| {name} | {len(paths)} | {len(paths) - len(odd)} | {'; '.join(odd)} |")
    publish("public-sets", args.backend, "\n".join(lines))


if __name__ == "__main__":
    main()
