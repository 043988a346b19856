"""Reduce responses to their cross-products, by the same lines on the host and on a device."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import jax

from henderson.mme.layout import Numbers, Response
from henderson.runtime.either import namespace
from henderson.runtime.triplets import for_device

# A sum of squares below this share of y'y is rounding: a hundred times the precision of y, squared.
ROUNDING = 1e-28


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Reduction:
    """The n-row matrices that a response meets.

    `X` is weighted and orthogonal. `X_outside` and `above` are what the base's `Q` leaves of it and of the
    upper groupings; `outside` is false if it leaves nothing. `t` and `a` are the heights of the base and
    `group_products`.
    """

    offset: Numbers
    root_weights: Numbers
    X: Numbers
    Q: Numbers
    X_outside: Numbers
    above: Numbers
    crossed: Numbers
    outside: bool = field(metadata={"static": True})
    t: int = field(metadata={"static": True})
    a: int = field(metadata={"static": True})

    def for_device(self) -> Reduction:
        """The same rows without SciPy's matrices."""
        return replace(
            self, **{name: for_device(getattr(self, name)) for name in ("X", "Q", "above", "crossed")}
        )

    def respond(self, Y: Numbers) -> Response:
        """The responses in the columns of Y, (n, m); the response axis comes first in the result."""
        xp = namespace(Y)
        n, p = self.X.shape
        Y = Y if self.offset is None else Y - self.offset[:, None]
        Y = Y if self.root_weights is None else Y * self.root_weights[:, None]
        total, shift = xp.einsum("nm,nm->m", Y, Y), 0
        for _ in range(2):
            step = self.X.T @ Y / n
            Y, shift = Y - self.X @ step, shift + step
        squares = xp.einsum("nm,nm->m", Y, Y)
        variance = xp.where(squares >= ROUNDING * total, squares / max(n - p, 1), 0)
        products = self.split(Y, ROUNDING * total)[0]
        return Response(*products, xp.transpose(shift), variance)

    def split(self, Y: Numbers, noise: Numbers = 0.0) -> tuple[tuple[Numbers, Numbers, Numbers], Numbers]:
        """The first three fields of a `Response` for weighted columns (n, m), and what the base leaves.

        That counts as 0 where its sum of squares is below the `noise`.
        """
        xp, m = namespace(Y), Y.shape[1]
        base = group_products = None
        if self.Q is not None:
            base = self.Q.T @ Y
            Y = Y - self.Q @ base if self.outside else xp.zeros_like(Y)
            # What is left of a response that Z fits exactly is rounding, and no residual variance.
            Y = Y * (xp.einsum("nm,nm->m", Y, Y) >= noise)
            base = base.T.reshape(m, self.t, -1)
        if self.above is not None:
            group_products = (self.above.T @ Y).T.reshape(m, self.a, -1)
        cross_products = [self.X_outside.T @ Y, xp.einsum("nm,nm->m", Y, Y)[None]]
        if self.crossed is not None:
            cross_products.insert(0, self.crossed.T @ Y)
        return (base, group_products, xp.concatenate(cross_products).T), Y
