"""The paper's simple model, y = Xb + Z₁u₁ + … + e, from plain matrices."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.cov.base import Axis
from henderson.cov.linear import Identity
from henderson.design import limits
from henderson.design.arrays import Design, Term
from henderson.errors import InputError
from henderson.formula.known import KnownVariance
from henderson.formula.residual import drop_weightless, learn_residual
from henderson.formula.rows import Rows, real_array
from henderson.formula.table import Table
from henderson.formula.terms import banded_rows, spread


def from_matrices(
    y: Any, X: Any, Zs: Any, *, weights: Any = None, offset: Any = None, known_variance: Any = None
) -> Design:
    """Var(u_i) = σ_i²I. `y` is (n,), `X` (n, p), and each of `Zs` (n, r_i), dense or sparse.

    The terms are named Z1, Z2, …, or by the keys if `Zs` is a dict, and the columns of X are x0, x1, ….
    A frame gives its own column names. Rows with a NaN are dropped.
    """
    response = _dense("y", y, None)
    if response.shape[1] != 1:
        raise InputError(f"y must be one column, but its shape is {response.shape}.")
    n = len(response)
    if not isinstance(Zs, Iterable) or sparse.issparse(Zs) or getattr(Zs, "ndim", 3) != 3:
        raise InputError("Give the matrices of the random terms as a list, [Z1, Z2].")
    given = dict(Zs) if isinstance(Zs, Mapping) else {f"Z{i + 1}": Z for i, Z in enumerate(Zs)}
    if reserved := given.keys() & {"Residual", "y", "X", "weights", "offset", "known_variance"}:
        raise InputError(f"A random term cannot be named {min(reserved)!r}.")
    fixed = _dense("X", X, n)
    random = {name: _sparse(name, Z, n) for name, Z in given.items()}

    known = KnownVariance.of(known_variance, n)
    table = _rows_table(n, {"y": y, "X": X, **given}, [weights, offset, known.variances])
    # A row's sum of magnitudes is NaN or infinite just where one of its entries is.
    arguments = {"y": response[:, 0], "X": np.abs(fixed).sum(axis=1)}
    arguments |= {name: abs(Z) @ np.ones(Z.shape[1]) for name, Z in random.items()}
    rows = Rows(
        table, (), arguments | {"weights": weights, "offset": offset, "known_variance": known.variances}
    )
    drop_weightless(rows)
    rows.require_any()

    kept = rows.kept
    return Design(
        response=str(y.name) if isinstance(y, pd.Series) and y.name is not None else "y",
        y=response[kept, 0],
        offset=rows.argument("offset"),
        X=fixed[kept],
        fixed_names=tuple(map(str, _labels("X", X, (f"x{j}" for j in range(fixed.shape[1]))))),
        terms=tuple(
            _term(str(k), Z[kept], _labels(k, given[k], range(Z.shape[1]))) for k, Z in random.items()
        ),
        residual=learn_residual(None, rows, {}, known.matrix)[0],
        kept=kept,
        index=rows.index,
    )


def _rows_table(n: int, matrices: Mapping[str, object], vectors: list[object]) -> Table:
    """The labels of the rows: y's, or else the first that are given. All the others must agree with them."""
    labelled = [each for each in (*matrices.values(), *vectors) if isinstance(each, pd.Series | pd.DataFrame)]
    index = next((each.index for each in labelled if len(each) == n), pd.RangeIndex(n))
    table = Table(pd.DataFrame(index=index), aligned=isinstance(matrices["y"], pd.Series | pd.DataFrame))
    for name, matrix in matrices.items():
        if isinstance(matrix, pd.Series | pd.DataFrame):
            table.check_index(name, matrix.index)
    return table


def _labels(name: str, matrix: object, default: Iterable[str | int]) -> pd.Index:
    if not isinstance(matrix, pd.DataFrame):
        return pd.Index(default if isinstance(default, range) else list(default))
    if not matrix.columns.is_unique:
        raise InputError(f"{name} has several columns of the same name.")
    return matrix.columns.to_flat_index()


def _check_shape(name: str, shape: tuple[int, ...], n: int | None) -> None:
    if len(shape) != 2 or n not in (None, shape[0]):
        rows = "" if n is None else f" with {n} rows, as y has"
        raise InputError(f"{name} must be a matrix{rows}, but its shape is {shape}.")


def _dense(name: str, values: Any, n: int | None) -> np.ndarray:
    if len(shape := getattr(values, "shape", ())) == 2:
        limits.check_matrix(name, *shape)
    array = real_array(name, values.toarray() if sparse.issparse(values) else values)
    _check_shape(name, array.shape, n)
    return array


def _sparse(name: str, values: Any, n: int) -> sparse.csr_array:
    values = values if sparse.issparse(values) else real_array(name, values)
    _check_shape(name, values.shape, n)
    if not values.shape[1] or values.dtype.kind == "c":
        raise InputError(f"{name} must have at least one column, of real numbers.")
    limits.check(f"The number of columns of {name}", values.shape[1], limits.EFFECTS)
    Z = sparse.csr_array(values, dtype=float, copy=True)
    Z.sum_duplicates()
    Z.eliminate_zeros()
    return Z


def _term(name: str, Z: sparse.csr_array, levels: pd.Index) -> Term:
    counts = np.diff(Z.indptr)
    norms = np.sqrt(Z.power(2).sum(axis=1))
    level = None
    if counts.max() <= 1:
        level, values = np.zeros(len(counts), np.intp), np.zeros((len(counts), 1))
        level[counts == 1], values[counts == 1, 0] = Z.indices, Z.data
        Z = banded_rows(values, level, len(levels))
    axis = Axis(("Intercept",), spread(norms[:, None]))
    return Term(name, levels, axis.labels, Z, level, Identity(1), (axis,), np.zeros((1, 1, 1)))
