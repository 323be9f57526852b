"""The days of a stability study: choosing them, and solving them in parallel."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

from lapso_torch.errors import InputError
from lapso_torch.exact import MilpError, MilpReport, MilpSettings
from lapso_torch.grid.tables import Floats, Ints
from lapso_torch.operations import UnitCommitment
from lapso_torch.stability import Assessor, assessed_schedule, exact_schedule

HOURS = 24
Record = dict[str, Any]
Rule = Assessor | float | None  # what keeps a day stable: an assessor, a gSCR limit, or nothing


def whole_days(index: pd.Index) -> dict[str, Ints]:
    """The rows of each day that has all its hours, by ISO date. Without dates, days are blocks of 24 rows."""
    if isinstance(index, pd.DatetimeIndex):
        rows = pd.Series(np.arange(len(index))).groupby(np.asarray(index.strftime("%Y-%m-%d"))).indices
        days = {
            str(day): np.asarray(at) for day, at in rows.items() if list(index[at].hour) == [*range(HOURS)]
        }
    else:
        blocks = np.arange(len(index) // HOURS * HOURS).reshape(-1, HOURS)
        days = {f"day-{number:04}": at for number, at in enumerate(blocks, 1)}
    if not days:
        raise InputError("The profiles hold no whole day. Give 24 hourly rows a day, from 00:00 to 23:00.")
    return days


def spread(days: Sequence[str], count: int) -> list[str]:
    """The middle day of each of `count` equal stretches, or every day if there are no more."""
    count = min(count, len(days))
    return [days[int((stretch + 0.5) * len(days) / count)] for stretch in range(count)]


def chosen_days(days: Sequence[str], wanted: int | str | Sequence[Any]) -> list[str]:
    if isinstance(wanted, int | str):
        return spread(days, wanted if isinstance(wanted, int) else len(days))
    named = sorted({str(day) for day in wanted})
    for day in set(named) - set(days):
        raise InputError(
            f"days: the profiles have no whole day {day}. They run from {days[0]} to {days[-1]}."
        )
    return named


def solve_day(
    uc: UnitCommitment,
    renewable: Floats,
    load: Floats,
    settings: MilpSettings,
    rule: Rule,
    margin: float,
) -> Record:
    """One day under a rule, as plain data. If unsolved, it has no `on`."""
    try:
        if rule is None:
            schedule = uc.solve(renewable, load, settings)
        elif isinstance(rule, Assessor):
            schedule = assessed_schedule(uc, renewable, load, rule, settings, margin=margin)
        else:
            schedule = exact_schedule(uc, renewable, load, rule, settings)
    except MilpError as error:
        return {**_plain(error.report), "error": str(error)}
    arrays = {"on": schedule.on.astype(int), "pg": schedule.pg, "net_renewable": schedule.net_renewable}
    return {**_plain(schedule.report), "cost": schedule.cost, **arrays}


def _plain(report: MilpReport) -> dict[str, Any]:
    return {**asdict(report), "gap": report.gap}


def in_parallel(
    work: Mapping[str, Callable[[], Any]], jobs: int | None, title: str, done: int = 0
) -> Iterator[tuple[str, Any]]:
    """Yield (key, result) as the work finishes, on joblib's active back end, with a progress bar."""
    if not work:
        return
    workers = min(joblib.effective_n_jobs(jobs or -1), len(work))
    tasks = [joblib.delayed(_keyed)(key, task) for key, task in work.items()]
    try:
        results = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)(tasks)
    except ValueError:  # a back end that cannot stream, such as Ray's, hands back a few rounds at a time
        size = 4 * workers
        rounds = (
            joblib.Parallel(workers)(tasks[first : first + size]) for first in range(0, len(tasks), size)
        )
        results = (result for finished in rounds for result in finished)
    pause = 0.1 if sys.stderr.isatty() else 30  # keeps a log file short
    yield from tqdm(
        results, title, done + len(work), initial=done, mininterval=pause, unit="job", smoothing=0
    )


def _keyed(key: str, task: Callable[[], Any]) -> tuple[str, Any]:
    return key, task()
