"""A user's function, kept from later changes to the variables that it reads."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from henderson.cov.custom import traces
from henderson.cov.custom.definition import Definition
from henderson.errors import InputError
from henderson.runtime.compiled import own_settings

# Two ways to compute one matrix agree to this relative error, also on different machines.
SAME = 1e-11
# The number of points of the trace that stands for the function, and from which any other can be made.
PAIR = 2


class Recording:
    """A user's function as it was when a model was made of it, whatever happens later to what it reads.

    One of θ alone is traced once. One of coordinates is traced again for each number of points while it is
    unchanged, and after that its matrices are put together from its trace for two points. Traces cannot be
    pickled, so a copy makes its own, and checks them against the `matrices` at `thetas` and `sample`.

    Equal recordings share compiled programs. They are of the same function, and have the same digest of what
    it computed, which differs once a variable that it reads has changed, as happens in a notebook.

    `name` is such as "the covariance 'mine'". Where JAX's reverse mode fails on the function, its derivatives
    are taken `forwards`.
    """

    def __init__(self, name: str, fn: Definition, thetas: np.ndarray, sample: np.ndarray | None) -> None:
        self.name, self.fn, self.thetas, self.sample = name, fn, thetas, sample
        self._traces = self._first_traces()
        self.digest = traces.digest(self._traces[PAIR])
        self.matrices, self.forwards = np.empty(0), False
        self._key = id(fn.fn), self.digest

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recording) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_traces": {}}

    def __call__(self, theta: Array, at: Array | np.ndarray | None = None) -> Array:
        """fn(theta) or fn(theta, at)."""
        return (_by_jacobians(self.replay) if self.forwards else self.replay)(theta, at)

    def replay(self, theta: Array, at: Array | np.ndarray | None) -> Array:
        """The same, with the derivatives that JAX itself takes."""
        if not self._traces:
            self._restore()
        if at is None or self.sample is None:
            return traces.replay(self._traces[PAIR], theta)
        if len(at) not in self._traces:
            if not self._unchanged():
                self._require(self._by_pairs)
                return self._by_pairs(theta, at)
            self._traces[len(at)] = self._trace(len(at))
        return traces.replay(self._traces[len(at)], theta, at)

    @property
    def calls_back(self) -> bool:
        """Whether the function leaves JAX for Python, by a callback."""
        return traces.calls_back(self._traces[PAIR])

    def rounded_in(self) -> str | None:
        """The narrow type to which the function rounds some number, if it does."""
        points = [] if self.sample is None else [self.sample]
        return traces.rounded_in(
            self.fn, self._traces[len(points[0]) if points else PAIR], self.thetas[1], *points
        )

    def _trace(self, t: int) -> ClosedJaxpr:
        points = [] if self.sample is None else [(t, self.sample.shape[1])]
        return traces.record(self.fn, self.thetas[0].shape, *points)

    def _first_traces(self) -> dict[int, ClosedJaxpr]:
        sizes = {PAIR} if self.sample is None else {PAIR, len(self.sample)}
        return {t: self._trace(t) for t in sizes}

    def _unchanged(self) -> bool:
        # A function can fail in any way once a variable that it reads is gone.
        with suppress(Exception):
            return traces.digest(self._trace(PAIR)) == self.digest
        return False

    def _restore(self) -> None:
        try:
            found = self._first_traces()
        except Exception as error:
            raise self._changed() from error
        if (digest := traces.digest(found[PAIR])) != self.digest:
            # Another version of JAX records the same function differently.
            if self.sample is None:
                self._require(lambda theta, _: traces.replay(found[PAIR], theta))
            else:
                self._require(partial(traces.replay, found[len(self.sample)]))
        self._traces, self.digest = found, digest

    def _by_pairs(self, theta: Array, at: Array | np.ndarray) -> Array:
        def pair(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
            return traces.replay(self._traces[PAIR], theta, jnp.stack([a, b]))

        between = jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(at, at)
        return jnp.where(np.eye(len(at), dtype=bool), between[..., 0, 0], between[..., 0, 1])

    def _require(self, matrix: Callable[..., Array]) -> None:
        """Refuse a way to compute the matrices that does not give those recorded."""
        with own_settings():
            found = np.asarray(jax.jit(jax.vmap(matrix, (0, None)))(self.thetas, self.sample))
        if found.shape != self.matrices.shape or not np.allclose(
            found, self.matrices, SAME, 0, equal_nan=True
        ):
            raise self._changed()

    def _changed(self) -> InputError:
        return InputError(
            f"{self.name[0].upper()}{self.name[1:]} has changed since this model was made: its function "
            "reads a "
            "variable or an array that now has another value. Restore that, or make the model again."
        )


def _by_jacobians(fn: Callable[[Array, Any], Array]) -> Callable[[Array, Any], Array]:
    """`fn`, whose derivatives of every order in its first argument are products with `jax.jacfwd` of it."""
    wrapped = jax.custom_jvp(fn)

    @wrapped.defjvp
    @own_settings(traced=True)
    def _(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
        return wrapped(*primals), _by_jacobians(jax.jacfwd(fn))(*primals) @ tangents[0]

    return wrapped
