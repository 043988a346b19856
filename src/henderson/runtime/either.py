"""Operations on arrays of either NumPy or JAX, with any leading axes.

In JAX their derivatives are finite wherever the result's are: at a 0 that is not selected, and at the equal
eigenvalues that balanced designs have.
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from henderson.runtime import linalg
from henderson.runtime.given import given
from henderson.runtime.triplets import Numbers

Tree = TypeVar("Tree")


def namespace(*trees: object) -> ModuleType:
    """`jax.numpy` if there is an array of JAX among them, and else `numpy`."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees)) else np


def constant(tree: Tree) -> Tree:
    """The same values, through which no derivative passes."""
    return tree if namespace(tree) is np else lax.stop_gradient(tree)


def only_where(condition: Numbers, x: Numbers) -> Numbers:
    """x, for a formula that is selected under the `condition`. Elsewhere its derivative may then be NaN."""
    return x if namespace(x) is np else jnp.where(condition, x, constant(x))


def over(top: Numbers, bottom: Numbers, at_zero: float = np.inf) -> Numbers:
    """top / bottom, and a given value where the bottom is 0."""
    xp = namespace(top, bottom)
    return xp.where(bottom == 0, at_zero, top / xp.where(bottom == 0, 1, bottom))


def sqrt(x: Numbers) -> Numbers:
    """The root, which is given the derivative 0 at 0."""
    return namespace(x).sqrt(only_where(x != 0, x))


def diagonal(A: Numbers) -> Numbers:
    """That of each matrix."""
    return namespace(A).diagonal(A, axis1=-2, axis2=-1)


def _each_matrix(fn: Callable[..., Tree], *matrices: Array) -> Tree:
    for _ in range(matrices[0].ndim - 2):
        fn = jax.vmap(fn)
    return fn(*matrices)


def eigh(A: Numbers) -> tuple[Numbers, Numbers]:
    """The eigenvalues, in no particular order, and the eigenvectors of symmetric matrices, as constants."""
    if namespace(A) is np:
        return np.linalg.eigh(A)
    return _each_matrix(linalg.eigh, constant(A))


def solve(A: Numbers, b: Numbers) -> Numbers:
    """A⁻¹b, for vectors b."""
    if namespace(A, b) is np:
        return np.linalg.solve(A, b[..., None])[..., 0]
    return (_each_matrix(linalg.inverse_and_logdet, A)[0] @ b[..., None])[..., 0]


def _inverse_root_slope(B: Array, change: Array) -> Array:
    return -B @ (B.mT @ change @ B) / 2


def as_inverse_root(B: Numbers, A: Numbers) -> Numbers:
    """A constant B for which BB' is an inverse of A, with a derivative that keeps it so."""
    return B if namespace(A) is np else given(_inverse_root_slope, B, A)


def _root_slope(root: Array, change: Array) -> Array:
    """The D that solves root D + D root = change."""
    values, V = eigh(root)
    sums = values[..., None] + values[..., None, :]
    return lax.custom_linear_solve(
        lambda D: root @ D + D @ root,
        change,
        lambda _, B: V @ (V.mT @ B @ V * over(1.0, sums * (sums > linalg.TIE * sums.max()), 0)) @ V.mT,
        symmetric=True,
    )


def symmetric_root(A: Numbers) -> Numbers:
    """That of semi-definite matrices."""
    xp, (values, V) = namespace(A), eigh(A)
    root = V * xp.sqrt(xp.maximum(values, 0))[..., None, :] @ V.mT
    return root if xp is np else given(_root_slope, root, A)


def _right_vectors_slope(V: Array, change: Array, A: Array) -> Array:
    products = (A @ V).mT @ (change @ V)
    return linalg.turning(V, jnp.sum((A @ V) ** 2, axis=-2), products + products.mT)


def right_singular_vectors(A: Numbers) -> Numbers:
    """The eigenvectors of A'A, as columns, without forming that product."""
    if namespace(A) is np:
        return np.linalg.svd(A, full_matrices=False)[2].mT
    V = _each_matrix(lambda one: linalg.svd(one)[1].T, constant(A))
    return given(_right_vectors_slope, V, A, A)
