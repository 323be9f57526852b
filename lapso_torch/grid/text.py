"""Text as people's editors save it."""

import codecs
from typing import Any

import yaml


def decoded(raw: bytes) -> str:
    """Text with `\\n` line ends. Only comments and names leave ASCII, so any legacy code page will do."""
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = next((name for mark, name in marks.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


class UniqueKeyLoader(yaml.SafeLoader):
    """Safe YAML in which a repeated key is an error, where PyYAML would keep the last silently."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
        firsts = {key.value: key for key in reversed(keys)}
        for key in (key for key in keys if firsts[key.value] is not key):
            raise yaml.MarkedYAMLError(None, None, f"{key.value!r} is given twice", key.start_mark)
        return super().construct_mapping(node, deep)
