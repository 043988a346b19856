"""The cross-products of one response with a new last column of X in each fit, on the design's own rows.

The column is reduced just as a response is, so a kernel's rotation serves all of them.
"""

from __future__ import annotations

import numpy as np

from henderson.mme.layout import OwnData, Response
from henderson.mme.prepare.reduction import ROUNDING
from henderson.mme.prepare.reweighting import LEAST_PIVOT, ReducedResponses, in_basis, well_scaled
from henderson.mme.prepare.sizes import pad
from henderson.mme.prepare.system import System
from henderson.runtime.devices import join, take

# Covariates are reduced in blocks of this many: wide enough for BLAS to run at its full speed on a kernel's
# rotation, and always the same, so that it rounds each alike.
BLOCK = 256


def _with_last(shared: np.ndarray, last: np.ndarray) -> np.ndarray:
    """(m, rows, columns, levels): copies of `shared`, each with its own `last` column, (m, rows, levels)."""
    own = np.repeat(shared[None], len(last), axis=0)
    own[:, :, -1] = last
    return own


class Scanning:
    """Reduces covariates for a `system` whose last column of X stands in for them."""

    def __init__(self, system: System) -> None:
        self.system, self.rows = system, system.reduction
        self.X = self.rows.X[:, :-1]
        y = system.design.y_less_offset * (1 if self.rows.root_weights is None else self.rows.root_weights)
        self.total, self.shift = y @ y, np.zeros(system.layout.p)
        for _ in range(2):
            step = self.X.T @ y / len(y)
            y = y - self.X @ step
            self.shift[:-1] += step
        self.y = y
        self.response, self.y_outside = self.rows.split(y[:, None])

    @np.errstate(all="ignore")
    def _block(self, covariates: np.ndarray) -> tuple[Response, np.ndarray]:
        data, (m, n) = self.system.data, covariates.shape
        s = np.ascontiguousarray(in_basis(self.system, covariates).T)
        (base, group_products, cross_products), outside = self.rows.split(s)
        # Its last two entries are the products with the column that stands in, and with itself.
        cross_products = np.delete(cross_products, -2, axis=1)
        own_products = np.repeat(data.cross_products[None], m, axis=0)
        own_products[:, -1] = own_products[:, :, -1] = cross_products
        own = OwnData(
            cross_products=own_products,
            group_products=None
            if data.group_products is None
            else _with_last(data.group_products, group_products),
            columns=None if data.base is None else _with_last(data.base.columns, base),
        )
        y_base, y_groups, y_products = take(self.response, np.zeros(m, np.intp))
        y_products[:, -2] = self.y_outside[:, 0] @ outside

        squares = np.einsum("nm,nm->m", s, s)
        beyond_X = squares - np.sum((self.X.T @ s) ** 2, axis=0) / n
        left = self.y @ self.y - (self.y @ s) ** 2 / beyond_X
        sound = (
            (beyond_X > LEAST_PIVOT * squares)
            & well_scaled(squares / n)
            & (left > LEAST_PIVOT * self.y @ self.y)
        )
        variance = np.where(left < ROUNDING * self.total, 0, left) / max(n - self.system.layout.p, 1)
        return Response(y_base, y_groups, y_products, np.tile(self.shift, (m, 1)), variance, own), sound

    def reduce(self, covariates: np.ndarray) -> ReducedResponses:
        """For the finite rows of `covariates`, (m, n)."""
        blocks = [
            self._block(pad(covariates[i : i + BLOCK], BLOCK, axis=0))
            for i in range(0, len(covariates), BLOCK)
        ]
        return ReducedResponses(*take(join(blocks), slice(len(covariates))), {})
