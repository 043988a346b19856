"""An unstructured matrix as G = L diag(d) L' + S, for searches in which some of it is held.

The first rows, the pivots, are those that something is held in. S is what they leave of the other rows: any
semi-definite matrix, so a cone. Every point of these charts is semi-definite, and the singular matrices lie
on their bounds.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.cov.base import Axis, Parameter, Structure, indices, variance_parameters
from henderson.cov.partial import ratio

Entry = tuple[int, int]

# Two rows of unit length count as one below this singular value: their correlation is ±1 to 12 digits.
COLLINEAR = 1e-6


def _place(i: int, j: int) -> int:
    """Where an entry of a symmetric matrix is in its lower triangle."""
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


def _entries(size: int) -> list[Entry]:
    return [(i, j) for i in range(size) for j in range(i + 1)]


def entry_parameters(axis: Axis) -> list[Parameter]:
    """The variances and covariances of a matrix over `axis`: its lower triangle, row by row."""
    labels, variances = axis.labels, variance_parameters(axis)
    return [
        variances[i] if i == j else Parameter(f"cov({labels[i]},{labels[j]})", 0.0, power=1.0)
        for i, j in _entries(len(labels))
    ]


# The derivative of an index is a loop on a CPU. Up to this size, selecting among all entries is faster.
LARGEST_SELECTED = 3


def symmetric(triangle: Array, size: int) -> Array:
    """The (size, size) matrix with this lower triangle."""
    i = np.arange(size)
    row, column = np.maximum.outer(i, i), np.minimum.outer(i, i)
    place = row * (row + 1) // 2 + column
    if size > LARGEST_SELECTED:
        return triangle[place]
    return jnp.sum(jnp.where(place[:, :, None] == np.arange(len(triangle)), triangle, 0), axis=2)


def _root(held: Array) -> Array:
    """The square root of what is held, with a finite derivative at 0."""
    return jnp.where(held > 0, jnp.sqrt(jnp.where(held > 0, held, 1)), 0)


@dataclass(frozen=True)
class Triangular(Structure):
    """Rows are taken in `order`. The first `known` have a held variance, and those `tied` a held covariance
    with the very first. The last `rest` make up S, whose coordinates begin at `offset`.

    A pivot with a held variance has d = 1, and its row of L is given by angles. Any other has L_jj = 1.
    """

    order: tuple[int, ...]
    known: int
    tied: tuple[int, ...]
    rest: int
    offset: int

    @classmethod
    def holding(cls, size: int, held: tuple[bool, ...]) -> Triangular | None:
        """The chart, if the held covariances all join one row to others whose variances are free."""
        variances = [i for i in range(size) if held[_place(i, i)]]
        pairs = [{i, j} for i, j in _entries(size) if i != j and held[_place(i, j)]]
        hubs = [
            i
            for i in variances or range(size)
            if all(i in pair and not (pair - {i}) & set(variances) for pair in pairs)
        ]
        if not hubs or all(held):
            return None
        order = tuple(dict.fromkeys([hubs[0], *variances, *range(size)]))
        tied = tuple(i for i in range(1, size) if {order[0], order[i]} in pairs)
        # A cone needs a run of coordinates with nothing held in it. It ends on a variance's place if it can.
        ends = [*(_place(i, i) + 1 for i in reversed(range(size))), *range(len(held))]
        runs = (
            (rest, end - _place(rest, 0), end)
            for rest in range(size - max(len(variances), 1), -1, -1)
            for end in ends
        )
        rest, offset = next((m, start) for m, start, end in runs if start >= 0 and not any(held[start:end]))
        return cls(order, len(variances), tied, rest, offset)

    @property
    def size(self) -> int:
        return len(self.order)

    @property
    def count(self) -> int:
        return _place(self.size, 0)

    @property
    def cones(self) -> tuple[tuple[int, int], ...]:
        return ((self.offset, self.rest),) if self.rest else ()

    @cached_property
    def _places(self) -> dict[Entry, int]:
        """The coordinate of each entry, by rows in `order`: its own place in θ, unless the cone has that."""
        pivots = self.size - self.rest
        places = {(pivots + i, pivots + j): self.offset + _place(i, j) for i, j in _entries(self.rest)}
        own = {(i, j): _place(self.order[i], self.order[j]) for i, j in _entries(self.size) if j < pivots}
        places |= {entry: place for entry, place in own.items() if place not in places.values()}
        spare = (place for place in range(self.count) if place not in places.values())
        return places | {entry: next(spare) for entry in own if entry not in places}

    def _last_angle(self, i: int, j: int) -> bool:
        """With all variances held, this angle's sine is the coordinate: at ±1 the matrix is singular."""
        return i == j + 1 == self.size - 1 and self.known == self.size

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        original = entry_parameters(axes[0])
        parameters = list(original)
        for (i, j), place in self._places.items():
            name = original[place].name
            if i == j or j >= self.size - self.rest or (j == 0 and i in self.tied):
                parameters[place] = replace(original[_place(self.order[i], self.order[j])], name=name)
            elif self._last_angle(i, j):
                parameters[place] = Parameter.correlation(name, 0.0)
            else:
                parameters[place] = Parameter(name, 0.0, reach=0.5 if i < self.known else np.inf)
        return parameters

    def covariance(self, theta: Array, at: Array) -> Array:
        i = indices(at)
        return self.whole(theta, at)[i[:, None], i]

    def whole(self, theta: Array, at: Array) -> Array:
        return symmetric(self.natural(theta), self.size)

    def natural(self, x: Array) -> Array:
        own = {entry: x[place] for entry, place in self._places.items()}
        pivots = self.size - self.rest
        L: dict[Entry, Array | float] = {(j, j): 1.0 for j in range(pivots)}
        L |= {(i, j): value for (i, j), value in own.items() if j < min(i, pivots)}
        d = [1.0 if j < self.known else own[j, j] for j in range(pivots)]
        for i in range(self.known):
            length = _root(own[i, i])
            for j in range(i):
                L[i, j] = length * (own[i, j] if self._last_angle(i, j) else jnp.sin(own[i, j]))
                length = length * jnp.cos(own[i, j])
            L[i, i] = length
        for i in self.tied:
            # Beside a zero variance, a covariance other than 0 is infinitely far away.
            divisor = d[0] * L[0, 0]
            L[i, 0] = own[i, 0] / jnp.where((divisor == 0) & (own[i, 0] == 0), 1, divisor)
        theta = {}
        for i, j in own:
            held = i == j < self.known or (j == 0 and i in self.tied)
            explained = sum(L[i, k] * d[k] * L[j, k] for k in range(min(j + 1, pivots)))
            value = own[i, j] if held else explained + (own[i, j] if j >= pivots else 0)
            theta[_place(self.order[i], self.order[j])] = value
        return jnp.stack([theta[place] for place in range(self.count)])

    def coordinates(self, theta: Array) -> Array:
        """Held values often make a start indefinite. It is then reflected into the interior."""
        G = jnp.stack([theta[np.array([_place(i, j) for j in self.order])] for i in self.order])
        pivots, left = self.size - self.rest, G
        own = {}
        for j in range(pivots):
            d = jnp.abs(left[j, j])
            own[j, j], column = (G[j, j] if j < self.known else d), ratio(left[:, j], _root(d)) * (d > 0)
            for i in range(j + 1, self.size):
                if i < self.known:
                    sine = ratio(column[i], _root(left[i, i]))
                    sine = jnp.where(jnp.abs(sine) > 1, 1 / sine, sine)
                    column = column.at[i].set(sine * _root(left[i, i]))
                    own[i, j] = sine if self._last_angle(i, j) else jnp.arcsin(sine)
                elif j == 0 and i in self.tied:
                    own[i, j] = G[i, j]
                else:
                    own[i, j] = column[i] if j < self.known else ratio(column[i], _root(d))
            left = left - jnp.outer(column, column)
        if self.rest:
            S = _reflected(left[pivots:, pivots:])
            own |= {(pivots + i, pivots + j): S[i, j] for i, j in _entries(self.rest)}
        return jnp.stack([own[entry] for entry in sorted(own, key=self._places.__getitem__)])


def _reflected(S: Array) -> Array:
    """S with the signs of its negative eigenvalues changed, whatever the units of its rows."""
    scale = jnp.sqrt(jnp.abs(jnp.diag(S)))
    values, vectors = jnp.linalg.eigh(ratio(S, jnp.outer(scale, scale)))
    return (vectors * jnp.abs(values)[None]) @ vectors.T * jnp.outer(scale, scale)


@dataclass(frozen=True)
class ByCorrelation(Structure):
    """An unstructured matrix in which the correlation of the two rows `pair` is a parameter, to be held.

    θ is that correlation, the two standard deviations, the other rows' two columns of L, and S.
    """

    size: int
    pair: Entry

    @property
    def count(self) -> int:
        return _place(self.size, 0)

    @property
    def cones(self) -> tuple[tuple[int, int], ...]:
        return ((2 * self.size - 1, self.size - 2),) if self.size > 2 else ()

    @property
    def _order(self) -> list[int]:
        return list(dict.fromkeys([*self.pair, *range(self.size)]))

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        original, others = entry_parameters(axes[0]), self._order[2:]
        return [
            Parameter.correlation("cor"),
            *(Parameter(f"sd({i})", original[_place(i, i)].start ** 0.5, 0.0, power=0.5) for i in self.pair),
            *(Parameter(f"L({i},{j})", 0.0) for i in others for j in self.pair),
            *(original[_place(others[i], others[j])] for i, j in _entries(self.size - 2)),
        ]

    def covariance(self, theta: Array, at: Array) -> Array:
        r, first, second, end = theta[0], theta[1], theta[2], 2 * self.size - 1
        top = jnp.stack([first, 0 * first, second * r, second * _root(1 - r**2)])
        L = jnp.concatenate([top, theta[3:end]]).reshape(self.size, 2)
        G = (L @ L.T).at[2:, 2:].add(symmetric(theta[end:], self.size - 2))
        rows = jnp.asarray(np.argsort(self._order))[indices(at)]
        return G[rows[:, None], rows]

    def parameters_of(self, G: np.ndarray) -> np.ndarray:
        """θ for a semi-definite matrix. Beside a zero variance the correlation is taken as 0."""
        G = G[np.ix_(self._order, self._order)]
        sd = np.sqrt(np.diag(G)[:2])
        r = float(np.clip(G[1, 0] / sd.prod(), -1, 1)) if sd.all() else 0.0
        unit = np.array([[1, 0], [r, np.sqrt(1 - r**2)]])
        L = G[2:, :2] / np.where(sd > 0, sd, 1) @ np.linalg.pinv(unit, COLLINEAR).T
        return np.concatenate([[r], sd, L.ravel(), (G[2:, 2:] - L @ L.T)[np.tril_indices(self.size - 2)]])
