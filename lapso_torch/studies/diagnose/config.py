"""The settings of a diagnosis. docs/diagnostics.md describes each."""

from typing import ClassVar

from pydantic import Field, PositiveFloat

from lapso_torch.studies.config import Share, StudyConfig
from lapso_torch.studies.train.config import Hours


class DiagnoseConfig(StudyConfig):
    """The arguments of `lapso-torch diagnose`, as they are saved beside its results."""

    study: ClassVar[str] = "diagnose"

    forecasters: list[str] = Field(min_length=1)
    config: str | None = None
    overrides: list[str] = Field(default=[])
    hours: Hours = "unseen"
    against: list[str] = Field(default=[])
    input_error: Share = 0.1
    load_error: Share = 0.05
    max_shedding: Share | None = None
    max_seconds: PositiveFloat | None = None
