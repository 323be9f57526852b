"""Names stay text, as judged by a CommonMark parser with GitHub's tables."""

import numpy as np
from markdown_it import MarkdownIt

from lapso_torch.formats.tables import format_table, markdown_block, markdown_text

PARSER = MarkdownIt("commonmark").enable(["table", "strikethrough"])
PIECES = [
    *"\\`*_~|[]()<>&#!-+=.:;1a \n",
    "<img src=x>",
    "[a](b)",
    "![a](b)",
    "&amp;",
    "**",
    "1. ",
    "---",
    "[a]: b",
]
RANDOM = np.random.default_rng(0)
NAMES = [name for _ in range(1500) if (name := "".join(RANDOM.choice(PIECES, RANDOM.integers(1, 7)))).strip()]


def shown(markdown):
    """The blocks that open, and the text of each run of words. Any inline markup fails."""
    tokens = PARSER.parse(markdown)
    runs = [token.children for token in tokens if token.type == "inline"]
    assert all(child.type == "text" for run in runs for child in run), markdown
    return tokens[0].type, ["".join(child.content for child in run).split() for run in runs]


def test_a_name_stays_text_in_a_table_a_paragraph_and_a_block():
    for name in NAMES:
        words = name.split()
        assert shown(format_table([name, "b"], [[name, name]])) == (
            "table_open",
            [words, ["b"], words, words],
        )
        assert shown(markdown_text(name)) == ("paragraph_open", [words])
        assert [token.type for token in PARSER.parse(markdown_block([name]))] == ["code_block"]


def test_ordinary_names_and_figures_are_left_as_they_are():
    for text in (
        "net_load",
        "Above the cheapest [95%]",
        "-1,200.5*",
        "R&D < 5",
        "runs/first (abf)",
        "1.5 MW",
    ):
        assert markdown_text(text) == text
        assert text in format_table([text], [])
