"""Draw y = offset + Xb + Zu + e from a fitted model, block by block."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from henderson.checks import positive_count
from henderson.design import Design
from henderson.design.arrays import Term
from henderson.design.covariance import ResidualCovariance, blocks_at
from henderson.design.limits import check_memory
from henderson.design.precision import SparseKernel, dense_kernel
from henderson.errors import InputError
from henderson.inference.functions import Functions

# Draws come in batches of a size that depends on the model alone, each with a random stream of its own.
MOST_DRAWS, MOST_NUMBERS = 64, 1_000_000
# A correlation matrix with an eigenvalue below minus this is no singular optimum with its rounding.
INDEFINITE = 1e-7
# Up to this many levels, a precision gives the very draws of the same matrix as a dense kernel.
DENSE_ROOT = 1000


def root(blocks: np.ndarray, name: str) -> np.ndarray:
    """A with AA' = each block of (..., t, t), singular ones too."""
    if not np.isfinite(blocks).all():
        raise InputError(
            f"The covariance of {name} does not exist at these parameters, as for an autoregression that is "
            "not "
            "stationary, so nothing can be drawn from it."
        )
    try:
        return np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        scale = np.sqrt(np.abs(np.diagonal(blocks, axis1=-2, axis2=-1)))
    unit = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(blocks / unit[..., None] / unit[..., None, :])
    if np.any(values[..., 0] < -INDEFINITE * np.maximum(values[..., -1], 1)):
        raise InputError(f"The covariance of {name} is not semi-definite, so nothing can be drawn from it.")
    return (
        scale[..., None]
        * vectors
        * np.sqrt(np.maximum(values, 0))[..., None, :]
        @ np.swapaxes(vectors, -1, -2)
    )


def _between_levels(term: Term) -> Callable[[np.ndarray], np.ndarray]:
    """The product with a root of the term's kernel."""
    if term.kernel is None:
        return np.asarray
    if isinstance(term.kernel, SparseKernel) and len(term.kernel) > DENSE_ROOT:
        return term.kernel.correlate
    return partial(np.matmul, root(dense_kernel(term.kernel), f"the kernel of {term.name}"))


class Simulator:
    """Draw j depends on the model, `theta`, `b`, the seed and j alone. With `u`, every draw has those."""

    def __init__(
        self, design: Design, theta: np.ndarray, b: np.ndarray, seed: int | None, u: np.ndarray | None = None
    ) -> None:
        if seed is not None and (
            isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0
        ):
            raise InputError(f"seed is {seed!r}; it must be a whole number, 0 or more, or None.")
        self.seed: Any = np.random.SeedSequence(seed).entropy
        self.design = design
        self.batch = int(np.clip(MOST_NUMBERS // sum(design.Z.shape), 1, MOST_DRAWS))
        self.mean = design.X @ b + (0 if design.offset is None else design.offset)
        self.b, self.u = b, u
        self.terms = [
            (
                term,
                root(blocks_at(term.structure, theta[component.theta], term.positions), term.name),
                _between_levels(term),
            )
            for term, component in zip(design.terms if u is None else (), design.components, strict=False)
        ]
        self.errors = ResidualCovariance.of(design.residual, len(design.y))
        structure, own = design.residual.structure, theta[design.residual_theta]
        self.error_roots = [
            (blocks, root(blocks_at(structure, own, blocks.positions), "the residual"))
            for blocks in self.errors.by_size()
        ]

    def _stream(self, batch: int, part: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(batch, part)))

    def _effects(self, batch: int) -> np.ndarray:
        if self.u is not None:
            return np.repeat(self.u[:, None], self.batch, axis=1)
        stream, effects = self._stream(batch, 0), [np.zeros((0, self.batch))]
        for term, within, between in self.terms:
            u = within @ stream.standard_normal((*term.shape, self.batch))
            u = between(u.reshape(len(u), -1))
            effects.append(u.reshape(-1, self.batch)[term.effects])
        return np.concatenate(effects)

    def _responses(self, batch: int) -> np.ndarray:
        e = self.errors.draw(self.error_roots, self._stream(batch, 1).standard_normal, self.batch)
        return self.mean[:, None] + self.design.Z @ self._effects(batch) + e

    def true_values(self, functions: Functions, draws: int) -> np.ndarray:
        """K b + L u for the u behind each of the first draws, (draws, q)."""
        if functions.L is None:
            return np.tile(functions.K @ self.b, (draws, 1))
        random = [functions.L @ self._effects(batch) for batch in range(-(-draws // self.batch))]
        return functions.K @ self.b + np.hstack(random)[:, :draws].T

    def responses(self, draws: slice) -> np.ndarray:
        """Some of the responses, (n, draws)."""
        first, skipped = divmod(draws.start, self.batch)
        batches = [self._responses(batch) for batch in range(first, -(-draws.stop // self.batch))]
        return np.hstack(batches)[:, skipped : skipped + draws.stop - draws.start]

    def frame(self, draws: int) -> pd.DataFrame:
        """The first draws, one a column, on the rows used."""
        check_memory(2 * positive_count("draws", draws) * len(self.design.y), f"{draws:,} draws")
        Y = self.responses(slice(0, draws))
        return pd.DataFrame(Y, index=self.design.index, copy=False).rename_axis(columns="draw")
