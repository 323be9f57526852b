"""The keys of a grid recipe, and their validation."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.formats.safe_yaml import read_yaml
from lapso_torch.formats.versions import check_version
from lapso_torch.grid.limits import MAX_ROWS

RECIPE_VERSION = 2
Value = float | str
Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
# pydantic's own words for these speak of Python's types.
_MESSAGES = {
    "missing": "This key is required",
    "list_type": "Give a list in brackets, such as [4, 8]",
    "dict_type": "Give keys with their values, such as {c_up: 40}, or leave the section out",
    "model_type": "Give keys with their values, such as {buses: [4, 8], capacity: [30, 60]}",
}


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            for key in given.keys() - cls.model_fields.keys():
                raise ValueError(unknown_name("key", key, cls.model_fields))
        return given


class Rule(_Section):
    """New values of a column. The keys apply in the order in which they are listed here."""

    value: Value | None = None
    values: list[Value] | None = None
    of: str | None = None
    reduce: Literal["min", "median", "mean", "max", "sum"] | None = None
    times: float = 1
    plus: float = 0
    spread: Share = 0
    total: Positive | None = None
    at_bus: dict[int, Value] = {}
    at_row: dict[int, Value] = {}

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, given: Any) -> Any:
        if given is None:
            raise ValueError("Give it a value.")
        return (
            given if isinstance(given, Mapping) else {"values" if isinstance(given, list) else "value": given}
        )

    @model_validator(mode="after")
    def _one_start(self) -> "Rule":
        if sum(start is not None for start in (self.value, self.values, self.of)) > 1:
            raise ValueError("Give only one of value, values and of.")
        return self


class PlantsSection(_Section):
    """New plants of one kind, at given buses or at `count` buses drawn from the seed."""

    buses: list[int] | None = None
    count: int | None = Field(None, ge=0, le=MAX_ROWS["renewables"])
    capacity: Rule | None = None
    c_curtail: Rule | None = None
    c1: Rule | None = None
    profile: Rule | None = None
    profile_peak: Rule | None = None

    @model_validator(mode="after")
    def _one_placement(self) -> "PlantsSection":
        if (self.buses is None) == (self.count is None):
            raise ValueError("Give either buses or count.")
        return self


class _EquipmentSection(BaseModel):
    """A rule for any column. The rules apply to the rows that the section adds, or else to the base's."""

    model_config = ConfigDict(extra="allow", frozen=True)
    __pydantic_extra__: dict[str, Rule]

    @property
    def rules(self) -> dict[str, Rule]:
        return self.__pydantic_extra__


class StorageSection(_EquipmentSection):
    buses: list[int] | None = None

    @model_validator(mode="after")
    def _complete(self) -> "StorageSection":
        if "bus" in self.rules:
            raise ValueError("List the new units' bus numbers under `buses`, such as buses: [4, 8].")
        if self.buses is not None and "capacity" not in self.rules:
            raise ValueError("Give the new units a capacity, in MWh.")
        return self


class LinksSection(_EquipmentSection):
    from_bus: list[int] | None = None
    to_bus: list[int] | None = None

    @model_validator(mode="after")
    def _complete(self) -> "LinksSection":
        if len(self.from_bus or ()) != len(self.to_bus or ()):
            raise ValueError("Give from_bus and to_bus as two lists of bus numbers, of equal length.")
        if self.from_bus is not None and "flow_max" not in self.rules:
            raise ValueError("Give the new links a flow_max, in MW.")
        return self


class ProfilesSection(_Section):
    """The user's own time series, in place of the embedded year."""

    file: str | list[str | dict[str, Any]]
    reading: dict[str, Any] = {}
    rescale: bool = False


class RatingsSection(_Section):
    """Line ratings from simulated flows."""

    congested: Share = 0.05
    hours: Share = 0.3
    margin: float = Field(1.3, ge=1, allow_inf_nan=False)


class Recipe(_Section):
    version: int = RECIPE_VERSION
    name: str | None = None
    base: Any  # whatever load_grid takes
    seed: int = Field(0, ge=0)
    costs: Literal["linear"] | None = None
    buses: dict[str, Rule] = {}
    branches: dict[str, Rule] = {}
    generators: dict[str, Rule] = {}
    solar: PlantsSection | None = None
    wind: PlantsSection | None = None
    renewables: dict[str, Rule] = {}
    renewable_share: Positive | None = None
    storage: StorageSection | None = None
    links: LinksSection | None = None
    profiles: ProfilesSection | None = None
    ratings: RatingsSection | None = None


def parse_recipe(given: object) -> Recipe:
    """Validate a recipe that is given as nested dicts."""
    if isinstance(given, Mapping) and "grid" in given and "base" not in given:
        raise InputError("This is a study's config, not a recipe. Give the grid that its key `grid` names.")
    if not isinstance(given, Mapping) or "base" not in given:
        raise InputError("A recipe is a mapping with at least a base case, such as `base: case.m`.")
    check_version(given.get("version", RECIPE_VERSION), RECIPE_VERSION, "The recipe")
    try:
        return Recipe.model_validate(given)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        where = ".".join(map(str, first["loc"])) or "the recipe"
        problem = _MESSAGES.get(first["type"], first["msg"].removeprefix("Value error, "))
        raise InputError(f"In {where}: {problem.rstrip('.')}.") from None


def read_recipe(path: Path) -> Recipe:
    recipe = parse_recipe(read_yaml(path))
    if not isinstance(recipe.base, str):
        raise InputError("In base: Give the name of a grid or of its file.")
    return recipe
