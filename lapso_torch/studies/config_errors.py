"""Pydantic's validation errors, as sentences that name the config key and the remedy."""

import reprlib
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from lapso_torch.errors import unknown_name
from lapso_torch.profiles.reader.options import Options

_UNKNOWN = ("extra_forbidden", "invalid_key")
_PLAIN_MESSAGES = {
    "model": "Input should be a group of keys",
    "date": "Input should be a date like 2024-06-30",
}


def describe_errors(model: type[BaseModel], error: ValidationError) -> list[str]:
    """Return a line for each error. A section's keys are listed once, however many are misspelt."""
    lines, listed = [], set()
    for detail in error.errors():
        keys, section = _follow(model, detail["loc"])
        if detail["type"] in _UNKNOWN:
            text = _unknown_key(model, section, str(detail["loc"][-1]), with_known=section not in listed)
            listed.add(section)
        else:
            text = _wrong_value(detail)
        lines.append(f"{'.'.join(keys)}: {text}" if keys else text)
    return list(dict.fromkeys(lines))


def _unknown_key(model: type[BaseModel], section: type[BaseModel], key: str, *, with_known: bool) -> str:
    if places := [path for path in _all_keys(model) if path.rpartition(".")[2] == key]:
        return f"Unknown key {key!r}. It belongs at {' or '.join(places)}."
    text = unknown_name("key", key, section.model_fields)
    return text if with_known else text.rpartition(" Known:")[0]


def _wrong_value(detail: ErrorDetails) -> str:
    if detail["type"] == "missing":
        return "this key is required."
    if detail["type"] == "value_error":
        return str(detail["ctx"]["error"])
    expected = _PLAIN_MESSAGES.get(detail["type"].partition("_")[0], detail["msg"])
    return f"{expected}, not {reprlib.repr(detail['input'])}."


def _follow(model: type[BaseModel], location: tuple[int | str, ...]) -> tuple[list[str], type[BaseModel]]:
    """Return the keys along an error's location, without pydantic's union tags, and the last section."""
    keys = []
    for step in location:
        if isinstance(step, int):
            keys.append(str(step))
        elif step in model.model_fields:
            keys.append(step)
            model = next(_sections(model.model_fields[step].annotation), model)
    return keys, model


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def _all_keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for key, field in model.model_fields.items():
        yield prefix + key
        if key == "reading":  # a plain dict, which the reader checks
            yield from _all_keys(Options, f"{prefix}{key}.")
        for section in _sections(field.annotation):
            yield from _all_keys(section, f"{prefix}{key}.")
