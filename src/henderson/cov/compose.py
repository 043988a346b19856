"""Structures made of others: sums, Kronecker products, a nugget, and one structure for each stratum.

A composition's `at` is its parts' columns side by side, and its `axes` and θ are theirs in order.
"""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import accumulate, pairwise
from typing import Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.cov.base import Axis, Parameter, Structure, deviations


class _Sliceable(Protocol):
    def __getitem__(self, run: slice, /) -> Self: ...


Values = TypeVar("Values", bound=_Sliceable)


@dataclass(frozen=True)
class Nugget(Structure):
    """σ²I over the values of `size` columns. Without any it is each row's own, even where two coincide."""

    size: int = 0

    @property
    def count(self) -> int:
        return 1

    @property
    def dims(self) -> int:
        return self.size

    @property
    def linear(self) -> bool:
        return True

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        return [Parameter.variance("var(nugget)", axes[0].unit_variance if axes else 1.0)]

    def covariance(self, theta: Array, at: Array) -> Array:
        if self.size:
            return jnp.where((at[:, None] == at).all(axis=-1), theta[0], 0)
        return theta[0] * jnp.eye(len(at), dtype=theta.dtype)


@dataclass(frozen=True)
class Composition(Structure):
    """Parts that each own a run of θ."""

    parts: tuple[Structure, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", tuple(self.parts))

    @property
    def owners(self) -> tuple[Structure, ...]:
        """The parts, with the parameters that they have here."""
        return self.parts

    @property
    def count(self) -> int:
        return sum(part.count for part in self.owners)

    @property
    def dims(self) -> int:
        return sum(part.dims for part in self.parts)

    @property
    def axis_count(self) -> int:
        return sum(part.axis_count for part in self.parts)

    @property
    def scaled(self) -> bool:
        return all(part.scaled for part in self.parts)

    @property
    def linear(self) -> bool:
        return all(part.linear for part in self.parts)

    @property
    def definite(self) -> bool:
        return all(part.definite for part in self.owners)

    @property
    def by_user(self) -> bool:
        return any(part.by_user for part in self.parts)

    @property
    def cones(self) -> tuple[tuple[int, int], ...]:
        runs = self._shares(range(self.count))
        return tuple((run[offset], size) for part, run in runs for offset, size in part.cones)

    def search(self, held: tuple[bool, ...]) -> Structure:
        return replace(self, parts=tuple(part.search(own) for part, own in self._shares(held)))

    def natural(self, x: Array) -> Array:
        return jnp.concatenate([part.natural(own) for part, own in self._shares(x)])

    def coordinates(self, theta: Array) -> Array:
        return jnp.concatenate([part.coordinates(own) for part, own in self._shares(theta)])

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        own = [axes[run] for run in runs_of(part.axis_count for part in self.parts)]
        groups = [part.parameters(axes) for part, axes in zip(self.owners, own, strict=True)]
        groups = _tell_apart(groups, [":".join(axis.name for axis in axes if axis.name) for axes in own])
        groups = _tell_apart(groups, [str(k + 1) for k in range(len(groups))])
        return [p for group in groups for p in group]

    def _shares(self, values: Values) -> list[tuple[Structure, Values]]:
        """Each part, with its share of a sequence that has an entry for each parameter."""
        runs = runs_of(part.count for part in self.owners)
        return [(part, values[run]) for part, run in zip(self.owners, runs, strict=True)]

    def _matrices(self, theta: Array, at: Array) -> list[Array]:
        columns = runs_of(part.dims for part in self.parts)
        shares = zip(self._shares(theta), columns, strict=True)
        return [part.covariance(own, at[:, run]) for (part, own), run in shares]


@dataclass(frozen=True)
class Sum(Composition):
    """The sum of the parts' matrices."""

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        return [_rescaled(p, 1 / len(self.parts)) for p in super().parameters(axes)]

    def covariance(self, theta: Array, at: Array) -> Array:
        return reduce(operator.add, self._matrices(theta, at))


@dataclass(frozen=True)
class Product(Composition):
    """The elementwise product of the parts' matrices: on a full grid, their Kronecker product.

    Only the product of their scales could be estimated, so the first part that has a scale keeps it,
    and in later ones the first variance is 1. Parts with a scale for each stratum or level can share more
    than that, depending on the rows: see `scales`.
    """

    @property
    def owners(self) -> tuple[Structure, ...]:
        return tuple(
            Pinned(part) if part.scaled and any(earlier.scaled for earlier in self.parts[:k]) else part
            for k, part in enumerate(self.parts)
        )

    @property
    def scaled(self) -> bool:
        return self.parts[0].scaled

    @property
    def linear(self) -> bool:
        return False

    def covariance(self, theta: Array, at: Array) -> Array:
        return reduce(operator.mul, self._matrices(theta, at))


@dataclass(frozen=True)
class Pinned(Structure):
    """A structure whose variances at the places `ones` of θ are 1, as they are in its search coordinates."""

    structure: Structure
    ones: tuple[int, ...] = (0,)

    @property
    def free(self) -> np.ndarray:
        """The places of the other parameters in the θ of `structure`."""
        return np.delete(np.arange(self.structure.count), self.ones)

    @property
    def count(self) -> int:
        return self.structure.count - len(self.ones)

    @property
    def dims(self) -> int:
        return self.structure.dims

    @property
    def axis_count(self) -> int:
        return self.structure.axis_count

    @property
    def scaled(self) -> bool:
        return False

    @property
    def cones(self) -> tuple[tuple[int, int], ...]:
        cones = self.structure.cones
        return tuple(
            (offset - sum(one < offset for one in self.ones), size)
            for offset, size in cones
            if offset not in self.ones
        )

    @property
    def by_user(self) -> bool:
        return self.structure.by_user

    @property
    def definite(self) -> bool:
        return self.structure.definite and len(self.cones) == len(self.structure.cones)

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        first, *rest = self.structure.parameters(axes)
        return [relative_to(first, p) for p in rest]

    def covariance(self, theta: Array, at: Array) -> Array:
        return self.structure.covariance(self._filled(theta), at)

    def search(self, held: tuple[bool, ...]) -> Structure:
        everything = np.ones(self.structure.count, bool)
        everything[self.free] = held
        return replace(self, structure=self.structure.search(tuple(everything.tolist())))

    def natural(self, x: Array) -> Array:
        return self.structure.natural(self._filled(x))[self.free]

    def coordinates(self, theta: Array) -> Array:
        return self.structure.coordinates(self._filled(theta))[self.free]

    def _filled(self, theta: Array) -> Array:
        source = np.zeros(self.structure.count, int)
        source[self.free] = 1 + np.arange(self.count)
        return jnp.append(1.0, theta)[source]


def relative_to(one: Parameter, p: Parameter) -> Parameter:
    """`p` in units in which the variance `one` is 1. It then no longer grows with the response."""
    return replace(_rescaled(p, one.start ** (-1 / one.power)), power=0.0) if one.power else p


def runs_of(lengths: Iterable[int]) -> list[slice]:
    """The slices of runs of these lengths that follow one another."""
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]


def _rescaled(p: Parameter, variance: float) -> Parameter:
    return replace(p, start=p.start * variance**p.power)


def _tell_apart(groups: list[list[Parameter]], tags: list[str]) -> list[list[Parameter]]:
    """Adds its group's tag to each name that occurs twice: `rho(row)`, `var(trait:height)`."""
    counts = Counter(p.name for group in groups for p in group)

    def tagged(p: Parameter, tag: str) -> Parameter:
        if counts[p.name] == 1 or not tag:
            return p
        head, bracket, tail = p.name.partition("(")
        return replace(p, name=f"{head}({tag}:{tail}" if bracket else f"{head}({tag})")

    return [[tagged(p, tag) for p in group] for group, tag in zip(groups, tags, strict=True)]


@dataclass(frozen=True)
class _Strata(Composition):
    """One part for each stratum. The last column of `at` and the last axis are the stratum.

    The strata are independent, unless they are `joined`: then each part is s s' for some standard deviations
    s, and so is the whole.
    """

    joined: bool = False

    @property
    def dims(self) -> int:
        return self.parts[0].dims + 1

    @property
    def axis_count(self) -> int:
        return self.parts[0].axis_count + 1

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        strata = zip(self.parts, axes[-1].labels, strict=True)
        return [
            replace(p, name=f"{p.name}[{label}]")
            for part, label in strata
            for p in part.parameters(axes[:-1])
        ]

    def covariance(self, theta: Array, at: Array) -> Array:
        stratum = at[:, -1].astype(int)
        own = self._rows(theta, at[:, :-1], stratum)
        if not self.joined:
            return jnp.where(stratum[:, None] == stratum, own, 0)
        sd = deviations(jnp.diag(own))
        return jnp.where(stratum[:, None] == stratum, own, sd[:, None] * sd)

    def _rows(self, theta: Array, at: Array, stratum: Array) -> Array:
        """(t, t): each row as it is in the matrix of its own stratum."""
        first, rows = self.parts[0], jnp.arange(len(at))
        if len(set(self.parts)) > 1:
            return jnp.stack([part.covariance(own, at) for part, own in self._shares(theta)])[stratum, rows]
        by_stratum = theta.reshape(len(self.parts), -1)
        if first.broadcasts:
            return first.covariance(by_stratum[stratum].T[:, :, None], at)
        return jax.vmap(first.covariance, (0, None))(by_stratum, at)[stratum, rows]


@dataclass(frozen=True, init=False)
class Stratified(_Strata):
    """`structure` with its own parameters in each of `strata` strata."""

    def __init__(self, structure: Structure, strata: int, joined: bool = False) -> None:
        super().__init__((structure,) * strata, joined)

    def search(self, held: tuple[bool, ...]) -> Structure:
        # What is held may differ between the strata, and their coordinates with it.
        return _Strata(self.parts, self.joined).search(held)
