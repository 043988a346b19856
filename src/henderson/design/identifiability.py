"""The common designs whose covariance parameters no data could tell apart."""

from __future__ import annotations

import itertools
from collections.abc import Collection

import numpy as np

from henderson.cov.compose import Product, Sum
from henderson.cov.linear import Diagonal, Identity, Linear, Unstructured
from henderson.cov.scales import Reduced
from henderson.design.arrays import Design, Term
from henderson.design.precision import same_kernel
from henderson.design.redundancy import redundancy
from henderson.errors import NotEstimableError, listing, warn

# Relative to a column's size: what rounding leaves of a constant one, and between two proportional ones.
CONSTANT, PROPORTIONAL = 1e-10, 1e-12
# So many rows tell most pairs of groupings apart, at no cost.
FIRST_ROWS = 256

_FREE_VARIANCES = (Identity, Diagonal, Unstructured)


def check_identifiable(design: Design, held: Collection[str] = ()) -> None:
    """Refuse one level, one row a level, a term given twice, and parts of a structure that overlap.

    `held` names the parameters held.
    """
    terms = [term for term in design.terms if isinstance(term.structure, Linear)]
    for term in terms:
        _check_levels(design, term, held)
        _check_beside_residual(design, term, held)
    for a, b in itertools.combinations(terms, 2):
        _check_pair(a, b, held)
    for number, component in enumerate(design.components):
        if isinstance(component.structure, Sum | Product | Reduced):
            _check_composition(design, number, held)


def _check_composition(design: Design, number: int, held: Collection[str]) -> None:
    component = design.components[number]
    names = np.array(design.parameter_names[component.theta], object)
    idle, confounded, excess = redundancy(
        design, number, np.array([name not in held for name in names], bool)
    )
    if excess:
        raise NotEstimableError(
            f"The parts of the covariance of {component.name!r} overlap: {listing(names[confounded])} "
            "cannot be told apart, since other values of them give the same matrix. Remove a part, or hold "
            f"{excess} of them with fixed=: at 0 a nugget that another part contains, or at 1 a second "
            "scale in a product."
        )
    if idle.any():
        warn(
            f"No variance or covariance of these rows depends on {listing(names[idle])}: no group has the "
            "levels in question, or another factor of the product keeps them uncorrelated. The data do not "
            "identify them, yet AIC and BIC count them unless they are held with fixed=."
        )


def _names(term: Term) -> list[str]:
    return [f"{term.name}.{p.name}" for p in term.structure.parameters(term.axes)]


def _variance(term: Term, column: int) -> str:
    """The parameter that the variance of a column rests on."""
    own = isinstance(term.structure, Diagonal | Unstructured)
    return f"{term.name}.var({term.axes[0].labels[column]})" if own else f"{term.name}.var"


def _column(term: Term, column: int) -> np.ndarray:
    """(n,): what each row has in one column of its level."""
    L, d = term.shape
    return term.Z @ np.tile(np.eye(1, d, column)[0], L)


def _constant(values: np.ndarray) -> bool:
    return bool(values[0] != 0 and np.ptp(values) <= CONSTANT * abs(values[0]))


def _check_levels(design: Design, term: Term, held: Collection[str]) -> None:
    if term.level is None or not isinstance(term.structure, _FREE_VARIANCES):
        return
    if term.level[-1] != term.level[0] or np.ptp(term.level):
        return
    # A single column of a given Z is a covariate with a random coefficient, unless it is constant.
    if all(name in held for name in _names(term)) or (design.formula is None and not _constant(term.Z.data)):
        return
    raise NotEstimableError(
        f"{term.name!r} has only the level {str(term.levels[term.level[0]])!r} in the rows used, "
        "so the variance between its levels cannot be estimated. Remove the term."
    )


def _check_beside_residual(design: Design, term: Term, held: Collection[str]) -> None:
    """Whether some of the term's variances together give a multiple of the residual's matrix."""
    residual, (L, d), n = design.residual, term.shape, len(design.y)
    if term.level is None or term.kernel is not None or n > L * d:
        return
    residual_held = any(name.startswith("Residual.") for name in held)
    if residual_held or not isinstance(residual.structure, Identity | Diagonal):
        return
    weights = 1.0 if residual.weights is None else residual.weights
    touched = term.Z.data != 0
    one_each = (np.add.reduceat(touched, term.Z.indptr[:-1], dtype=int) == 1).all()
    if one_each and np.bincount(term.Z.indices[touched]).max() == 1:
        confounded = [list(range(d))] if _constant(term.Z.data[touched] ** 2 * weights) else []
        what = "each of its effects"
    elif np.bincount(term.level).max() == 1 and isinstance(term.structure, _FREE_VARIANCES):
        confounded = [[j] for j in range(d) if _constant(_column(term, j) ** 2 * weights)]
        what = "each of its levels"
    else:
        return
    for columns in confounded:
        names = list(dict.fromkeys(_variance(term, j) for j in columns))
        if not any(name in held for name in names):
            raise NotEstimableError(
                f"{term.name!r} has one row for {what if d > 1 else 'each of its levels'}, so "
                f"{', '.join(names)} cannot be told from the residual variance. Remove the term, write it as "
                "residual=, give known_variance=, or hold one of the two with fixed=."
            )


def _check_pair(a: Term, b: Term, held: Collection[str]) -> None:
    if not (isinstance(a.structure, _FREE_VARIANCES) and isinstance(b.structure, _FREE_VARIANCES)):
        return
    if a.level is None or b.level is None:
        same = a.Z.shape == b.Z.shape and a.Z.nnz == b.Z.nnz and _proportional(a.Z.data, b.Z.data)
        same = same and np.array_equal(a.Z.indices, b.Z.indices) and np.array_equal(a.Z.indptr, b.Z.indptr)
        shared = [(0, 0)] if same else []
    elif _same_grouping(a, a.level, b, b.level):
        left, right = ([_column(term, j) for j in range(term.shape[1])] for term in (a, b))
        shared = [(i, j) for i, u in enumerate(left) for j, v in enumerate(right) if _proportional(u, v)]
    else:
        return
    for i, j in shared:
        if _variance(a, i) not in held and _variance(b, j) not in held:
            raise NotEstimableError(
                f"The terms {a.name!r} and {b.name!r} group the rows in the same way and share a column, so "
                f"only the sum of {_variance(a, i)} and {_variance(b, j)} can be estimated. Remove one."
            )


def _same_grouping(a: Term, left: np.ndarray, b: Term, right: np.ndarray) -> bool:
    if (a.kernel is None) != (b.kernel is None):
        return False
    if a.kernel is not None and b.kernel is not None:
        return np.array_equal(left, right) and same_kernel(a.kernel, b.kernel)
    return all(
        _determines(u[:stop], v[:stop])
        for stop in (FIRST_ROWS, None)
        for u, v in ((left, right), (right, left))
    )


def _determines(codes: np.ndarray, others: np.ndarray) -> bool:
    image = np.empty(codes.max() + 1, others.dtype)
    image[codes] = others
    return np.array_equal(image[codes], others)


def _proportional(u: np.ndarray, v: np.ndarray) -> bool:
    if not u.any():
        return False
    k = np.abs(u).argmax()
    return bool(v[k] != 0 and np.allclose(u / u[k], v / v[k], rtol=0, atol=PROPORTIONAL))
