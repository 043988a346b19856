"""A researcher's own pair: any JAX function of θ, and a formula for one of its derivatives."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from henderson.errors import InputError
from henderson.verification.verdict import FLOOR, where_wrong

ORDERS = (1, 2, 3)


class Pair(NamedTuple):
    """`claimed(θ)` gives all derivatives of one order of `fn`, with an axis at the end for each index.

    Or it takes one to three indices after θ, and gives that derivative alone.
    """

    name: str
    fn: Callable[..., Any]
    claimed: Callable[..., Any]

    @classmethod
    def of(cls, name: str, given: object) -> Pair | None:
        """None for what is no pair of functions."""
        match given:
            case (fn, claimed) if callable(fn) and callable(claimed):
                return cls(name, fn, claimed)
        return None

    def _claims(self, theta: jax.Array, shape: tuple[int, ...]) -> tuple[np.ndarray, int]:
        """All derivatives by the formula, and their order, for a function of this `shape`."""
        parameters = inspect.signature(self.claimed).parameters.values()
        k, indices = (
            len(theta),
            sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) - 1,
        )
        if indices in ORDERS:
            each = np.stack([self.claimed(theta, *index) for index in product(range(k), repeat=indices)], -1)
            claims = each.reshape(*each.shape[:-1], *[k] * indices)
        else:
            claims = np.asarray(self.claimed(theta))
        order = claims.ndim - len(shape)
        if claims.dtype.kind not in "fiu" or order not in ORDERS or claims.shape != (*shape, *[k] * order):
            raise InputError(
                f"The function of {self.name!r} has the shape {shape}, so its derivative has that and one to "
                f"three axes of {k} after it. The formula gives {claims.dtype} of shape {claims.shape}."
            )
        return claims, order

    def judge(self, values: np.ndarray, tolerance: float) -> tuple[float, str, str]:
        """(relative error, verdict, note) at these `values` of θ."""
        theta, derivative = jnp.asarray(values), lambda theta: jnp.asarray(self.fn(theta), float)
        try:
            value = np.asarray(derivative(theta))
            claims, order = self._claims(theta, value.shape)
            for _ in range(order):
                derivative = jax.jacfwd(derivative)
            expected = np.asarray(jax.jit(derivative)(theta))
        except jax.errors.JAXTypeError as error:
            raise InputError(f"The function of {self.name!r} must be written in jax.numpy.") from error
        if not np.isfinite(expected).all():
            return np.nan, "skipped", "The derivative is not finite at this theta."
        steps, errors = np.where(values == 0, 1, np.abs(values)), {}
        for index in product(range(len(values)), repeat=order):
            place: Any = (..., *index)
            right, claim = expected[place], claims[place]
            # A derivative may be exactly 0. It is then measured against the size that the function gives it.
            unit = max(np.abs(right).max(), FLOOR * np.abs(value).max() / steps[list(index)].prod()) or 1.0
            errors[index] = np.nan_to_num(np.abs(claim - right).max() / unit, nan=np.inf, posinf=np.inf)
        wrong = [index for index, error in errors.items() if error > tolerance]
        return (
            max(errors.values()),
            "fail" if wrong else "pass",
            where_wrong(wrong, len(errors)) if wrong else "",
        )
