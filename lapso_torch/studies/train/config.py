"""The keys of a `train` config. docs/training.md describes each."""

from datetime import date
from typing import Annotated, ClassVar, Literal

from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, PositiveInt

from lapso_torch.studies.components import ComponentKeys
from lapso_torch.studies.config import GridStudyConfig, Names, Section, listed
from lapso_torch.studies.train.regime_config import Regime

# On which hours saved forecasters are scored: those that none was trained on, the test part, or all.
Hours = Literal["unseen", "test", "all"]


class Operation(ComponentKeys):
    commitment: list[Literal[0, 1]] | None = None
    horizon: PositiveInt = 1
    backend: str = "auto"
    redispatch_premium: NonNegativeFloat | None = None
    redispatch_limit: NonNegativeFloat | None = None


class FeatureKeys(Section):
    columns: Names | dict[str, list[int]] | None = None
    offsets: list[int] = Field(default=[-1, 0, 1], min_length=1)
    calendar: Names | None = None
    total_load: bool | None = None


class SplitKeys(Section):
    block: PositiveInt | None = None
    pattern: Names = Field(default=["train", "train", "train", "validation", "test"])
    validation_from: date | None = None
    test_from: date | None = None


class NetworkKeys(Section):
    hidden: list[Annotated[int, Field(ge=1, le=16384)]] | None = None
    correct: bool | None = None  # by default `train` does, and the studies that follow the paper do not


class FitKeys(Section):
    epochs: PositiveInt = 40
    learning_rate: PositiveFloat = 3e-3
    weight_decay: NonNegativeFloat = 1.0
    batch_hours: PositiveInt | None = None


class QuantileKeys(FitKeys):
    epochs: PositiveInt = 20


class FineTuningKeys(FitKeys):
    epochs: PositiveInt = 30
    weight_decay: NonNegativeFloat | None = None  # type: ignore[assignment]  # see `fit_stage`
    accuracy_weight: NonNegativeFloat | None = None
    layers: Literal["all", "last"] = "all"
    start: Literal["auto", "quantile", "abf"] = "auto"
    resample: bool | None = None


class ForecasterConfig(GridStudyConfig):
    """What a study needs to train a forecaster on accuracy, and to price its forecasts."""

    targets: Annotated[list[Literal["solar", "wind", "load"]], BeforeValidator(listed)] | None = None
    operation: Operation = Operation()
    features: FeatureKeys = FeatureKeys()
    split: SplitKeys = SplitKeys()
    network: NetworkKeys = NetworkKeys()
    abf: FitKeys = FitKeys()
    seed: int = Field(default=0, ge=0, lt=2**32)


class TrainConfig(ForecasterConfig):
    study: ClassVar[str] = "train"

    quantile: QuantileKeys = QuantileKeys()
    obf: FineTuningKeys = FineTuningKeys()
    regime: Regime = Regime()
    accelerator: Literal["cpu", "cuda"] = "cpu"
