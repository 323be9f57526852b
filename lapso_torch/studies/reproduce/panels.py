"""The report's figures are panels of one size, which stand side by side or, on a phone, in a column."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def panel(title: str, *, narrow: bool = False) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(3.9, 3.3) if narrow else (5.6, 3.9), dpi=160, layout="constrained")
    figure.suptitle(title, fontsize="medium", fontweight="bold")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes
