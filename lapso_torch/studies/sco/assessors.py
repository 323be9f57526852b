"""The assessors of a stability study: their training points, and their training."""

from dataclasses import replace
from functools import partial

import numpy as np

from lapso_torch.errors import LapsoError
from lapso_torch.stability import (
    Assessor,
    StabilityData,
    fit_assessor,
    predictive_rates,
    sample_actively,
)
from lapso_torch.stability.scatter import scatter_points
from lapso_torch.studies.results import Report, ResultFolder, read_results
from lapso_torch.studies.sco.days import Record, in_parallel, spread
from lapso_torch.studies.sco.study import Study


def prepare_assessors(
    study: Study, folder: ResultFolder, report: Report
) -> tuple[dict[str, Assessor], dict[str, Record]]:
    """Every candidate, trained unless the folder has it, and the record of its training."""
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
    config = study.config
    limit = config.gscr_limit + config.sampling.label_margin
    data, seed_days = (study.enumerated, []) if study.enumerated else _sampled(study, limit, folder)
    unstable = data.unstable(limit)
    report(f"Training on {len(data):,} points, {unstable.mean():.0%} of them with a gSCR below {limit:g}")
    options = {name: config.candidates[name].model_dump(exclude={"file"}) for name in names}
    work = {name: partial(fit_assessor, data, limit, seed=config.seed, **options[name]) for name in names}
    for name, assessor in in_parallel(work, config.jobs, "Assessors"):
        rates = predictive_rates(unstable, assessor.logits(data.commitment, data.renewable) > 0)
        _save(folder, name, assessor, {"seed_days": seed_days, "rates": rates._asdict()})


def _sampled(study: Study, limit: float, folder: ResultFolder) -> tuple[StabilityData, list[str]]:
    """Points by active sampling, and the days that seeded them: others than the study's, if there are any."""
    sampling, grid = study.config.sampling, study.uc.grid
    others = [day for day in study.calendar if day not in study.days] or study.days
    seed_days = spread(others, sampling.seed_days)
    wanted = {f"seeds/{day}.json": (day, None) for day in seed_days}
    records = study.solved(folder, wanted, replace(study.settings, gap=sampling.seed_gap), "Seed days")
    solved = [record for record in records.values() if "on" in record]
    if not solved:
        raise LapsoError(f"No seed day was solved. {next(iter(records.values()))['error']}")
    seeds = StabilityData.at(grid, *([record[key] for record in solved] for key in ("on", "net_renewable")))
    renewable = study.profiles.renewable[np.concatenate([study.calendar[day] for day in others])]
    extra = scatter_points(
        grid, seeds.commitment, renewable, limit, sampling.extra_seeds, seed=study.config.seed
    )
    return sample_actively(grid, seeds, limit) + extra, seed_days
