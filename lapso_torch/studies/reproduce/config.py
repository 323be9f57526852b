"""The keys of a `reproduce` config, and the runs that they stand for. docs/reproduce.md describes each."""

from typing import Annotated, Any, ClassVar, Literal, get_args

from pydantic import BeforeValidator, Field, PositiveInt

from lapso_torch.errors import InputError
from lapso_torch.studies.config import Config, GridStudyConfig, StudyConfig, listed, load_config
from lapso_torch.studies.exact.config import ExactConfig
from lapso_torch.studies.sco.config import ScoConfig
from lapso_torch.studies.train.config import TrainConfig

Part = Literal["sco", "obf", "robust", "sco_scale", "obf_scale"]
GridName = Literal["ieee14", "ieee39", "ieee57", "ieee118", "ieee300"]
Size = Literal["tiny", "small", "medium", "large"]
Changes = dict[str, Any]

PARTS: tuple[Part, ...] = get_args(Part)
# The hidden layers that give the paper's counts of parameters.
NETWORKS = {"tiny": [10, 10], "small": [30, 30], "medium": [50, 50], "large": [50, 50, 50]}
_LISTED = BeforeValidator(listed)


class ReproduceConfig(StudyConfig):
    """A key named after a part holds changes to the shipped config of the study behind it."""

    study: ClassVar[str] = "reproduce"
    default_name: ClassVar[str | None] = "quick"

    parts: Annotated[list[Part], _LISTED] = Field(default=list(PARTS), min_length=1)
    jobs: PositiveInt | None = None
    sco: Changes = Field(default={})
    obf: Changes = Field(default={})
    obf_seeds: PositiveInt = 1
    robust: Changes = Field(default={})
    sco_scale: Changes = Field(default={})
    sco_grids: Annotated[list[GridName], _LISTED] = Field(default=list(get_args(GridName)), min_length=1)
    sco_networks: Annotated[list[Size], _LISTED] = Field(default=list(get_args(Size)), min_length=1)
    sco_training_steps: PositiveInt = 2000
    obf_scale: Changes = Field(default={})
    obf_grids: Annotated[list[Literal["ieee39", "ieee57"]], _LISTED] = Field(
        default=["ieee39", "ieee57"], min_length=1
    )

    def runs(self) -> dict[str, GridStudyConfig]:
        """The checked config of each run, chosen or not, by its folder: `<part>` or `<part>/<grid>`."""
        obf = self._changed("obf", TrainConfig, "ieee14_sco", {})
        if not obf.regime.stability or obf.regime.load_error or obf.operation.horizon > 1:
            raise InputError("obf needs regime.stability, no regime.load_error and operation.horizon=1.")
        runs: dict[str, GridStudyConfig] = {
            "sco": self._changed("sco", ScoConfig, "ieee14", {}),
            "obf": obf,
            "robust": self._changed("robust", ExactConfig, "robust", {"joint": {}}),
        }
        training = {"weight_decay": 1e-4, "steps": self.sco_training_steps}
        assessors = {size: {"hidden": NETWORKS[size], **training} for size in self.sco_networks}
        scaling = {"assessors": assessors, "sampling": {"method": "active"}}
        for grid in self.sco_grids:
            runs[f"sco_scale/{grid}"] = self._changed("sco_scale", ScoConfig, grid, scaling)
        for grid in self.obf_grids:
            runs[f"obf_scale/{grid}"] = self._changed("obf_scale", ExactConfig, grid, {"load_errors": [0.05]})
        return runs

    def _changed(self, part: Part, model: type[Config], shipped: str, replaced: Changes) -> Config:
        changes = getattr(self, part)
        if fixed := sorted({"grid", "profiles"} & changes.keys()):
            raise InputError(
                f"{part}.{fixed[0]} cannot be changed, since the report describes the built-in grids and "
                f"data. For your own, use `lapso-torch {model.study}`."
            )
        tree = load_config(model, shipped).model_dump(mode="json") | replaced
        if "heads" in tree:  # the times that are compared with the paper's are for one program
            tree["heads"]["clamping"] = "start"
        if "jobs" in tree:
            tree["jobs"] = self.jobs
        try:
            return load_config(model, _merged(tree, changes))
        except InputError as error:
            raise InputError(f"Under `{part}`: {error}") from None


def part_of(run: str) -> str:
    return run.partition("/")[0]


def _merged(tree: Any, changes: Any) -> Any:
    if not (isinstance(tree, dict) and isinstance(changes, dict)):
        return changes
    return tree | {key: _merged(tree.get(key), value) for key, value in changes.items()}
