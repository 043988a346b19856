"""The entries of a traced function's result that are 0 whatever its arguments.

A sample of values cannot tell: a correlation with a short reach is 0 between most points. So the trace is run
on unknown arguments. NaN stands for an unknown entry, and None for an array of which nothing is known.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax.extend import core

from henderson.runtime.compiled import own_settings

# In these operations, each entry of the result is NaN if an entry that it depends on is.
_ARITHMETIC = {"abs", "add", "integer_pow", "neg", "reduce_sum", "scatter-add", "sqrt", "square", "sub"}
_SHAPING = {"broadcast_in_dim", "concatenate", "pad", "reshape", "slice", "squeeze", "transpose"}
_PASS_ON_NAN = _ARITHMETIC | _SHAPING | {"convert_element_type", "copy", "scatter", "select_n"}


def always_zero(trace: core.ClosedJaxpr) -> np.ndarray:
    """Marks the entries of the result that are shown to be 0. Others may be 0 too."""
    with own_settings(), np.errstate(all="ignore"):
        (result,) = _run(trace, [None] * len(trace.in_avals))
    return np.zeros(_shape(trace.jaxpr.outvars[0]), bool) if result is None else result == 0


def _run(trace: core.ClosedJaxpr, arguments: list[np.ndarray | None]) -> list[np.ndarray | None]:
    known = dict(zip([*trace.jaxpr.constvars, *trace.jaxpr.invars], [*trace.consts, *arguments], strict=True))

    def read(variable: core.Var | core.Literal) -> np.ndarray | None:
        value = variable.val if isinstance(variable, core.Literal) else known[variable]
        return None if value is None else np.asarray(value)

    for step in trace.eqns:
        known |= zip(step.outvars, _results(step, list(map(read, step.invars))), strict=True)
    return list(map(read, trace.jaxpr.outvars))


def _shape(variable: core.Var | core.Literal) -> tuple[int, ...]:
    return tuple(getattr(variable.aval, "shape", ()))


def _is_real(variable: core.Var | core.Literal) -> bool:
    return bool(jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.floating))


def _results(step: core.JaxprEqn, given: list[np.ndarray | None]) -> list[np.ndarray | None]:
    name, unknown = step.primitive.name, [None for _ in step.outvars]
    if name == "jit":
        return _run(step.params["jaxpr"], given)
    if step.primitive.multiple_results or (given and all(value is None for value in given)):
        return [*unknown]
    operands = []
    for variable, value in zip(step.invars, given, strict=True):
        if value is None and not _is_real(variable):
            return [*unknown]
        operands.append(np.full(_shape(variable), np.nan) if value is None else value)
    if name in ("mul", "div"):
        a, b = operands
        if np.isnan(a).any() or np.isnan(b).any():
            return [np.where((a == 0) | ((b == 0) & (name == "mul")), 0, np.nan)]
    whole = not any(np.isnan(operand).any() for operand in operands)
    if name == "dot_general" and not whole:
        terms = step.primitive.bind(*(1.0 * (operand != 0) for operand in operands), **step.params)
        return [np.where(terms == 0, 0, np.nan)]
    if whole or (name in _PASS_ON_NAN and _is_real(step.outvars[0])):
        return [np.asarray(step.primitive.bind(*operands, **step.params))]
    return [*unknown]
