"""The set in which the search moves: a box, and a semi-definite cone for each unstructured matrix.

Near a point, the projection Π on that set has the derivative Π' = basis diag(weights) basis'. The weights
are 1 for the directions that are free, 0 for those that a bound blocks, and in between for those that
turn a singular matrix. That is all that Newton's method needs to know of the bounds.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.mme import Blocks, Data, Layout, Numbers, Response
from henderson.runtime.linalg import eigh, factor, identity, matmul

# Information about a scale that is below this, in units of its size, is rounding error.
FLAT = 1e-10
# A shape has no natural size, so its floor only keeps a division finite.
FLAT_SHAPE = 1e-200
# A semi-definite block is definite once its diagonal has grown by this share, and a diagonal of 0 to this.
ROUNDING, NEXT_TO_NOTHING = 1e-10, 1e-100

# A coordinate that is on a bound may come back from the user's θ this far from it, relative to its size.
ROUND_TRIP = 1e-12


class Box(NamedTuple):
    """Each (k,). A held parameter has `lower` = `upper`. `reach` caps a step.

    A parameter grows as the variance of y to its `power`, and has about the `size` size · variance**power.
    It is `cut_off` if its upper bound only ends the search.
    """

    lower: Numbers
    upper: Numbers
    reach: Numbers
    power: Numbers
    size: Numbers
    cut_off: Numbers

    @property
    def held(self) -> Numbers:
        """(k,): the parameters that are not estimated."""
        return self.lower == self.upper

    def run_off(self, x: Numbers) -> Numbers:
        """(..., k): the ranges that the search took as far as it goes, and that Σ takes as known.

        Their standard error is thousands of times their value, and along it the second derivatives of an MSE
        are rounding error.
        """
        return self.cut_off & (x >= self.upper - ROUND_TRIP) & ~self.held


class Face(NamedTuple):
    """A projected `point`, and Π' there in scaled coordinates. `margin` (k,) is the way to the bound."""

    point: Array
    basis: Array
    weights: Array
    margin: Array


def natural(layout: Layout, x: Array) -> Array:
    """The search's coordinates → the engine's θ."""
    return layout.natural(x)


def coordinates(layout: Layout, theta: Array) -> Array:
    """The inverse of `natural`."""
    return jnp.concatenate([part.coordinates(theta[own]) for part, own in layout.owners])


def cones(layout: Layout) -> list[tuple[slice, int]]:
    """The parameters and the size of every cone."""
    return [
        (slice(own.start + offset, own.start + offset + size * (size + 1) // 2), size)
        for part, own in zip(layout.parts, layout.slices, strict=True)
        for offset, size in part.cones
        if size > 1
    ]


def part_of(layout: Layout) -> np.ndarray:
    """(k,): the number of the structure that each parameter belongs to."""
    return np.repeat(np.arange(len(layout.owners)), [part.count for part, _ in layout.owners])


def same_part(layout: Layout) -> np.ndarray:
    """(k, k): whether two parameters belong to one structure."""
    part = part_of(layout)
    return part[:, None] == part


def same_cone(layout: Layout) -> np.ndarray:
    """(k, k): whether two parameters are in one cone, or are one parameter."""
    together = np.eye(layout.count, dtype=bool)
    for own, _ in cones(layout):
        together[own, own] = True
    return together


def symmetric_scale(layout: Layout, scale: Array) -> Array:
    """`scale` with √(s_ii s_jj) off the diagonal of each cone: dividing by that keeps the cone."""
    first, second = np.arange(layout.count), np.arange(layout.count)
    for own, size in cones(layout):
        rows, columns = np.tril_indices(size)
        first[own], second[own] = own.start + rows * (rows + 3) // 2, own.start + columns * (columns + 3) // 2
    return jnp.sqrt(scale[first]) * jnp.sqrt(scale[second]) if cones(layout) else scale


def growth(box: Box, variance: Numbers) -> Numbers:
    """(..., k): variance**power, without the cost of a general power."""
    return (box.power == 1) * variance + (box.power == 0.5) * variance**0.5 + (box.power == 0)


def usual_size(box: Box, x: Array, variance: Array) -> Array:
    """(k,): that of each parameter for a y of this `variance`, or its own if that is larger."""
    return jnp.maximum(jnp.abs(x), box.size * growth(box, variance))


def variance_at(layout: Layout, box: Box, x: Array, data: Data, response: Response) -> Array:
    """A variance of y that suits x, which need not have been estimated from this response."""
    implied = jnp.where(box.power == 1, jnp.abs(x) / box.size, (box.power == 0.5) * (x / box.size) ** 2)
    known = data.unit if layout.residual is None else 0
    largest = jnp.maximum(implied.max(), jnp.maximum(response.variance, known))
    return jnp.where(largest == 0, data.unit, largest)


def precision_floor(box: Box, x: Array, variance: Array) -> Array:
    """Information below this is rounding error, and the likelihood is flat in that parameter."""
    return jnp.where(box.power > 0, FLAT / usual_size(box, x, variance) ** 2, FLAT_SHAPE)


def standard_errors(layout: Layout, precision: Array) -> Array:
    """A scale (k,) in which the information has about a unit diagonal, and a cone the Frobenius norm."""
    off_diagonal = np.zeros(layout.count, bool)
    for own, size in cones(layout):
        off_diagonal[own] = np.not_equal(*np.tril_indices(size))
    return symmetric_scale(layout, 1 / jnp.sqrt(precision)) * np.where(off_diagonal, np.sqrt(0.5), 1)


def _spectrum(z: Array, size: int) -> tuple[Array, Array, Array, np.ndarray]:
    """Of a triangle with √2 off its diagonal: eigenvalues, eigenvectors V, the map A ↦ VAV', the √2s."""
    rows, columns = np.tril_indices(size)
    norm = np.where(rows == columns, 1, np.sqrt(2))
    place = np.zeros((size, size), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    values, V = eigh((z / norm)[place])
    left, right = V[rows], V[columns]
    products = left[:, rows] * right[:, columns] + left[:, columns] * right[:, rows]
    return values, V, products * (np.outer(norm, norm) / 2), norm


def align(layout: Layout, slope: Array, axes: Array, floor: Array) -> tuple[Array, Array]:
    """M and its inverse, such that in M⁻¹x each cone is still one, and has nearly diagonal information.

    The information about a matrix is about N ⊗ N, where N is the `slope` of the log-determinants in it.
    A matrix that is large along one oblique direction defeats any scaling of its own entries, so it
    is turned to the eigenvectors of `axes`, which is that slope or one like it.
    """
    M = inverse = jnp.eye(layout.count)
    scale = symmetric_scale(layout, 1 / jnp.maximum(slope, jnp.sqrt(floor)))
    for own, size in cones(layout):
        unit = scale[own] * np.where(np.equal(*np.tril_indices(size)), 1, np.sqrt(0.5))
        _, _, rotation, norm = _spectrum(axes[own] * unit, size)
        M = M.at[own, own].set(unit[:, None] * rotation * norm)
        inverse = inverse.at[own, own].set(rotation.T / unit / norm[:, None])
    return M, inverse


def _cone(z: Array, size: int) -> Face:
    rows, columns = np.tril_indices(size)
    values, V, basis, norm = _spectrum(z, size)
    a, b, kept = values[rows], values[columns], jnp.maximum(values, 0)
    mixed = (a > 0) != (b > 0)
    weights = jnp.where(mixed, jnp.maximum(a, b) / jnp.where(mixed, jnp.abs(a - b), 1), a > 0)
    point = jnp.where(values.min() > 0, z, jnp.sum(V[rows] * kept * V[columns], axis=1) * norm)
    return Face(point, basis, weights, jnp.full(len(z), values.min()))


def project(layout: Layout, box: Box, x: Array, scale: Array) -> Face:
    """The nearest feasible point, in the norm of x / scale."""
    margin = jnp.minimum(x - box.lower, box.upper - x) / scale
    face = Face(jnp.clip(x, box.lower, box.upper), jnp.eye(len(x)), 1.0 * (margin > 0), margin)
    for own, size in cones(layout):
        cone = _cone(x[own] / scale[own], size)
        face = Face(
            face.point.at[own].set(cone.point * scale[own]),
            face.basis.at[own, own].set(cone.basis),
            face.weights.at[own].set(cone.weights),
            face.margin.at[own].set(cone.margin),
        )
    return face


def restrict(face: Face, H: Array) -> tuple[Array, Array]:
    """(R, N) such that R N⁻¹ R' is the inverse of the scaled H along the face; H is (k, k, candidates)."""
    free = face.weights > 0
    R = face.basis * jnp.sqrt(jnp.where(free, face.weights, 1)) * free
    k = len(R)
    half = matmul(R.T, H.reshape(k, -1)).reshape(H.shape)
    inside = matmul(R.T, jnp.swapaxes(half, 0, 1).reshape(k, -1)).reshape(H.shape)
    return R, inside + identity(k) * (1 - face.weights)[:, None]


def is_semidefinite(block: Array) -> Array:
    """Whether a variance, or each block of a stack, is so to rounding."""
    block = jnp.atleast_3d(block)
    eye = identity(len(block))
    return jnp.all(
        jnp.isfinite(factor(block * (1 + ROUNDING * eye) + NEXT_TO_NOTHING * eye, definite=True)[1])
    )


def semidefinite(layout: Layout, blocks: Blocks) -> Array:
    """Whether the blocks whose bounds do not see to it are semi-definite."""
    pairs = zip(layout.parts, (*blocks.G, blocks.R), strict=False)
    return jnp.array([True, *(is_semidefinite(block) for part, block in pairs if not part.definite)]).all()
