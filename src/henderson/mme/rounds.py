"""Eliminate the nodes of a sparse core, round by round.

The core of H is Q ⊗ G⁻¹ + A, where Q is the precision between the levels and A holds the cross-products.
Q does not depend on θ, so the host has eliminated it: at its turn node k has the pivot q, and the ratio
l_j = Q_kj / q for each link. The prior then says that u_k = w − Σ_j l_j u_j, where w has the variance G/q and
is independent of all later effects. So w is absorbed as a level of a tier is, without G⁻¹:

    a_j = A_kj − l_j A_kk                the cross-products of w with node j,
    W = (G/q) (I + A_kk G/q)⁻¹           the variance of w, given y and the later effects,
    F_j = l_j I + W a_j                  the regression of −u_k on u_j,
    A_ij ← A_ij − F_i' a_j − A_ki' l_j   for each pair of links.

A fixed effect has W = A_kk⁻¹. The border is carried through the rounds like a right-hand side.
"""

from __future__ import annotations

import copy
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from henderson.mme.absorption import Absorption
from henderson.mme.pattern import Assembly, LinkPairs, Pattern
from henderson.runtime.contract import contract
from henderson.runtime.linalg import identity, invert, take, times, transpose


class CrossProducts(NamedTuple):
    """A: its `cells` (D, D, N + E), its `rest` (r², still to be added to its transpose), and its `border`.

    That is (c + 1, m), and has the border's own block too.
    """

    cells: Array
    rest: Array
    border: Array

    @classmethod
    def of(cls, pattern: Pattern, assembly: Assembly, rows: Absorption) -> CrossProducts:
        """Σ_l B_l' W_l B_l for `rows` whose dense columns are the border."""
        D, (t, _, levels) = len(pattern.nodes.columns), rows.core.shape
        W = jnp.broadcast_to(rows.W, (t, t, levels)).reshape(-1, 1)
        border = rows.transposed_times(times(rows.W, rows.core), pattern.Q.shape[0])
        return cls((assembly.cells @ W).reshape(D, D, -1), (assembly.rest @ W)[:, 0], with_spare(border))


def with_spare(vectors: Array) -> Array:
    """(c, q) → (c + 1, q), with the row of zeros that empty slots point to."""
    return jnp.pad(vectors, ((0, 1), (0, 0)))


def rows_of(vectors: Array, columns: Array) -> Array:
    """vectors[columns], for places that are known to exist."""
    return vectors.at[columns].get(mode="promise_in_bounds")


def apply(blocks: Array, vectors: Array) -> Array:
    """Each block times its own vectors: (D, D, N) and (D, N, q) → (D, N, q)."""
    return contract("ijl,jlq->ilq", blocks, vectors)


class Priors(NamedTuple):
    """`G` and `E`, each (D, D, kinds). A node has H_kk⁻¹ = G (qE + A_kk G)⁻¹."""

    G: Array
    E: Array

    def pivots(self, kind: Array, q: Array, A: Array) -> tuple[Array, Array, Array]:
        """(qE + A G)⁻¹, W, and log|E + A G/q| for nodes whose own cells are A."""
        G = take(self.G, kind) / q
        inverse, logdet = invert(take(self.E, kind) + times(A, G))
        return inverse / q, times(G, inverse), logdet


def _regression(ratio: Array, own: Array, W: Array, A: Array) -> tuple[Array, Array]:
    """a and F of links with the cells A, whose nodes have the cells `own`."""
    a = A - ratio * own
    return a, ratio * identity(len(A)) + times(W, a)


def _update(F: Array, A: Array, a: Array, ratio: Array) -> Array:
    """The change of A_ij, from F and A of the left links, and a and the ratio of the right ones."""
    return -times(transpose(F), a) - transpose(A) * ratio


def _final_cells(pattern: Pattern, priors: Priors, cells: Array) -> Array:
    """Each cell as it is at its node's turn. No later round changes it, so one array holds them all."""
    nodes, links = pattern.nodes, pattern.links

    def step(cells: Array, pairs: LinkPairs) -> tuple[Array, None]:
        node = take(links.node, pairs.left)
        left_ratio, right_ratio = take(links.ratio, pairs.left), take(links.ratio, pairs.right)
        places = jnp.stack([node, len(nodes.kind) + pairs.left, len(nodes.kind) + pairs.right])
        own, left, right = jnp.unstack(take(cells, places), axis=2)
        W = priors.pivots(take(nodes.kind, node), take(nodes.pivot, node), own)[1]
        F = _regression(left_ratio, own, W, left)[1]
        change = _update(F, left, right - right_ratio * own, right_ratio)
        return cells.at[..., pairs.cell].add(change, mode="promise_in_bounds"), None

    return lax.scan(step, cells, pattern.inner)[0]


def _final_rest(pattern: Pattern, rest: Array, F: Array, A: Array, a: Array) -> Array:
    """The flattened rest after all rounds. Its pairs go in steps that fit the processor's cache."""
    links, r = pattern.links, len(pattern.rest.columns)

    # The pairs far outnumber the links, so a gradient looks their factors up again, and does not keep them.
    # The rest stays outside the checkpoint, or a second derivative would keep a copy of it for each step.
    @partial(jax.checkpoint, prevent_cse=False)
    def change(left: Array, right: Array) -> Array:
        whole = _update(take(F, left), take(A, left), take(a, right), take(links.ratio, right))
        return whole * jnp.where(left == right, 0.5, 1)

    def step(rest: Array, pairs: LinkPairs) -> tuple[Array, None]:
        left, right, _ = pairs
        places = take(links.rest, left)[:, None] * r + take(links.rest, right)
        return rest.at[places].add(change(left, right), mode="promise_in_bounds"), None

    return lax.scan(step, rest, pattern.outer)[0]


class Rounds:
    """The factors of the eliminated nodes, their `logdet`, and the cross-products `T` of the rest."""

    def __init__(self, pattern: Pattern, priors: Priors, products: CrossProducts) -> None:
        self._pattern, self._priors = pattern, priors
        nodes, links = pattern.nodes, pattern.links
        own, A = jnp.split(_final_cells(pattern, priors, products.cells), [len(nodes.kind)], axis=2)
        self._inverse, self._W, logdets = priors.pivots(nodes.kind, nodes.pivot, own)
        self._a, self._F = _regression(links.ratio, take(own, links.node), take(self._W, links.node), A)
        self.logdet = jnp.sum(logdets)

        r, m = len(pattern.rest.columns), products.border.shape[1]
        half = _final_rest(pattern, products.rest, self._F, A, self._a).reshape(r, r)
        border = self._sweep(self._F, products.border)
        self._border = rows_of(border, nodes.columns)
        side = rows_of(border, pattern.rest.columns)
        corner = side[r - m :] - self._onto_border(self._border)
        half = half.at[:, r - m :].set(jnp.concatenate([side[: r - m], corner / 2]))
        self.T = half + half.T

    def constant(self) -> Rounds:
        """The same factors, through which no derivative passes."""
        constant = copy.copy(self)
        vars(constant).update(lax.stop_gradient(vars(self)), _pattern=self._pattern)
        return constant

    def _onto_border(self, vectors: Array) -> Array:
        """Σ_k a_k' W_k r_k for the border's a: (D, N, q) → (m, q)."""
        return contract("ilm,ilq->mq", self._border, apply(self._W, vectors))

    def _sweep(self, blocks: Array, vectors: Array, back: bool = False) -> Array:
        """r_j ← r_j − block' r_k along each link in turn; or `back`, r_k ← r_k − block r_j."""
        pattern = self._pattern
        ends = take(pattern.nodes.columns, pattern.links.node), pattern.links.columns
        along = (blocks, *ends[::-1]) if back else (transpose(blocks), *ends)

        def by_step(array: Array) -> Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], len(pattern.steps), -1), -2, 0)

        def step(vectors: Array, links: tuple[Array, ...]) -> tuple[Array, None]:
            block, source, target = links
            change = -apply(block, rows_of(vectors, source))
            return vectors.at[target].add(change, mode="promise_in_bounds"), None

        return lax.scan(step, vectors, tuple(map(by_step, along)), reverse=back)[0]

    def reduce(self, r: Array) -> tuple[Array, Array]:
        """Right-hand sides (c, q) → those of the nodes at their turns, (D, N, q), and of the rest, (r, q)."""
        swept = self._sweep(self._F, with_spare(r))
        own, rest = rows_of(swept, self._pattern.nodes.columns), rows_of(swept, self._pattern.rest.columns)
        return own, rest.at[len(rest) - self._border.shape[2] :].add(-self._onto_border(own))

    def substitute(self, own: Array, rest: Array) -> Array:
        """v = G⁻¹u for all c columns, from the nodes' `own` right-hand sides and the v of the `rest`.

        A term that stays whole in the rest has no G of a single node. It gives u, and counts as fixed.
        """
        pattern, links = self._pattern, self._pattern.links
        of_border = contract("ilm,mq->ilq", self._border, rest[len(rest) - self._border.shape[2] :])
        v = jnp.zeros((pattern.Q.shape[0] + 1, rest.shape[1])).at[pattern.rest.columns].add(rest)
        v = v.at[pattern.nodes.columns].add(apply(self._inverse, own - of_border))
        through_u = times(times(take(self._inverse, links.node), self._a), take(self._priors.G, links.kind))
        return self._sweep(links.ratio * identity(len(own)) + through_u, v, back=True)[:-1]
