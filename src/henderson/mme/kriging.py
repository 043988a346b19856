"""Kriging: the BLUP of w = λ'(u, b) + ξ and its MSE, where ξ is no effect of the model.

Each part of ξ is the value of a term, or of the residual, at a new position. It has the variance κ, and the
covariances g with the effects of its level, or with the errors of its block. With c = Cov(y, ξ),

    w̃ = λ'(ũ, b̃) + c'Py,      M = λ'Cλ + κ − c'Pc − 2 Cov(λ'(ũ, b̃), ξ).

P is not formed, and G may be singular. As in `mse`, the function is carried up through the absorptions, and
each part of ξ joins it at the step that absorbs its term. A step predicts its share of w from its own rows,
given the later effects. It adds the variance of that prediction's error to M, and hands on what the rows hold
of the later effects. The cost is linear in the number of functions.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from henderson.cov.base import Structure
from henderson.mme.absorption import Absorption
from henderson.mme.elimination import EliminatedEquations
from henderson.mme.equations import Bias, MseParts
from henderson.mme.layout import Blocks, Data, Layout, Numbers, Response, attach, covariances
from henderson.mme.marginal import MarginalEquations
from henderson.mme.reference import DenseEquations
from henderson.mme.schur import less_fit
from henderson.mme.solvers import parts_of
from henderson.runtime.linalg import (
    block_diagonal,
    identity,
    invert,
    matmul,
    stationary,
    sum_by,
    take,
    times,
    transpose,
)


class Points(NamedTuple):
    """Where each of q functions takes the value of one structure: `at` (q, dims), in a `group` (q,).

    g is the structure's covariance with the `fitted` positions (1 or q, t, dims), times `scale` (t, q). κ is
    its variance times `weight` (q,), with or without that of a `nugget`. `share` spreads g over the engine's
    levels: it is (s, B) like the `Bins` of the structure's step, or (levels, q) in the Schur complement.
    """

    at: Numbers
    group: Numbers
    fitted: Numbers
    scale: Numbers
    weight: Numbers
    nugget: Numbers
    share: Numbers


class Bins(NamedTuple):
    """The (function, level) pairs of a step, in B bins of s. The pairs of a bin share its `level` (B,).

    Each has its `function` (s, B) and its coefficients `value` (d, s, B). `up` (s, B) is the pair of the next
    step that it leads to, counted row by row.
    """

    level: Numbers
    function: Numbers
    up: Numbers
    value: Numbers


class Targets(NamedTuple):
    """q functions: λ in the `steps` and the `schur` (c, q), and any `points` of each owner of parameters."""

    steps: tuple[Bins, ...]
    schur: Numbers
    points: tuple[Points | None, ...]


class Kriged(NamedTuple):
    """The BLUP and its `mse`, each (q,). That is a difference of terms of about this `size`."""

    value: Numbers
    mse: Numbers
    size: Numbers


class _Covariances(NamedTuple):
    """All that depends on θ: the model's `blocks`, g (t, q) by the number of its owner, and κ (q,)."""

    blocks: Blocks
    g: dict[int, Array]
    kappa: Array


def _between(structure: Structure, theta: Array, one: Array, other: Array) -> Array:
    """The covariance of two values, each with a nugget of its own, at two positions (dims,)."""
    return structure.covariance(theta, jnp.stack([one, other]))[0, 1]


def covariances_with(structure: Structure, theta: Array, at: Array, fitted: Array) -> Array:
    """(t, q): between each of q positions `at` and its `fitted` ones, (1 or q, t, dims)."""
    with_each = jax.vmap(partial(_between, structure, theta), (None, 0))
    if len(fitted) == 1:
        return jax.vmap(with_each, (0, None), 1)(at, fitted[0])
    return jax.vmap(with_each, (0, 0), 1)(at, fitted)


def _joint_covariances(layout: Layout, data: Data, targets: Targets, theta: Array) -> _Covariances:
    g, kappa = {}, jnp.zeros(targets.schur.shape[1])
    for i, (structure, own, points) in enumerate(
        zip(layout.parts, layout.slices, targets.points, strict=True)
    ):
        if points is None:
            continue
        g[i] = points.scale * covariances_with(structure, theta[own], points.at, points.fitted)
        twice = structure.blocks(theta[own], jnp.stack([points.at, points.at], axis=1))
        kappa = kappa + points.weight * jnp.where(points.nugget, twice[:, 0, 0], twice[:, 0, 1])
    return _Covariances(covariances(layout, data, theta), g, kappa)


def _dots(left: Array, right: Array) -> Array:
    """The inner product over the first axis."""
    return jnp.sum(left * right, axis=0)


class _Carrier:
    """Carries the targets through the equations. `schur` (c + 1, q) has the weight of y in its last row."""

    def __init__(self, layout: Layout, data: Data, targets: Targets, joint: _Covariances) -> None:
        self._layout, self._data, self._targets, self._joint = layout, data, targets, joint
        self._equations = EliminatedEquations(layout, data, joint.blocks)
        self.schur = jnp.pad(targets.schur, ((0, 1), (0, 0)))
        self.mse = self.size = joint.kappa

    def _g(self, part: int, bins: Bins, height: int) -> Array:
        """The covariances of an owner's points in the bins of its step, (height, s, B)."""
        points = self._targets.points[part]
        if points is None:
            return jnp.zeros((height, *bins.function.shape))
        return jnp.where(points.share == 0, 0, self._joint.g[part][:, bins.function] * points.share)

    def _g_of_grouping(self, grouping: tuple[int, ...], bins: Bins) -> Array:
        return jnp.concatenate([self._g(i, bins, len(self._joint.blocks.G[i])) for i in grouping])

    def _G_of_grouping(self, grouping: tuple[int, ...]) -> Array:
        return block_diagonal([self._joint.blocks.G[i] for i in grouping])

    def _by_function(self, values: Array, bins: Bins) -> Array:
        """(..., s, B) → (..., q)."""
        return sum_by(values.reshape(*values.shape[:-2], -1), bins.function.ravel(), self.schur.shape[1])

    def _through_base(self, step: Absorption, grouping: tuple[int, ...], bins: Bins) -> Array:
        """The weights a = V⁻¹c of the base's rows, (t, s, B).

        The error of a'y has the variance λ'Gλ + κ − 2a'c + a'Va for any a, so the rounding of a counts only
        squared. That matters for a smooth field, whose V is all but singular.
        """
        base = self._data.base
        assert base is not None
        pattern = bins.level if base.pattern is None else jnp.asarray(base.pattern)[bins.level]
        c = jnp.zeros((len(step.W), *bins.function.shape))
        if self._layout.residual is not None:
            c = self._g(len(self._layout.terms), bins, len(c))
        if grouping:
            G = take(self._G_of_grouping(grouping), bins.level)
            with_effects = times(G, bins.value)
            prior = self._by_function(_dots(bins.value, with_effects), bins)
            self.mse, self.size = self.mse + prior, self.size + prior
            c = c + times(take(base.Z, pattern), with_effects + self._g_of_grouping(grouping, bins))
        a = times(take(step.W, bins.level), c)
        best = stationary(a)
        self.mse -= self._by_function(_dots(best, 2 * c - times(take(step.V, pattern), best)), bins)
        return a

    def _regress(self, G: Array, level: Array | None, g: Array) -> tuple[Array, Array, Array]:
        """ξ = a'u + ξ₀ for g (d, s, B): a, the covariances of ξ₀ with u, and the variance that ξ₀ lacks.

        That holds for any a. With a = (G + εI)⁻¹g, and ε the variance of the most precise row, ξ₀ keeps so
        little in common with u that Z'V⁻¹Z does not magnify its rounding where G dwarfs R.
        """
        absorbed, base = self._equations.absorbed, self._data.base
        precision = jnp.where(self._data.df > 0, 1 / absorbed.variance, 0)
        if base is not None:
            of_rows = jnp.diagonal(absorbed.steps[0].W).T * take(base.present, base.pattern)
            precision = jnp.maximum(precision, jnp.max(of_rows))
        inverse = invert(G + identity(len(G)) / lax.stop_gradient(precision), definite=True)[0]
        a = times(take(inverse, level), g)
        rest = g - times(take(G, level), a)
        return a, rest, _dots(a, g + rest)

    def _through_grouping(
        self, step: Absorption, grouping: tuple[int, ...], bins: Bins, lambdas: Array
    ) -> Array:
        """The weights of a grouping's rows of H, (d, s, B). What the rows hold of ξ₀ takes Z'V⁻¹Zg from λ."""
        g, variance = jnp.zeros_like(lambdas), jnp.zeros(bins.function.shape)
        if any(i in self._joint.g for i in grouping):
            a, g, explained = self._regress(
                self._G_of_grouping(grouping), bins.level, self._g_of_grouping(grouping, bins)
            )
            taken = times(take(step.ZVZ, bins.level), g)
            variance = _dots(g, 2 * (lambdas + a) - taken) - explained
            lambdas = lambdas + a - taken
        weights = times(take(step.conditional_variance, bins.level), lambdas)
        self.mse += self._by_function(variance + _dots(lambdas, weights), bins)
        return weights + g

    def through_steps(self) -> None:
        """Absorb the base and the groupings."""
        steps, all_bins = self._equations.absorbed.steps, self._targets.steps
        groupings = ((),) * (len(steps) - len(self._layout.groupings)) + self._layout.groupings
        carried = None
        for i, (step, grouping, bins) in enumerate(zip(steps, groupings, all_bins, strict=True)):
            d = len(bins.value)
            if step.V is not None:
                weights = self._through_base(step, grouping, bins)
            else:
                lambdas = bins.value if carried is None else bins.value + carried[:d]
                weights = self._through_grouping(step, grouping, bins, lambdas)
            self.schur -= step.handed_on(weights, bins.level, bins.function, self.schur.shape)
            if step.parent is not None:
                handed = times(transpose(take(step.above, bins.level)), weights)
                handed = -handed if carried is None else carried[d:] - handed
                above = all_bins[i + 1].function
                carried = sum_by(handed.reshape(len(handed), -1), bins.up.ravel(), above.size)
                carried = carried.reshape(-1, *above.shape)

    def _regress_crossed(self, i: int, levels: int) -> tuple[Array, Array]:
        """a and g of `_regress` over the effects of a crossed term, each (levels · d, q)."""
        G, points, q = self._joint.blocks.G[i], self._targets.points[i], self.schur.shape[1]
        if points is None:
            return jnp.zeros((levels * len(G), q)), jnp.zeros((levels * len(G), q))
        own = points.group[:, None] == jnp.arange(levels)
        a, rest, explained = self._regress(G, None, self._joint.g[i][:, :, None] * own)
        self.mse -= jnp.sum(explained * points.share.T, axis=1)
        return jnp.moveaxis(a, 2, 0).reshape(-1, q), (points.share[:, None] * rest.sum(axis=2)).reshape(-1, q)

    def through_schur(self, shift: Array) -> Kriged:
        """The last step: a grouping with a single level. `shift` (p,) is what centring y took from b."""
        schur, crossed = self._equations.schur, self._layout.crossed
        if any(i in self._joint.g for i, _ in crossed):
            others = jnp.zeros((self._layout.p + 1, self.schur.shape[1]))
            by_term = [self._regress_crossed(i, levels) for i, levels in crossed]
            a, g = (jnp.concatenate([*parts, others]) for parts in zip(*by_term, strict=True))
            taken = self._equations.absorbed.apply(g)
            self.mse += _dots(g, 2 * (self.schur + a) - taken)
            self.schur += a - taken
        centred = -matmul(self.schur.T, less_fit(schur.effects()))[:, 0]
        value = centred + shift @ self._targets.schur[schur.size - self._layout.p :]
        return Kriged(value, self.mse + schur.variances(self.schur[:-1]), self.size)


def _on_rows(layout: Layout, data: Data, shift: Array, targets: Targets, joint: _Covariances) -> Kriged:
    """Each owner's g is spread over all effects, or over all rows."""
    solver = DenseEquations if layout.solver == "reference" else MarginalEquations
    equations, q = solver(layout, data, joint.blocks), targets.schur.shape[1]

    def covariances_of(i: int, size: int) -> Array:
        points = targets.points[i] if i < len(targets.points) else None
        return (
            jnp.zeros((size, q)) if points is None else (points.share[:, None] * joint.g[i]).reshape(size, q)
        )

    with_u = [covariances_of(i, levels * len(joint.blocks.G[i])) for i, levels in layout.crossed]
    with_e = covariances_of(len(layout.terms), len(equations.y))
    value, mse = equations.krige(targets.schur, jnp.concatenate([with_e[:0], *with_u]), with_e, joint.kappa)
    return Kriged(value + shift @ targets.schur[equations.r :], mse, joint.kappa)


def _kriged(layout: Layout, data: Data, shift: Array, targets: Targets, joint: _Covariances) -> Kriged:
    """`data` has y attached."""
    if layout.on_rows:
        return _on_rows(layout, data, shift, targets, joint)
    carrier = _Carrier(layout, data, targets, joint)
    carrier.through_steps()
    return carrier.through_schur(shift)


def krige(layout: Layout, data: Data, response: Response, theta: Array, targets: Targets) -> Kriged:
    """The prediction of each target and its MSE at the engine's θ, as a pure function."""
    joint = _joint_covariances(layout, data, targets, theta)
    return _kriged(layout, attach(data, response), response.shift, targets, joint)


def kriging_parts(
    layout: Layout, data: Data, response: Response, theta: Array, root: Array, targets: Targets, further: Bias
) -> MseParts:
    """`mse_parts` for the targets, with g and κ on their tangents too. Each part is a `Kriged`."""

    def stacked(data: Data, joint: _Covariances) -> Array:
        return jnp.stack(_kriged(layout, data, response.shift, targets, joint))

    matrices = partial(_joint_covariances, layout, data, targets)
    parts = parts_of(layout, attach(data, response), stacked, matrices, targets, theta, root, further)
    return MseParts(*(Kriged(*jnp.moveaxis(part, -2, 0)) for part in parts))
