"""Record a user's function of θ, and try it, so that what JAX would get wrong in silence is seen at once."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify

from henderson.cov.base import generic_theta
from henderson.cov.custom import traces
from henderson.cov.custom.definition import Definition
from henderson.cov.custom.recording import Recording
from henderson.errors import InputError, warn
from henderson.runtime.compiled import Program, own_settings
from henderson.runtime.concrete import traced_error

# Forward and reverse mode agree to this share of a derivative.
SAME_DERIVATIVE = 1e-6


class Examined(NamedTuple):
    """A `recording`, with the function's `value` at its start and its `slopes` there, (..., k)."""

    recording: Recording
    value: np.ndarray
    slopes: np.ndarray


@Program
def _evaluate(recording: Recording, thetas: Array, at: Array | None) -> tuple[Array, Array]:
    return jax.vmap(recording.replay, (0, None))(thetas, at), jax.jacfwd(recording.replay)(thetas[0], at)


@Program
def _indexing(recording: Recording, theta: Array, at: Array | None) -> checkify.Error:
    return checkify.checkify(recording.replay, checkify.index_checks)(theta, at)[0]


@Program
def _in_both_modes(recording: Recording, theta: Array, at: Array | None) -> Array:
    """(2, 2): the first two derivatives of a sum of its entries along one line, forwards and in reverse."""

    def total(step: Array) -> Array:
        value = recording.replay(theta * (1 + step * np.cos(np.arange(len(theta)))), at).ravel()
        return value @ (2 + jnp.sin(jnp.arange(value.size, dtype=float)))

    return jnp.array([jax.jvp(mode(total), (0.0,), (1.0,)) for mode in (jax.jacfwd, jax.grad)])


def _reverses(recording: Recording) -> bool:
    """Reverse mode gives NaN beside a `where` guard, refuses a `while_loop`, and forgets a rule in a scan."""
    with suppress(Exception):
        forwards, backwards = _in_both_modes(recording, recording.thetas[1], recording.sample)
        return np.allclose(backwards, forwards, SAME_DERIVATIVE, 0, equal_nan=True)
    return False


def _check_indices(recording: Recording) -> None:
    """Raises an IndexError for a read past the end of an array, where JAX repeats the last entry."""
    start, points = recording.thetas[0], recording.sample
    # The other errors come of a θ that is not a JAX array, which the function need not accept.
    with suppress(AttributeError, TypeError):
        traces.record(partial(recording.fn, start), *([] if points is None else [points.shape]))
    found = None
    # Not every function can be checked.
    with suppress(Exception):
        found = _indexing(recording, start, points).get_exception()
    # An array of indices may pass the end on purpose, beside a guard.
    if getattr(found, "prim", None) == "dynamic_slice":
        raise IndexError(str(found))


def _untraceable(name: str, definition: Definition, error: Exception) -> InputError:
    if isinstance(error, jax.errors.UnexpectedTracerError):
        return traced_error(f"A variable that {name} reads")
    call = "fn(theta, x), for any number of points" if definition.coordinates else "fn(theta)"
    advice = ""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        advice = " Write it in jax.numpy, with jnp.where in place of `if`."
    elif isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        advice = " Write it in jax.numpy, and take no Python number out of θ, as float() and .item() do."
    reason = str(error).partition("\n")[0]
    return InputError(
        f"JAX cannot trace {name} as {call}, with {len(definition.tree.parameters)} parameters.{advice} "
        f"The error was {type(error).__name__}: {reason}"
    )


def examine(name: str, definition: Definition, points: np.ndarray | None = None) -> Examined:
    """The function, which is called `name`, at its start and any `points`."""
    thetas = np.stack([definition.tree.start, generic_theta(definition.tree.parameters)])
    try:
        with own_settings():
            recording = Recording(name, definition, thetas, points)
            _check_indices(recording)
        # XLA runs a callback in threads of its own, which have the settings of the whole process.
        if recording.calls_back and not jax.enable_x64.get_global():
            raise ValueError('a callback needs jax.config.update("jax_enable_x64", True) first')
        recording.matrices, slopes = _evaluate(recording, thetas, points)
    except InputError:
        raise
    except Exception as error:
        raise _untraceable(name, definition, error) from error
    recording.forwards = not _reverses(recording)
    if recording.matrices.dtype == np.float64 and (narrow := recording.rounded_in()):
        warn(
            f"{name[0].upper()}{name[1:]} uses numbers that were rounded to {narrow}, so results have at "
            "most "
            f"{jnp.finfo(narrow).precision} correct digits, and fewer where such numbers are subtracted. "
            "Make its constants with NumPy, in float64: outside the function, jax.numpy makes float32."
        )
    return Examined(recording, recording.matrices[0], slopes)


def undefined(found: Examined) -> str | None:
    """What is not finite, or not in float64, at the start."""
    if found.value.dtype != np.float64:
        return f"has entries of type {found.value.dtype}, not float64"
    parameters = found.recording.fn.tree.parameters
    broken = [p.name for i, p in enumerate(parameters) if not np.isfinite(found.slopes[..., i]).all()]
    if not np.isfinite(found.value).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(found.value)))[0].tolist()
        return f"has a NaN or an infinity at {place}, for {found.recording.fn.tree}"
    return (
        f"has a NaN or infinite derivative in {broken[0]}, as a root or a power of 0 has" if broken else None
    )
