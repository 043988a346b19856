"""Many small arrays as one. A call of a small program spends most of its time on handing arrays over."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from henderson.runtime.triplets import Numbers

Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[Tree]):
    """The leaves of a `tree` as one vector of floats, with the shape and the dtype of each in `leaves`."""

    numbers: Numbers
    tree: Any = field(metadata={"static": True})
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Tree) -> Packed[Tree]:
        """On the host or in a program."""
        leaves, structure = jax.tree.flatten(tree)
        xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
        arrays = [xp.asarray(leaf) for leaf in leaves]
        numbers = xp.concatenate([array.ravel() for array in arrays], dtype=float)
        return cls(numbers, structure, tuple((array.shape, array.dtype) for array in arrays))

    def open(self) -> Tree:
        """The tree; outside a program, of NumPy arrays."""
        numbers = self.numbers if isinstance(self.numbers, jax.core.Tracer) else np.asarray(self.numbers)
        leaves, start = [], 0
        for shape, dtype in self.leaves:
            stop = start + math.prod(shape)
            leaves.append(numbers[start:stop].reshape(shape).astype(dtype))
            start = stop
        return self.tree.unflatten(leaves)
