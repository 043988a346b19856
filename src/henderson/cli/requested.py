"""The tables that the options of `henderson fit` ask for."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import pandas as pd

from henderson.analysis.contrast_weights import Kind
from henderson.analysis.means import check_adjustment
from henderson.analysis.tolerance import USUAL_CONTENT
from henderson.api.compare import compare
from henderson.api.fit import Fit
from henderson.api.model import systems_of
from henderson.api.result import fitted_of
from henderson.cli import inputs
from henderson.cli.output import Output
from henderson.errors import InputError
from henderson.formula.kernels import as_argument

_DIFFERENCES = ("pairwise", "contrasts")
# Each option that only refines a table, with those that ask for such a table.
COMPANIONS = {
    **dict.fromkeys(("by", "at"), ("means", *_DIFFERENCES, "trends", "invert")),
    "margins": ("means", *_DIFFERENCES, "trends"),
    "scale": ("means", *_DIFFERENCES, "invert"),
    **dict.fromkeys(("adjust", "family", "trend"), _DIFFERENCES),
    **dict.fromkeys(("kind", "contrast_weights", "control"), ("contrasts",)),
    "correlation": ("vcov", "covariance"),
    **dict.fromkeys(("interval", "new_levels"), ("predict", "invert")),
    **dict.fromkeys(("conditional", "content"), ("predict",)),
    "within": ("invert",),
    "no_random": ("predict", "residuals", "leverage"),
    "reliability": ("random_effects",),
    "test": ("compare",),
}


def _parts(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _values(text: str, column: pd.Series | None = None) -> list[float] | list[str]:
    """Numbers, unless the column holds labels."""
    parts = _parts(text)
    try:
        return [float(part) for part in parts] if column is None or column.dtype.kind in "iuf" else parts
    except ValueError:
        return parts


def _kind(given: Namespace) -> tuple[Kind | list[Kind], object]:
    """The `kind` and the `control` of the contrasts. Several kinds have a control each, or an empty one."""
    if given.contrast_weights:
        return {label: _values(text) for label, text in given.contrast_weights.items()}, given.control
    kinds = _parts(given.kind or "control")
    if len(kinds) == 1:
        return kinds[0], given.control
    return list(kinds), given.control and [level or None for level in _parts(given.control)]


def _hypothesis(given: Namespace) -> dict[str, Any]:
    """The arguments that every table of estimates takes."""
    return {
        "alternative": given.alternative or "two-sided",
        "value": given.value,
        "equivalence": given.equivalence,
    }


def _tested(given: Namespace, table: Output) -> Output:
    """The table, with the hypothesis in its title unless that is the usual one."""
    said = [f"alternative: {given.alternative}"] * bool(given.alternative)
    if given.value is not None:
        said.append(f"against {given.value:g}")
    if given.equivalence:
        said.append("equivalence within {:g} and {:g}".format(*given.equivalence))
    return table._replace(title=", ".join([table.title or "", *said]))


def _at(given: Namespace, frame: pd.DataFrame) -> dict[str, object]:
    return {name: _values(text, frame.get(name)) for name, text in (given.at or {}).items()}


def _inversions(given: Namespace, fit: Fit, frame: pd.DataFrame) -> Iterator[Output]:
    if len(given.invert or ()) > 1:
        raise InputError("--invert takes one covariate.")
    for covariate, y in (given.invert or {}).items():
        interval, alternative = given.interval or "mean", given.alternative or "two-sided"
        table = fit.invert(
            covariate,
            _values(y),
            given.level,
            at=_at(given, frame),
            interval=interval,
            alternative=alternative,
            by=given.by,
            new_levels=given.new_levels,
            within=given.within,
            scale=given.scale or "model",
            ddf=given.ddf,
        )
        yield Output("inversion", f"{covariate} at which the {interval} is y ({alternative})", table)


def _of_means(given: Namespace, fit: Fit, frame: pd.DataFrame) -> Iterator[Output]:
    grid = {
        "by": given.by,
        "ddf": given.ddf,
        "level": given.level,
        "at": _at(given, frame),
        **_hypothesis(given),
    }
    grid["weights"] = given.margins or "equal"
    scale = given.scale or "model"
    differences = {**grid, "scale": scale, "family": given.family or "by", "trend": given.trend}
    of = f" of the slopes in {given.trend}" if given.trend else " as ratios" if scale == "response" else ""
    across = ", in one family" if given.family == "all" else ""
    if given.means:
        title = "Estimated marginal means" + ", on the scale of the response" * (scale == "response")
        yield Output("means", title, fit.means(given.means, scale=scale, **grid))
    if given.trends:
        yield Output("trends", f"Slopes in {given.trends}", fit.trends(given.trends, **grid))
    if given.pairwise:
        adjust = check_adjustment(given.adjust or "auto")
        table = fit.pairwise(given.pairwise, adjust=adjust, **differences)
        yield Output("pairwise", f"Pairwise differences{of} (adjustment: {adjust}{across})", table)
    if given.contrasts:
        kind, control = _kind(given)
        adjust = check_adjustment(given.adjust or "auto", kind)
        table = fit.contrasts(given.contrasts, kind, control=control, adjust=adjust, **differences)
        yield Output("contrasts", f"Contrasts{of} (adjustment: {adjust}{across})", table)


def _of_variances(given: Namespace, fit: Fit) -> Iterator[Output]:
    what = "Correlations" if given.correlation else "Covariances"
    if given.vcov:
        table = fit.vcov(given.ddf, correlation=given.correlation)
        yield Output("vcov", f"{what} of the fixed effects", table)
    for term in dict.fromkeys(given.covariance or ()):
        # A term's name may hold what that of a file cannot, such as a colon.
        name = re.sub(r"[^\w.]", "-", f"covariance_{term}")
        yield Output(name, f"{what} of {term}", fit.covariance(term, correlation=given.correlation))
    if given.r2:
        yield Output("r2", "Nakagawa's R2", fit.r2().to_frame("estimate"))
    if given.icc:
        terms = [term.name for term in fitted_of(fit, "--icc").design.terms]
        shares = {term: fit.icc([term]) for term in terms if len(terms) > 1} | {"all terms": fit.icc()}
        yield Output("icc", "Intraclass correlation", pd.Series(shares).to_frame("estimate"))
    if given.heterogeneity:
        yield Output("heterogeneity", "Heterogeneity", fit.heterogeneity().to_frame("value"))


def _of_rows(given: Namespace, fit: Fit, frame: pd.DataFrame) -> Iterator[Output]:
    random = not given.no_random
    which = "conditional" if random else "marginal"
    if given.residuals:
        table = pd.concat([fit.fitted(random), fit.residuals(random, kind=given.residuals)], axis=1)
        yield Output("residuals", f"Residuals ({given.residuals}, {which})", table)
    if given.leverage:
        yield Output("leverage", f"Leverages ({which})", fit.leverage(random).to_frame())
    if given.influence:
        group = None if given.influence is True else frame.get(given.influence, given.influence)
        yield Output("influence", "Influence: the changes when each is left out", fit.influence(group))


def _predictions(given: Namespace, fit: Fit) -> Output:
    interval = given.interval or "mean"
    table = fit.predict(
        given.predict,
        given.ddf,
        given.level,
        random=not given.no_random,
        interval=interval,
        new_levels=given.new_levels,
        conditional=given.conditional,
        content=given.content,
        **_hypothesis(given),
    )
    title = "Conditional predictions" if given.conditional else "Predictions"
    held = f"tolerance limits for {100 * (given.content or USUAL_CONTENT):g}% of new observations"
    limits = held if interval == "tolerance" else f"intervals for the {interval}"
    return Output("predictions", f"{title} ({limits})", table)


def _comparison(given: Namespace, fit: Fit, frame: pd.DataFrame) -> Output:
    """The smaller model is fitted on the same rows, with the options that name something in it."""
    fitted = fitted_of(fit, "--compare")
    rows = frame[fitted.design.kept]
    model = inputs.model(given, given.compare, rows, {})
    names = {term.name for term in systems_of(model).design.terms}
    shared = [term for term in fitted.design.terms if term.name in names]
    if any(term.kernel is not None for term in shared):
        model = inputs.model(given, given.compare, rows, {term.name: as_argument(term) for term in shared})
    own = Namespace(**vars(given))
    own.start, own.fixed = (
        {name: value for name, value in (pairs or {}).items() if name in model.parameter_names}
        for pairs in (given.start, given.fixed)
    )
    small, test = inputs.fit(own, model), given.test
    if test is None:
        same_mean = fitted_of(small, "--compare").system.layout.p == fitted.system.layout.p
        test = "likelihood-ratio" if same_mean or fit.method == "ml" else fitted.method(given.ddf).name
    return Output("comparison", f"Comparison ({test})", compare(small, fit, test=test).set_index("formula"))


def tables(given: Namespace, fit: Fit, frame: pd.DataFrame) -> Iterator[Output]:
    """Those of a fit to the `frame`, in the order in which they are printed."""
    ddf, level = given.ddf, given.level
    if given.anova:
        yield Output("anova", f"Type {given.anova} tests of the fixed terms", fit.anova(given.anova, ddf))
    estimates = list(_of_means(given, fit, frame))
    # The hypothesis is about the tables that were asked for, and without any about the coefficients.
    takes_all = estimates or given.predict or given.random_effects
    side_left = given.alternative and not (given.invert or given.confint)
    if not takes_all and (side_left or given.value is not None or given.equivalence):
        estimates = [Output("tests", "Fixed effects", fit.coefficients(ddf, level, **_hypothesis(given)))]
    yield from (_tested(given, table) for table in estimates)
    if given.random_effects:
        table = fit.random_effects(None, ddf, level, reliability=given.reliability, **_hypothesis(given))
        yield _tested(given, Output("random_effects", "Predicted random effects", table))
    if given.confint:
        title = f"Intervals for the covariance parameters ({given.confint})"
        table = fit.confint(level=level, method=given.confint, alternative=given.alternative or "two-sided")
        yield Output("confint", title, table)
    if given.profile:
        yield Output("profile", "Profile-likelihood intervals", fit.profile(level=level).intervals)
    yield from _of_variances(given, fit)
    yield from _of_rows(given, fit, frame)
    if given.predict:
        yield _tested(given, _predictions(given, fit))
    yield from _inversions(given, fit, frame)
    if given.compare:
        yield _comparison(given, fit, frame)
