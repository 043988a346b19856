"""Functions of u that a singular kernel makes exactly 0, such as the difference of two clones.

Their estimate and their MSE would both be rounding error, and the ratio of the two would pass for a t.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from henderson.design import Design
from henderson.design.limits import NUMBERS_AT_ONCE

# A variance is 0 below this share of what it would be if nothing in it cancelled.
NO_VARIANCE = 1e-14


def _related_effects(design: Design) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each column of a term with a dense kernel: the places of its effects in u, and the kernel."""
    start = 0
    for term in design.terms:
        if isinstance(term.kernel, np.ndarray) and term.present is None:
            levels, d = term.shape
            yield from ((start + column + d * np.arange(levels), term.kernel) for column in range(d))
        start += len(term.effects)


def _variances(L: sparse.csr_array, K: np.ndarray) -> np.ndarray:
    """λ'Kλ for rows λ that each store the same number of entries."""
    values, levels = (each.reshape(L.shape[0], -1) for each in (L.data, L.indices))
    if values.shape[1] ** 2 > len(K):
        return np.asarray(L.multiply(L.toarray() @ K).sum(axis=1))
    return np.asarray(np.einsum("qi,qij,qj->q", values, K[levels[:, :, None], levels[:, None]], values))


def _vanishes(L: sparse.csr_array, K: np.ndarray) -> np.ndarray:
    """Whether λ'Kλ is 0, for each row λ that combines levels."""
    vanishes, counts = np.zeros(L.shape[0], bool), np.diff(L.indptr)
    largest = (abs(L) @ np.sqrt(abs(np.diag(K)))) ** 2
    for count in np.unique(counts[counts > 1]):
        alike, step = np.flatnonzero(counts == count), NUMBERS_AT_ONCE // min(int(count) ** 2, len(K))
        for rows in np.split(alike, range(step, len(alike), step)):
            vanishes[rows] = _variances(L[rows], K) <= NO_VARIANCE * largest[rows]
    return vanishes


def _replaced(L: sparse.csr_array, places: np.ndarray, part: sparse.csr_array) -> sparse.csr_array:
    """L with `part` in the columns `places`."""
    spread = sparse.eye_array(L.shape[1], format="csr")[places]
    return sparse.csr_array(L - L[:, places] @ spread + part @ spread)


def without_null_parts(design: Design, L: sparse.csr_array | None) -> sparse.csr_array | None:
    """The functions L (q, r) of u, each less any part that has no variance. None if nothing is left."""
    if L is None:
        return None
    for places, K in _related_effects(design):
        part = L[:, places]
        if (null := _vanishes(part, K)).any():
            L = _replaced(L, places, sparse.diags_array(1.0 - null) @ part)
    return L if L.count_nonzero() else None


def in_range(design: Design, L: sparse.csr_array | None) -> sparse.csr_array | None:
    """The same functions, projected on the range of each kernel, so that those which are dependent look it.

    For the clones a and b, u_a − u_c and u_b − u_c are one function, and their joint test has one df.
    """
    if L is None:
        return None
    for places, K in _related_effects(design):
        touched = np.unique(L[:, places].indices)
        values, vectors = np.linalg.eigh(K[np.ix_(touched, touched)])
        null = vectors[:, values <= NO_VARIANCE * len(touched) * values.max(initial=0)]
        if null.size:
            part = L[:, places[touched]].toarray()
            L = _replaced(L, places[touched], sparse.csr_array(part - part @ null @ null.T))
    return L
