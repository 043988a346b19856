"""Absorb the base and the nested groupings, level by level.

With V the covariance of what has been absorbed so far, a step changes the cross-products A'V⁻¹A of the
remaining columns by Σ_l B_l' W_l B_l.

- A grouping has B_l = Z_l'V⁻¹A and W_l = −G(I + Z_l'V⁻¹Z_l G)⁻¹, as the package's docstring derives.
- The base is absorbed without that subtraction, which loses digits when G dwarfs R. Each of its groups has
  been reduced to a few rows. B_l is A on those rows, and W_l = (R + ZGZ')⁻¹ there.

Neither needs an inverse or a root of G, so both are smooth at a zero variance.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from henderson.mme.layout import Blocks, Data, Entries, Layout, Numbers
from henderson.runtime.contract import contract
from henderson.runtime.linalg import (
    block_diagonal,
    identity,
    inner,
    invert,
    matmul,
    stationary,
    sum_by,
    take,
    times,
    transpose,
)

# A variance inflation factor of the base beyond this leaves later steps fewer than five digits.
LARGEST_INFLATION = 1e11


class KnownBlocks(NamedTuple):
    """The blocks of the whole R are `factor` ∘ R + `added`, each (t, t, L), for the R that θ gives.

    Beside a structure, `added` is known, and `factor` is 0 between the structure's own blocks where known
    covariances join several. A wholly known R has its variances as weights, and its correlations as `factor`.
    """

    factor: Numbers | None
    added: Numbers | None

    def around(self, R: Array) -> Array:
        """The blocks of the whole R, (t, t, L)."""
        R = R if self.factor is None else R * self.factor
        return R if self.added is None else R + self.added


class Absorption(NamedTuple):
    """One step: `W` (t, t, L), and `B`, split into the groupings `above` (t, a, L) and the `schur`.

    Given the later effects x, and y, the step's own effects have the mean `conditional_mean` (d, t, L) times
    B(−x, 1), and the covariance matrix `conditional_variance` (d, d, L). Blocks of R alone have none. The
    base may also have its `covariance`, a ↦ W⁻¹a, through which r'W r is differentiated by products with
    vectors alone. In a `large` model W r is too.

    A grouping of several effects has a `refined` product with W, which keeps its digits when G dwarfs R.
    For kriging, the base keeps `V` = W⁻¹ by pattern, and a grouping `ZVZ` = Z'V⁻¹Z, (d, d, L).
    """

    W: Array
    above: Array
    schur: Array
    parent: Array | None
    conditional_mean: Array | None = None
    conditional_variance: Array | None = None
    entries: Entries | None = None
    pooled: Array | None = None
    covariance: Callable[[Array], Array] | None = None
    large: bool = False
    V: Array | None = None
    ZVZ: Array | None = None
    refined: Callable[[Array], Array] | None = None

    def _W_times(self, r: Array) -> Array:
        return times(self.W, r) if self.refined is None else self.refined(r)

    def weigh(self, r: Array) -> Array:
        """W r for (t, q, L)."""
        if self.covariance is None or not self.large:
            return self._W_times(r)
        W = lax.stop_gradient(self.W)
        return lax.custom_linear_solve(self.covariance, r, lambda _, r: times(W, r), symmetric=True)

    def form(self, x: Array) -> Array:
        """Σ_l r'W r, with r = B x."""
        r = self.times(x)
        if self.covariance is None:
            return contract("tql,tql->", r, self._W_times(r))
        a = stationary(self.weigh(r))
        return contract("tql,tql->", a, 2 * r - self.covariance(a))

    def times(self, x: Array) -> Array:
        """B x over the Schur complement: (c + 1, q) → (t, q, L)."""
        crossed = len(x) - self.schur.shape[1]
        product = times(self.schur, x[crossed:, :, None])
        if self.entries is None:
            return product
        level, column, value = self.entries[:3]
        return product + sum_by(value[:, None] * take(x.T, column), level, self.schur.shape[2])

    def transposed_times(self, v: Array, size: int) -> Array:
        """Σ_l B_l' v_l over the Schur complement's `size` columns: (t, q, L) → (size, q)."""
        product = inner(self.schur, v)
        if self.entries is None:
            return product
        level, column, value = self.entries[:3]
        crossed = sum_by(jnp.sum(value[:, None] * take(v, level), axis=0), column, size - len(product))
        return jnp.concatenate([crossed.T, product])

    def handed_on(self, v: Array, level: Array, function: Array, shape: tuple[int, ...]) -> Array:
        """Σ B_l' v by function, of `shape` (c, q), for v (t, s, N) with its `level` and `function` (s, N)."""
        (size, q), (t, _, levels) = shape, self.schur.shape
        if self.entries is not None and self.entries.cell is None:
            # The B of the sparse solver is too large to be filled in.
            return self.transposed_times(jnp.zeros((t, q, levels)).at[:, function, level].add(v), size)
        each = times(transpose(take(self._dense(size), level)), v)
        return sum_by(each.reshape(size, -1), function.ravel(), q)

    def _dense(self, size: int) -> Array:
        """B over the Schur complement's `size` columns, with the entries filled in: (t, size, L)."""
        if self.entries is None:
            return self.schur
        t, width, levels = self.schur.shape
        level, column, value = self.entries[:3]
        return jnp.concatenate(
            [jnp.zeros((t, size - width, levels)).at[:, column, level].add(value), self.schur], 1
        )

    def gram(self, size: int) -> Array:
        """Σ_l B_l' W_l B_l over the Schur complement: (size, size)."""
        if self.pooled is not None:
            return self.pooled
        right = self.transposed_times(self._W_times(self.schur), size)
        if self.entries is None:
            return right
        entries, crossed = self.entries, size - self.schur.shape[1]
        weighted = times(take(self.W, entries.level), entries.value[:, None])[:, 0]
        pairs = jnp.sum(take(entries.value, entries.left) * take(weighted, entries.right), axis=0)
        upper = sum_by(pairs, entries.cell, crossed**2).reshape(crossed, crossed)
        upper = upper.at[jnp.diag_indices(crossed)].multiply(0.5, unique_indices=True)
        square = upper + upper.T
        return jnp.concatenate([jnp.concatenate([square, right[:crossed].T]), right], axis=1)

    def lift(self, parents: int, size: int) -> Array:
        """What the step adds to the next grouping's cross-products: (a, a + size, parents)."""
        assert self.parent is not None
        left = transpose(self._W_times(self.above))
        group_products = sum_by(
            times(left, jnp.concatenate([self.above, self.schur], axis=1)), self.parent, parents
        )
        if self.entries is None:
            return group_products
        level, column, value = self.entries[:3]
        a = len(left)
        crossed = jnp.zeros((a, size - self.schur.shape[1], parents))
        crossed = crossed.at[:, column, self.parent[level]].add(
            times(take(left, level), value[:, None])[:, 0]
        )
        return jnp.concatenate([group_products[:, :a], crossed, group_products[:, a:]], axis=1)


class Absorbed(NamedTuple):
    """The `steps`, log|V| of all that they hold, and the Schur complement's cross-products outside the base.

    Those are `cross_products` / `variance`. The base of the sparse solver leaves none.
    """

    steps: list[Absorption]
    logdet: Array
    cross_products: Array | None
    variance: Array | float

    def gram(self) -> Array:
        """T = [Z X y]'V⁻¹[Z X y] over the Schur complement."""
        assert self.cross_products is not None
        return sum(
            (step.gram(len(self.cross_products)) for step in self.steps), self.cross_products / self.variance
        )

    def _outside(self, x: Array) -> Array:
        return (
            jnp.zeros_like(x)
            if self.cross_products is None
            else matmul(self.cross_products, x) / self.variance
        )

    def apply(self, x: Array) -> Array:
        """T x, without T."""
        parts = (step.transposed_times(step.weigh(step.times(x)), len(x)) for step in self.steps)
        return sum(parts, self._outside(x))

    def form(self, x: Array) -> Array:
        """x'T x, without T."""
        return sum((step.form(x) for step in self.steps), jnp.sum(x * self._outside(x)))


def _base(layout: Layout, data: Data, R: Array, G: Array | None) -> tuple[Absorption, Array]:
    """The base's step and its log|V|. G is that of the first grouping, if the base holds it."""
    base = data.base
    assert base is not None
    eye, present = identity(len(base.present)), base.present[:, None]
    conditional_mean = conditional_variance = None
    R = R if base.known is None else base.known.around(R)

    def errors(a: Array, pattern: Array | None = None) -> Array:
        """R a, where a row of padding has a variance of 1."""
        mask = take(present, pattern)
        padding = (1 - mask) * a
        if layout.blocked:
            return padding + mask * times(take(R, pattern), mask * a)
        return padding + contract(",tql->tql", R, mask * a)

    def covariance(a: Array) -> Array:
        if G is None:
            return errors(a, base.pattern)
        Z = take(base.Z, base.pattern)
        return errors(a, base.pattern) + times(Z, times(G, times(transpose(Z), a)))

    V = eye * (1 - present) + R * (present * base.present if layout.blocked else eye * present)
    if G is not None:
        GZ = times(G, transpose(base.Z))
        V = V + times(base.Z, GZ)
    W, logdet = invert(V, definite=True)
    if layout.blocked and (data.parents or layout.crossed):
        # The later steps take differences of terms in W, which are noise if V is singular to rounding.
        inflation = lax.stop_gradient(jnp.max(W * V * eye, axis=(0, 1)))
        logdet = logdet + jnp.where(inflation < LARGEST_INFLATION, 0, jnp.nan)
    if G is not None:
        conditional_mean = times(GZ, W)
        # Joseph's form of G − GZ'W ZG, which keeps its digits when G dwarfs R.
        rest = identity(len(G)) - times(conditional_mean, base.Z)
        conditional_variance = times(times(rest, G), transpose(rest)) + times(
            conditional_mean, errors(transpose(conditional_mean))
        )
        conditional_mean, conditional_variance = (
            take(conditional_mean, base.pattern),
            take(conditional_variance, base.pattern),
        )

    a = 0 if data.group_products is None else len(data.group_products)
    step = Absorption(
        W=take(W, base.pattern),
        above=base.columns[:, :a],
        schur=base.columns[:, a:],
        parent=data.parents[0] if data.parents else None,
        conditional_mean=conditional_mean,
        conditional_variance=conditional_variance,
        entries=base.entries,
        pooled=None if base.moments is None else contract("stp,stijp->ij", W, base.moments),
        covariance=covariance if layout.by_vectors else None,
        large=layout.large,
        V=V,
    )
    return step, jnp.sum(base.count * logdet)


def _refined(G: Array, ZVZ: Array, inverse: Array, r: Array) -> Array:
    """−G(I + ZVZ G)⁻¹r, from that `inverse` and one step of iterative refinement.

    ZVZ may be huge along an oblique direction and small across it. The rounding of the inverse would then
    grow with the square of their ratio in r'W r.
    """
    v = times(inverse, r)
    return -times(G, v + times(inverse, r - v - times(ZVZ, times(G, v))))


def absorb(layout: Layout, data: Data, blocks: Blocks) -> Absorbed:
    """Eliminate all but the Schur complement."""
    Gs = [block_diagonal([blocks.G[i] for i in grouping]) for grouping in layout.groupings]
    # The parents of the groupings, after those of the base.
    parents = data.parents if data.base is None else data.parents[1:]
    # With no dimension left outside the base, σ² may be 0.
    variance = 1.0 if layout.blocked else jnp.where(data.df > 0, blocks.R, 1)
    steps, logdet = [], data.df * jnp.log(variance)
    if data.base is not None:
        step, of_base = _base(layout, data, blocks.R, None if data.base.Z is None else Gs.pop(0))
        steps, logdet = [step], logdet + of_base
    for i, G in enumerate(Gs):
        levels, d = data.sizes[i - len(Gs)].shape[1], len(G)
        if i == 0:
            assert data.group_products is not None
            group_products = data.group_products / variance
        else:
            group_products = sum_by(group_products, data.parents[i - (data.base is None)], levels)
        if steps:
            group_products = group_products + steps[-1].lift(levels, len(data.cross_products))
        ZVZ = group_products[:d, :d]
        inverse, of_levels = invert(identity(d) + times(ZVZ, G))
        W, a = times(G, inverse), len(group_products)
        parent = parents[i] if i < len(parents) else None
        refined = partial(_refined, G, ZVZ, inverse) if d > 1 and not layout.unrefined else None
        steps.append(
            Absorption(
                -W, group_products[:d, d:a], group_products[:d, a:], parent, W, W, ZVZ=ZVZ, refined=refined
            )
        )
        group_products, logdet = group_products[d:, d:], logdet + jnp.sum(of_levels)
    return Absorbed(steps, logdet, None if layout.sparse else data.cross_products, variance)
