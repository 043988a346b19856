"""The panels that a figure is drawn in, and their labels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from henderson.errors import HendersonError, InputError
from henderson.report.document import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# What a user may give as `ax`.
Where: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"

# Labels come from data: a dollar sign in one is not mathematics.
TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 1}
MOST_LABELS = 50


class MissingExtraError(HendersonError, ImportError):
    """matplotlib is not installed."""


def _grid(count: int) -> tuple[int, int]:
    columns = 2 if count == 4 else min(count, 3)
    return math.ceil(count / columns), columns


def _new(count: int, width: float, height: float) -> list[Axes]:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise MissingExtraError("Plots need matplotlib: pip install matplotlib.") from None
    rows, columns = _grid(count)
    figure = pyplot.figure(figsize=(width * columns, height * rows), layout="constrained")
    made = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in made:
        ax.spines[["top", "right"]].set_visible(False)
    return made


def given_axes(where: Where) -> list[Axes]:
    """One Axes or several, as a list."""
    given = np.ravel(np.array(where, dtype=object)).tolist()
    if not given or not all(hasattr(each, "get_subplotspec") for each in given):
        raise InputError(f"ax must be a matplotlib Axes, or a list of them, not {type(where).__name__}.")
    return given


def panels(count: int, width: float, height: float, where: Where) -> tuple[Figure, list[Axes]]:
    """Those of a new figure, each of that size in inches; or those given. A single one is divided up."""
    found = _new(count, width, height) if where is None else given_axes(where)
    first = found[0]
    if len(found) == 1 < count and (place := first.get_subplotspec()) is not None:
        cells = place.subgridspec(*_grid(count))
        first.set_subplotspec(cells[0])
        found += [first.figure.add_subplot(cells[i]) for i in range(1, count)]
    if len(found) != count:
        raise InputError(f"This plot has {count} panel{'s' * (count > 1)}, but ax has {len(found)}.")
    # An Axes may be in a subfigure, whose own `figure` is the whole.
    return first.figure.figure, found


def label(ax: Axes, x: str, y: str, title: str = "") -> None:
    """Name the two axes and the panel."""
    ax.set_xlabel(printable(x), **TEXT)
    ax.set_ylabel(printable(y), **TEXT)
    if title:
        ax.set_title(printable(title), fontsize="medium", **TEXT)
