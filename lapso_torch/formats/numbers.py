"""Numbers as people and spreadsheets write them."""

import re

EXPONENT = r"(?:[eE][-+]?\d+)?"
# A number under each decimal mark, with or without groups of thousands.
NUMBER_PATTERNS = {
    ".": rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d\d\d?)*,\d{{3}})(?:\.\d*)?|\.\d+){EXPONENT}",
    ",": rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:,\d*)?|,\d+){EXPONENT}",
}
_NUMBER = re.compile(f"{NUMBER_PATTERNS['.']}|{NUMBER_PATTERNS[',']}", re.ASCII)
_PLAIN_CHARACTERS = str.maketrans("０１２３４５６７８９．，－＋−–\xa0\u202f\u2009’", "0123456789.,-+--   '")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(normalize_number(cell)) is not None


def normalize_number(cell: str) -> str:
    """Undo a number's typography: wide digits, (1.5) and 1.5-, 1 234 and 1'234, ="1.5", and TRUE."""
    text = cell.translate(_PLAIN_CHARACTERS).lower().lstrip("'")
    text = re.sub(r'^="(.*)"$', r"\1", text)
    text = re.sub(r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2", text)
    if re.fullmatch(r"[-+]?\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?", text):
        return re.sub("[ ']", "", text)
    return {"true": "1", "false": "0"}.get(text, text)


def parse_number(cell: str) -> float:
    """Parse a cell by itself. A point is a decimal mark, and the ambiguous 1,234 raises ValueError."""
    text = normalize_number(cell)
    point, comma = (re.fullmatch(NUMBER_PATTERNS[mark], text, re.ASCII) for mark in ".,")
    if point and not (comma and "," in text):
        return float(text.replace(",", ""))
    if comma and not point:
        return float(text.replace(".", "").replace(",", "."))
    raise ValueError(cell)
