"""The cross-products of responses that each have their own weights. A missing value is a weight of 0.

Without a base, every cross-product is linear in the weights, so one matrix product gives those of all
responses. With the blocks of R as the base, the weights only scale its rows. The bases of X and of
the terms stay those of all rows.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from henderson.design.blocks import row_products
from henderson.mme.layout import OwnData, Response
from henderson.mme.prepare.reduction import ROUNDING
from henderson.mme.prepare.standardize import FixedBasis, fixed_basis
from henderson.mme.prepare.system import System

# Earlier columns must leave this share of a column's squared length: six digits are then lost to the Gram
# matrix, and ten are left. Below it the column is aliased, or the response needs a basis of its own.
LEAST_PIVOT = 1e-6
# A covariate whose mean square is further from 1 is too ill-scaled to be tested jointly with other columns.
EXTREME_SQUARES = 1e12
# A response with a weight of so many times the others is left to a single fit, which judges its digits.
MOST_INEQUALITY = 1e6


class ReducedResponses(NamedTuple):
    """m `responses`, and (m,) whether each is `sound`: if not, it needs a system of its own.

    `bases` has the basis of X on its own rows, by its number, for each response that loses a column.
    """

    responses: Response
    sound: np.ndarray
    bases: dict[int, FixedBasis]


@np.errstate(divide="ignore", invalid="ignore")
def pivots(gram: np.ndarray) -> np.ndarray:
    """What earlier columns leave of the squared length of each, (m, p), for Gram matrices (m, p, p)."""
    left = np.moveaxis(gram, 0, -1).copy()
    for j in range(len(left)):
        left[j + 1 :, j + 1 :] -= left[j + 1 :, j, None] * (left[j, j + 1 :] / left[j, j])
    return np.einsum("iim->mi", left)


def well_scaled(mean_squares: np.ndarray) -> np.ndarray:
    """Whether covariates with these mean squares can stand beside columns of mean square 1."""
    return (mean_squares > 1 / EXTREME_SQUARES) & (mean_squares < EXTREME_SQUARES)


def in_basis(system: System, covariates: np.ndarray) -> np.ndarray:
    """The engine's last column of X, (m, n), where each covariate stands in for the design's last column."""
    X = system.design.dense_X("a scan")
    basis = system.fixed.basis[:, -1]
    root_weights = system.reduction.root_weights
    column = covariates * basis[-1] + X[:, :-1] @ basis[:-1]
    return column if root_weights is None else column * root_weights


def _row_products(A: sparse.csr_array, B: sparse.csr_array) -> sparse.csr_array:
    """(columns of A · columns of B, n): its product with weights w is A' diag(w) B, row by row."""
    return row_products(A, B).T.tocsr()


def _across(matrix: sparse.sparray, columns: np.ndarray) -> np.ndarray:
    """A sparse (r, n) times each vector of (..., n): (..., r)."""
    return (matrix @ columns.reshape(-1, columns.shape[-1]).T).T.reshape(*columns.shape[:-1], -1)


class Reweighting:
    """Reduces responses for a `system` that is `reweighted`."""

    def __init__(self, system: System) -> None:
        self.system, self.rows = system, system.reduction
        n = len(system.design.y)
        self.crossed = sparse.csr_array((n, 0)) if self.rows.crossed is None else self.rows.crossed
        self.weights = np.ones(n) if self.rows.root_weights is None else self.rows.root_weights**2
        levels = [term.level for term in system.design.terms if term.level is not None]
        self.incidences = [sparse.csr_array((np.ones(n), (level, np.arange(n)))) for level in levels]

    @cached_property
    def _of_crossed(self) -> sparse.csr_array:
        return _row_products(self.crossed, self.crossed)

    @cached_property
    def _of_groupings(self) -> sparse.csr_array:
        groupings = sparse.csr_array(self.rows.above.data.reshape(-1, self.rows.a))
        return _row_products(self.rows.above, sparse.hstack([groupings, self.crossed], format="csr"))

    @np.errstate(all="ignore")
    def reduce(self, Y: np.ndarray, weights: np.ndarray, covariates: np.ndarray | None) -> ReducedResponses:
        """All three are (m, n) and finite. The `weights` multiply the design's, and are 0 in a gap."""
        system, (m, n), p = self.system, Y.shape, self.system.layout.p
        present = weights > 0
        nobs = present.sum(axis=1)
        mean_weight = np.einsum("mn,n->m", weights, self.weights) / nobs
        root = np.sqrt(weights / mean_weight[:, None])

        columns = np.empty((m, p + 1, n))
        columns[:, :p] = self.rows.X.T
        if covariates is not None:
            columns[:, p - 1] = in_basis(system, covariates)
        columns[:, p] = (Y if self.rows.offset is None else Y - self.rows.offset) * np.sqrt(self.weights)
        columns *= root[:, None]
        aliased, sound, bases = self._rank(columns[:, :p], present, covariates)
        columns[:, :p] *= ~aliased[:, :, None]
        rank = p - aliased.sum(axis=1)
        shift, squares = centre(columns, aliased | ~sound[:, None])
        sound &= (nobs > rank) & np.isfinite(squares)
        for incidence in self.incidences:
            sound &= np.count_nonzero(_across(incidence, weights), axis=1) > 1

        relative = root**2 * self.weights
        logdet_weights = np.sum(np.log(np.where(present, relative, 1)), axis=1)
        sound &= relative.max(axis=1) < MOST_INEQUALITY * np.exp(logdet_weights / nobs)
        constant = nobs * np.log(2 * np.pi) - logdet_weights
        logdet_basis = np.einsum(
            "mp,p->m", ~aliased, np.log(np.diag(system.fixed.basis[~system.fixed.aliased]) ** 2)
        )
        shared = {
            "constants": np.column_stack([constant, constant - rank * np.log(2 * np.pi) - logdet_basis]),
            "unit": system.data.unit / mean_weight,
            "aliased": aliased.astype(float),
        }
        if system.data.base is None:
            base, group_products, cross_products, own = None, *self._without_base(columns, root, nobs, shared)
        else:
            base, group_products, cross_products, own = self._with_blocks(columns, root, shared)
        return ReducedResponses(
            Response(base, group_products, cross_products, shift, squares / np.maximum(nobs - rank, 1), own),
            sound,
            bases,
        )

    def _rank(
        self, X: np.ndarray, present: np.ndarray, covariates: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, dict[int, FixedBasis]]:
        """The aliased columns (m, p) of the weighted X, (m, p, n); whether the others are sound; the bases.

        What is aliased is decided as in a single fit, from the user's columns.
        """
        design, whole, nobs = self.system.design, self.system.fixed, present.sum(axis=1)
        gram, aliased, bases = X @ np.swapaxes(X, 1, 2) / nobs[:, None, None], np.zeros(X.shape[:2], bool), {}
        size = np.ones(X.shape[:2])
        if covariates is not None:
            size[:, -1] = gram[:, -1, -1]
        sound = np.all(pivots(gram) > LEAST_PIVOT * size, axis=1)
        for j in np.flatnonzero(~sound).tolist():
            own = design.dense_X("a batch")[present[j]]
            if covariates is not None:
                own[:, -1] = covariates[j, present[j]]
            bases[j] = fixed_basis(own)
            aliased[j] = bases[j].aliased[~whole.aliased]
        if bases:
            kept = ~aliased[:, :, None] & ~aliased[:, None]
            gram = np.where(kept, gram, np.eye(X.shape[1]) * size[:, None])
            sound = np.all(pivots(gram) > LEAST_PIVOT * size, axis=1)
        return aliased, sound & well_scaled(size).all(axis=1), bases

    def _without_base(
        self, columns: np.ndarray, root: np.ndarray, nobs: np.ndarray, shared: dict[str, Any]
    ) -> tuple[np.ndarray | None, np.ndarray, OwnData]:
        """y's part of `group_products` and of `cross_products`, and all the rest."""
        m, c, a = len(root), self.crossed.shape[1], self.rows.a
        weighted = columns * root[:, None]
        mixed = _across(self.crossed.T, weighted)
        top = np.concatenate(
            [_across(self._of_crossed, root**2).reshape(m, c, c), np.swapaxes(mixed, 1, 2)], 2
        )
        cross_products = np.concatenate(
            [top, np.concatenate([mixed, columns @ np.swapaxes(columns, 1, 2)], 2)], 1
        )
        own = OwnData(cross_products[:, :-1, :-1], df=nobs.astype(float), **shared)
        if self.rows.above is None:
            return None, cross_products[:, -1], own
        sparse_part = _across(self._of_groupings, root**2).reshape(m, a, -1, a + c).swapaxes(2, 3)
        dense_part = _across(self.rows.above.T, weighted).reshape(m, columns.shape[1], a, -1).swapaxes(1, 2)
        group_products = np.concatenate([sparse_part, dense_part], axis=2)
        return (
            group_products[:, :, -1],
            cross_products[:, -1],
            own._replace(group_products=group_products[:, :, :-1]),
        )

    def _with_blocks(
        self, columns: np.ndarray, root: np.ndarray, shared: dict[str, Any]
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, OwnData]:
        """The first three fields of a `Response`, and all the rest. The base holds every row."""
        data, (m, width, _) = self.system.data, columns.shape
        base = data.base
        assert base is not None
        scale = _across(self.rows.Q.T, root).reshape(m, *base.present.shape)
        dense = _across(self.rows.Q.T, columns).reshape(m, width, *base.present.shape).swapaxes(1, 2)
        random = base.columns[:, : base.columns.shape[1] - (width - 1)] * scale[:, :, None]
        own = OwnData(
            columns=np.concatenate([random, dense[:, :, :-1]], axis=2),
            present=(scale > 0).astype(float),
            Z=None if base.Z is None else base.Z * scale[:, :, None],
            value=None if base.entries is None else base.entries.value * scale[:, :, base.entries.level],
            **shared,
        )
        group_products = (
            None if data.group_products is None else np.zeros((m, *data.group_products[:, 0].shape))
        )
        return dense[:, :, -1], group_products, np.zeros((m, len(data.cross_products) + 1)), own


def centre(columns: np.ndarray, left_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take the least-squares fit off y, the last of the `columns` (m, p + 1, n), in place.

    Returns its coefficients (m, p), and the sum of squares that is left: exactly 0 if that is rounding.
    """
    X, y = columns[:, :-1], columns[:, -1]
    kept = ~left_out[:, :, None] & ~left_out[:, None]
    inverse = np.linalg.inv(np.where(kept, X @ np.swapaxes(X, 1, 2), np.eye(X.shape[1]))) * kept
    total, shift = np.einsum("mn,mn->m", y, y), np.zeros(X.shape[:2])
    for _ in range(2):
        step = np.einsum("mij,mj->mi", inverse, np.einsum("mpn,mn->mp", X, y))
        y -= np.einsum("mpn,mp->mn", X, step)
        shift += step
    squares = np.einsum("mn,mn->m", y, y)
    return shift, np.where(squares < ROUNDING * total, 0, squares)
