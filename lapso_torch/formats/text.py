"""Decoding text files, whichever editor saved them."""

import codecs

FALLBACK_ENCODING = "cp1252"  # what most Windows programs write where they do not write UTF-8
# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def marked_encoding(data: bytes) -> str | None:
    """Return the encoding if the bytes themselves show it, and otherwise None."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = data[:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def without_file_marks(text: str) -> str:
    """Remove byte-order marks, which joined files have at each seam, and DOS's closing Ctrl-Z."""
    return text.replace("\ufeff", "").rstrip("\x1a")


def is_legacy(data: bytes) -> bool:
    """Return whether the bytes are in a legacy code page, which can only be guessed."""
    try:
        data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        return True
    return False


def source_text(data: bytes) -> str:
    """Decode a script or config, with Unix line ends. Only comments and names can come out garbled."""
    text = data.decode(FALLBACK_ENCODING if is_legacy(data) else marked_encoding(data) or "utf-8", "replace")
    return without_file_marks(text).replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
