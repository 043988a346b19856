"""A user's parameters, as a flat list or any pytree, and the flat vector that the search moves in."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np

from henderson.cov.base import Parameter
from henderson.errors import InputError, listing

# A message shows the starts of so many parameters.
MOST_SHOWN = 10

Pair: TypeAlias = tuple[float | None, float | None]
# A pair for each parameter, or for some of the top-level keys of a dict.
Bounds: TypeAlias = Sequence[Pair] | Mapping[Any, Pair] | None


@dataclass(frozen=True)
class ParameterTree:
    """The `parameters` in JAX's order of the leaves, which sorts the keys of a dict.

    `skeleton` is the start with the place of each parameter for its value, or None for a flat list.
    """

    parameters: tuple[Parameter, ...]
    skeleton: Any = None

    @classmethod
    def of(cls, start: Any, bounds: Bounds, names: Sequence[str] | None, stem: str) -> ParameterTree:
        """The entries of a flat list are named `stem`1, `stem`2 and so on, and others by their paths."""
        if (flat := _as_flat(start)) is not None:
            values, skeleton, usual = flat, None, [f"{stem}{k + 1}" for k in range(len(flat))]
        else:
            values, skeleton, usual = _flattened(start, stem)
        if not values.size or not np.isfinite(values).all():
            raise InputError(f"`start` must hold one or more finite numbers, not {start!r}.")
        if isinstance(bounds, Mapping):
            bounds = _by_key(bounds, skeleton, len(values))
        entries = zip(_checked_names(names, usual), values, _checked_bounds(bounds, len(values)), strict=True)
        parameters = tuple(Parameter(name, float(value), *limits) for name, value, limits in entries)
        for p in parameters:
            if not p.lower <= p.start <= p.upper:
                raise InputError(
                    f"The start of {p.name}, {p.start:g}, is outside [{p.lower:g}, {p.upper:g}]."
                )
        return cls(parameters, skeleton)

    def __str__(self) -> str:
        return ", ".join(f"{p.name} = {p.start:g}" for p in self.parameters[:MOST_SHOWN])

    @property
    def start(self) -> np.ndarray:
        """(k,)."""
        return np.array([p.start for p in self.parameters])

    def rebuilt(self, flat: Any) -> Any:
        """The values (k,), of NumPy or JAX, in the shape of the start."""
        if self.skeleton is None:
            return flat

        def leaf(places: np.ndarray) -> Any:
            first = int(places.min(initial=len(flat)))
            return flat[first : first + places.size].reshape(places.shape)[()]

        return jax.tree.map(leaf, self.skeleton)

    def arguments(self) -> tuple[Any, list[Pair], list[str]]:
        """The start, the bounds and the names that make it again."""
        given = self.parameters
        return self.rebuilt(self.start), [(p.lower, p.upper) for p in given], [p.name for p in given]


def _as_flat(start: Any) -> np.ndarray | None:
    """A number, or a list or vector of them. A named tuple is a pytree."""
    if hasattr(start, "_fields"):
        return None
    try:
        values = np.atleast_1d(np.asarray(start, dtype=float))
    except (TypeError, ValueError):
        return None
    return values if values.ndim == 1 else None


def _flattened(start: Any, stem: str) -> tuple[np.ndarray, Any, list[str]]:
    """The values of a pytree, its skeleton, and names such as `var` and `layer.w[0,1]`."""
    try:
        paths_and_leaves, structure = jax.tree.flatten_with_path(start)
        leaves = [np.asarray(leaf, float) for _, leaf in paths_and_leaves]
    except (TypeError, ValueError) as error:
        raise InputError(f"`start` must be a list or a pytree of numbers, not {start!r}.") from error
    names: list[str] = []
    places = []
    for (path, _), leaf in zip(paths_and_leaves, leaves, strict=True):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or stem
        places.append(len(names) + np.arange(leaf.size).reshape(leaf.shape))
        names += [f"{name}[{','.join(map(str, at))}]" if at else name for at in np.ndindex(leaf.shape)]
    return np.concatenate([np.zeros(0), *map(np.ravel, leaves)]), jax.tree.unflatten(structure, places), names


def _by_key(bounds: Mapping[Any, Pair], skeleton: Any, count: int) -> list[Pair]:
    keys = skeleton._asdict() if hasattr(skeleton, "_asdict") else skeleton
    if not isinstance(keys, Mapping):
        raise InputError("`bounds` by key need a `start` that is a dict. Give a pair for each parameter.")
    pairs: list[Pair] = [(None, None)] * count
    for key, pair in bounds.items():
        if key not in keys:
            raise InputError(f"`bounds` names {key!r}, and the keys of `start` are {listing(keys)}.")
        for places in jax.tree.leaves(keys[key]):
            for place in places.flat:
                pairs[place] = pair
    return pairs


def _checked_names(names: Sequence[str] | None, usual: list[str]) -> list[str]:
    given = (
        usual
        if names is None
        else list(names)
        if np.iterable(names) and not isinstance(names, str)
        else [names]
    )
    if not all(isinstance(name, str) and name for name in given) or not len(set(given)) == len(given) == len(
        usual
    ):
        raise InputError(
            f"`names` must be {len(usual)} different strings, one for each of `start`, not {names!r}."
        )
    return [str(name) for name in given]


def _checked_bounds(bounds: Sequence[Pair] | None, count: int) -> list[tuple[float, float]]:
    if bounds is None:
        return [(-math.inf, math.inf)] * count
    message = f"`bounds` must be {count} pairs (lower, upper) with lower < upper, not {bounds!r}."
    try:
        pairs = [
            (-math.inf if lower is None else float(lower), math.inf if upper is None else float(upper))
            for lower, upper in bounds
        ]
    except (TypeError, ValueError) as error:
        raise InputError(message) from error
    if len(pairs) != count or not all(lower < upper for lower, upper in pairs):
        raise InputError(message)
    return pairs
