"""Rows for what the package has beyond the paper: the observed information, ML's Σ, the 1997 and 2009 forms.

Their closed forms are traces of n × n matrices. With V_i = ∂V/∂θ_i, and S = Σ_ij Σ_ij V_ij:

    J_ij = −I_ij + y'P V_i P V_j P y + ½ tr(Q V_ij) − ½ y'P V_ij P y,    Q = P for REML and V⁻¹ for ML;
    the 1997 form is M + 2Ṁ_δ − ½ dM[S];
    the 2009 form adds ¼ Σ_st Σ_st tr(P S P V_t) M^(s).
"""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np

from henderson.closed_form import General
from henderson.closed_form.validation import UndefinedError
from henderson.verification.quantities import QUANTITIES, M_unit, Quantity, covariance_units
from henderson.verification.setting import Setting
from henderson.verification.verdict import Row


def _dV(m: General, *index: int) -> np.ndarray:
    return m.Z @ m.dG(*index) @ m.Z.T + m.dR(*index)


def _P(m: General) -> np.ndarray:
    return m.columns.R_inverse - m.columns.weighted @ m.C @ m.columns.weighted.T


def observed_information(method: str, m: General) -> np.ndarray:
    """J, (k, k)."""
    P, k = _P(m), len(m.theta)
    Q, a = P if method == "reml" else np.linalg.inv(m.V), P @ m.y
    moved = np.array([_dV(m, i) @ a for i in range(k)])
    curved = [np.sum((Q - np.outer(a, a)) * _dV(m, i, j)) / 2 for i, j in product(range(k), repeat=2)]
    return moved @ P @ moved.T - m.information(method) + np.reshape(curved, (k, k))


def curved_mse(year: int, at: Setting) -> np.ndarray:
    """The MSE matrix of Kenward and Roger's form of that year, (q, q)."""
    m, F, Sigma = at.general, at.functions, at.paper_tables.Sigma
    pairs = list(product(range(at.k), repeat=2))
    S_G, S_R = (sum(Sigma[pair] * derivative(*pair) for pair in pairs) for derivative in (m.dG, m.dR))
    # The error of the predictor is `on_e` e + `on_u` u, so M is linear in R and G.
    on_e = F @ m.C @ m.columns.weighted.T
    on_u = on_e @ m.Z - F[:, at.p :]
    mse = at.paper_tables.adjusted_mse(F) - (on_e @ S_R @ on_e.T + on_u @ S_G @ on_u.T) / 2
    if year == 1997:
        return mse
    PSP = _P(m) @ (m.Z @ S_G @ m.Z.T + S_R) @ _P(m)
    bias = Sigma @ [np.sum(PSP * _dV(m, t)) for t in range(at.k)]
    return mse + sum(bias[s] * m.dM(F, s) for s in range(at.k)) / 4


def _ml_Sigma(at: Setting) -> np.ndarray:
    information = at.general.information("ml")
    if not at.general.conditioning.identified(information):
        raise UndefinedError("The ML information is singular, so there is no Σ.")
    return np.linalg.inv(information)


def _observed_row(method: str) -> Row:
    expected = QUANTITIES[f"I_{method.upper()}"]
    quantity = Quantity(lambda at: at.reference.information(method, "observed"), expected.unit)
    return Row(
        f"I_{method.upper()}: observed, from traces",
        "Estimation",
        quantity,
        partial(observed_information, method),
        general=True,
    )


def _form_row(year: int) -> Row:
    quantity = Quantity(
        partial(curved_mse, year), M_unit, takes=("engine_tables", "functions"), against="tables"
    )
    return Row(
        f"adjusted_mse: {year} form, of the tables",
        f"Kenward and Roger ({year})",
        quantity,
        lambda m, engine, F: engine.mse(F, f"kenward-roger-{year}"),
        inverts=True,
    )


def further_rows(at: Setting) -> list[Row]:
    """None for a model without parameters."""
    Sigma = Quantity(
        _ml_Sigma, lambda at: covariance_units(_ml_Sigma(at)), takes=("ml_tables",), against="tables"
    )
    of_ml = Row("Sigma: of the tables, ML", "IML", Sigma, lambda m, engine: engine.Sigma(), inverts=True)
    return [*map(_observed_row, ("reml", "ml")), of_ml, *map(_form_row, (1997, 2009))] if at.k else []
