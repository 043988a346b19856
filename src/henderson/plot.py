"""Pictures of a fit. They need matplotlib, and each returns its Figure: a new one, or that of `ax`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from henderson.analysis import inverse
from henderson.analysis import variogram as variograms
from henderson.analysis.intervals import confint as intervals
from henderson.analysis.mean_curve import MeanCurve
from henderson.analysis.means import Request
from henderson.api.result import fitted_of
from henderson.errors import InputError
from henderson.formula.coding import formula_coding
from henderson.inference.hypothesis import Hypothesis
from henderson.report import decision_figures, figures, residual_figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from henderson.analysis.intervals.estimands import Of
    from henderson.analysis.profile import Profile
    from henderson.api.fit import Fit
    from henderson.inference.region import Region
    from henderson.report.panels import Where

__all__ = [
    "confint",
    "consensus",
    "inversion",
    "means",
    "profile",
    "random_effects",
    "region",
    "residuals",
    "tolerance",
    "variogram",
]


def random_effects(
    fit: Fit, term: str | None = None, ddf: str | None = None, level: float = 0.95, *, ax: Where = None
) -> Figure:
    """Draw the EBLUPs in order, with their intervals.

    Args:
        fit: The fit.
        term: The name of one random term; by default all.
        ddf: The small-sample method, as in `fit.random_effects`.
        level: The level of the intervals.
        ax: An Axes for each panel, or one that is divided among them.

    Returns:
        A figure with a panel for each column of each term.
    """
    return figures.random_effects(fitted_of(fit, "This plot"), term, ddf, level, ax)


def means(
    fit: Fit,
    factor: str | Sequence[str],
    by: str | Sequence[str] | None = None,
    ddf: str | None = None,
    level: float = 0.95,
    *,
    at: Mapping[str, object] | None = None,
    weights: str = "equal",
    scale: str = "model",
    random: bool | Sequence[str] | None = None,
    ax: Where = None,
) -> Figure:
    """Draw the marginal means with their intervals.

    Each interval is for its own mean. Two that overlap can still differ: `fit.pairwise` tells.

    Args:
        fit: The fit.
        factor: What goes along the axis: a factor, several, or a covariate with its values in `at`.
        by: Factors whose levels each get a line.
        ddf: The small-sample method, as in `fit.means`.
        level: The level of the intervals.
        at: As in `fit.means`.
        weights: As in `fit.means`.
        scale: As in `fit.means`.
        random: As in `fit.means`.
        ax: The Axes to draw in.

    Returns:
        A figure with the table of `fit.means`.
    """
    design = fitted_of(fit, "This plot").design
    table = fit.means(factor, by, ddf, level, at=at, weights=weights, scale=scale, random=random)
    if isinstance(by, str):
        lines = 1 if by in table.index.names else 1 + by.count(":")
    else:
        lines = 0 if by is None else len(by)
    along = table.index.names[lines:]
    numeric = len(along) == 1 and along[0] in formula_coding(design, "This plot").covariates
    mean = "Mean" if scale == "model" else "Back-transformed mean"
    return figures.means(table, lines, numeric, f"{mean} {design.response}, {100 * level:g}% interval", ax)


def region(region: Region, *, ax: Where = None) -> Figure:
    """Draw the confidence or prediction ellipse of two functions.

    Args:
        region: What `fit.region([first, second])` gives.
        ax: The Axes to draw in.

    Returns:
        A figure with the ellipse and its centre.
    """
    return figures.region(region, ax)


def residuals(
    fit: Fit, random: bool | Sequence[str] | None = None, *, kind: str = "pearson", ax: Where = None
) -> Figure:
    """Draw standardized residuals. Their variance is below 1, since b and u are fitted.

    Args:
        fit: The fit.
        random: The random terms in the fitted values: all, none, or those named. By default a term is left
            in the residual if it has more than one effect for every two rows, as in a meta-analysis, an
            animal model or a field. With it, residuals would rise with the fitted values in any data.
        kind: "pearson", which keeps the correlations, or "normalized"; see `fit.residuals`.
        ax: One, two or three Axes, for that many of the panels.

    Returns:
        A figure with the residuals and their spread against the fitted values, and against normal quantiles.
        Fitted values that are all the same give way to the numbers of the rows.
    """
    return residual_figures.residuals(fitted_of(fit, "This plot"), random, kind, ax)


def variogram(
    fit: Fit,
    term: str | None = None,
    *,
    along: str | Sequence[str] | None = None,
    bins: int = 15,
    ax: Where = None,
) -> Figure:
    """Draw the variogram of the residuals y − Xb beside the fitted one.

    A dot is the mean of ½(r_i − r_j)² over the pairs of rows at about one distance, within the groups of a
    spatial or serial structure. The line is the mean of the model's ½ Var(y_i − y_j) over the same pairs, so
    it has every term and the weights. The dots lie a little low where X has many columns. Of more than a
    million pairs, a fixed sample is taken.

    Args:
        fit: The fit.
        term: The name of the term with that structure, or "Residual". It is needed if there are several.
        along: The variables that the distance is in; by default the structure's coordinates or lags. The
            rows of a pair agree in its other variables, so `along="row"` pairs the plots of one column.
        bins: The number of equal bins up to half of the largest distance. If there are no more distinct
            distances than that, each has its own dot.
        ax: The Axes to draw in.

    Returns:
        A figure with the dots, whose areas show their numbers of pairs, and the line.
    """
    fitted = fitted_of(fit, "This plot")
    found = variograms.variogram(fitted, term, along, bins)
    return residual_figures.variogram(found, fitted.design.response, ax)


def profile(profile: Profile, *, ax: Where = None) -> Figure:
    """Draw profile likelihoods as 2 × the fall in log-likelihood.

    Args:
        profile: What `fit.profile()` gives.
        ax: An Axes for each panel, or one that is divided among them.

    Returns:
        A figure with a panel for each parameter: its curve, the cutoff and the interval.
    """
    return figures.profile(profile, ax)


def confint(fit: Fit, of: Of = None, level: float = 0.95, *, ax: Where = None) -> Figure:
    """Draw the modified likelihood root r* that `fit.confint` inverts, beside the plain root r.

    Args:
        fit: The fit, by REML.
        of: Names or a function of θ, as in `fit.confint`.
        level: The level of the intervals.
        ax: An Axes for each panel, or one that is divided among them.

    Returns:
        A figure with a panel for each function: its curves, the two normal quantiles and the interval.
    """
    fitted = fitted_of(fit, "This plot")
    return figures.roots(intervals.confint(fitted, of, level), intervals.curves(fitted, of, level), level, ax)


def consensus(fit: Fit, ddf: str | None = None, level: float = 0.95, *, ax: Where = None) -> Figure:
    """Draw the laboratories of a comparison, or the studies of a meta-analysis, around their consensus value.

    Args:
        fit: A fit with one mean and a `known_variance` for each row.
        ddf: The small-sample method of the consensus value's interval.
        level: The level of that interval, and of each row's own from its known variance alone.
        ax: The Axes to draw in.

    Returns:
        A figure with the rows in order, over the consensus value and its interval.
    """
    return decision_figures.consensus(fitted_of(fit, "This plot"), ddf, level, ax)


def inversion(
    fit: Fit,
    covariate: str,
    y: float,
    level: float = 0.95,
    *,
    at: Mapping[str, object] | None = None,
    interval: str = "mean",
    alternative: str = "two-sided",
    by: str | Sequence[str] | None = None,
    new_levels: bool = False,
    within: tuple[float, float] | None = None,
    ddf: str | None = None,
    ax: Where = None,
) -> Figure:
    """Draw a calibration or stability curve with its band, and where they cross y.

    Args:
        fit: The fit.
        covariate: As in `fit.invert`.
        y: One response, on the scale of the model.
        level: As in `fit.invert`. For one side, each edge of the band is a one-sided limit at that level.
        at: As in `fit.invert`.
        interval: As in `fit.invert`.
        alternative: As in `fit.invert`.
        by: Factors whose levels each get a panel.
        new_levels: As in `fit.invert`.
        within: As in `fit.invert`.
        ddf: As in `fit.invert`.
        ax: An Axes for each panel, or one that is divided among them.

    Returns:
        A figure with the data, the curve and its band, and the result of `fit.invert`.
    """
    if np.ndim(y):
        raise InputError("This plot takes one y.")
    curve = MeanCurve(fitted_of(fit, "This plot"), Request(covariate, by, at), interval, new_levels, ddf)
    hypothesis = Hypothesis.of(level, alternative)
    table = inverse.invert(curve, y, hypothesis, within, "model")
    return decision_figures.inversion(curve, y, table, inverse.band_of(hypothesis), ax)


def tolerance(
    fit: Fit,
    along: str | None = None,
    content: float = 0.9,
    level: float = 0.95,
    *,
    alternative: str = "two-sided",
    random: bool | Sequence[str] = False,
    ddf: str | None = None,
    ax: Where = None,
) -> Figure:
    """Draw tolerance limits over the data.

    Args:
        fit: The fit.
        along: The column on the horizontal axis, a covariate or a factor; by default the rows in their order.
        content: The share of new observations that the limits hold.
        level: The confidence that they do.
        alternative: "two-sided"; "greater" for a lower limit alone; or "less" for an upper one.
        random: The terms at whose own levels the limits are. By default they are those of new levels.
        ddf: The small-sample method, as in `fit.predict`.
        ax: The Axes to draw in.

    Returns:
        A figure with the responses, their mean and the limits.
    """
    fitted = fitted_of(fit, "This plot")
    table = fit.predict(
        None, ddf, level, random=random, interval="tolerance", content=content, alternative=alternative
    )
    title = f"{100 * content:g}% of new observations, with {100 * level:g}% confidence"
    return decision_figures.tolerance(fitted, table, along, title, ax)
