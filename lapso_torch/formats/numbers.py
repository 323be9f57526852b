"""Numbers as people and spreadsheets write them."""

import re

EXPONENT = r"(?:[eE][-+]?\d+)?"
# A number under each decimal mark, with or without groups of thousands.
SHAPE = {
    ".": rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d\d\d?)*,\d{{3}})(?:\.\d*)?|\.\d+){EXPONENT}",
    ",": rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:,\d*)?|,\d+){EXPONENT}",
}
_NUMBER = re.compile(f"{SHAPE['.']}|{SHAPE[',']}", re.ASCII)
_PLAIN_CHARACTERS = str.maketrans("０１２３４５６７８９．，－＋−–\xa0\u202f\u2009’", "0123456789.,-+--   '")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(respelt(cell)) is not None


def respelt(cell: str) -> str:
    """A number without its typography: wide digits, (1.5) and 1.5-, 1 234 and 1'234, ="1.5", TRUE."""
    text = cell.translate(_PLAIN_CHARACTERS).lower().lstrip("'")
    text = re.sub(r'^="(.*)"$', r"\1", text)
    text = re.sub(r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2", text)
    if re.fullmatch(r"[-+]?\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?", text):
        return re.sub("[ ']", "", text)
    return {"true": "1", "false": "0"}.get(text, text)


def lone_number(cell: str) -> float:
    """A cell with no column to show its decimal mark. A point is taken for one, but 1,234 is a ValueError."""
    text = respelt(cell)
    point, comma = (re.fullmatch(SHAPE[mark], text, re.ASCII) for mark in ".,")
    if point and not (comma and "," in text):
        return float(text.replace(",", ""))
    if comma and not point:
        return float(text.replace(".", "").replace(",", "."))
    raise ValueError(cell)
