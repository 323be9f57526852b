"""A finished run of one study, which is what the report is made from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lapso_torch.studies.config import GridStudyConfig, load_config
from lapso_torch.studies.results import CONFIG_FILE, read_results

FINISHED = "finished.json"


@dataclass(frozen=True)
class Run:
    config: Any
    path: Path
    metrics: dict[str, Any]
    seconds: float

    @staticmethod
    def read(path: Path, planned: GridStudyConfig) -> "Run":
        """The config that the study saved comes before the `planned` one, which may have changed since."""
        saved = path / CONFIG_FILE
        config = load_config(type(planned), saved) if saved.exists() else planned
        metrics, finished = (read_results(path / name) for name in ("metrics.json", FINISHED))
        return Run(config, path, metrics, finished["seconds"])
