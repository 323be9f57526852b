"""YAML as plain data, for recipes, configs and values on the command line."""

import warnings
from pathlib import Path
from typing import Any

import yaml

from lapso_torch.errors import InputError
from lapso_torch.formats.limits import read_bytes
from lapso_torch.formats.text import is_legacy, source_text

_MAX_BYTES = 2_000_000


class _UniqueKeyLoader(yaml.SafeLoader):
    """Safe YAML in which a repeated key is an error, where PyYAML would keep the last silently."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
        firsts = {key.value: key for key in reversed(keys)}
        for key in (key for key in keys if firsts[key.value] is not key):
            raise yaml.MarkedYAMLError(None, None, f"{key.value!r} is given twice", key.start_mark)
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> Any:
    data = read_bytes(path)
    if len(data) > _MAX_BYTES:
        raise InputError(f"it is over {_MAX_BYTES / 1e6:g} MB. Name a YAML file of settings.")
    text = source_text(data)
    try:
        tree = yaml.load(text, _UniqueKeyLoader)
    except yaml.MarkedYAMLError as error:
        where = f"line {error.problem_mark.line + 1}" if error.problem_mark else "it"
        raise InputError(
            f"{where} is not valid YAML: {error.problem}. Write `key: value`, indented with spaces."
        ) from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"it is not valid YAML: {' '.join(str(error).split())}.") from None
    if is_legacy(data):  # A garbled comment does no harm, but a garbled name or path does.
        scalars = (token for token in yaml.scan(text) if isinstance(token, yaml.ScalarToken))
        if guessed := next((token for token in scalars if not token.value.isascii()), None):
            warnings.warn(
                f"{path} is not UTF-8, and was read as Windows-1252, which gives {guessed.value!r} in line "
                f"{guessed.start_mark.line + 1}. If that is garbled, save the file as UTF-8.",
                stacklevel=2,
            )
    return tree


def parse_value(key: str, text: str) -> Any:
    """Parse the value of a command's `key=text`. Text that is not YAML, such as %d.%m, stays text."""
    try:
        value = yaml.load(text, _UniqueKeyLoader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        if not text.lstrip().startswith(("[", "{", "'", '"')):
            return text
        raise InputError(
            f"The value of {key} is not valid YAML: {getattr(error, 'problem', error)}. Inside brackets, "
            "put quotes around text that holds any of [ ] { } , : #, as in {load: 'Load [kW]'}."
        ) from None
    # By itself, | would open an empty block, - a list, and # a comment.
    return text if text.strip() in ("|", ">", "-", "?", ":") or text.startswith("#") else value
