"""What the solvers cost, in operations of dense algebra for one evaluation, and in memory."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from henderson.design import limits
from henderson.design.arrays import Design
from henderson.design.limits import BLOCK_SIZE, COLUMNS, MATRIX_BYTES
from henderson.design.precision import SparseKernel
from henderson.errors import InputError
from henderson.mme.prepare.graph import Graph
from henderson.mme.prepare.order import Grouping
from henderson.runtime.linalg import ELEMENTWISE_INVERSE
from henderson.runtime.placement import memory_bytes

MOST_DENSE_COLUMNS = 12_000
# The reference solver holds R and H, and a copy of each for every parameter: up to so many numbers in all.
MOST_REFERENCE_NUMBERS = 20_000_000
# An inverse of c columns takes this many times c³ operations, with the passes over it.
INVERSE = 3
# The update of one number for one pair of links, with its gradient.
PAIR = 3000
# A sparse plan compiles for longer. Spread over a fit, that equals a dense Schur complement of so many
# columns. A precision would have to be made dense first, so beside one the bar is lower.
OVERHEAD_COLUMNS, OVERHEAD_BESIDE_PRECISION = 1500, 800
# The numbers that the tables of a fit hold at once: for each of the rest; for each of an inner pair, an outer
# pair and a link; and for each entry of the dense columns of X.
HELD_REST, HELD_INNER, HELD_OUTER, HELD_LINK, HELD_DENSE_COLUMN = 24, 40, 8, 80, 30
# The same for each entry of V and of each of its derivatives, in the marginal solver.
HELD_V, HELD_SLOPE = 12, 3
# That solver is the faster one up to so many rows for each place of a field.
ROWS_A_PLACE = 1.5
# Rows at one place cost it digits beside a tiny residual variance, which only so many places are worth.
MANY_PLACES = 200


def check_reference(design: Design) -> None:
    """Refuse a model that is too large for the reference solver."""
    n, k = len(design.y), len(design.parameters)
    effects = design.X.shape[1] + sum(term.Z.shape[1] for term in design.terms)
    if (numbers := (k + 1) * (n**2 + effects**2)) > MOST_REFERENCE_NUMBERS:
        raise InputError(
            f'This model is too large for solver="reference", which is dense. With {n:,} rows, {effects:,} '
            f"effects and {k} covariance parameters, (k + 1)(rows² + effects²) is {numbers:,}, and the limit "
            f'is {MOST_REFERENCE_NUMBERS:,}. Take solver="auto", or a part of the data.'
        )


def covers_all_rows(design: Design) -> bool:
    """Whether one dense covariance is about as large as V, so that the equations would be no smaller."""
    n, residual = len(design.y), design.residual
    fields = [term.shape[1] for term in design.terms if term.shape[0] == 1]
    if residual.block is not None and not residual.block.any():
        fields.append(n)
    largest = max(fields, default=0)
    return (
        largest > ELEMENTWISE_INVERSE
        and n <= min(ROWS_A_PLACE * largest if largest > MANY_PLACES else largest, BLOCK_SIZE)
        and may_be_dense(design)
    )


def marginal_bytes(design: Design) -> float:
    """About the most memory that the marginal solver takes, with its tables."""
    return 8.0 * (HELD_V + HELD_SLOPE * len(design.parameters)) * len(design.y) ** 2


def check_marginal(design: Design) -> None:
    """Refuse a model that is too large for the marginal solver."""
    n = len(design.y)
    limits.check('The number of rows for solver="marginal"', n, BLOCK_SIZE)
    limits.check_memory(marginal_bytes(design) / 8, f"A covariance that covers all {n:,} rows")


def _schur_columns(design: Design, groupings: list[Grouping]) -> int:
    nested = {i for grouping in groupings for i in grouping.terms}
    return design.X.shape[1] + sum(term.Z.shape[1] for i, term in enumerate(design.terms) if i not in nested)


def _has_precision(design: Design) -> bool:
    return any(isinstance(term.kernel, SparseKernel) for term in design.terms)


def may_be_dense(design: Design) -> bool:
    """Whether X and each kernel are, or could be, dense matrices."""
    sizes = (len(term.kernel) for term in design.terms if term.kernel is not None)
    n, p = design.X.shape
    return p <= COLUMNS and 8 * n * p <= MATRIX_BYTES and max(sizes, default=0) <= BLOCK_SIZE


def saving_over_nested(design: Design, groupings: list[Grouping]) -> float:
    """What the sparse solver may cost, and still be the cheaper; infinite if it is the only choice."""
    columns = _schur_columns(design, groupings)
    # To rotate a precision is to decompose it once, which costs about as much as to keep it in the Schur
    # complement.
    rotated = [design.terms[grouping.terms[0]] for grouping in groupings if grouping.level is None]
    columns += sum(len(term.levels) for term in rotated if isinstance(term.kernel, SparseKernel))
    if columns > MOST_DENSE_COLUMNS or not may_be_dense(design):
        return np.inf
    overhead = OVERHEAD_BESIDE_PRECISION if _has_precision(design) else OVERHEAD_COLUMNS
    # The groupings would make a wide X dense, and form its cross-products at each θ.
    products = 2.0 * len(design.y) * design.X.shape[1] ** 2 if sparse.issparse(design.X) else 0
    return INVERSE * (float(columns) ** 3 - overhead**3) + products


def rest_columns(graph: Graph, m: int) -> int:
    """r, without padding, for m dense columns of X."""
    return int(graph.kept.sum()) + m


def operations(graph: Graph, m: int) -> float:
    """The cost of a sparse plan."""
    updates = graph.ordering.pairs * graph.slots**2 + graph.ordering.links.nnz * graph.slots * m
    return INVERSE * float(rest_columns(graph, m)) ** 3 + PAIR * float(updates)


def needed_bytes(graph: Graph, m: int) -> float:
    """About the most memory that a sparse plan takes, with the second derivatives that its tables need."""
    ordering = graph.ordering
    blocks = HELD_INNER * (ordering.pairs - ordering.outer_pairs) + HELD_OUTER * ordering.outer_pairs
    blocks += HELD_LINK * ordering.links.nnz
    dense_columns = HELD_DENSE_COLUMN * m * (len(graph.node) + ordering.links.nnz * graph.slots / 4)
    return 8.0 * (HELD_REST * rest_columns(graph, m) ** 2 + blocks * graph.slots**2 + dense_columns)


def fits(graph: Graph, m: int) -> bool:
    """Whether a sparse plan is within the limits."""
    return rest_columns(graph, m) <= MOST_DENSE_COLUMNS and needed_bytes(graph, m) <= memory_bytes()


def too_large(design: Design, graph: Graph, m: int) -> InputError:
    """The error for a plan that does not fit."""
    ends = np.cumsum([0, *(term.Z.shape[1] for term in design.terms)])
    counts = {term.name: int(graph.kept[ends[i] : ends[i + 1]].sum()) for i, term in enumerate(design.terms)}
    left = "".join(f" and {count:,} effects of {name}" for name, count in counts.items() if count)
    return InputError(
        f"This model's equations would take about {needed_bytes(graph, m) / 2**30:,.1f} GiB, of the "
        f"{memory_bytes() / 2**30:,.1f} GiB here. After their sparse elimination, the dense part has "
        f"{rest_columns(graph, m):,} columns: X{left}. The limit is {MOST_DENSE_COLUMNS:,}."
    )
