"""The figures of estimates with their intervals and regions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from henderson.analysis.profile import Profile
from henderson.design.arrays import Term
from henderson.errors import InputError
from henderson.inference.effects import effects_of
from henderson.inference.fitted import Fitted
from henderson.inference.hypothesis import Hypothesis
from henderson.inference.region import Region
from henderson.report.document import printable
from henderson.report.panels import GUIDE, MOST_LABELS, TEXT, Where, label, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 24
# A term with more columns than this has all its effects in one panel.
MOST_COLUMNS = 9
# Ten colours with each of these tell the lines of the means apart.
MARKERS = "osD^v"
# The means at one level are spread over at most this share of the step to the next.
DODGE = 0.4
# An interval whose ends are further apart than this factor is drawn on a logarithmic axis.
WIDE_RATIO = 20
# For a covariate, that step counts as at most this share of the axis, so that each mean stays near its value.
LONGEST_STEP = 0.1
# Labels are turned upright if they have more characters than this in all.
LEVEL_TEXT = 50


def _by_column(term: Term, table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """A term's EBLUPs for each of its columns, by level and in the order of the first column."""
    levels, d = term.shape
    if term.present is not None or d > min(levels, MOST_COLUMNS):
        return [(term.name, table.sort_values("estimate"))]
    order = np.argsort(table["estimate"].to_numpy()[::d], kind="stable")
    return [
        (f"{term.name}: {column}", table.iloc[j::d].set_axis(term.levels).iloc[order])
        for j, column in enumerate(term.columns)
    ]


def random_effects(fit: Fitted, term: str | None, ddf: str | None, level: float, where: Where) -> Figure:
    """The EBLUPs in order with their intervals: a panel for each column of every term, or of one."""
    table = fit.table(effects_of(fit.design, term), ddf, Hypothesis.of(level))
    start, groups = 0, []
    for each in fit.design.terms:
        if term in (None, each.name):
            groups += _by_column(each, table.iloc[start : start + len(each.effects)])
            start += len(each.effects)
    if len(groups) > MOST_PANELS:
        raise InputError(f"These effects would take {len(groups)} panels. Choose one term with term=.")
    labelled = max(len(rows) if len(rows) <= MOST_LABELS else 20 for _, rows in groups)
    figure, axes = panels(len(groups), 4.2, max(2.6, 1.2 + 0.17 * labelled), where)
    for ax, (title, rows) in zip(axes, groups, strict=True):
        few, place = len(rows) <= MOST_LABELS, np.arange(1, len(rows) + 1)
        ax.axvline(0, **GUIDE)
        ax.hlines(place, rows["lower"], rows["upper"], linewidth=1.2 if few else 0.5, alpha=1 if few else 0.4)
        ax.plot(rows["estimate"], place, "o", color="black", markersize=3.5 if few else 1)
        if few:
            ax.set_yticks(place, [printable(str(name)) for name in rows.index], fontsize="small", **TEXT)
        label(ax, f"EBLUP with {100 * level:g}% interval", "" if few else "Rank", title)
    return figure


def region(region: Region, where: Where) -> Figure:
    """The confidence or prediction ellipse of two functions, as `fit.region([first, second])` gives it."""
    if not isinstance(region, Region) or len(region.center) != 2:
        raise InputError("This plot needs the region of two functions, as from fit.region([first, second]).")
    angle = np.linspace(0, 2 * np.pi, 361)
    outline = (
        region.center + np.column_stack([np.cos(angle), np.sin(angle)])[:, : region.num_df] @ region.axes
    )
    figure, (ax,) = panels(1, 5, 4.2, where)
    ax.fill(*outline.T, alpha=0.15)
    ax.plot(*outline.T)
    ax.plot(*region.center, "+", color="black", markersize=9)
    for line, (low, high) in ((ax.axvline, ax.get_xlim()), (ax.axhline, ax.get_ylim())):
        if low < 0 < high:
            line(0, **GUIDE)
    label(ax, region.names[0], region.names[1], f"{100 * region.level:g}% region ({region.ddf})")
    return figure


def _joined(index: pd.Index, levels: range) -> pd.Index:
    """Some levels of an index as text, such as `A:3`."""
    parts = [index.get_level_values(i).map(str) for i in levels]
    return pd.Index([printable(":".join(row)) for row in zip(*parts, strict=True)] or [""] * len(index))


def name_levels(ax: Axes, names: pd.Index) -> None:
    """Put the names along the x axis, at 0, 1, 2 and so on."""
    shown = np.arange(0, len(names), -(-len(names) // MOST_LABELS))
    upright = sum(len(name) + 1 for name in names[shown]) > LEVEL_TEXT
    ax.set_xticks(shown, names[shown], rotation=90 * upright, fontsize="small" if upright else None, **TEXT)
    ax.set_xlim(-0.5, len(names) - 0.5)


def means(table: pd.DataFrame, by: int, numeric: bool, y_name: str, where: Where) -> Figure:
    """A table of means, with a line for each level of the first `by` levels of its index.

    The other levels go along the axis, by their values if that is one `numeric` covariate.
    """
    index, names = table.index, [str(name) for name in table.index.names]
    line, lines = _joined(index, range(by)).factorize()
    if len(lines) > 10 * len(MARKERS):
        raise InputError(f"These means would take {len(lines):,} lines. Choose some levels of by with at=.")
    x, levels = _joined(index, range(by, index.nlevels)).factorize()
    figure, (ax,) = panels(1, float(np.clip(1.5 + 0.17 * len(levels), 5.2, 10)) + 1.2 * bool(by), 3.8, where)
    if numeric:
        x = index.get_level_values(-1).to_numpy(float)
    else:
        name_levels(ax, levels)
    step = np.diff(np.unique(x)).min() if len(levels) > 1 else 1
    step = min(step, np.ptp(x) * LONGEST_STEP) if numeric and len(levels) > 1 else step
    shifts = (np.arange(len(lines)) - (len(lines) - 1) / 2) * step * min(0.1, DODGE / len(lines))
    drawn = []
    for i, shift in enumerate(shifts):
        own = np.flatnonzero(line == i)
        own = own[np.argsort(x[own], kind="stable")]
        rows, at, style = table.iloc[own], x[own] + shift, MARKERS[i // 10] + "-" * (numeric or by > 0)
        ax.vlines(at, rows["lower"], rows["upper"], color=f"C{i % 10}", linewidth=1.2)
        drawn += ax.plot(at, rows["estimate"], style, color=f"C{i % 10}", markersize=4.5, linewidth=0.9)
    if by:
        # The texts are set afterwards, since matplotlib hides a label that begins with an underscore.
        legend = ax.legend(
            drawn,
            [" "] * len(drawn),
            frameon=False,
            ncols=-(-len(drawn) // 14),
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
        legend.set_title(printable(":".join(names[:by])))
        legend.get_title().set(**TEXT)
        for text, name in zip(legend.get_texts(), lines, strict=True):
            text.set(text=name, **TEXT)
    label(ax, ":".join(names[by:]), y_name)
    return figure


def profile(profile: Profile, where: Where) -> Figure:
    """The curves of `fit.profile()` as 2 × the fall in log-likelihood, with the cutoff and the intervals."""
    from scipy.interpolate import PchipInterpolator

    if not isinstance(profile, Profile):
        raise InputError("This plot needs a profile, as from fit.profile().")
    cutoff = special.chdtri(1, 1 - profile.level)
    figure, axes = panels(len(profile.intervals), 3.8, 3.0, where)
    for ax, (name, row) in zip(axes, profile.intervals.iterrows(), strict=True):
        curve = profile.curves[profile.curves["parameter"] == name]
        value, zeta = curve["value"].to_numpy(), curve["zeta"].to_numpy()
        fine = np.interp(np.linspace(0, len(value) - 1, 20 * len(value)), np.arange(len(value)), value)
        ax.plot(fine, PchipInterpolator(value, zeta**2)(fine) if len(value) > 1 else 0 * fine)
        ax.axhline(cutoff, linestyle="--", **GUIDE)
        ax.axvspan(*np.clip([row["lower"], row["upper"]], value[0], value[-1]), alpha=0.1, linewidth=0)
        ax.plot(row["estimate"], 0, "o", color="black", markersize=4, clip_on=False)
        if np.isinf(row["upper"]) and value[0] > 0:
            ax.set_xscale("log")
        ax.set_ylim(0, 1.35 * cutoff)
        title = f"{100 * profile.level:g}%: {row['lower']:.4g} to {row['upper']:.4g}"
        label(ax, str(name), "2 × fall in log-likelihood", title)
    return figure


def roots(intervals: pd.DataFrame, curves: pd.DataFrame, level: float, where: Where) -> Figure:
    """The `curves` of r* and r for each function, with the quantiles that give its interval."""
    z = special.ndtri((1 + level) / 2)
    figure, axes = panels(len(intervals), 3.8, 3.0, where)
    for ax, (name, row) in zip(axes, intervals.iterrows(), strict=True):
        curve = curves[curves["name"] == name]
        value = curve["value"].to_numpy()
        ax.plot(value, curve["statistic"], label="r*")
        ax.plot(value, curve["r"], linestyle=":", label="r")
        for quantile in (-z, z):
            ax.axhline(quantile, linestyle="--", **GUIDE)
        if len(value):
            ax.axvspan(*np.clip([row["lower"], row["upper"]], value[0], value[-1]), alpha=0.1, linewidth=0)
            if 0 < row["lower"] < row["upper"] / WIDE_RATIO and value[0] > 0:
                ax.set_xscale("log")
        label(ax, str(name), "likelihood root", f"{100 * level:g}%: {row['lower']:.4g} to {row['upper']:.4g}")
    axes[0].legend(frameon=False)
    return figure
