"""The functions ψ(θ) that intervals are wanted for: their names, values and derivatives in the chart."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.analysis import derived
from henderson.analysis.intervals.coordinates import theta_at
from henderson.cov.linear import Unstructured
from henderson.design import Design
from henderson.errors import InputError, suggestion
from henderson.estimation.problem import Problem
from henderson.mme import Layout
from henderson.runtime import placement
from henderson.runtime.compiled import Program, own_settings

Of: TypeAlias = "str | Sequence[str] | Callable[[Array], object] | None"

# The points that a function's program takes at once: for one response, and for many.
FEW, MANY = 8, 512
# The programs of so many functions are kept.
MOST_KEPT = 64

_programs: dict[tuple[str, Layout], _SharedProgram] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Named:
    """Parameters by their numbers: (i,) is θ_i, and (i, j, k) the correlation θ_i / √(θ_j θ_k)."""

    places: tuple[tuple[int, ...], ...]

    def __call__(self, theta: Any, /) -> list[Any]:
        return [theta[i] / (theta[jk[0]] * theta[jk[1]]) ** 0.5 if jk else theta[i] for i, *jk in self.places]


def _derivatives(fn: Callable[[Array], object], layout: Layout, which: Array, w: Array) -> Array:
    """ψ, its gradient and its Hessian in w, in one vector."""

    def first(w: Array) -> Array:
        # Forward mode keeps the infinite slope of one function out of the others.
        def psi(w: Array) -> Array:
            return derived.flattened(fn, theta_at(layout, w))[which].astype(float)

        return jnp.append(psi(w), jax.jacfwd(psi)(w))

    return jnp.append(first(w), jax.jacfwd(first)(w)[1:])


def _for_all(fn: Callable[[Array], object], layout: Layout, which: Array, w: Array) -> Array:
    return jax.vmap(partial(_derivatives, fn, layout))(which, w)


@Program
def _of_named(static: tuple[Named, Layout], which: Array, w: Array) -> Array:
    return _for_all(*static, which, w)


def _correlations(design: Design, held: np.ndarray) -> dict[str, tuple[int, ...]]:
    """The `Named.places` of the correlations of each unstructured matrix."""
    found: dict[str, tuple[int, ...]] = {}
    for name, structure, axes, own in design.components:
        if isinstance(structure, Unstructured):
            place, labels = np.zeros((structure.size,) * 2, int), axes[0].labels
            place[np.tril_indices(structure.size)] = np.arange(own.start, own.stop)
            for i, j in np.transpose(np.tril_indices(structure.size, -1)).tolist():
                places = tuple(place[[i, i, j], [j, i, j]].tolist())
                if not held[list(places)].all():
                    found[f"{name}.cor({labels[i]},{labels[j]})"] = places
    return found


def _by_name(problem: Problem, of: Any) -> tuple[list[str], Named]:
    names, held = problem.design.parameter_names, problem.held
    known: dict[str, tuple[int, ...]] = {name: (i,) for i, name in enumerate(names) if not held[i]}
    wanted = list(known) if of is None else [of] if isinstance(of, str) else of
    if isinstance(wanted, Mapping) or not np.iterable(wanted) or not all(isinstance(n, str) for n in wanted):
        raise InputError(
            "`of` must be a name, a list of names, or one function of θ, which may return a dict."
        )
    if not (wanted := list(wanted)):
        raise InputError("`of` names no parameter.")
    known |= _correlations(problem.design, held)
    for name in wanted:
        if name in names and name not in known:
            raise InputError(f"{name} is held, so it has no interval or test.")
        if name not in known:
            hint = suggestion(name, known) or f" The parameters are {', '.join(known)}."
            raise InputError(f"There is no covariance parameter {name!r}.{hint}")
    return wanted, Named(tuple(known[name] for name in wanted))


def _labels(fn: Callable[[Any], object], theta: np.ndarray) -> list[Any]:
    """`derived.labels_of`, for a function that has passed its checks before."""
    with own_settings():
        result = fn(jnp.asarray(theta))
    return list(result) if isinstance(result, Mapping) else list(range(np.size(result)))  # type: ignore[arg-type]


class _SharedProgram:
    """The program of all functions with one code. It traces the latest, whose variables are current."""

    def __init__(self, fn: Callable[[Array], object]) -> None:
        self.fn = fn
        self.program = Program(lambda layout, which, w: _for_all(self.fn, layout, which, w))


class Estimands(NamedTuple):
    """The q functions that `fn` returns, with their `labels`.

    Functions with the same `code` share a program. It is None for one that branches on the values of θ.
    """

    fn: Callable[[Any], object]
    labels: list[Any]
    code: str | None = None

    @classmethod
    def of(cls, problem: Problem, of: Of, theta: np.ndarray) -> Estimands:
        """From the user's argument. A function is checked at `theta`, as `derive` checks it."""
        if problem.held.all():
            raise InputError("There is no estimated covariance parameter to give an interval or a test for.")
        if not callable(of):
            labels, named = _by_name(problem, of)
            return cls(named, labels)
        code = derived.code_of(of, theta)
        with _lock:
            known = code is not None and any(key[0] == code for key in _programs)
        labels = _labels(of, theta) if known else derived.labels_of(of, problem.design.parameter_names, theta)
        if not labels:
            raise InputError("The function returns no number.")
        return cls(of, labels, code)

    def describe(self, which: int) -> str:
        """One of them, for a message."""
        label = self.labels[which]
        if isinstance(label, str):
            return repr(label)
        name = getattr(self.fn, "__name__", "<lambda>")
        whole = "the function" if name == "<lambda>" else f"the function {name}"
        return whole if len(self.labels) == 1 else f"value {label} of {whole}"

    @np.errstate(all="ignore")
    def at(self, theta: np.ndarray) -> np.ndarray:
        """(m, q), at each row of the user's θ."""
        if isinstance(self.fn, Named):
            return np.column_stack(self.fn(theta.T))
        flat = partial(derived.flattened, self.fn)
        with own_settings():
            if self.code is not None and len(theta) > 1:
                return np.asarray(jax.vmap(flat)(jnp.asarray(theta)), float)
            return np.array([flat(jnp.asarray(row)) for row in theta], float)

    def gradients(self, theta: np.ndarray) -> np.ndarray:
        """(m, q, k), in the user's θ."""
        slopes = jax.jacfwd(partial(derived.flattened, self.fn))
        with own_settings():
            if len(theta) > 1 and (self.code is not None or isinstance(self.fn, Named)):
                return np.asarray(jax.vmap(slopes)(jnp.asarray(theta)), float)
            return np.array([slopes(jnp.asarray(row)) for row in theta], float)

    def _program(self, layout: Layout) -> Callable[[np.ndarray, np.ndarray], Any]:
        if isinstance(self.fn, Named):
            return partial(_of_named, (self.fn, layout))
        if self.code is None:
            return partial(_one_by_one, self.fn, layout)
        with _lock:
            key = self.code, layout
            shared = _programs[key] = _programs.pop(key) if key in _programs else _SharedProgram(self.fn)
            shared.fn = self.fn
            if len(_programs) > MOST_KEPT:
                del _programs[next(iter(_programs))]
            return partial(shared.program, layout)

    def derivatives(
        self, layout: Layout, which: np.ndarray, w: np.ndarray, width: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ψ (N,), its gradient (N, k) and its Hessian (N, k, k), of the functions `which` at the points w."""
        (N, k), program = w.shape, self._program(layout)
        if self.code is None and not isinstance(self.fn, Named):
            width = 1
        found = np.empty((N, 1 + k + k * k))
        for start in range(0, N, width):
            run = np.minimum(np.arange(start, start + width), N - 1)
            found[run] = program(which[run], w[run])
        return found[:, 0], found[:, 1 : 1 + k], found[:, 1 + k :].reshape(N, k, k)


def _one_by_one(
    fn: Callable[[Array], object], layout: Layout, which: np.ndarray, w: np.ndarray
) -> np.ndarray:
    """`_for_all` of one point, without compiling."""
    with own_settings(), placement.placed(placement.for_small_work()):
        return np.asarray(_derivatives(fn, layout, which[0], jnp.asarray(w[0])))
