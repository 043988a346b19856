"""The figures that check a fit against its rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from henderson.analysis.residuals import residuals as residuals_of
from henderson.analysis.variogram import Variogram
from henderson.checks import one_of
from henderson.design import Design, chosen_terms
from henderson.inference.fitted import Fitted
from henderson.report.panels import GUIDE, Where, given_axes, label, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Fitted values are all the same if they differ by less than this share of the largest.
CONSTANT = 1e-12


def _shared_terms(design: Design) -> list[str]:
    """The terms whose effects have at least two rows each, on average.

    Any other splits each row's deviation into û and ê in all but fixed shares, so that ê would rise with the
    fitted value along a line, however well the model fits.
    """
    used = [np.count_nonzero(abs(term.Z).sum(axis=0)) for term in design.terms]
    return [
        term.name for term, effects in zip(design.terms, used, strict=True) if 2 * effects <= len(design.y)
    ]


def residuals(fit: Fitted, random: bool | Sequence[str] | None, kind: str, where: Where) -> Figure:
    """Standardized residuals and their spread against the fitted values, and against normal quantiles."""
    design, names = fit.design, [term.name for term in fit.design.terms]
    random = _shared_terms(design) if random is None else random
    values = residuals_of(fit, random, one_of("kind", kind, ("pearson", "normalized"))).to_numpy()
    n, chosen = len(values), chosen_terms(names, random)
    left_out = ", ".join(name for i, name in enumerate(names) if i not in chosen)
    x, x_name = fit.fitted_values(random).to_numpy(), f"Fitted {design.response}"
    if np.ptp(x) <= CONSTANT * np.abs(x).max():
        x, x_name = np.arange(1.0, n + 1), "Row"
    elif left_out:
        x_name += f", without {left_out}"
    name = f"{kind.capitalize()} residual"
    dots: dict[str, Any] = {"markersize": 3 if n < 2000 else 1, "alpha": 0.6, "rasterized": n > 2000}
    figure, axes = panels(3 if where is None else min(3, len(given_axes(where))), 3.8, 3.4, where)
    runs = np.array_split(np.argsort(x, kind="stable"), max(1, min(10, n // 20)))
    for ax, y, y_name, title in zip(
        axes, (values, np.sqrt(np.abs(values))), (name, f"√|{name}|"), ("Residuals", "Spread"), strict=False
    ):
        ax.plot(x, y, "o", **dots)
        ax.plot([x[run].mean() for run in runs], [y[run].mean() for run in runs], color="C3")
        label(ax, x_name, y_name, title)
    axes[0].axhline(0, **GUIDE)
    if left_out:
        label(axes[0], x_name, name, f"Residuals, with the effects of {left_out}")
    for ax in axes[2:]:
        ax.plot(special.ndtri((np.arange(n) + 0.5) / n), np.sort(values), "o", **dots)
        ax.axline(*zip(special.ndtri([0.25, 0.75]), np.quantile(values, [0.25, 0.75]), strict=True), **GUIDE)
        label(ax, "Normal quantile", name, "Normality")
    return figure


def variogram(found: Variogram, response: str, where: Where) -> Figure:
    """The residuals' semivariances as dots, whose areas show their pairs, and the fitted ones as a line."""
    table = found.table
    figure, (ax,) = panels(1, 5.2, 3.8, where)
    ax.plot(table["distance"], table["fitted"], ".-", color="C3", markersize=4, label="Fitted")
    areas = 8 + 62 * table["pairs"] / table["pairs"].max()
    counts = (
        f"{table['pairs'].min():,} to {table['pairs'].max():,}"
        if np.ptp(table["pairs"])
        else f"{table['pairs'].max():,}"
    )
    ax.scatter(
        table["distance"],
        table["residuals"],
        areas,
        color="C0",
        zorder=3,
        label=f"Residuals ({counts} pairs a dot)",
    )
    ax.set_xlim(0, 1.05 * table["distance"].max() or 1)
    ax.set_ylim(0, 1.1 * table[["fitted", "residuals"]].max(axis=None) or 1)
    if found.lags:
        ax.locator_params(axis="x", integer=True)
    ax.legend(loc="lower right", fontsize="small")
    along = f"{'Lag' if found.lags else 'Distance'} in {', '.join(found.along)}"
    label(ax, along, f"Semivariance of {response}", f"Variogram: {found.term}")
    return figure
