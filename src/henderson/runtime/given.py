"""A value that is given, with a rule for its derivative.

`jax.custom_jvp` does the same, but JAX forgets such a rule when it differentiates a `lax.scan` in reverse
mode, and the next derivative is then wrong without notice. It never forgets a primitive's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from henderson.runtime.compiled import own_settings

# (value, the change of x, *helpers) → the change of the value.
Slope: TypeAlias = Callable[..., Array]

_primitive = Primitive("given")


def given(slope: Slope, value: Array, x: Array, *helpers: Array) -> Array:
    """`value`, as a function of x with that `slope`. The `helpers` of the rule must be functions of x too."""
    return _primitive.bind(value, x, *helpers, slope=slope, batches=0)


@own_settings(traced=True)
def _jvp(
    primals: tuple[Array, ...], tangents: tuple[Any, ...], *, slope: Slope, batches: int
) -> tuple[Array, Any]:
    value = _primitive.bind(*primals, slope=slope, batches=batches)
    if isinstance(tangents[1], ad.Zero):
        return value, ad.Zero(jax.typeof(value).to_tangent_aval())
    for _ in range(batches):
        slope = jax.vmap(slope)
    return value, slope(value, tangents[1], *primals[2:])


def _batch(
    operands: tuple[Array, ...], axes: tuple[int | None, ...], *, slope: Slope, batches: int
) -> tuple[Array, int]:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    leading = (
        batching.bdim_at_front(operand, axis, size) for operand, axis in zip(operands, axes, strict=True)
    )
    return _primitive.bind(*leading, slope=slope, batches=batches + 1), 0


_primitive.def_impl(lambda value, *_, **__: value)
_primitive.def_abstract_eval(lambda value, *_, **__: value)
mlir.register_lowering(_primitive, lambda _, value, *__, **___: [value])
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch
