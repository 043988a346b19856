"""`henderson fit`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import pandas as pd

from henderson.api.compare import compare
from henderson.api.fit import Fit
from henderson.api.model import Model, systems_of
from henderson.api.result import fitted_of
from henderson.checks import check_level
from henderson.cli import inputs
from henderson.cli.output import Output, deliver, refuse_input
from henderson.errors import InputError
from henderson.files.read import LINE
from henderson.formula.coding import CodedDesign
from henderson.inference import methods
from henderson.inference.fitted import Fitted
from henderson.inference.methods import Method
from henderson.inference.questions import compile_ahead
from henderson.mme import Systems
from henderson.report.archive import container

_COMPANIONS = {
    "by": ("means", "pairwise"),
    "at": ("means", "pairwise"),
    "adjust": ("pairwise",),
    "interval": ("predict",),
    "no_random": ("predict",),
    "new_levels": ("predict",),
    "test": ("compare",),
}


def _values(text: str, column: pd.Series | None) -> list[Any]:
    """Numbers, unless the column holds labels."""
    parts = [part.strip() for part in text.split(",")]
    try:
        return [float(part) for part in parts] if column is None or column.dtype.kind in "iuf" else parts
    except ValueError:
        return parts


def _comparison(given: Namespace, fit: Fit, frame: pd.DataFrame) -> Output:
    """The smaller model is fitted on the same rows, with the options that name something in it."""
    fitted = fitted_of(fit, "--compare")
    rows, own = frame[fitted.design.kept], Namespace(**vars(given))
    own.kernel = None
    model = inputs.model(own, given.compare, rows)
    terms = {term.name for term in systems_of(model).design.terms}
    own.kernel = {term: path for term, path in (given.kernel or {}).items() if term in terms}
    if own.kernel:
        model = inputs.model(own, given.compare, rows)
    own.start, own.fixed = (
        {name: value for name, value in (pairs or {}).items() if name in model.parameter_names}
        for pairs in (given.start, given.fixed)
    )
    small, test = inputs.fit(own, model), given.test
    if test is None:
        same_mean = fitted_of(small, "--compare").system.layout.p == fitted.system.layout.p
        test = "likelihood-ratio" if same_mean or fit.method == "ml" else fitted.method(given.ddf).name
    return Output("comparison", f"Comparison ({test})", compare(small, fit, test=test).set_index("formula"))


def _requested(given: Namespace, fit: Fit, frame: pd.DataFrame) -> Iterator[Output]:
    ddf, level = given.ddf, given.level
    at = {name: _values(text, frame.get(name)) for name, text in (given.at or {}).items()}
    if given.anova:
        yield Output("anova", f"Type {given.anova} tests of the fixed terms", fit.anova(given.anova, ddf))
    if given.means:
        yield Output("means", "Estimated marginal means", fit.means(given.means, given.by, ddf, level, at=at))
    if given.pairwise:
        adjust = given.adjust or "tukey"
        table = fit.pairwise(given.pairwise, given.by, ddf, level, at=at, adjust=adjust)
        yield Output("pairwise", f"Pairwise differences (adjustment: {adjust})", table)
    if given.random_effects:
        yield Output("random_effects", "Predicted random effects", fit.random_effects(None, ddf, level))
    if given.profile:
        yield Output("profile", "Profile-likelihood intervals", fit.profile(level=level).intervals)
    if given.predict:
        rows, interval = given.predict, given.interval or "mean"
        table = fit.predict(
            rows, ddf, level, random=not given.no_random, interval=interval, new_levels=given.new_levels
        )
        yield Output("predictions", f"Predictions (intervals for the {interval})", table)
    if given.compare:
        yield _comparison(given, fit, frame)


def _fit(given: Namespace, model: Model, method: Method) -> Fit:
    """The fit. Meanwhile a second thread compiles the program of the coefficients."""
    if given.start or given.fixed or (system := systems_of(model).get()).layout.large:
        return inputs.fit(given, model)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(compile_ahead, system, method)
        return inputs.fit(given, model)


def _check_save(given: Namespace) -> None:
    """Refuse the file of --save before the fit is waited for."""
    path = container.as_path(given.save)
    container.check_target(path)
    refuse_input(given, path)
    target = path.resolve()
    among_tables = given.csv and target.suffix == ".csv" and target.parent == Path(given.csv).resolve()
    if among_tables or (given.json and target == Path(given.json).resolve()):
        raise InputError(f"{path} cannot hold both the saved fit and tables. Give --save another file.")


def _save(fit: Fit, path: str) -> None:
    """The rows are labelled as by `read_table`, and not by their lines as in the command's errors."""
    fitted = fitted_of(fit, "--save")
    design = cast(CodedDesign, fitted.design)
    if design.index.name == LINE:
        numbers = pd.RangeIndex(len(design.kept))
        design = replace(design, index=numbers[design.kept], source=replace(design.source, index=numbers))
    problem = replace(fitted.problem, systems=Systems(design))
    Fit(fit.model, Fitted(problem, fitted.estimates)).save(path)


def run(given: Namespace) -> bool:
    """Whether the fit converged."""
    inputs.check_companions(given, _COMPANIONS)
    method = methods.choose(given.ddf, given.method not in ("ml", "minqe-i"))
    check_level(given.level)
    if given.save is not None:
        _check_save(given)
    frame = inputs.data(given)
    fit, ddf = _fit(given, inputs.model(given, given.formula, frame), method), method.name
    if given.save is not None:
        _save(fit, given.save)
    fitted, tables = fitted_of(fit, "fit"), []
    if given.csv or given.json:
        tables.append(Output("variance_components", None, fit.variance_components()))
        if fitted.admissible:
            tables.append(Output("coefficients", None, fit.coefficients(ddf, given.level)))
    facts = {"formula": given.formula, "ddf": ddf, "level": given.level, "warnings": fitted.warnings}
    for name in ("method", "information", "nobs", "dropped", "loglik", "converged", "boundary"):
        facts[name] = getattr(fit, name)
    deliver(given, fit.summary(ddf, given.level), facts, [*tables, *_requested(given, fit, frame)])
    return fit.converged
