"""`without_repeats`: a traced function that computes nothing twice.

A second derivative along one direction holds the first derivative twice. XLA merges repeated operations, but
neither scatters nor the variables of a loop, and so nothing that follows from one of those.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from henderson.runtime.jaxprs import CALLS, ScanParts, bind, opened

Returned = TypeVar("Returned")

# Once the gradient has been taken, a checkpoint too only calls its body.
_CALLS = CALLS | {"remat2": "jaxpr"}


def _firsts(keys: Iterable[Hashable]) -> list[int]:
    """For each key, the place of the first that equals it."""
    places: dict[Hashable, int] = {}
    return [places.setdefault(key, place) for place, key in enumerate(keys)]


class _Replay:
    """Runs traced functions within the present trace. Results that are known to be equal are one object."""

    def __init__(self) -> None:
        self._literals: dict[Hashable, Any] = {}
        # The operands are kept beside the results, so that no other object takes their `id`.
        self._known: dict[Hashable, tuple[Sequence[Array], Sequence[Array]]] = {}

    def call(self, body: ClosedJaxpr | Jaxpr, arguments: Sequence[Array]) -> list[Array]:
        """The results of the function."""
        jaxpr, constants = opened(body)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Any) -> Array:
            if isinstance(atom, Literal):
                return self._literals.setdefault((atom.aval, np.asarray(atom.val).tobytes()), atom.val)
            return values[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        name = equation.primitive.name
        if name in _CALLS:
            return self.call(equation.params[_CALLS[name]], operands)
        key = name, tuple(map(id, operands)), *equation.params.items()
        if key not in self._known:
            results = _scan(equation, operands) if name == "scan" else bind(equation, *operands)
            self._known[key] = operands, results
        return self._known[key][1]


def _merged(body: ClosedJaxpr, twins: list[int]) -> tuple[ClosedJaxpr, list[int]]:
    """A loop's body that reads each argument's twin in its place, and the twins among its results."""
    ends: list[int] = []

    def step(*arguments: Array) -> list[Array]:
        results = _Replay().call(body, [arguments[twin] for twin in twins])
        ends.extend(_firsts(map(id, results)))
        return results

    return jax.make_jaxpr(step)(*body.in_avals), ends


def _scan(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """Two carried variables are twins if they begin equal, and a step keeps all twins equal.

    The loop still has both. The second is never read, and so JAX drops it.
    """
    if (parts := ScanParts.of(equation)) is None:
        return bind(equation, *operands)
    shared, carried = parts
    kinds = ["shared"] * shared + ["carried"] * carried + ["scanned"] * (len(operands) - shared - carried)
    twins, assumed = _firsts(zip(kinds, map(id, operands), strict=True)), None
    while twins != assumed:
        assumed = twins
        body, ends = _merged(equation.params["jaxpr"], assumed)
        after = dict(enumerate(ends[:carried], shared))
        twins = _firsts((twin, after.get(place)) for place, twin in enumerate(assumed))
    results = bind(equation, *operands, jaxpr=body)
    last, stacks = results[:carried], results[carried:]
    return [
        *(last[twin - shared] for twin in twins[shared : shared + carried]),
        *(stacks[twin] for twin in _firsts(ends[carried:])),
    ]


def without_repeats(fn: Callable[..., Returned]) -> Callable[..., Returned]:
    """The same function, for use within a trace. It may be batched, but must not be differentiated."""

    def run(*arguments: object) -> Returned:
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*arguments)
        results = _Replay().call(traced, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return run
