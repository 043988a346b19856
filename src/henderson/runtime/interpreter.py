"""Run a traced function in NumPy, without compiling it.

XLA takes a millisecond to compile an operation that NumPy runs in microseconds, if its arrays are small.
So a small model's tables are read off the traced function, derivatives and all. It is flattened into a list
of steps, without those that repeat, that are constant, or that nothing uses.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from henderson.runtime.jaxprs import CALLS, ScanParts, opened
from henderson.runtime.numpy_rules import Function, NoRule, function_of, shape_of

# Work is counted in numbers that pass through NumPy. Calling it costs as much as so many.
CALL = 1500
# An entry of a gather or a scatter costs as much as so many numbers, and so many operations of BLAS as one.
INDEXED, OPERATIONS = 8, 30

# Outside a batch and a gradient, these too only call their body.
_ALL_CALLS = CALLS | {"custom_vmap_call": "call", "remat2": "jaxpr"}
# These return their first operand.
_IDENTITIES = {"copy", "given", "stop_gradient"}
_VIEWS = {"broadcast_in_dim", "slice", "split", "squeeze", "transpose", "unstack"}


class _Node(NamedTuple):
    """An `equation`, with the slots that it `reads` and `writes`."""

    equation: JaxprEqn
    reads: tuple[int, ...]
    writes: tuple[int, ...]


class _Flattened:
    """The `nodes` of a function and of all that it calls. A slot has its value in `constants`, or None."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        self.nodes: list[_Node] = []
        self.constants: list[Any] = [None] * len(closed.jaxpr.invars)
        self._known: dict[Hashable, tuple[int, ...]] = {}
        self.results = self._call(closed, range(len(self.constants)))

    def _slot(self, value: Any = None) -> int:
        self.constants.append(value)
        return len(self.constants) - 1

    def _constant(self, value: Any, variable: Any) -> int:
        array = np.asarray(value, variable.aval.dtype)
        if array.ndim:
            return self._slot(array)
        key = array.dtype, array.tobytes()
        if key not in self._known:
            self._known[key] = (self._slot(array),)
        return self._known[key][0]

    def _call(self, body: ClosedJaxpr | Jaxpr, arguments: Sequence[int]) -> list[int]:
        jaxpr, constants = opened(body)
        slots = dict(zip(jaxpr.invars, arguments, strict=True))
        slots.update(zip(jaxpr.constvars, map(self._constant, constants, jaxpr.constvars), strict=True))

        def read(atom: Any) -> int:
            return self._constant(atom.val, atom) if isinstance(atom, Literal) else slots[atom]

        for equation in jaxpr.eqns:
            written = self._add(equation, tuple(map(read, equation.invars)))
            slots.update(zip(equation.outvars, written, strict=True))
        return list(map(read, jaxpr.outvars))

    def _add(self, equation: JaxprEqn, reads: tuple[int, ...]) -> Sequence[int]:
        name, given = equation.primitive.name, equation.params
        if name in _IDENTITIES:
            return reads[:1]
        if name in _ALL_CALLS:
            return self._call(given[_ALL_CALLS[name]], reads)
        if name == "custom_linear_solve":
            lengths = given["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            return self._call(
                given["jaxprs"].solve, reads[first : first + lengths.solve] + reads[sum(lengths) :]
            )
        if name == "platform_index":
            usable = [each is None or "cpu" in each for each in given["platforms"]]
            return [self._constant(usable.index(True), equation.outvars[0])]
        if name == "cond" and self.constants[reads[0]] is not None:
            return self._call(given["branches"][self.constants[reads[0]]], reads[1:])
        key = name, reads, *given.items()
        if key not in self._known:
            self._known[key] = tuple(self._slot() for _ in equation.outvars)
            self.nodes.append(_Node(equation, reads, self._known[key]))
        return self._known[key]

    def used(self) -> list[tuple[_Node, tuple[int, ...]]]:
        """The nodes that the results depend on, each with the slots that it is the last to read."""
        needed, kept = set(self.results), []
        for node in reversed(self.nodes):
            if not needed.isdisjoint(node.writes):
                kept.append((node, tuple(set(node.reads) - needed)))
                needed.update(node.reads)
        return kept[::-1]


def _work(equation: JaxprEqn) -> float:
    name = equation.primitive.name
    if name in _VIEWS:
        return CALL
    sizes = [math.prod(shape_of(each)) for each in (*equation.invars, *equation.outvars)]
    if name == "gather" or name.startswith("scatter"):
        return INDEXED * (CALL + sizes[2]) + sizes[-1]
    if name in ("contract", "dot_general", "triangular_solve"):
        # That is exact for two matrices, and too much for a stack of them.
        return CALL + sum(sizes) + 2 * min(math.sqrt(math.prod(sizes)), max(sizes) ** 1.5) / OPERATIONS
    return CALL + sizes[-1] + sizes[0] ** (1.5 if name in ("cholesky", "eigh", "lu") else 1) / 2


class Interpreted:
    """A traced function, from its flat arguments to its flat results. It raises `NoRule` if it needs XLA.

    It has `length` operations, and a call does about so much `work`.
    """

    def __init__(self, closed: ClosedJaxpr) -> None:
        if closed.jaxpr.effects:
            raise NoRule
        flat = _Flattened(closed)
        self._slots, self._results = flat.constants, flat.results
        self.length, self.work = 0, 0.0
        self._steps: list[tuple[Function, tuple[int, ...], int | tuple[int, ...], tuple[int, ...]]] = []
        for (equation, reads, writes), spent in flat.used():
            function, length, work = _prepared(equation)
            operands = [self._slots[slot] for slot in reads]
            several = equation.primitive.multiple_results
            if work < 10 * CALL and all(operand is not None for operand in operands):
                with np.errstate(all="ignore"):
                    found = function(*operands)
                for slot, value in zip(writes, found if several else [found], strict=True):
                    self._slots[slot] = value
                continue
            self._steps.append((function, reads, writes if several else writes[0], spent))
            self.length += length
            self.work += work

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        """The results may be views, of the arguments or of constants."""
        slots = [*arguments, *self._slots[len(arguments) :]]
        read = slots.__getitem__
        for function, reads, writes, spent in self._steps:
            found = function(*map(read, reads))
            if isinstance(writes, int):
                slots[writes] = found
            else:
                for slot, value in zip(writes, found, strict=True):
                    slots[slot] = value
            for slot in spent:
                slots[slot] = None
        return list(map(read, self._results))


def _prepared(equation: JaxprEqn) -> tuple[Function, int, float]:
    """The function of an equation, with its length and its work."""
    if equation.primitive.name == "scan":
        body = Interpreted(equation.params["jaxpr"])
        return _scan(equation, body), body.length, equation.params["length"] * (body.work + CALL)
    if equation.primitive.name == "cond":
        branches = [Interpreted(branch) for branch in equation.params["branches"]]
        return (
            lambda index, *operands: branches[index](*operands),
            sum(branch.length for branch in branches),
            max(branch.work for branch in branches),
        )
    return function_of(equation), 1, _work(equation)


def _scan(equation: JaxprEqn, body: Interpreted) -> Function:
    if (parts := ScanParts.of(equation)) is None:
        raise NoRule
    shared, carried = parts
    order = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]
    outputs: list[Any] = [variable.aval for variable in equation.outvars[carried:]]

    def scan(*operands: np.ndarray) -> list[np.ndarray]:
        carry = list(operands[shared : shared + carried])
        stacks = [np.empty(each.shape, each.dtype) for each in outputs]
        for i in order:
            found = body(*operands[:shared], *carry, *(each[i] for each in operands[shared + carried :]))
            carry = found[:carried]
            for stack, value in zip(stacks, found[carried:], strict=True):
                stack[i] = value
        return carry + stacks

    return scan
