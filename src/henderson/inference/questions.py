"""The compiled programs behind an estimator: what it asks of the engine, and in what portions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from henderson.core import at_theta
from henderson.core.at_theta import Question
from henderson.core.methods import Method
from henderson.inference.functions import Functions
from henderson.mme import (
    Data,
    Layout,
    MseKind,
    MseParts,
    Response,
    Scattered,
    Selection,
    System,
    attach,
    equations_at,
    footprint,
    ml_bias,
    pad,
    scatter,
    schur_size,
    select,
)

# Functions are taken in runs that hold about this many numbers, for each direction of θ.
NUMBERS_A_DIRECTION = 3_000_000
# A run has at least so many functions, which in the sparse solver are long.
FEWEST_IF_SPARSE, FEWEST_IF_DENSE = 8, 64
# Joint functions are padded to a multiple of this, so that one program serves several numbers of them.
JOINT_STEP = 4

# What each `MseKind` takes.
Coefficients: TypeAlias = np.ndarray | Scattered | Selection | None


def answer(
    question: Question, data: Data, response: Response, theta: Array, root: Array, functions: Coefficients
) -> MseParts:
    """The parts of an MSE. A `Selection` brings the arrays of its own system."""
    if isinstance(functions, Selection):
        return at_theta.answer(question, functions.data, functions.response, theta, root, functions.probes)
    return at_theta.answer(question, data, response, theta, root, functions)


def solve(layout: Layout, data: Data, response: Response, theta: Array) -> Array:
    """The engine's solution."""
    return equations_at(layout, data, response, theta).solution()


def bias_of_ml(layout: Layout, data: Data, response: Response, theta: Array, root: Array) -> Array:
    """`mme.ml_bias`."""
    return ml_bias(layout, attach(data, response), theta, root)


def as_columns(functions: np.ndarray) -> np.ndarray:
    """The rows (q, ·) as `joint_mse` takes them: as columns, with some of zeros after them."""
    return pad(functions.T, -(-len(functions) // JOINT_STEP) * JOINT_STEP)


def combine(parts: MseParts, K: np.ndarray, diagonal: bool) -> MseParts:
    """The parts of the functions K, (q, p), from those of the engine's b."""
    if diagonal:
        return MseParts(*(np.einsum("...qp,qp->...q", K @ part, K) for part in parts))
    return MseParts(*(K @ part @ K.T for part in parts))


def solves_for_each(system: System, count: int) -> bool:
    """Whether the joint MSE of so many functions of b is cheaper by a solve for each than from that of b."""
    return system.has_wide_X and count * schur_size(system.layout, system.data) <= 4 * NUMBERS_A_DIRECTION


def _runs(system: System, functions: Functions) -> list[slice]:
    """Runs of functions that are few enough to be taken together."""
    width = schur_size(system.layout, system.data) + 1 + sum(grouping.d for grouping in system.groupings)
    if system.groupings and system.groupings[0].level is None:
        width *= system.groupings[0].levels
    elif system.groupings and functions.L is not None:
        width *= system.groupings[0].d * max(
            1, functions.L.nnz // (functions.size * max(1, len(system.bases)))
        )
    # Each run repeats the elimination, so runs grow with the model, and the cost stays linear.
    fewest = FEWEST_IF_SPARSE if system.layout.sparse else FEWEST_IF_DENSE
    most = max(fewest, max(NUMBERS_A_DIRECTION, 2 * footprint(system.data)) // width)
    count = functions.size
    size = -(-count // -(-count // most))
    return [slice(start, start + size) for start in range(0, count, size)]


class Portion(NamedTuple):
    """Some `functions` as a `kind` of MSE of a `layout` takes them: as padded `coefficients`."""

    functions: Functions
    layout: Layout
    kind: MseKind
    coefficients: Coefficients

    def question(self, method: Method) -> Question:
        """What the method needs for them."""
        return Question.of(self.layout, self.kind, method)


def portions(system: System, functions: Functions) -> Iterator[Portion]:
    """The cheapest way to the MSE of each function: all by a selected inverse, or run by run."""
    if (selected := select(system, functions.on_effects(system))) is not None:
        layout, selection = selected
        yield Portion(functions, layout, "selected_mse", selection)
        return
    runs = _runs(system, functions)
    # Several runs are padded to the size of the first, and so share its program.
    size = runs[0].stop if len(runs) > 1 else 0
    for some in map(functions.rows, runs):
        yield Portion(some, system.layout, "each_mse", scatter(system, some.on_solution(system), size))


def diagonal_parts(
    system: System, functions: Functions, method: Method, ask: Callable[[Question, Coefficients], MseParts]
) -> MseParts:
    """The parts of the MSE of each function that involves u or a wide X, (..., q). `ask` runs `answer`."""
    found = []
    for portion in portions(system, functions):
        parts = ask(portion.question(method), portion.coefficients)
        found.append(MseParts(*(part[..., : portion.functions.size] for part in parts)))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1), *found)
