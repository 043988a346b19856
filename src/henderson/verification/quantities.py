"""The quantities that a formula can be checked for: the reference value of each, and its unit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from henderson.closed_form.validation import SINGULAR_MSE, UndefinedError, smallest_eigenvalue
from henderson.verification.setting import Setting

# The unit of an MSE is at least this share of what its effects would give if nothing cancelled.
LEAST_MSE_UNIT = 1e-6
# A log-likelihood near 0 is still a sum of terms of about this size.
LOGLIK_UNIT = 100.0


@dataclass(frozen=True)
class Quantity:
    """`value` and `unit` take a point and `order` indices; the unit broadcasts against the value.

    A formula takes the closed forms, then the attributes of the point that `takes` names, then the indices.
    """

    value: Callable[..., ArrayLike]
    unit: Callable[..., ArrayLike]
    order: int = 0
    takes: tuple[str, ...] = ()
    against: str = "autodiff"


def _outer(units: np.ndarray) -> np.ndarray:
    """The units of a covariance matrix, from those of its variables."""
    return np.outer(units, units)


def _step(at: Setting, index: tuple[int, ...]) -> float:
    return float(np.prod(at.steps[list(index)]))


def _H(at: Setting, *index: int) -> np.ndarray:
    at.general.conditioning.require_invertible()
    return at.reference.H[tuple(sorted(index))]


def _C(at: Setting, *index: int) -> np.ndarray:
    return at.reference.C[tuple(sorted(index))]


def _roots(matrix: np.ndarray) -> np.ndarray:
    diagonal = np.diag(matrix)
    return np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def covariance_units(covariance: np.ndarray) -> np.ndarray:
    """The units of the entries of a covariance matrix, from its own diagonal."""
    return _outer(_roots(covariance))


def _H_unit(at: Setting, *index: int) -> np.ndarray:
    return covariance_units(_H(at)) / _step(at, index)


def _C_unit(at: Setting, *index: int) -> np.ndarray:
    return _outer(at.effects) / _step(at, index)


def M_unit(at: Setting, *index: int) -> np.ndarray:
    """The units of M or of a derivative."""
    # A function of effects with no variance has M = 0, and takes its unit from those of the effects.
    fallback = LEAST_MSE_UNIT * np.diag(at.functions**2 @ at.effects**2)
    return covariance_units(np.maximum(at.M(), fallback)) / _step(at, index)


def _H_V(at: Setting) -> np.ndarray:
    weighted = np.linalg.solve(at.reference.R[()], at.reference.XZ)
    return weighted.T @ at.reference.V @ weighted


def _CC(at: Setting, i: int, j: int) -> np.ndarray:
    left, right = (at.functions @ at.reference.definitions[m,].predictor for m in (i, j))
    return left @ at.reference.V @ right.T


def _M_delta(at: Setting) -> np.ndarray:
    return sum((at.Sigma[i, j] * _CC(at, i, j) for i, j in product(range(at.k), repeat=2)), 0 * at.M())


def _dM(at: Setting) -> np.ndarray:
    return np.array([at.M(i) for i in range(at.k)]).reshape(at.k, *at.M().shape)


def _A(at: Setting, subscripts: str) -> float:
    if smallest_eigenvalue(at.M()) < SINGULAR_MSE:
        raise UndefinedError("A1 and A2 need M⁻¹, and M is singular for these functions.")
    N = np.linalg.solve(at.M(), _dM(at))
    return np.einsum(subscripts, at.Sigma, N, N)


def _ratios(at: Setting) -> np.ndarray:
    """The units of W and T, which act on Z'R⁻¹y."""
    return np.outer(1 / at.effects[at.p :], at.effects[at.p :])


def _information(method: str, factor: int = 1) -> Quantity:
    return Quantity(lambda at: factor * at.reference.information(method), lambda at: _outer(1 / at.steps))


_F, _FS = ("functions",), ("functions", "Sigma")

QUANTITIES = {
    "H": Quantity(_H, _H_unit, against="definition"),
    "C": Quantity(_C, _C_unit, against="engine"),
    "b": Quantity(lambda at: at.reference.solution[0], lambda at: at.effects[: at.p], against="engine"),
    "u": Quantity(lambda at: at.reference.solution[1], lambda at: at.effects[at.p :], against="engine"),
    "Delta_i": Quantity(
        lambda at, i: -(at.reference.theta[i] ** 2) * _H(at, i),
        lambda at, i: covariance_units(_H(at)) * (abs(at.reference.theta[i]) or 1.0),
        order=1,
    ),
    "H^(i)": Quantity(_H, _H_unit, 1),
    "H^(i,j)": Quantity(_H, _H_unit, 2),
    "H^(i,j,k)": Quantity(_H, _H_unit, 3),
    "C^(i)": Quantity(_C, _C_unit, 1),
    "C^(i,j)": Quantity(_C, _C_unit, 2),
    "C^(i,j,k)": Quantity(_C, _C_unit, 3),
    "M": Quantity(Setting.M, M_unit, 0, _F, "engine"),
    "M^(i)": Quantity(Setting.M, M_unit, 1, _F),
    "M^(i,j)": Quantity(Setting.M, M_unit, 2, _F),
    "g": Quantity(
        lambda at: np.einsum("iaa->ai", _dM(at)),
        lambda at: np.outer(np.diag(M_unit(at)), 1 / at.steps),
        0,
        _F,
    ),
    "H_V": Quantity(_H_V, lambda at: covariance_units(_H_V(at)), against="definition"),
    "CC_ij": Quantity(_CC, M_unit, 2, _F),
    "M_delta": Quantity(_M_delta, M_unit, 0, _FS),
    "adjusted_mse": Quantity(lambda at: at.M() + 2 * _M_delta(at), M_unit, 0, _FS),
    "A1": Quantity(lambda at: _A(at, "ij,iaa,jbb->"), lambda at: 1.0, 0, _FS),
    "A2": Quantity(lambda at: _A(at, "ij,iab,jba->"), lambda at: 1.0, 0, _FS),
    "W": Quantity(lambda at: at.reference.definitions[()].W, _ratios, against="definition"),
    "T": Quantity(lambda at: at.reference.definitions[()].T, _ratios, against="definition"),
    "loglik_ML": Quantity(lambda at: at.reference.loglik("ml"), lambda at: LOGLIK_UNIT, against="engine"),
    "loglik_REML": Quantity(lambda at: at.reference.loglik("reml"), lambda at: LOGLIK_UNIT, against="engine"),
    "I_ML": _information("ml"),
    "I_REML": _information("reml"),
    "H_(I)": _information("ml", 2),
    "H_(UI)": _information("reml", 2),
    "q": Quantity(
        lambda at: np.array([-at.reference.definitions[i,].quadratic for i in range(at.k)]),
        lambda at: 1 / at.steps,
    ),
}
