"""The keys of an `exact` config. docs/exact.md describes each."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from lapso_torch.studies.config import ConfigPath, Section, Share
from lapso_torch.studies.solver import SolverKeys
from lapso_torch.studies.train.config import ForecasterConfig, NetworkKeys, TrainConfig


class Heads(Section):
    weights: Literal["full", "diagonal"] = "full"
    pull: NonNegativeFloat = 0.0
    pull_norm: Literal[1, 2] = 1
    clamping: Literal["start", "never", "anywhere"] | None = None


class Joint(Section):
    input_error: Share = 0.1
    output_error: Share = 0.05
    load_error: Share = 0.05


class CommitmentHours(Section):
    days: PositiveInt = 3
    first_hour: Annotated[int, Field(ge=0, le=23)] = 10
    hours: Annotated[int, Field(ge=1, le=24)] = 3


class ExactConfig(ForecasterConfig):
    study: ClassVar[str] = "exact"

    network: NetworkKeys = NetworkKeys(hidden=[100, 10])
    pretrained: ConfigPath | None = None

    weeks: PositiveInt | Literal["all"] | Annotated[list[NonNegativeInt], Field(min_length=1)] = 1
    week_hours: PositiveInt = 168
    heads: Heads = Heads()
    load_errors: list[Annotated[float, Field(gt=0, le=1)]] = Field(default=[])
    joint: Joint | None = None
    unit_commitment: CommitmentHours | None = None
    solver: SolverKeys = SolverKeys()
    jobs: PositiveInt | None = 1

    def training(self) -> TrainConfig:
        """The `train` config of the pretrained forecaster."""
        return TrainConfig(**{key: value for key, value in self if key in TrainConfig.model_fields})
