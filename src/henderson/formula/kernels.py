"""A known relationship matrix between the levels of a term."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from henderson.design import limits
from henderson.design.arrays import Term
from henderson.design.labels import Compound, compound_levels, locate
from henderson.design.precision import Kernel, Precision, SparseKernel, kernel_of, restored
from henderson.errors import InputError, listing, suggestion
from henderson.formula.pedigree import Pedigree

# Relative to the largest entry: what a matrix stored in float64 can be off by, with room to spare.
_TOLERANCE = 1e-8


def check_kernel_names(kernels: object, groups: Mapping[str, str]) -> None:
    """`groups` maps the name of each term to that of its grouping."""
    if not isinstance(kernels, Mapping):
        raise InputError("`kernels` must be a dict, such as {'animal': K}.")
    for name in kernels:
        if name not in groups:
            hint = suggestion(str(name), groups) or f" The terms are {listing(groups) or 'none'}."
            raise InputError(f"`kernels` names {name!r}, which is not a random term.{hint}")
    for name, group in groups.items():
        if group in kernels and name not in kernels:
            raise InputError(
                f"Several terms are grouped by {group!r}. Give kernels[{name!r}] too: a matrix, or None."
            )


def read_kernel(name: str, kernel: object, recorded: pd.Index) -> tuple[Kernel, pd.Index, np.ndarray]:
    """The checked matrix, its levels, and the place among them of each level that has records."""
    what = f"The {'pedigree' if isinstance(kernel, Pedigree) else 'kernel'} of {name!r}"
    if not isinstance(kernel, pd.DataFrame | Precision):
        raise InputError(
            f"{what} must be labelled: pd.DataFrame(K, index=levels, columns=levels), "
            "hd.Precision(inverse, levels) or hd.Pedigree(frame)."
        )
    levels = kernel.labels if isinstance(kernel, Precision) else kernel.index.to_flat_index()
    if not levels.is_unique:
        raise InputError(f"{what} repeats the level {listing(levels[levels.duplicated()])}.")
    order = None if isinstance(kernel, Precision) else _column_order(name, what, kernel, levels)
    places = locate(recorded, levels, name)
    if (places < 0).any():
        missing = "individual" if isinstance(kernel, Pedigree) else "level"
        raise InputError(f"{what} lacks the {missing} {listing(recorded[places < 0])}.")
    if (shared := pd.Index(places).duplicated(keep=False)).any():
        twins = recorded[places == places[shared][0]]
        raise InputError(
            f"{what} has one label for the levels {listing(twins)}. Label it with the values of the data: "
            "for a group such as a:b, with a MultiIndex."
        )
    if isinstance(recorded[0], Compound) and isinstance(levels[0], tuple):
        parts = pd.MultiIndex.from_tuples(levels.tolist())
        levels = compound_levels(list(zip(parts.codes, parts.levels, strict=True)))
    if isinstance(kernel, Precision):
        return kernel_of(kernel), levels, places
    return _checked_matrix(what, kernel, order, levels), levels, places


def _column_order(name: str, what: str, kernel: pd.DataFrame, levels: pd.Index) -> np.ndarray:
    advice = "Give its sparse inverse, as hd.Precision or hd.Pedigree."
    limits.check(f"The size of the kernel of {name!r}", len(levels), limits.BLOCK_SIZE, advice)
    order = locate(levels, kernel.columns, name)
    if not np.array_equal(np.sort(order), np.arange(kernel.shape[1])):
        raise InputError(f"{what} must be square, with the same labels on its rows and its columns.")
    return order


def _checked_matrix(
    what: str, kernel: pd.DataFrame, order: np.ndarray | None, levels: pd.Index
) -> np.ndarray:
    try:
        K = kernel.to_numpy(dtype=float)[:, order]
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers only.") from None
    if not np.isfinite(K).all() or not K.any():
        raise InputError(f"{what} must be finite and not all 0.")
    slack = _TOLERANCE * np.abs(K).max()
    asymmetry = np.abs(K - K.T)
    if asymmetry.max() > slack:
        i, j = divmod(int(asymmetry.argmax()), len(K))
        raise InputError(
            f"{what} is not symmetric: {K[i, j]:g} and {K[j, i]:g} for {listing(levels[[i, j]])}."
        )
    K = (K + K.T) / 2
    try:
        np.linalg.cholesky(K + slack * np.eye(len(K)))
    except np.linalg.LinAlgError:
        smallest = np.linalg.eigvalsh(K)[0]
        raise InputError(
            f"{what} is not positive semi-definite: it has the eigenvalue {smallest:.3g}. "
            "If that comes of rounding, add a little more than its size to the diagonal."
        ) from None
    return K


def as_argument(term: Term) -> pd.DataFrame | Precision | None:
    """The kernel of a term as `kernels=` takes it."""
    if term.kernel is None:
        return None
    levels = given_levels(term)
    if isinstance(term.kernel, SparseKernel):
        return restored(term.kernel, levels)
    return pd.DataFrame(term.kernel, levels, levels, copy=False)


def given_levels(term: Term) -> pd.Index:
    """The levels of a term as the labels of a kernel: those of a group such as a:b are tuples."""
    if not isinstance(term.levels[0], Compound):
        return term.levels
    return pd.Index([level.parts for level in term.levels], dtype=object, tupleize_cols=False)
