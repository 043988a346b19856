"""What those who replay a traced function need to know of JAX's jaxprs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

# The parameter that holds the body, of the primitives that only call it. No derivative is taken after this.
CALLS = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "jit": "jaxpr",
}


def opened(body: ClosedJaxpr | Jaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """A function's operations, and the values of its constants."""
    return (body.jaxpr, body.consts) if isinstance(body, ClosedJaxpr) else (body, ())


def bind(equation: JaxprEqn, *arrays: Array, **changed: object) -> list[Array]:
    """The operation as it was traced, but for the parameters that are `changed`."""
    found = equation.primitive.bind(*arrays, **equation.params | changed)
    return list(found) if equation.primitive.multiple_results else [found]


class ScanParts(NamedTuple):
    """How many of a scan's operands are `shared` by all steps, and then `carried`. The rest are scanned."""

    shared: int
    carried: int

    @classmethod
    def of(cls, equation: JaxprEqn) -> ScanParts | None:
        """It is None if the loop's variables are not those of its body, one for one."""

        # JAX's versions list the parts differently. In each, what is scanned has one axis more outside.
        def alike(outside: Sequence[Any], inside: Sequence[Any]) -> int:
            return sum(a.aval.shape == b.aval.shape for a, b in zip(outside, inside, strict=True))

        body = equation.params["jaxpr"].jaxpr
        if (len(equation.invars), len(equation.outvars)) != (len(body.invars), len(body.outvars)):
            return None
        carried = alike(equation.outvars, body.outvars)
        return cls(alike(equation.invars, body.invars) - carried, carried)
