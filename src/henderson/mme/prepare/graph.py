"""The nodes of a design, the order of their elimination, and what that costs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from henderson.design.arrays import Design, Term
from henderson.design.limits import NUMBERS, check_size
from henderson.design.ordering import Ordering, count_pairs, find_ordering
from henderson.design.precision import SparseKernel
from henderson.mme.prepare.row_blocks import Matrix
from henderson.mme.sparsity import FIRST_TERM, FIXED

# The levels of a term without a precision are nodes while they have no more effects than this.
MOST_SLOTS = 4
# A term of no more effects than this costs little in the rest, and does not decide the size of the blocks.
FEW_EFFECTS = 500


def _has_nodes(term: Term, slots: int) -> bool:
    return not isinstance(term.kernel, np.ndarray) and term.shape[1] <= slots


def _slots(design: Design) -> int:
    """D. Every block has this size, so a term with larger ones stays in the rest if that can hold it."""
    needed = [term.shape[1] for term in design.terms if isinstance(term.kernel, SparseKernel)]
    gaining = [
        term.shape[1] for term in design.terms if term.kernel is None and term.Z.shape[1] > FEW_EFFECTS
    ]
    return max([1, *needed, *(d for d in gaining if d <= MOST_SLOTS)])


@dataclass(frozen=True, eq=False)
class Graph:
    """Each of the Schur complement's columns, but the dense ones of X, is in a `slot` of a `node`.

    The nodes have a `kind`, and the precision `Q` between them, which is 0 for X. A term that cannot be
    taken apart, as one with a dense kernel, stays `whole` in the rest; its columns just fill nodes in turn.
    `rows` marks the nodes that each block of R touches, and each of some functions.
    """

    slots: int
    node: np.ndarray
    slot: np.ndarray
    kind: np.ndarray
    whole: np.ndarray
    Q: sparse.csr_array
    rows: sparse.csr_array

    @classmethod
    def of(cls, design: Design, Zs: list[sparse.csr_array], block: np.ndarray | None, wide: Matrix) -> Graph:
        """For the terms' columns `Zs` and the `wide` ones of X, (n, ·). R has the `block` of each row."""
        D, first_kind = _slots(design), FIRST_TERM
        nodes, slots, kinds, wholes, precisions, count = [], [], [], [], [], 0
        for term in design.terms:
            apart, (levels, d) = _has_nodes(term, D), term.shape
            node, slot = np.divmod(np.arange(levels * d), d if apart else D)
            own = int(node[-1]) + 1
            kind = first_kind + np.arange(own) % len(term.positions) if apart else np.full(own, FIXED)
            first_kind += len(term.positions) if d <= D else 0
            nodes.append(count + node)
            slots.append(slot)
            kinds.append(kind)
            wholes.append(np.full(own, not apart))
            precisions.append(
                term.kernel.inverse if isinstance(term.kernel, SparseKernel) else sparse.eye_array(own)
            )
            count += own
        p = wide.shape[1]
        node = np.concatenate([*nodes, count + np.arange(p)])
        entries = sparse.hstack([*Zs, wide], format="coo")
        used = entries.data != 0
        row = entries.row[used] if block is None else block[entries.row[used]]
        rows = sparse.csr_array(
            (np.ones(len(row), bool), (row, node[entries.col[used]])), (len(design.y), count + p)
        )
        return cls(
            slots=D,
            node=node,
            slot=np.concatenate([*slots, np.zeros(p, int)]),
            kind=np.concatenate([*kinds, np.full(p, FIXED)]),
            whole=np.concatenate([*wholes, np.zeros(p, bool)]),
            Q=sparse.csr_array(sparse.block_diag([*precisions, sparse.csr_array((p, p))], format="csr")),
            rows=rows,
        )

    def touched(self, functions: sparse.csr_array) -> sparse.csr_array:
        """(q, nodes): those that each of some functions of the effects has a coefficient for."""
        entries = functions[:, : len(self.node)].tocoo()
        marks = np.ones(entries.nnz, bool), (entries.row, self.node[entries.col])
        return sparse.csr_array(marks, (functions.shape[0], len(self.kind)))

    @cached_property
    def row_pairs(self) -> int:
        """How many cross-products the rows have between nodes."""
        return count_pairs(np.diff(self.rows.indptr))

    @property
    def is_sparse(self) -> bool:
        """Whether the rows link few enough nodes for an ordering to be sought."""
        return self.row_pairs <= NUMBERS

    @cached_property
    def ordering(self) -> Ordering:
        """The order in which the nodes go."""
        check_size(self.row_pairs, "The cross-products of the sparse equations")
        return find_ordering(self.rows.T.tocsr() @ self.rows + self.Q.astype(bool), self.whole)

    @cached_property
    def place(self) -> np.ndarray:
        """Where each node is in the ordering."""
        return np.argsort(self.ordering.nodes)

    @cached_property
    def kept(self) -> np.ndarray:
        """Marks the columns that stay in the rest."""
        return self.place[self.node] >= self.ordering.eliminated
