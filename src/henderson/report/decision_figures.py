"""The figures of measurement science: a consensus value, an inverted curve, and tolerance limits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from henderson.analysis.mean_curve import MeanCurve
from henderson.errors import InputError, listing
from henderson.formula.coding import formula_coding
from henderson.inference.fitted import Fitted
from henderson.inference.hypothesis import Hypothesis
from henderson.report.document import printable
from henderson.report.figures import name_levels
from henderson.report.panels import GUIDE, Where, label, panels
from henderson.runtime.tails import t_critical

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The points of a curve, and how far it is drawn past a crossing, as a share of the axis.
POINTS, MARGIN = 128, 0.06
# A crossing that is more than so many lengths of the data away from them is not drawn.
FARTHEST = 3
MOST_PANELS = 12
DOTS: dict[str, Any] = {"color": "black", "markersize": 3.5, "linestyle": "none", "marker": "o"}


def consensus(fit: Fitted, ddf: str | None, level: float, where: Where) -> Figure:
    """Each row with the normal interval of its known variance, about the estimate of the common mean."""
    design, known = fit.design, fit.design.residual.known
    if known is None or known.ndim != 1 or list(design.fixed_names) != ["Intercept"]:
        raise InputError(
            'This plot needs one mean and a known variance for each row, as in hd.fit("y ~ 1 + (1 | lab)", '
            'data, known_variance="v").'
        )
    mean = fit.coefficients(ddf, Hypothesis.of(level)).iloc[0]
    y = design.y - (0 if design.offset is None else design.offset)
    term = design.terms[0] if design.terms and design.terms[0].level is not None else None
    names = design.index if term is None else term.levels[term.level]
    order, half = np.argsort(y, kind="stable"), t_critical(1 - level, np.array(np.inf)) * np.sqrt(known)
    figure, (ax,) = panels(1, float(np.clip(1.5 + 0.4 * len(y), 5.2, 10)), 3.8, where)
    ax.axhspan(mean["lower"], mean["upper"], alpha=0.15, linewidth=0)
    ax.axhline(mean["estimate"])
    ax.vlines(np.arange(len(y)), (y - half)[order], (y + half)[order], color="black", linewidth=1)
    ax.plot(np.arange(len(y)), y[order], **DOTS)
    name_levels(ax, pd.Index([printable(str(name)) for name in names[order]]))
    title = f"Consensus {mean['estimate']:.5g} ({100 * level:g}%: {mean['lower']:.5g} to {mean['upper']:.5g})"
    label(ax, "Row" if term is None else term.name, design.response, title)
    return figure


def inversion(curve: MeanCurve, y: float, table: pd.DataFrame, band: Hypothesis, where: Where) -> Figure:
    """A panel for each line of the curve, with its data and its row of the `table` of `Fit.invert`."""
    if len(table) > MOST_PANELS:
        raise InputError(f"These lines would take {len(table):,} panels. Choose some levels of by with at=.")
    length, found = curve.high - curve.low, table.to_numpy()
    shown = (found > curve.low - FARTHEST * length) & (found < curve.high + FARTHEST * length)
    ends = np.append(found[shown], [curve.low, curve.high])
    wider = np.array([ends.min(), ends.max()]) + MARGIN * np.ptp(ends) * np.array([-1, 1])
    beyond = [
        ends.min() < curve.low and curve.is_defined(wider[0]),
        ends.max() > curve.high and curve.is_defined(wider[1]),
    ]
    first, last = np.where(beyond, wider, [ends.min(), ends.max()])
    x = np.linspace(first, last, POINTS)
    covariate = formula_coding(curve.design, "This plot").frame[curve.covariate].to_numpy(float)
    figure, axes = panels(len(table), 4.6, 3.4, where)
    for cell, (ax, (estimate, lower, upper)) in enumerate(zip(axes, found, strict=True)):
        line, own = curve.at(np.full(POINTS, cell), x, band), curve.rows_of(cell)
        ax.fill_between(x, line["lower"], line["upper"], alpha=0.15, linewidth=0)
        ax.plot(x, line["estimate"])
        ax.plot(covariate[own], curve.design.y[own], **DOTS)
        ax.axhline(y, **GUIDE)
        for value, style in zip(
            found[cell][shown[cell]], np.array(["-", "--", "--"])[shown[cell]], strict=True
        ):
            ax.axvline(value, color="C3", linewidth=1, linestyle=style)
        name = "".join(f"{each}: " for each in curve.cells.iloc[cell])
        label(
            ax, curve.covariate, curve.design.response, f"{name}{estimate:.4g} ({lower:.4g} to {upper:.4g})"
        )
    return figure


def tolerance(fit: Fitted, table: pd.DataFrame, along: str | None, title: str, where: Where) -> Figure:
    """The rows of the fit with their `table` of tolerance limits, along a column or in their order."""
    design, numeric = fit.design, True
    x = np.arange(1.0, len(table) + 1)
    if along is not None:
        columns = formula_coding(design, "A plot along a column").columns
        if along not in columns:
            raise InputError(f"The model reads no column {along!r}. It reads {listing(columns)}.")
        numeric = along in formula_coding(design, "This plot").covariates
        x, levels = (columns[along].values, None) if numeric else columns[along].factor()
    figure, (ax,) = panels(1, 5.6, 3.8, where)
    ax.plot(x, design.y, **DOTS)
    for name, style in (("estimate", "-"), ("lower", "--"), ("upper", "--")):
        points = pd.DataFrame({"x": x, "y": table[name].to_numpy()}).drop_duplicates().sort_values("x")
        # Where the limits depend on more than x, they are no one curve.
        joined = points["x"].is_unique and (numeric or points["y"].nunique() == 1)
        if np.isfinite(points["y"]).any():
            ax.plot(
                points["x"], points["y"], style if joined else "_", color="C0" if name == "estimate" else "C3"
            )
    if not numeric and levels is not None:
        name_levels(ax, pd.Index([printable(str(each)) for each in levels]))
    label(ax, along or "Row", design.response, title)
    return figure
