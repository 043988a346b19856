"""A `Graph` → the index arrays of its `Sparsity`."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from henderson.design.ordering import factor
from henderson.mme.layout import Base, Entries
from henderson.mme.prepare.graph import Graph
from henderson.mme.prepare.products import entries_of, pairs_within
from henderson.mme.prepare.sizes import bucket, dense_bucket, pad
from henderson.mme.sparse_schur import Probes
from henderson.mme.sparsity import PADDING, Assembly, LinkPairs, Links, Nodes, Rest, Sparsity
from henderson.runtime.triplets import Triplets

# A round of average length is cut into this many steps. More waste less on padding, but each has a cost.
STEPS_A_ROUND = 2
# The number of steps is a multiple of this, so that similar models share their programs.
STEP_BUCKET = 8
# The outer pairs of one step.
OUTER_STEP = 2**16


def _in_steps(ends: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
    """Lay items out in steps of equal length, each within a round. `ends` has where the rounds begin and end.

    It gives the place of each item, and the shape (steps, length), whose last place is always free.
    """
    sizes = np.diff(ends)
    length = bucket(int(ends[-1]) // (STEPS_A_ROUND * max(len(sizes), 1)))
    firsts = np.append(0, np.cumsum(-(-sizes // length)))
    places = np.arange(ends[-1]) + np.repeat(firsts[:-1] * length - ends[:-1], sizes)
    return places, (int(firsts[-1] // STEP_BUCKET + 1) * STEP_BUCKET, length)


def _laid_out(values: np.ndarray, places: np.ndarray | slice, size: int, filler: int) -> np.ndarray:
    """(..., size), with the `values` at their places and the `filler` elsewhere."""
    full = np.full((*values.shape[:-1], size), filler, float if values.dtype.kind == "f" else np.int32)
    full[..., places] = values
    return full


def _triplets(row: np.ndarray, column: np.ndarray, value: np.ndarray, shape: tuple[int, int]) -> Triplets:
    size = bucket(len(value))
    return Triplets(
        pad(row.astype(np.int32), size), pad(column.astype(np.int32), size), pad(value, size), shape
    )


class Indexing:
    """For a `graph` whose terms have the `shapes` (levels, d), and m dense columns of X.

    Here the nodes are numbered in the order of their elimination. Rows with the same covariance are `pooled`,
    unless their numbers are to be replaced.
    """

    def __init__(self, graph: Graph, shapes: list[tuple[int, int]], m: int, pooled: bool = True) -> None:
        self._pooled = pooled
        self.graph, self.ordering, self.shapes = graph, graph.ordering, shapes
        self.size = len(graph.node) + m
        self.node = graph.place[graph.node]
        links = self.ordering.links
        self.owner = np.repeat(np.arange(links.shape[0]), np.diff(links.indptr))
        self._keys = self.owner * len(graph.kind) + links.indices
        self.link_place, self.link_shape = _in_steps(links.indptr[self.ordering.starts])
        self.node_count = bucket(self.ordering.eliminated + 1)
        self.link_count = int(np.prod(self.link_shape))
        self.rest_columns, self.rest_levels = self._rest(m)
        # Padding has the column `size`, and leaves its mark in a place that nothing reads.
        self.in_rest = np.zeros(self.size + 1, np.int32)
        self.in_rest[self.rest_columns] = np.arange(len(self.rest_columns))

    def _rest(self, m: int) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """The columns of the rest, padded to a bucket for each term, and the levels of each."""
        columns, kept_levels, start = [], [], 0
        for levels, d in [*self.shapes, (len(self.node) - sum(L * d for L, d in self.shapes), 1)]:
            kept = start + np.flatnonzero(self.graph.kept[start : start + levels * d])
            count = levels if len(kept) == levels * d else min(dense_bucket(len(kept) // d), levels)
            columns.append(_laid_out(kept, slice(len(kept)), count * d, self.size))
            kept_levels.append(pad((kept[::d] - start) // d, count))
            start += levels * d
        return np.concatenate([*columns, start + np.arange(m)]), tuple(kept_levels[:-1])

    def _link(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The number of the link from each eliminated node to a later one; −1 where there is none."""
        keys = first.astype(np.int64) * len(self.graph.kind) + second
        found = np.searchsorted(self._keys, keys)
        return np.where(np.append(self._keys, -1)[found] == keys, found, -1)

    def _cell(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The cell of each eliminated node with itself or a neighbour."""
        return np.where(
            first == second, first, self.node_count + np.append(self.link_place, 0)[self._link(first, second)]
        )

    def covers(self, functions: sparse.csr_array) -> bool:
        """Whether the sparsity has every pair of nodes that one of the functions, (q, c), touches."""
        touched = self.graph.touched(functions)[:, self.ordering.nodes]
        pairs = sparse.triu(touched.T.tocsr() @ touched, 1, format="csr")[: self.ordering.eliminated].tocoo()
        return bool(np.all(self._link(pairs.row, pairs.col) >= 0))

    def _pairs(self) -> tuple[LinkPairs, LinkPairs]:
        """The inner and the outer pairs. A node's links are in order, so the left one decides which it is."""
        links, spare = self.ordering.links, self.link_count - 1
        partners = links.indptr[self.owner + 1] - np.arange(links.nnz)
        is_inner, place = links.indices < self.ordering.eliminated, self.link_place.astype(np.int32)

        left, right = pairs_within(partners * ~is_inner)
        size = bucket(len(left))
        length = min(size, OUTER_STEP)
        size = -(-size // length) * length
        sides = (_laid_out(place[side], slice(len(left)), size, spare) for side in (left, right))
        outer = LinkPairs(*(side.reshape(-1, length) for side in sides))

        left, right = pairs_within(partners * is_inner)
        places, shape = _in_steps(np.searchsorted(left, links.indptr[self.ordering.starts]))
        cell = self._cell(links.indices[left], links.indices[right])
        parts = (place[left], spare), (place[right], spare), (cell, self.node_count - 1)
        inner = LinkPairs(
            *(_laid_out(part, places, shape[0] * shape[1], filler).reshape(shape) for part, filler in parts)
        )
        return inner, outer

    def _assembly(self, entries: Entries, like: np.ndarray) -> Assembly:
        """For the entries of L groups of t rows. Each group has the W of the one that it is `like`, (L,)."""
        t, groups, D, r = len(entries.value), len(like), self.graph.slots, len(self.rest_columns)
        row, entry = np.nonzero(entries.value)
        group = entries.level[entry]
        keys, key = np.unique(
            (row * groups + like[group]) * self.size + entries.column[entry], return_inverse=True
        )
        pooled = sparse.csr_array((entries.value[row, entry], (group, key)), (groups, len(keys)))
        products = (pooled.T.tocsr() @ pooled).tocoo()
        origin, column = np.divmod(keys, self.size)
        node, slot = self.node[column], self.graph.slot[column]
        upper = node[products.row] <= node[products.col]
        a, b, value = products.row[upper], products.col[upper], products.data[upper]
        source = origin[a] // groups * (t * groups) + origin[b]

        early, cells = node[a] < self.ordering.eliminated, self.node_count + self.link_count
        cell = (slot[a[early]] * D + slot[b[early]]) * cells + self._cell(node[a[early]], node[b[early]])
        to_cells = _triplets(cell, source[early], value[early], (D * D * cells, t * t * groups))
        sources = a[early], b[early], a[~early], b[~early]
        a, b = a[~early], b[~early]
        halved = value[~early] / (1 + (node[a] == node[b]))
        place = self.in_rest[column[a]] * r + self.in_rest[column[b]]
        assembly = Assembly(to_cells, _triplets(place, source[~early], halved, (r * r, t * t * groups)))
        if self._pooled:
            return assembly
        in_value = (row * entries.value.shape[1] + entry)[np.argsort(key)]
        return assembly._replace(factors=tuple(pad(in_value[each], bucket(len(each))) for each in sources))

    def _between_columns(self, Q: sparse.csr_array) -> sparse.coo_array:
        """Q between the nodes → Q ⊗ I between the Schur complement's columns."""
        D, columns = self.graph.slots, self.node * self.graph.slots + self.graph.slot
        return sparse.kron(Q, sparse.eye_array(D), format="csr")[columns][:, columns].tocoo()

    def _rest_precision(self, Q: sparse.csr_array) -> tuple[np.ndarray, float]:
        """The dense Q ⊗ I of the rest, from that between its nodes, and its log-determinant without X."""
        Q = self._between_columns(sparse.block_diag([sparse.csr_array((self.ordering.eliminated,) * 2), Q]))
        dense = np.diag((self.rest_columns == self.size).astype(float))
        dense[self.in_rest[Q.row], self.in_rest[Q.col]] = Q.data
        linked = np.unique(self.in_rest[Q.row[Q.row != Q.col]])
        alone = np.delete(np.diag(dense), linked)
        return dense, np.linalg.slogdet(dense[np.ix_(linked, linked)])[1] + np.sum(np.log(alone[alone > 0]))

    def sparsity(self, base: Base) -> Sparsity:
        """For the `base` that holds the rows."""
        graph, ordering, count = self.graph, self.ordering, self.ordering.eliminated
        columns = np.full((graph.slots, len(graph.kind)), self.size)
        columns[graph.slot, self.node] = np.arange(len(self.node))
        kind, ends = graph.kind[ordering.nodes], ordering.links.indices

        # A fixed effect has no prior, and is given a pivot of 1 that nothing is linked to.
        unit = sparse.diags_array((graph.Q.diagonal() == 0) * (graph.place < count), dtype=float)
        prior = factor(sparse.csr_array(graph.Q + unit), ordering)
        ratios, ratio = prior.ratios.tocoo(), np.zeros(len(ends))
        ratio[self._link(ratios.row, ratios.col)] = ratios.data
        rest_Q, logdet = self._rest_precision(prior.rest)
        Q = self._between_columns(graph.Q[ordering.nodes][:, ordering.nodes])

        def of_nodes(values: np.ndarray, filler: int) -> np.ndarray:
            return _laid_out(values[..., :count], slice(count), self.node_count, filler)

        def of_links(values: np.ndarray, filler: int) -> np.ndarray:
            return _laid_out(values, self.link_place, self.link_count, filler)

        assert base.entries is not None
        groups = base.columns.shape[2]
        if base.pattern is None:
            like = np.arange(groups) * (base.positions is not None or not self._pooled)
        else:
            like = np.unique(base.pattern, return_index=True)[1][base.pattern]
        whole = np.append(graph.whole[graph.node], np.zeros(self.size + 1 - len(self.node), bool))
        inner, outer = self._pairs()
        return Sparsity(
            nodes=Nodes(of_nodes(columns, self.size), of_nodes(kind, PADDING), of_nodes(prior.pivots, 1)),
            links=Links(
                node=of_links(self.owner, self.node_count - 1),
                columns=of_links(columns[:, ends], self.size),
                kind=of_links(kind[ends], PADDING),
                ratio=of_links(ratio, 0),
                rest=of_links(self.in_rest[columns[:, ends]], 0),
            ),
            steps=np.zeros((self.link_shape[0], 0)),
            inner=inner,
            outer=outer,
            rest=Rest(self.rest_columns, self.rest_levels, whole[self.rest_columns], rest_Q),
            assembly=self._assembly(base.entries, like),
            Q=_triplets(Q.row, Q.col, Q.data, (self.size, self.size)),
            logdet=np.float64(logdet),
        )

    def probes(self, functions: sparse.csr_array) -> Probes:
        """Functions (q, c) that the sparsity `covers`, padded to a bucket."""
        q = bucket(functions.shape[0])
        entries = entries_of(functions[:, : len(self.node)].tocoo(), 1, q)
        dense_columns = pad(functions[:, len(self.node) :].T.toarray(), q)[None]
        return Probes(self._assembly(entries, np.arange(q)), entries, dense_columns)
