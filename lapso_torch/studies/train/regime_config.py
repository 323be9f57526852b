"""The `regime` keys of a `train` config. docs/regimes.md describes each."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from lapso_torch.studies.config import ConfigPath, Section, Share
from lapso_torch.studies.solver import Gap, SolverName


class Stability(Section):
    limit: PositiveFloat = 2.5
    criterion: Literal["cuts", "logistic", "constrained_logistic", "input_convex", "none"] = "cuts"
    tolerance: Annotated[float, Field(ge=1e-5, le=1)] = 0.005
    label_margin: NonNegativeFloat = 0.2
    assessor: ConfigPath | None = None
    xd: list[PositiveFloat] | None = None


class LoadError(Section):
    size: Share = 0.05
    risk: Literal["expectation", "cvar", "worst_case"] = "expectation"
    level: Share = 0.9
    scenarios: Annotated[int, Field(ge=1, le=4096)] = 16
    correlation: Share = 0.5
    restarts: Annotated[NonNegativeInt, Field(le=4096)] = 0
    dispatch: Literal["nominal", "stochastic"] = "nominal"


class Commitment(Section):
    training: Literal["integer", "relaxed"] = "integer"
    gradient: Literal["fixed", "relaxed"] = "fixed"
    reserve: Share = 0.0
    min_times: bool = False
    solver: SolverName = "highs"
    gap: Gap = 1e-4


class Regime(Section):
    loss: Literal["cost", "regret", "counterfactual"] = "cost"
    stability: Stability | None = None
    load_error: LoadError | None = None
    unit_commitment: Commitment | None = None

    @property
    def trains_on_milps(self) -> bool:
        """Whether each training sample takes a mixed-integer solve."""
        return self.unit_commitment is not None and self.unit_commitment.training == "integer"

    @property
    def trains_on_relaxation(self) -> bool:
        """Whether training uses the relaxed day, so that only the scores take mixed-integer solves."""
        return self.unit_commitment is not None and self.unit_commitment.training == "relaxed"
