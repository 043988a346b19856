"""`henderson fit`."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import cast

import pandas as pd

from henderson.api.fit import Fit
from henderson.api.result import fitted_of
from henderson.checks import check_level
from henderson.cli import inputs, requested
from henderson.cli.output import Output, deliver, refuse_input
from henderson.core import methods
from henderson.errors import InputError
from henderson.files.read import LINE
from henderson.formula.coding import CodedDesign
from henderson.inference.fitted import Fitted
from henderson.mme import Systems
from henderson.report.archive import container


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
    problem = replace(fitted.problem, systems=Systems(design, solver=fitted.problem.systems.solver))
    Fit(fit.model, Fitted(problem, fitted.estimates)).save(path)


def run(given: Namespace) -> bool:
    """Whether the fit converged."""
    inputs.check_companions(given, requested.COMPANIONS)
    method = methods.choose(given.ddf, given.method not in ("ml", "minqe-i"))
    check_level(given.level)
    if given.save is not None:
        _check_save(given)
    frame = inputs.data(given)
    model = inputs.model(given, given.formula, frame, inputs.read_kernels(given))
    fit = inputs.fit(given, model)
    ddf = method.name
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
    deliver(given, fit.summary(ddf, given.level), facts, [*tables, *requested.tables(given, fit, frame)])
    return fit.converged
