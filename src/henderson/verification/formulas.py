"""The rows of the table: the paper's formulas, or a researcher's own."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from henderson.closed_form import General, Simple
from henderson.errors import InputError
from henderson.verification import misprints
from henderson.verification.further_rows import further_rows
from henderson.verification.properties import PROPERTIES, SANDWICH
from henderson.verification.quantities import QUANTITIES
from henderson.verification.setting import Setting
from henderson.verification.solver_rows import solver_rows
from henderson.verification.table_rows import table_rows
from henderson.verification.verdict import Row

Formula = Callable[..., ArrayLike]


def paper_rows(at: Setting, solver: str) -> list[Row]:
    """Those that apply to this model: in the paper's order, and then the solver's and the tables'."""
    simple = isinstance(at.paper, Simple)
    return [
        *_EQUATIONS,
        *PROPERTIES,
        *_OPERATORS,
        *(_LINEAR if at.linear else []),
        *(_EXPLICIT if simple else []),
        *_INFERENCE,
        *_LIKELIHOOD,
        *(_INFORMATION_AND_MINQE if simple else []),
        *solver_rows(solver),
        *table_rows(at),
        *further_rows(at),
    ]


def own_rows(formulas: Mapping[str, Formula | Sequence[Formula]]) -> list[Row]:
    """A row for each function, named by its quantity and its own name."""
    if not isinstance(formulas, Mapping) or not formulas:
        raise InputError("formulas must map quantities to functions, as {'C^(i)': my_formula} does.")
    rows: dict[str, Row] = {}
    for key, given in formulas.items():
        if key not in QUANTITIES:
            raise InputError(
                f"There is no quantity {key!r}. Give it as a pair (function, derivative), or choose from: "
                f"{', '.join(QUANTITIES)}."
            )
        quantity = QUANTITIES[key]
        arguments = ["m", *quantity.takes, *"ijk"[: quantity.order]]
        for formula in given if isinstance(given, list | tuple) and given else [given]:
            try:
                inspect.signature(formula).bind(*arguments)  # type: ignore[arg-type]
            except TypeError as error:
                raise InputError(
                    f"A formula for {key} must be a function of ({', '.join(arguments)})."
                ) from error
            name = f"{key}: {getattr(formula, '__name__', 'formula')}"
            name = f"{name} ({len(rows) + 1})" if name in rows else name
            rows[name] = Row(name, "own", quantity, formula, own=True)  # type: ignore[arg-type]
    return list(rows.values())


def _row(key: str, how: str, source: str, formula: Formula, **options: bool) -> Row:
    return Row(f"{key}: {how}" if how else key, source, QUANTITIES[key], formula, **options)


def _half_hessian(m: General, functions: np.ndarray, Sigma: np.ndarray) -> np.ndarray:
    pairs = product(range(len(Sigma)), repeat=2)
    return sum((-Sigma[i, j] / 2 * m.dM(functions, i, j) for i, j in pairs), 0 * m.M(functions))


_EQUATIONS = [
    _row("H", "", "H", lambda m: m.H),
    _row("b", "first form of the MME", "MME1", lambda m: m.solve(1)[0]),
    _row("u", "first form of the MME", "MME1", lambda m: m.solve(1)[1]),
    _row("C", "first form of the MME", "C", lambda m: m.columns.g_inverse(m.H)),
    _row("b", "second form of the MME", "MME2", lambda m: m.solve(2)[0]),
    _row("u", "second form of the MME", "MME2", lambda m: m.solve(2)[1]),
    _row("C", "second form of the MME", "C", lambda m: m.C),
    _row("M", "", "MSE", General.M),
]

_OPERATORS = [
    _row("H^(i)", "operator D", "D1", General.dH, general=True),
    _row("H^(i,j)", "operator D", "D2", General.dH, general=True),
    _row("H^(i,j,k)", "operator D", "D3", General.dH, general=True),
    _row("C^(i)", "operator D", "d1C2", General.dC, general=True),
    _row("C^(i,j)", "operator D", "d2C2", General.dC, general=True),
    _row(
        "C^(i,j,k)", "operator D, as printed", "D3", misprints.third_derivative, general=True, misprint=True
    ),
    _row("C^(i,j,k)", "operator D, corrected", "D3", General.dC, general=True),
    _row("M^(i)", "operator D", "d1C2", General.dM, general=True),
    _row("M^(i,j)", "operator D", "d2C2", General.dM, general=True),
    _row("H_V", "", "CCij", lambda m: m.H_V),
    SANDWICH,
    _row("CC_ij", "general, as printed", "bbC", misprints.sensitivity, general=True, misprint=True),
    _row("CC_ij", "general, corrected", "bbC", General.CC, general=True),
    _row("M_delta", "from CC_ij", "LMMM2", General.M_delta),
    _row("adjusted_mse", "M + 2 M_delta", "adjustedMSE", General.adjusted_mse, general=True),
]

_LINEAR = [_row("M_delta", "from M^(i,j)", "LMMM2b", _half_hessian)]

_EXPLICIT = [
    _row("Delta_i", "", "Di, Ds1", Simple.Delta),
    _row("H^(i)", "explicit", "d1H2iG", Simple.dH),
    _row("H^(i,j)", "explicit", "d2H2iiG", Simple.dH),
    _row("H^(i,j,k)", "explicit", "d3H2iiiG", Simple.dH),
    _row("C^(i)", "explicit", "d1C3", Simple.dC),
    _row("C^(i,j)", "explicit", "d2C4, d2C3", Simple.dC),
    _row("M^(i)", "explicit", "d1MSE", Simple.dM),
    _row("M^(i,j)", "explicit", "d2MSEii, d2MSEij", Simple.dM),
    _row("CC_ij", "explicit", "CCij", Simple.CC),
    _row("adjusted_mse", "explicit, as printed", "adjustedMSEform", misprints.adjusted_mse, misprint=True),
    _row("adjusted_mse", "explicit, corrected", "adjustedMSEform", Simple.adjusted_mse),
]

_INFERENCE = [
    _row("g", "", "hatg3", General.g),
    _row("A1", "", "A1", General.A1),
    _row("A2", "", "A2", General.A2),
]

_LIKELIHOOD = [
    _row("W", "", "Estimation", lambda m: m.W),
    _row("T", "", "Estimation", lambda m: m.T),
    _row("loglik_ML", "", "Estimation", lambda m: m.loglik("ml")),
    _row("loglik_REML", "", "Estimation", lambda m: m.loglik("reml")),
    _row("I_ML", "from traces", "Estimation", lambda m: m.information("ml"), general=True),
    _row("I_REML", "from traces", "Estimation", lambda m: m.information("reml"), general=True),
]

_INFORMATION_AND_MINQE = [
    _row("I_ML", "from W", "IML", lambda m: m.information("ml")),
    _row("I_REML", "from T", "IREML", lambda m: m.information("reml")),
    _row("H_(I)", "MINQE(I) matrix", "minqei", lambda m: m.minqe_matrix("minqe-i")),
    _row("H_(UI)", "MINQE(U,I) matrix", "minqeui", lambda m: m.minqe_matrix("minqe-ui")),
    _row("q", "MINQE quadratic forms", "minqei", Simple.minqe_forms),
]
