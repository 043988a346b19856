"""A model's numbers as the pure functions take them: one pytree, any part of which may be traced."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

from henderson.mme.layout import Data, Layout, Numbers, Response
from henderson.mme.prepare.reduction import Reduction
from henderson.mme.prepare.standardize import is_estimable
from henderson.mme.prepare.system import System
from henderson.runtime.triplets import for_device


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prepared:
    """The `data` and the `response` of a `layout`, with the maps between its coordinates and the user's.

    θ = `to_theta` θ̃, and (b, u) = `to_effects` times the `solution`. The columns of `null` span the null
    space of X. The usual size of each parameter is its `growth` (k,) times that on the design's own numbers.
    """

    layout: Layout = field(metadata={"static": True})
    data: Data
    response: Response
    to_theta: Numbers
    from_theta: Numbers
    to_effects: Numbers
    null: Numbers
    growth: Numbers = 1.0

    @classmethod
    def of(cls, system: System) -> Prepared:
        """For the design's own numbers."""
        maps = system.to_theta, system.from_theta, for_device(system.to_effects), system.fixed.null
        return cls(system.layout, system.data, system.response, *maps)

    def with_response(self, rows: Reduction, y: Array) -> Prepared:
        """For another y, (n,). `rows` is the system's reduction."""
        return replace(self, response=jax.tree.map(lambda part: part[0], rows.respond(y[:, None])))

    def in_engine(self, functions: Array) -> Array:
        """Λ on the solution, (length, q), from functions (q, p) of b or (q, p + r) of b and u."""
        missing = self.to_effects.shape[0] - functions.shape[1]
        return self.to_effects.T @ jnp.pad(functions, ((0, 0), (0, missing))).T

    def estimable(self, functions: Array) -> Array:
        """Whether the rows determine each function, (q,)."""
        return is_estimable(functions[:, : len(self.null)], self.null)
