"""Puts a benchmark's tables on the manual's pages of results."""

import os
import re
from pathlib import Path

from lapso_torch.files import written_atomically

RESULTS = Path(__file__).parents[1] / "docs" / "results"


def publish(page, name, text):
    """Prints `text`. With WRITE_RESULTS=1 in the environment, it also goes into docs/results/PAGE.md.

    There it replaces what stands between `<!-- measured: NAME -->` and `<!-- end -->`. The method around
    those marks is written by hand.
    """
    print(text, end="\n\n", flush=True)
    if os.environ.get("WRITE_RESULTS") != "1":
        return
    path, mark = RESULTS / f"{page}.md", f"<!-- measured: {name} -->"
    region = re.compile(f"{re.escape(mark)}.*?<!-- end -->", re.DOTALL)
    new, count = region.subn(lambda _: f"{mark}\n\n{text.strip()}\n\n<!-- end -->", path.read_text("utf-8"))
    if count != 1:
        raise SystemExit(f"{path} needs exactly one region from {mark} to <!-- end -->.")
    with written_atomically(path, overwrite=True) as scratch:
        scratch.write_text(new, "utf-8")


def publish_figure(name, figure):
    """With WRITE_RESULTS=1 in the environment, saves a Matplotlib figure as docs/images/NAME.png."""
    if os.environ.get("WRITE_RESULTS") == "1":
        with written_atomically(RESULTS.parent / "images" / f"{name}.png", overwrite=True) as scratch:
            figure.savefig(scratch, dpi=120, format="png")
