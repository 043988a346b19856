"""A formula and a frame → a `Design`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from henderson.cov.catalogue import catalogue
from henderson.cov.custom import Custom
from henderson.errors import InputError, collected
from henderson.formula.coding import CodedDesign, Coding, total_offset
from henderson.formula.columns import learn_columns
from henderson.formula.kernels import as_argument
from henderson.formula.known import KnownVariance
from henderson.formula.lookalikes import warn_of_lookalikes
from henderson.formula.parse import leaves, parse_formula, parse_residual
from henderson.formula.residual import drop_weightless, learn_residual
from henderson.formula.rows import Rows
from henderson.formula.source import Source
from henderson.formula.table import Table
from henderson.formula.terms import learn_terms
from henderson.formula.variances import is_independent, with_roles


def from_formula(
    formula: str,
    data: object,
    *,
    residual: str | None = None,
    weights: str | ArrayLike | None = None,
    offset: str | ArrayLike | None = None,
    known_variance: str | ArrayLike | sparse.sparray | None = None,
    kernels: Mapping[str, object] | None = None,
    covariances: Mapping[str, Custom] | None = None,
    within: str | ArrayLike | None = None,
) -> CodedDesign:
    """The model on the rows that are complete in every column that it uses.

    `data` is a pandas, polars or Arrow frame, a dict of columns or a path. `weights`, `offset` and
    `known_variance` are column names or arrays, and the last may be a matrix. Known variances replace σ²I,
    unless `residual` is given: `residual="nugget"` is σ²I itself.

    If the rows are those of several data sets, `within` has the number of each row's, or NaN.
    """
    if not isinstance(formula, str):
        raise InputError(
            f"The formula must be text, such as 'y ~ x + (1 | g)', not {type(formula).__name__}."
        )
    if not isinstance(residual, str | None):
        raise InputError("`residual` must be text, such as 'ar1(visit | subject)'.")
    families = catalogue(covariances)
    names = frozenset(families) - {"nugget"}
    variances = frozenset(name for name in names if families[name].variances)
    model = parse_formula(formula, names, variances)
    errors = None if residual is None else parse_residual(residual, names, variances)

    response = [] if model.response is None else [model.response]
    atoms = [*response, *(atom for term in model.fixed for atom in term), *model.offsets]
    atoms += [atom for random in (*model.random, errors) if random for atom in random.atoms]
    table = data if isinstance(data, Table) else Table(data)
    known = KnownVariance.of(known_variance, len(table.index))
    arguments = {"weights": weights, "offset": offset, "known_variance": known.variances, "within": within}
    rows = Rows(table, atoms, arguments)
    drop_weightless(rows)
    rows.require_any()
    errors = None if errors is None else with_roles(errors, rows, families)

    y = rows.numbers(rows.column(response[0]), "The response") if response else np.zeros(rows.count)
    fixed, X = learn_columns(model.fixed, rows, "X", may_be_wide=True)
    terms = learn_terms(model.random, rows, families, kernels)
    R, dimensions = learn_residual(errors, rows, families, known.matrix)
    warn_of_lookalikes(atoms, rows)
    sources = {k: v if isinstance(v, str) else None for k, v in arguments.items() if v is not None}
    blocks = None if errors is None or is_independent(errors.structure) else errors.group
    coding = Coding(fixed, model.offsets, terms, dimensions, sources, rows.expressions, rows.columns, blocks)
    called = {
        part.family for random in (*model.random, errors) if random for part in leaves(random.structure)
    }
    if known.matrix is not None:
        arguments["known_variance"] = known.matrix
    customs = {name: custom for name, custom in (covariances or {}).items() if name in called}
    return CodedDesign(
        response=response[0].name if response else "",
        y=y,
        offset=total_offset(rows, model.offsets),
        X=X,
        fixed_names=fixed.names,
        terms=tuple(coded.term for coded in terms),
        residual=R,
        kept=rows.kept,
        index=rows.index,
        formula=formula,
        coding=coding,
        source=Source.of(rows, arguments, customs),
        residual_formula=residual,
    )


def again(design: CodedDesign, source: Source, more: str = "") -> CodedDesign:
    """The same model of another `source`, with any `more` after its formula. It gives no warning again."""
    with collected():
        return from_formula(
            f"{design.formula}{more}",
            source.frame(),
            residual=design.residual_formula,
            kernels={term.name: as_argument(term) for term in design.terms},
            covariances=source.covariances,
            **source.arguments,
        )
