"""What all plots share."""

from collections.abc import Sequence

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

MITIGATED, UNMITIGATED = "#0b62c4", "#d9730d"
# The inches that an upright label needs, and the widest figure that is made for many.
_LABEL_INCHES, _WIDEST = 0.16, 16
_MOST_IN_LEGEND = 12


def canvas(ax: Axes | None, labels: int = 0) -> tuple[Figure, Axes]:
    if ax is None:
        width = min(max(6, 1 + _LABEL_INCHES * labels), _WIDEST)
        return pyplot.subplots(figsize=(width, 3.8), layout="constrained")
    return ax.figure.figure, ax


def name_ticks(ax: Axes, names: Sequence[object], *, vertical: bool = False) -> None:
    """Label positions 0, 1, ... with plain text, leaving some out if there are many."""
    is_square = ax.get_aspect() == 1
    inches = ax.figure.figure.get_size_inches()[int(vertical or is_square)]
    shown = range(0, len(names), -(-len(names) // max(round((inches - 1) / _LABEL_INCHES), 1)) or 1)
    texts = [str(names[index]) for index in shown]
    crowded = not vertical and sum(len(text) + 1 for text in texts) > 9 * inches
    axis = ax.yaxis if vertical else ax.xaxis
    axis.set_ticks(shown, texts, rotation=90 * crowded, parse_math=False)


def legend_above(ax: Axes) -> None:
    """There it hides no data."""
    handles, names = ax.get_legend_handles_labels()
    characters = 11 * ax.figure.figure.get_size_inches()[0]
    ax.legend(
        handles[:_MOST_IN_LEGEND],
        names[:_MOST_IN_LEGEND],
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=max(int(characters / (max(map(len, names)) + 7)), 1),
        frameon=False,
        fontsize="small",
    )
