"""What all plots share."""

from collections.abc import Sequence

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

MITIGATED, UNMITIGATED = "#0b62c4", "#d9730d"
_MOST_TICKS = 30


def canvas(ax: Axes | None) -> tuple[Figure, Axes]:
    if ax is None:
        return pyplot.subplots(figsize=(6, 3.8), layout="constrained")
    return ax.figure.figure, ax


def name_ticks(ax: Axes, names: Sequence[object], *, vertical: bool = False) -> None:
    """Label positions 0, 1, ... with plain text, leaving some out if there are many."""
    shown = range(0, len(names), -(-len(names) // _MOST_TICKS) or 1)
    texts = [str(names[index]) for index in shown]
    crowded = not vertical and sum(len(text) + 1 for text in texts) > 55
    axis = ax.yaxis if vertical else ax.xaxis
    axis.set_ticks(shown, texts, rotation=90 * crowded, parse_math=False)
