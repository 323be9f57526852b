"""Study configs: YAML files and `key=value` overrides, checked by pydantic models."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, TypeVar, get_args, get_origin

import yaml
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PositiveFloat,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from lapso_torch.errors import InputError, unknown_name
from lapso_torch.files import shipped
from lapso_torch.formats.safe_yaml import parse_value, read_yaml
from lapso_torch.formats.versions import check_version
from lapso_torch.studies.config_errors import describe_errors

CONFIG_VERSION = 1


class Section(BaseModel):
    """A group of config keys. Unknown keys and non-finite numbers are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _defaults_if_bare(cls, given: Any) -> Any:
        """Take the defaults for a heading whose keys are all commented out, which YAML reads as null."""
        return {} if given is None else given

    @field_validator("*", mode="before")
    @classmethod
    def _choices_as_plain_text(cls, value: Any, info: ValidationInfo) -> Any:
        """Older pydantic matches no subclass of `str`, such as an override's text, against a `Literal`."""
        if not _has_choices(cls.model_fields[str(info.field_name)].annotation):
            return value
        if isinstance(value, list):
            return [str(item) if isinstance(item, str) else item for item in value]
        return str(value) if isinstance(value, str) else value


def _has_choices(annotation: Any) -> bool:
    return get_origin(annotation) is Literal or any(map(_has_choices, get_args(annotation)))


class StudyConfig(Section):
    """A whole config. The shipped ones are `configs/<study>/<name>.yaml`."""

    study: ClassVar[str]
    default_name: ClassVar[str | None] = None  # the shipped config used when none is named

    version: int = CONFIG_VERSION

    @classmethod
    def default_source(cls, overrides: Sequence[str]) -> str | None:
        """Name the shipped config that applies when none is given, or None for the bare defaults."""
        return cls.default_name


Config = TypeVar("Config", bound=StudyConfig)


class _FromCommandLine(str):
    """An override's text: as a path it starts at the working folder, not at the config's."""


def _resolve_path(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str | Path):
        return value
    in_file = info.context and not isinstance(value, _FromCommandLine)
    folder = info.context["folder"] if info.context and in_file else Path()
    return (folder / Path(value).expanduser()).resolve()


def _resolve_if_file(value: Any, info: ValidationInfo) -> Any:
    path = _resolve_path(value, info)
    is_path = isinstance(path, Path) and (path.suffix or path.is_file())
    return str(path) if is_path else value


def _profile_files(value: Any, info: ValidationInfo) -> Any:
    """Resolve one path or pattern, and turn anything else into a list of {"file": path, option: value}."""
    if value is None or isinstance(value, str | Path):
        return _resolve_path(value, info)
    files = [
        entry if isinstance(entry, dict) else {"file": entry}
        for entry in (value if isinstance(value, list) else [value])
    ]
    if not files or not all(isinstance(entry.get("file"), str | Path) for entry in files):
        raise ValueError(
            "Give a file, a pattern, or a list of these. One with reading options of its own is written as "
            "{file: load.csv, timezone: UTC}."
        )
    return [entry | {"file": str(_resolve_path(entry["file"], info))} for entry in files]


def listed(value: Any) -> Any:
    """Let `solar` and `solar,wind` stand for lists, which a shell would want quoted."""
    return [word.strip() for word in value.split(",")] if isinstance(value, str) else value


Names = Annotated[list[str], BeforeValidator(listed)]
Share = Annotated[float, Field(ge=0, le=1)]
# A path, made absolute: relative to the config file that holds it.
ConfigPath = Annotated[Path, BeforeValidator(_resolve_path)]
# A built-in name such as a grid's, or else a path as above.
NameOrPath = Annotated[str, BeforeValidator(_resolve_if_file)]


class GridStudyConfig(StudyConfig):
    """A study of one grid and its time series, whose shipped configs are named after the built-in grids."""

    default_name: ClassVar[str | None] = "ieee14"

    grid: NameOrPath = "ieee14"
    # The list comes first, since older pydantic writes any value as text if it tries `Path` first.
    profiles: Annotated[list[dict[str, Any]] | Path | None, BeforeValidator(_profile_files)] = None
    reading: dict[str, Any] = Field(default={})
    rescale: bool | dict[str, PositiveFloat] = False

    @classmethod
    def default_source(cls, overrides: Sequence[str]) -> str | None:
        """Follow `grid=`, so that another grid does not inherit the settings of the 14-bus study."""
        grids = [override.removeprefix("grid=") for override in overrides if override.startswith("grid=")]
        if not grids:
            return cls.default_name
        return grids[-1] if grids[-1] in shipped_configs(cls.study) else None


def shipped_configs(study: str) -> dict[str, Path]:
    """List the configs that come with the package for one study, by name."""
    return {path.stem: path for path in sorted(shipped(f"configs/{study}").glob("*.yaml"))}


def load_config(
    model: type[Config], source: str | Path | dict[str, Any] | None = None, overrides: Sequence[str] = ()
) -> Config:
    """Read a YAML file, a shipped config or a dict, apply overrides like "obf.epochs=5", and check it."""
    source = model.default_source(overrides) if source is None else source
    if source is None or isinstance(source, dict):
        tree, folder, where = source or {}, Path(), "the settings"
    else:
        path = _find_config(source, model.study)
        tree, folder = _read_config(path), path.parent
        where = f"the config {source}" + (" with its overrides" if overrides else "")
    tree = overridden(tree, overrides)
    check_version(tree.get("version", CONFIG_VERSION), CONFIG_VERSION, where[0].upper() + where[1:])
    try:
        return model.model_validate(tree, context={"folder": folder})
    except ValidationError as error:
        raise InputError("\n  ".join([f"Cannot use {where}:", *describe_errors(model, error)])) from None


def dump_config(config: StudyConfig) -> str:
    """Return YAML with every key spelt out, which `load_config` reads back to an equal config."""
    tree = config.model_dump(mode="json")
    return yaml.safe_dump(tree, sort_keys=False, default_flow_style=False, allow_unicode=True)


def overridden(tree: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """Return a copy of `tree` with each `dotted.key=value` set."""
    tree = dict(tree)
    for override in overrides:
        _apply_override(tree, override)
    return tree


def _read_config(path: Path) -> dict[str, Any]:
    try:
        tree = read_yaml(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not isinstance(tree, dict):
        cause = "is empty" if tree is None else "is not a config"
        raise InputError(f"{path} {cause}: it should hold lines of the form `key: value`.")
    return tree


def _find_config(source: str | Path, study: str) -> Path:
    path, known = Path(source).expanduser(), shipped_configs(study)
    if path.is_file():
        return path
    if str(source) in known:
        return known[str(source)]
    raise InputError(f"There is no file {source}. {unknown_name('shipped config', str(source), known)}")


def _apply_override(tree: dict[str, Any], override: str) -> None:
    dotted, equals, text = override.partition("=")
    if not equals or not dotted:
        raise InputError(f"The override {override!r} should have the form key=value, such as seed=1.")
    *sections, key = dotted.strip().split(".")
    for section in sections:
        inner = tree.get(section) or {}
        if not isinstance(inner, dict):
            raise InputError(f"Cannot set {dotted}: {section} is a value, not a group of keys.")
        # A copy, since YAML anchors let two sections share one mapping.
        tree[section] = dict(inner)
        tree = tree[section]
    tree[key] = _mark_as_override(parse_value(dotted, text))


def _mark_as_override(value: Any) -> Any:
    if isinstance(value, list):
        return [_mark_as_override(item) for item in value]
    if isinstance(value, dict):
        return {key: _mark_as_override(item) for key, item in value.items()}
    return _FromCommandLine(value) if isinstance(value, str) else value
