"""The keys of an `sco` config. docs/stability.md describes each."""

import re
from datetime import date
from typing import Annotated, ClassVar, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, field_validator

from lapso_torch.studies.components import ComponentKeys
from lapso_torch.studies.config import (
    ConfigPath,
    GridStudyConfig,
    Section,
    Share,
)
from lapso_torch.studies.solver import Gap, SolverKeys

BASIC, EXACT = "basic", "exact"  # the table's first and last rows


class Operation(ComponentKeys):
    reserve: Share = 0.0
    min_times: bool = False


class Sampling(Section):
    method: Literal["enumerate", "active"] = "active"
    label_margin: NonNegativeFloat = 0.05
    levels: int = Field(default=5, ge=2)
    seed_days: PositiveInt = 12
    seed_gap: Gap = 0.05
    extra_seeds: NonNegativeInt = 0
    refits: NonNegativeInt = 0
    refit_days: PositiveInt = 4
    refit_time_limit: PositiveFloat | None = 10.0


class AssessorKeys(Section):
    kind: Literal["logistic", "constrained_logistic", "relu", "input_convex"] = "relu"
    hidden: list[Annotated[int, Field(ge=1, le=1024)]] | None = None
    steps: PositiveInt = 2000
    weight_decay: NonNegativeFloat = 1e-6
    file: ConfigPath | None = None


class Limits(Section):
    unstable_hours: Share | None = 0.01
    unstable_days: Share | None = None
    seconds: PositiveFloat | None = None


class ScoConfig(GridStudyConfig):
    study: ClassVar[str] = "sco"

    operation: Operation = Operation()
    gscr_limit: PositiveFloat = 2.5
    days: PositiveInt | Literal["all"] | Annotated[list[date], Field(min_length=1)] = 4
    sampling: Sampling = Sampling()
    assessors: dict[str, AssessorKeys | None] = Field(
        default={"cLgR": AssessorKeys(kind="constrained_logistic"), "ICNN": AssessorKeys(kind="input_convex")}
    )
    margin: NonNegativeFloat = 1e-3
    solver: SolverKeys = SolverKeys()
    select: Limits = Limits()
    jobs: PositiveInt | None = None
    seed: int = Field(default=0, ge=0, lt=2**32)

    @field_validator("assessors")
    @classmethod
    def _check_assessors(cls, given: dict[str, AssessorKeys | None]) -> dict[str, AssessorKeys | None]:
        taken = {BASIC, EXACT}
        for name, candidate in given.items():
            # The names become file names, and some file systems ignore case.
            if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}", name) or name.lower() in taken:
                raise ValueError(
                    f"{name!r} cannot name an assessor. Use up to 40 letters, digits, - and _, different "
                    f"from the other names and from {BASIC!r} and {EXACT!r}."
                )
            taken.add(name.lower())
            linear = candidate is not None and candidate.kind.endswith("logistic")
            if candidate and candidate.hidden is not None and linear == bool(candidate.hidden):
                raise ValueError(f"{name}: a network needs hidden layers, and a regression takes none.")
        return given

    @property
    def label_limit(self) -> float:
        """The gSCR below which a training point counts as unstable."""
        return self.gscr_limit + self.sampling.label_margin

    @property
    def candidates(self) -> dict[str, AssessorKeys]:
        """The assessors that are not switched off with null."""
        return {name: candidate for name, candidate in self.assessors.items() if candidate}
