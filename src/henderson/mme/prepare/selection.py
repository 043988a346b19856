"""Many functions at once, by the selected inverse of a sparse system."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from henderson.design.limits import NUMBERS
from henderson.design.ordering import count_pairs
from henderson.mme.layout import Data, Layout, Response, schur_size
from henderson.mme.prepare import costs
from henderson.mme.prepare.indexing import Indexing
from henderson.mme.prepare.system import System
from henderson.mme.sparse_schur import Probes

# A solve for one function costs about so many operations for each number of the dense Schur complement, or
# rest, and for each of a link. That and the costs of `costs` are compared as they are: the derivatives
# multiply both.
SOLVE_DENSE, SOLVE_LINK = 2, 200
# What the compilation of one more program is worth, in the same operations. A dense system needs a sparse
# one made first.
COMPILATION, NEW_SYSTEM = 1e9, 4e9


class Selection(NamedTuple):
    """The `probes` of some functions, with the arrays of a system whose sparsity covers them."""

    data: Data
    response: Response
    probes: Probes


def _cost_of_solves(system: System, count: int) -> float:
    if (sparsity := system.data.sparsity) is None:
        return SOLVE_DENSE * float(count) * schur_size(system.layout, system.data) ** 2
    return count * float(SOLVE_DENSE * sparsity.rest.Q.size + SOLVE_LINK * sparsity.links.columns.size)


def select(system: System, functions: sparse.csr_array) -> tuple[Layout, Selection] | None:
    """For functions of the user's (b, u), one a row. It is None if a solve for each is the cheaper way."""
    budget = _cost_of_solves(system, functions.shape[0]) - (0 if system.layout.sparse else NEW_SYSTEM)
    if budget < COMPILATION or not system.padded or (other := system.with_sparse_solver) is None:
        return None
    indexing, data = other.indexing, other.data
    assert indexing is not None and data.base is not None
    matrix = sparse.csr_array(functions @ other.to_effects)
    touched, m = indexing.graph.touched(matrix), data.base.columns.shape[1]
    pairs = count_pairs(np.diff(touched.indptr)) * indexing.graph.slots**2
    if pairs > min(NUMBERS / 10, budget / costs.PAIR):
        return None
    if not indexing.covers(matrix):
        graph = replace(indexing.graph, rows=sparse.vstack([indexing.graph.rows, touched], format="csr"))
        if not costs.fits(graph, m) or costs.operations(graph, m) > budget:
            return None
        indexing = Indexing(graph, indexing.shapes, m)
        data = data._replace(sparsity=indexing.sparsity(data.base))
    elif not system.layout.sparse and costs.operations(indexing.graph, m) > budget:
        return None
    return other.layout, Selection(data, other.response, indexing.probes(matrix))
