"""Responses on many rows, each read once: its sums X'y, Q'y and y'y give all its cross-products.

`Reduction.respond` takes X's fit off y, and then the base's, before it squares anything. Here they come off
the sums. That loses the digits that the fits explain, so a response that is left with little goes that way.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from henderson.mme.layout import Response
from henderson.mme.prepare.reduction import Reduction

# From so many rows on, a pass over a response costs more than its search.
MANY_ROWS = 2000
# The most columns that are held as one dense matrix.
MOST_COLUMNS = 128
# Of y'y, this share must be left: three digits are then lost at most.
LEAST_LEFT = 1e-3


class TallReduction:
    """`columns` (n, ·) are X, Q, the groupings above and the crossed terms, each times √weight."""

    def __init__(self, rows: Reduction) -> None:
        self._rows, n = rows, len(rows.X)
        parts = [np.zeros((n, 0)) if each is None else each.toarray() for each in _sparse_parts(rows)]
        columns = np.hstack([rows.X, *parts])
        self._ends = np.cumsum([each.shape[1] for each in (rows.X, *parts)])
        self._with_X, self._crossed_with_Q = rows.X.T @ columns, parts[0].T @ parts[2]
        self.columns = columns if rows.root_weights is None else columns * rows.root_weights[:, None]

    @classmethod
    def of(cls, rows: Reduction) -> TallReduction | None:
        """There is none unless the rows are many, and the columns few."""
        parts = [each for each in _sparse_parts(rows) if each is not None]
        if not isinstance(rows.X, np.ndarray) or not all(map(sparse.issparse, parts)) or not rows.outside:
            return None
        few = sum(each.shape[1] for each in (rows.X, *parts)) <= MOST_COLUMNS
        return cls(rows) if few and len(rows.X) >= MANY_ROWS else None

    def respond(self, Y: np.ndarray) -> tuple[Response, np.ndarray]:
        """The responses in the rows of Y, (m, n), and (m,) whether each has kept its digits."""
        rows, m, (n, p) = self._rows, len(Y), self._rows.X.shape
        Y = Y if rows.offset is None else Y - rows.offset
        total = np.einsum("mn,mn->m", Y, Y if rows.root_weights is None else Y * rows.root_weights**2)
        sums = Y @ self.columns
        shift = sums[:, :p] / n
        _, base, above, crossed, _ = np.split(sums - shift @ self._with_X, self._ends, axis=1)
        squares = total - n * np.einsum("mp,mp->m", shift, shift)
        left = squares - np.einsum("mq,mq->m", base, base)
        with_X = -base @ self._with_X[:, p : self._ends[1]].T
        response = Response(
            base=None if rows.Q is None else base.reshape(m, rows.t, -1),
            group_products=None if rows.above is None else above.reshape(m, rows.a, -1),
            cross_products=np.column_stack([crossed - base @ self._crossed_with_Q, with_X, left]),
            shift=shift,
            variance=squares / (n - p),
        )
        return response, left > LEAST_LEFT * total


def _sparse_parts(rows: Reduction) -> tuple[sparse.csr_array | None, ...]:
    return rows.Q, rows.above, rows.crossed
