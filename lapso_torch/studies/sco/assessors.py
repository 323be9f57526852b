"""The assessors of a stability study: their training points, their training, and their refits."""

from dataclasses import replace
from functools import partial

import numpy as np

from lapso_torch.errors import LapsoError
from lapso_torch.grid import Grid
from lapso_torch.stability import Assessor, StabilityData, fit_assessor, predictive_rates, sample_actively
from lapso_torch.stability.scatter import scatter_points
from lapso_torch.studies.results import Report, ResultFolder, read_results
from lapso_torch.studies.sco.days import Record, in_parallel, spread
from lapso_torch.studies.sco.study import Study

_MISTAKES_SHARE = 0.05  # of the training points: what one refit's new points are repeated to
_WEAK_DAYS_SHARE = 1 / 3  # of the days, those with the highest peak share of renewables serve for refits


def prepare_assessors(
    study: Study, folder: ResultFolder, report: Report
) -> tuple[dict[str, Assessor], dict[str, Record]]:
    """Return every candidate, trained unless the folder has it, and the record of its training."""
    names, path = study.config.candidates, folder.path
    missing = [name for name in names if not (path / f"training/{name}.json").exists()]
    for name in study.given.keys() & missing:
        _save(folder, name, study.given[name], {"seed_days": [], "rates": None})
    if untrained := [name for name in missing if name not in study.given]:
        _train(study, untrained, folder, report)
    return (
        {name: Assessor.load(path / f"assessors/{name}.json") for name in names},
        {name: read_results(path / f"training/{name}.json") for name in names},
    )


def _save(folder: ResultFolder, name: str, assessor: Assessor, training: Record) -> None:
    assessor.save(folder.path / f"assessors/{name}.json", overwrite=True)
    folder.write_json(f"training/{name}.json", training)


def _train(study: Study, names: list[str], folder: ResultFolder, report: Report) -> None:
    limit = study.config.label_limit
    first, seed_days = (study.enumerated, []) if study.enumerated else _sampled(study, folder)
    share = first.unstable(limit).mean()
    report(f"Training on {len(first):,} points, {share:.0%} of them with a gSCR below {limit:g}")
    data = dict.fromkeys(names, first)
    assessors, refits = _fitted(study, data), {name: list[Record]() for name in names}
    for number, days in enumerate(_refit_days(study), 1):
        changed = {}
        for name, hours in _own_hours(study, folder, assessors, days, number).items():
            unstable = int(hours.unstable(study.config.gscr_limit).sum())
            refits[name].append({"days": days, "hours": len(hours), "unstable_hours": unstable})
            report(f"Refit {number} of {name}: {unstable} of its own {len(hours)} hours were unstable")
            if hours.unstable(limit).any():
                changed[name] = data[name] + _around_mistakes(study.uc.grid, hours, limit, len(first))
        data |= changed
        assessors |= _fitted(study, changed)
    for name, assessor in assessors.items():
        rates = predictive_rates(
            first.unstable(limit), assessor.logits(first.commitment, first.renewable) > 0
        )
        _save(
            folder, name, assessor, {"seed_days": seed_days, "refits": refits[name], "rates": rates._asdict()}
        )


def _fitted(study: Study, data: dict[str, StabilityData]) -> dict[str, Assessor]:
    config, work = study.config, {}
    for name, points in data.items():
        options = config.candidates[name].model_dump(exclude={"file"})
        work[name] = partial(fit_assessor, points, config.label_limit, seed=config.seed, **options)
    return dict(in_parallel(work, config.jobs, "Assessors"))


def _sampled(study: Study, folder: ResultFolder) -> tuple[StabilityData, list[str]]:
    """The points of active sampling, and the days that seeded them."""
    sampling, grid, limit = study.config.sampling, study.uc.grid, study.config.label_limit
    seed_days = spread(study.training_days, sampling.seed_days)
    wanted = {f"seeds/{day}.json": (day, None) for day in seed_days}
    records = study.solved(folder, wanted, replace(study.settings, gap=sampling.seed_gap), "Seed days")
    seeds = _labelled(grid, list(records.values()))
    if not len(seeds):
        raise LapsoError(f"No seed day was solved. {next(iter(records.values()))['error']}")
    renewable = study.profiles.renewable[np.concatenate([study.calendar[day] for day in study.training_days])]
    extra = scatter_points(
        grid, seeds.commitment, renewable, limit, sampling.extra_seeds, seed=study.config.seed
    )
    return sample_actively(grid, seeds, limit) + extra, seed_days


def _refit_days(study: Study) -> list[list[str]]:
    """The days of each refit. They are days of high renewable output, as only those tempt an optimizer."""
    sampling, profiles = study.config.sampling, study.profiles
    share = profiles.renewable.sum(axis=1) / np.maximum(profiles.load.sum(axis=1), 1e-9)
    ranked = sorted(study.training_days, key=lambda day: -share[study.calendar[day]].max())
    count = sampling.refits * sampling.refit_days
    days = spread(sorted(ranked[: max(count, int(_WEAK_DAYS_SHARE * len(ranked)))]), count)
    return [days[number :: sampling.refits] or days for number in range(sampling.refits)]


def _own_hours(
    study: Study, folder: ResultFolder, assessors: dict[str, Assessor], days: list[str], number: int
) -> dict[str, StabilityData]:
    """The hours of each assessor's own schedules on these days, labelled with their true gSCR."""
    files = {name: {day: f"seeds/refit-{number}/{name}/{day}.json" for day in days} for name in assessors}
    wanted = {files[name][day]: (day, assessor) for name, assessor in assessors.items() for day in days}
    settings = replace(study.settings, time_limit=study.config.sampling.refit_time_limit)
    records = study.solved(folder, wanted, settings, f"Refit {number}")
    return {
        name: _labelled(study.uc.grid, [records[file] for file in files[name].values()]) for name in files
    }


def _labelled(grid: Grid, records: list[Record]) -> StabilityData:
    solved = [record for record in records if "on" in record]
    if not solved:
        return StabilityData(
            np.zeros((0, len(grid.generators))), np.zeros((0, len(grid.renewables))), np.zeros(0)
        )
    return StabilityData.at(grid, *([record[key] for record in solved] for key in ("on", "net_renewable")))


def _around_mistakes(grid: Grid, hours: StabilityData, limit: float, size: int) -> StabilityData:
    """The hours below `limit`, with points on both sides of the boundary near them.

    They are repeated, since a few dozen points would hardly move a fit to `size` others.
    """
    wrong = hours.unstable(limit)
    points = sample_actively(
        grid, StabilityData.at(grid, hours.commitment[wrong], hours.renewable[wrong]), limit
    )
    copies = max(1, round(_MISTAKES_SHARE * size / len(points)))
    return StabilityData(*(np.repeat(column, copies, axis=0) for column in vars(points).values()))
