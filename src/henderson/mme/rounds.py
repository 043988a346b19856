"""Eliminate the nodes of the sparse solver, round by round.

The Schur complement of H is Q ⊗ G⁻¹ + A, where Q is the precision between the levels and A holds the
cross-products. Q does not depend on θ, so the host has eliminated it: at its turn node k has the pivot q, and
the ratio l_j = Q_kj / q for each link. The prior then says that u_k = w − Σ_j l_j u_j, where w has the
variance G/q and is independent of all later effects. So w is absorbed as a level of a grouping is, without
G⁻¹:

    a_j = A_kj − l_j A_kk                the cross-products of w with node j,
    W = (G/q) (I + A_kk G/q)⁻¹           the variance of w, given y and the later effects,
    F_j = l_j I + W a_j                  the regression of −u_k on u_j,
    A_ij ← A_ij − F_i' a_j − A_ki' l_j   for each pair of links.

A fixed effect has W = A_kk⁻¹. The dense columns are carried through the rounds like a right-hand side.
"""

from __future__ import annotations

import copy
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from henderson.mme.absorption import Absorption
from henderson.mme.sparsity import Assembly, LinkPairs, Sparsity
from henderson.runtime.contract import contract
from henderson.runtime.linalg import identity, invert, take, times, transpose


class CrossProducts(NamedTuple):
    """A: its `cells` (D, D, N + E), its `rest` (r², to be added to its transpose) and `dense_columns`.

    That is (c + 1, m), and has their own block too.
    """

    cells: Array
    rest: Array
    dense_columns: Array

    @classmethod
    def of(cls, sparsity: Sparsity, assembly: Assembly, rows: Absorption) -> CrossProducts:
        """Σ_l B_l' W_l B_l for `rows` whose last columns are the dense ones of X."""
        D, (t, _, levels) = len(sparsity.nodes.columns), rows.schur.shape
        W = jnp.broadcast_to(rows.W, (t, t, levels)).reshape(-1, 1)
        dense_columns = rows.transposed_times(times(rows.W, rows.schur), sparsity.Q.shape[0])
        return cls(
            (assembly.cells @ W).reshape(D, D, -1), (assembly.rest @ W)[:, 0], with_spare(dense_columns)
        )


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


def _final_cells(sparsity: Sparsity, priors: Priors, cells: Array) -> Array:
    """Each cell as it is at its node's turn. No later round changes it, so one array holds them all."""
    nodes, links = sparsity.nodes, sparsity.links

    def step(cells: Array, pairs: LinkPairs) -> tuple[Array, None]:
        node = take(links.node, pairs.left)
        left_ratio, right_ratio = take(links.ratio, pairs.left), take(links.ratio, pairs.right)
        places = jnp.stack([node, len(nodes.kind) + pairs.left, len(nodes.kind) + pairs.right])
        own, left, right = jnp.unstack(take(cells, places), axis=2)
        W = priors.pivots(take(nodes.kind, node), take(nodes.pivot, node), own)[1]
        F = _regression(left_ratio, own, W, left)[1]
        change = _update(F, left, right - right_ratio * own, right_ratio)
        return cells.at[..., pairs.cell].add(change, mode="promise_in_bounds"), None

    return lax.scan(step, cells, sparsity.inner)[0]


def _final_rest(sparsity: Sparsity, rest: Array, F: Array, A: Array, a: Array) -> Array:
    """The flattened rest after all rounds. Its pairs go in steps that fit the processor's cache."""
    links, r = sparsity.links, len(sparsity.rest.columns)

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

    return lax.scan(step, rest, sparsity.outer)[0]


class Rounds:
    """The factors of the eliminated nodes, their `logdet`, and the cross-products `T` of the rest."""

    def __init__(self, sparsity: Sparsity, priors: Priors, products: CrossProducts) -> None:
        self._sparsity, self._priors = sparsity, priors
        nodes, links = sparsity.nodes, sparsity.links
        own, A = jnp.split(_final_cells(sparsity, priors, products.cells), [len(nodes.kind)], axis=2)
        self._inverse, self._W, logdets = priors.pivots(nodes.kind, nodes.pivot, own)
        self._a, self._F = _regression(links.ratio, take(own, links.node), take(self._W, links.node), A)
        self.logdet = jnp.sum(logdets)

        r, m = len(sparsity.rest.columns), products.dense_columns.shape[1]
        half = _final_rest(sparsity, products.rest, self._F, A, self._a).reshape(r, r)
        dense_columns = self._sweep(self._F, products.dense_columns)
        self._dense_columns = rows_of(dense_columns, nodes.columns)
        side = rows_of(dense_columns, sparsity.rest.columns)
        corner = side[r - m :] - self._onto_dense(self._dense_columns)
        half = half.at[:, r - m :].set(jnp.concatenate([side[: r - m], corner / 2]))
        self.T = half + half.T

    def constant(self) -> Rounds:
        """The same factors, through which no derivative passes."""
        constant = copy.copy(self)
        vars(constant).update(lax.stop_gradient(vars(self)), _sparsity=self._sparsity)
        return constant

    def _onto_dense(self, vectors: Array) -> Array:
        """Σ_k a_k' W_k r_k for the a of the dense columns: (D, N, q) → (m, q)."""
        return contract("ilm,ilq->mq", self._dense_columns, apply(self._W, vectors))

    def _sweep(self, blocks: Array, vectors: Array, back: bool = False) -> Array:
        """r_j ← r_j − block' r_k along each link in turn; or `back`, r_k ← r_k − block r_j."""
        sparsity = self._sparsity
        ends = take(sparsity.nodes.columns, sparsity.links.node), sparsity.links.columns
        along = (blocks, *ends[::-1]) if back else (transpose(blocks), *ends)

        def by_step(array: Array) -> Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], len(sparsity.steps), -1), -2, 0)

        def step(vectors: Array, links: tuple[Array, ...]) -> tuple[Array, None]:
            block, source, target = links
            change = -apply(block, rows_of(vectors, source))
            return vectors.at[target].add(change, mode="promise_in_bounds"), None

        return lax.scan(step, vectors, tuple(map(by_step, along)), reverse=back)[0]

    def reduce(self, r: Array) -> tuple[Array, Array]:
        """Right-hand sides (c, q) → those of the nodes at their turns, (D, N, q), and of the rest, (r, q)."""
        swept = self._sweep(self._F, with_spare(r))
        own, rest = rows_of(swept, self._sparsity.nodes.columns), rows_of(swept, self._sparsity.rest.columns)
        return own, rest.at[len(rest) - self._dense_columns.shape[2] :].add(-self._onto_dense(own))

    def substitute(self, own: Array, rest: Array) -> Array:
        """v = G⁻¹u for all c columns, from the nodes' `own` right-hand sides and the v of the `rest`.

        A term that stays whole in the rest has no G of a single node. It gives u, and counts as fixed.
        """
        sparsity, links = self._sparsity, self._sparsity.links
        of_dense = contract(
            "ilm,mq->ilq", self._dense_columns, rest[len(rest) - self._dense_columns.shape[2] :]
        )
        v = jnp.zeros((sparsity.Q.shape[0] + 1, rest.shape[1])).at[sparsity.rest.columns].add(rest)
        v = v.at[sparsity.nodes.columns].add(apply(self._inverse, own - of_dense))
        through_u = times(times(take(self._inverse, links.node), self._a), take(self._priors.G, links.kind))
        return self._sweep(links.ratio * identity(len(own)) + through_u, v, back=True)[:-1]
