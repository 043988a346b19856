"""An order in which a sparse symmetric matrix is eliminated in few steps, and with little fill.

Its rows are *nodes*, and two nodes are *linked* if the matrix has an entry for them. To eliminate a node is
to link each pair of its neighbours. Nodes that are not linked do not affect each other, so a whole *round*
of them goes at once. Rounds take the nodes with the fewest links, until the *rest* is cheaper as a dense
matrix.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

# A node goes while its links are at most this share of the nodes left. An update of one pair costs as much
# as some thousands of operations of the dense algebra, so beyond that the node is cheaper in the rest.
DENSE_SHARE = 1 / 20
# The most links of a node in the first round, and how that grows once a round takes few nodes.
FIRST_DEGREE, GROWTH, FEW = 4, 1.5, 0.05
# A last round that would take less than this share of the nodes is not worth its pass over the links.
LEAST_SHARE = 0.004
# The rounds end before their pairs exceed this. What is left is then too large, and the caller refuses it.
MOST_PAIRS = 150_000_000
# No caller takes a rest of more nodes than this.
MOST_REST = 14_200
# Each pass adds the nodes that have no better neighbour. A few leave little to gain.
PASSES = 3


@dataclass(frozen=True, eq=False)
class Ordering:
    """`nodes` (N,) in the order of their elimination. Round i has those from `starts[i]` to `starts[i + 1]`.

    `links` (eliminated, N) has each node's neighbours at its turn. Both its axes are in the new order.
    """

    nodes: np.ndarray
    starts: np.ndarray
    links: sparse.csr_array

    @property
    def eliminated(self) -> int:
        """How many nodes the rounds take."""
        return int(self.starts[-1])

    @property
    def pairs(self) -> int:
        """How many updates they make."""
        return count_pairs(np.diff(self.links.indptr))

    @cached_property
    def outer_pairs(self) -> int:
        """How many of those are in the rest."""
        return count_pairs(np.diff(self.links[:, self.eliminated :].indptr))


def count_pairs(sizes: np.ndarray) -> int:
    """The pairs, of a member with itself too, within groups of these sizes."""
    return int(np.sum(sizes.astype(np.int64) * (sizes + 1)) // 2)


def _unlinked(graph: sparse.csr_array, candidates: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Candidates of which no two are linked. Of two that are, the one of the lower `rank` is preferred."""
    among, rank = graph[candidates][:, candidates], rank[candidates]
    chosen, undecided = np.zeros(len(candidates), bool), np.ones(len(candidates), bool)
    for _ in range(PASSES):
        best = np.minimum.reduceat(np.where(undecided, rank, np.inf)[among.indices], among.indptr[:-1])
        chosen |= undecided & (best == rank)
        undecided &= ~(among @ chosen)
    return candidates[chosen]


def find_ordering(pattern: sparse.csr_array, kept: np.ndarray | None = None) -> Ordering:
    """The ordering for a symmetric `pattern`. The nodes marked as `kept`, (N,), stay in the rest."""
    count = pattern.shape[0]
    graph = sparse.csr_array(pattern.astype(bool) + sparse.eye_array(count, dtype=bool))
    free, left = np.ones(count, bool) if kept is None else ~kept, np.arange(count)
    # Ties are broken at random, since a chain that is numbered in order would lose only its ends in a round.
    tie = np.random.default_rng(0).permutation(count) / count
    rounds, links, pairs, most = [], [], 0, float(FIRST_DEGREE)
    while len(left):
        degree, limit = np.diff(graph.indptr) - 1, max(DENSE_SHARE * len(left), FIRST_DEGREE)
        candidates = np.flatnonzero(free[left] & (degree <= min(most, limit)))
        chosen = _unlinked(graph, candidates, degree + tie[left]) if len(candidates) else candidates
        pairs += count_pairs(degree[chosen])
        # What it must still cost to come down to a rest of the largest size: a third of that for a clique.
        to_come = count_pairs(np.sort(degree)[: max(len(left) - MOST_REST, 0)]) // 3
        if pairs + to_come > MOST_PAIRS or (most >= limit and len(chosen) <= LEAST_SHARE * len(left)):
            break
        most *= GROWTH if len(chosen) < FEW * len(left) else 1
        if len(chosen):
            others = np.delete(np.arange(len(left)), chosen)
            own = graph[chosen][:, others]
            graph = graph[others][:, others] + own.T.tocsr() @ own
            rounds.append(left[chosen])
            left = left[others]
            links.append(sparse.csr_array((own.data, left[own.indices], own.indptr), (len(chosen), count)))
    nodes = np.concatenate([*rounds, left])
    all_links = sparse.vstack([sparse.csr_array((0, count), dtype=bool), *links], format="csr")[:, nodes]
    all_links.sort_indices()
    return Ordering(nodes, np.cumsum([0, *map(len, rounds)]), all_links)


@dataclass(frozen=True, eq=False)
class Factor:
    """Q = U' diag(`pivots`, `rest`) U in the new order. U is I, with `ratios` in its first rows."""

    pivots: np.ndarray
    ratios: sparse.csr_array
    rest: sparse.csr_array


def factor(Q: sparse.csr_array, ordering: Ordering) -> Factor:
    """The factor of a symmetric Q whose entries are among the ordering's. A pivot of 0 gives infinities."""
    count = Q.shape[0]
    pivots, rounds = [np.zeros(0)], [sparse.csr_array((0, count))]
    Q = Q[ordering.nodes][:, ordering.nodes]
    for start, stop in itertools.pairwise(ordering.starts):
        size = stop - start
        own, pivot = Q[:size, size:], Q[:size, :size].diagonal()
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = own.data / np.repeat(pivot, np.diff(own.indptr))
        Q = Q[size:, size:] - own.T.tocsr() @ sparse.csr_array((ratios, own.indices, own.indptr), own.shape)
        pivots.append(pivot)
        rounds.append(sparse.csr_array((ratios, own.indices + stop, own.indptr), (size, count)))
    return Factor(np.concatenate(pivots), sparse.vstack(rounds, format="csr"), Q)
