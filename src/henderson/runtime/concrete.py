"""Refuse traced arguments where values are needed, which is everywhere but in the pure functions."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import ParamSpec, TypeVar

import jax

from henderson.errors import InputError
from henderson.runtime.compiled import own_settings

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def traced_error(what: str) -> InputError:
    """The error for `what`, which stands for values that JAX has not computed yet."""
    return InputError(
        f"{what} is traced by jax.jit, grad or vmap, but this call needs its values. Make the call outside "
        "the transformation, or use a pure function, such as model.fit_theta, model.estimate or model.test."
    )


def _any_traced(values: Collection[object]) -> bool:
    """Whether there is a tracer among them, or in their lists, tuples and mappings."""
    # A list may be a whole column, with a million entries of one type.
    types = set(map(type, values))
    if any(issubclass(each, jax.core.Tracer) for each in types):
        return True
    if not any(issubclass(each, list | tuple | Mapping) for each in types):
        return False
    nested = (value for value in values if isinstance(value, list | tuple | Mapping))
    return any(_any_traced(value.values() if isinstance(value, Mapping) else value) for value in nested)


def is_traced(value: object) -> bool:
    """Whether it is, or holds, a value that JAX has not computed yet."""
    return _any_traced([value])


def check_values(**arguments: object) -> None:
    """Refuse the first of them that is traced, by its name."""
    for name, value in arguments.items():
        if is_traced(value):
            raise traced_error(name)


def needs_values(fn: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """`fn`, which refuses a traced argument by its name.

    It runs under `own_settings`, since even a slice of a concrete JAX array is traced under the caller's jit.
    """

    @functools.wraps(fn)
    def checked(*positional: Arguments.args, **named: Arguments.kwargs) -> Returned:
        if _any_traced((*positional, *named.values())):
            check_values(**(inspect.signature(fn).bind_partial(*positional).arguments | named))
        with own_settings():
            return fn(*positional, **named)

    return checked
