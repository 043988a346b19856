"""What JAX records of a user's function: a copy that nothing can change, its digest, and its precision."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from numpy.typing import ArrayLike

from henderson.runtime.compiled import own_settings

# A number with no more significant bits than this share of its type's was not rounded to fit it, as 2⁻²⁰.
FEW_BITS = 1 / 3
# Numbers in float64 have been through float32 if all of them fit its 24 bits and some need more than this.
MANY_BITS = 20


def record(fn: Callable[..., ArrayLike], *shapes: tuple[int, ...]) -> core.ClosedJaxpr:
    """The operations of `fn` on float64 arrays of these shapes, with copies of the constants it reads now."""
    with own_settings():
        # A new function, since JAX would answer from its cache for one that it has seen.
        trace = jax.make_jaxpr(lambda *arguments: jnp.asarray(fn(*arguments)))(*map(np.zeros, shapes))
        return _frozen(trace)


def replay(trace: core.ClosedJaxpr, *arguments: ArrayLike) -> Array:
    """The result of the recorded function."""
    return core.jaxpr_as_fun(trace)(*(jnp.asarray(each, float) for each in arguments))[0]


def digest(trace: core.ClosedJaxpr) -> bytes:
    """A checksum of the operations and constants, and of any rules for derivatives in the first argument."""
    traces = [trace]
    if any(step.primitive.name == "custom_jvp_call" for each in _within(trace) for step in each.eqns):
        # JAX reads such a rule when it first needs it, and keeps it from then on.
        second = jax.jacfwd(jax.jacfwd(lambda *arguments: replay(trace, *arguments)))
        traces.append(record(second, *(argument.shape for argument in trace.in_avals)))  # type: ignore[attr-defined]
    checksum = hashlib.sha256()
    for each in traces:
        checksum.update(str(each).encode())
        for constant in _constants(each):
            checksum.update(constant.tobytes())
    return checksum.digest()


def calls_back(trace: core.ClosedJaxpr) -> bool:
    """Whether a result comes from Python, as by `jax.pure_callback`."""
    return any(
        "callback" in step.primitive.name and step.outvars for each in _within(trace) for step in each.eqns
    )


def rounded_in(fn: Callable[..., ArrayLike], trace: core.ClosedJaxpr, *arguments: np.ndarray) -> str | None:
    """The type, narrower than float64, to which `fn` or its maker rounded some number. `trace` is of `fn`."""
    numbers = list(_constants(trace))
    if any(_narrow_results(each) for each in _within(trace)):
        # Without jit, the steps of the functions that `fn` calls are recorded as its own.
        flat = record(jax.disable_jit()(fn), *(argument.shape for argument in arguments))
        results = core.ClosedJaxpr(flat.jaxpr.replace(outvars=_narrow_results(flat)), flat.consts)
        with own_settings():
            numbers += map(np.asarray, jax.jit(core.jaxpr_as_fun(results))(*arguments))
    return next(filter(None, map(_rounded_to, numbers)), None)


def _frozen(value: core.ClosedJaxpr) -> core.ClosedJaxpr:
    return core.ClosedJaxpr(_with_copies(value.jaxpr), copy.deepcopy(value.consts))


def _with_copies(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """JAX keeps views of NumPy's arrays, also in the functions that a function calls."""

    def copied(value: object) -> object:
        if isinstance(value, core.ClosedJaxpr):
            return _frozen(value)
        if isinstance(value, core.Jaxpr):
            return _with_copies(value)
        return tuple(map(copied, value)) if type(value) is tuple else value

    def operand(v: core.Var | core.Literal) -> core.Var | core.Literal:
        return core.Literal(copy.deepcopy(v.val), v.aval) if isinstance(v, core.Literal) else v

    steps = [
        step.replace(
            invars=list(map(operand, step.invars)), params={k: copied(v) for k, v in step.params.items()}
        )
        for step in jaxpr.eqns
    ]
    return jaxpr.replace(eqns=steps)


def _within(trace: core.ClosedJaxpr) -> Iterator[core.ClosedJaxpr]:
    """The trace, and those of the functions, loops and branches in it."""
    yield trace
    for step in trace.eqns:
        for value in step.params.values():
            for inner in value if isinstance(value, tuple) else [value]:
                if isinstance(inner, core.ClosedJaxpr):
                    yield from _within(inner)


def _constants(trace: core.ClosedJaxpr) -> Iterator[np.ndarray]:
    for each in _within(trace):
        literals = [v.val for step in each.eqns for v in step.invars if isinstance(v, core.Literal)]
        for constant in (*each.consts, *literals):
            is_key = jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
            yield np.asarray(jax.random.key_data(constant) if is_key else constant)


def _narrow_results(trace: core.ClosedJaxpr) -> list[core.Var]:
    """The results of the steps that compute in fewer digits than float64."""
    results = (v for step in trace.eqns for v in step.outvars if not isinstance(v, core.DropVar))
    types = ((v, getattr(v.aval, "dtype", np.dtype(bool))) for v in results)
    return [v for v, dtype in types if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 8]


@np.errstate(over="ignore")
def _rounded_to(numbers: np.ndarray) -> str | None:
    """The narrow type whose rounding these numbers show: 0.37 in float32 does, and 12 or 0.5 does not."""
    if not jnp.issubdtype(numbers.dtype, jnp.floating):
        return None
    widened = numbers.dtype == np.float64
    narrow = np.dtype(np.float32) if widened else numbers.dtype
    if not np.array_equal(numbers.astype(narrow).astype(float), numbers.astype(float), equal_nan=True):
        return None
    values = np.unique(numbers.astype(float))
    values = values[np.isfinite(values)]
    bits = jnp.finfo(narrow).nmant + 1
    long = np.frexp(values)[0] * 2 ** (MANY_BITS if widened else int(FEW_BITS * bits)) % 1 != 0
    whole = (values % 1 == 0) & (abs(values) <= 2**bits)
    # A number such as 1000.25 is long in binary, but is exactly what its shortest decimal says.
    suspects = values[long & ~whole]
    rounded = any(float(str(narrow.type(value))) != value for value in suspects)
    # In the narrow type itself, a number beyond its whole ones has been rounded however it prints.
    rounded |= not widened and bool(np.any(abs(suspects) > 2**bits))
    return narrow.name if rounded else None
