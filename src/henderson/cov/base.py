"""The interface of a covariance structure: θ and some positions → a covariance block.

A structure is a frozen dataclass of sizes and options. It is a static argument of the compiled
programs, so it holds no labels and no data: those reach it through `Axis` and `at`.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

START_CORRELATION = 0.3


@dataclass(frozen=True, eq=False)
class Axis:
    """What one structure is laid over: the columns or levels of a term, or coordinates.

    `labels` names the columns or levels (or the coordinates). `spread` is the mean square that each
    column contributes to a row that it touches; None stands for ones. `distances` are the smallest, a
    typical and the largest positive distance within a block, for coordinates. `name` tells the parts of a
    composition apart, as in `rho(row)`. A nugget has no labels: it `repeats` variables of other parts.
    An axis `of_variance` belongs to a variance function, and has no part in a correlation. Its labels may
    name `covariates`, between which there is no distance.
    """

    labels: tuple[str, ...]
    spread: np.ndarray | None = None
    distances: tuple[float, float, float] | None = None
    name: str = ""
    repeats: tuple[str, ...] = ()
    of_variance: bool = False
    covariates: bool = False

    @property
    def over_levels(self) -> bool:
        """Whether its one column of `at` holds indices into `labels`."""
        return bool(self.labels) and self.distances is None and not self.covariates

    @property
    def variables(self) -> tuple[str, ...]:
        """The name of each of its columns of `at`."""
        return (self.name,) if self.over_levels else self.labels or self.repeats

    @property
    def unit_variances(self) -> list[float]:
        """For each column, the variance with which it contributes 1 to a row."""
        if self.spread is None:
            return [1.0] * len(self.labels)
        return [1 / float(spread) if spread > 0 else 1.0 for spread in self.spread]

    @property
    def unit_variance(self) -> float:
        """The same for one variance that all columns share."""
        spread = 1.0 if self.spread is None else float(np.mean(self.spread))
        return 1 / spread if spread > 0 else 1.0


@dataclass(frozen=True)
class Parameter:
    """One covariance parameter, with closed bounds.

    `start` gives the term a variance of about 1 in a row. For a variance of v the search starts at
    start · v**power: `power` is 1 for a variance, ½ for a loading, and 0 for a correlation or a range.
    `reach` is the longest step that the search may take in this parameter. If the likelihood has many
    maxima along it, `rivals` are further starts, all of which are tried. It is `cut_off` if it has no
    upper bound of its own, and `upper` only ends the search.
    """

    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    power: float = 0.0
    reach: float = math.inf
    rivals: tuple[float, ...] = ()
    cut_off: bool = False

    @classmethod
    def variance(cls, name: str, start: float) -> Parameter:
        """A variance, which may be 0."""
        return cls(name, start, lower=0.0, power=1.0)

    @classmethod
    def correlation(cls, name: str, start: float = START_CORRELATION, lower: float = -1.0) -> Parameter:
        """A correlation, which may be negative."""
        return cls(name, start, lower, upper=1.0, reach=0.5)


def generic_theta(parameters: Sequence[Parameter], reach: float = 0.3) -> np.ndarray:
    """A θ in which nothing is 0 or equal by chance: within the bounds, and `reach` times the start of it."""
    start, lower, upper = np.array([(p.start, p.lower, p.upper) for p in parameters]).T
    room = np.where(upper - start >= start - lower, upper - start, lower - start)
    longest = np.minimum(reach * np.where(start == 0, 1, abs(start)), abs(room))
    return start + np.sign(room) * longest * np.random.default_rng(0).uniform(0.1, 0.9, len(start))


def variance_parameters(axis: Axis) -> list[Parameter]:
    """A variance for each column or level."""
    starts = zip(axis.labels, axis.unit_variances, strict=True)
    return [Parameter.variance(f"var({label})", start) for label, start in starts]


def deviations(variances: Array) -> Array:
    """Their roots. At 0, where a root has no derivative, it is given the derivative 0."""
    return jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))


def indices(at: Array) -> Array:
    """The (t,) indices that the positions `at`, (t, 1), stand for."""
    return at[:, 0].astype(int)


def lags(at: Array) -> Array:
    """|i − j|, (t, t)."""
    i = indices(at)
    return abs(i[:, None] - i)


@dataclass(frozen=True)
class Structure(abc.ABC):
    """A family of covariance matrices. A subclass gives `count`, `parameters` and `covariance`."""

    @property
    @abc.abstractmethod
    def count(self) -> int:
        """The number of parameters."""

    @abc.abstractmethod
    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        """The `count` parameters. `axes` has one entry, or one for each part of a composition."""

    @abc.abstractmethod
    def covariance(self, theta: Array, at: Array) -> Array:
        """The (t, t) covariance between the t positions `at`, (t, dims): indices or coordinates."""

    def blocks(self, theta: Array, at: Array | np.ndarray) -> Array:
        """The `covariance` at each of several sets of positions: (m, t, dims) → (m, t, t)."""
        return jax.vmap(self.covariance, (None, 0))(theta, jnp.asarray(at))

    def whole(self, theta: Array, at: Array) -> Array:
        """`covariance` over all of a term's columns; a structure over indices needs no look-up here."""
        return self.covariance(theta, at)

    @property
    def dims(self) -> int:
        """The number of columns of `at`."""
        return 1

    @property
    def axis_count(self) -> int:
        """The number of `axes`."""
        return 1

    @property
    def scaled(self) -> bool:
        """Whether the family holds all multiples of its members, and θ₀ = 1 picks one of them."""
        return True

    @property
    def linear(self) -> bool:
        """Whether the covariance is linear in θ."""
        return False

    @property
    def broadcasts(self) -> bool:
        """Whether `covariance` also takes a θ for each row of the matrix, (count, t, 1)."""
        return False

    @property
    def cones(self) -> tuple[tuple[int, int], ...]:
        """(offset, size) of each run of parameters that is a semi-definite matrix's lower triangle."""
        return ()

    @property
    def definite(self) -> bool:
        """Whether the bounds and `cones` alone keep the matrix semi-definite. If not, steps are checked."""
        return True

    @property
    def by_user(self) -> bool:
        """Whether a function of the user's is part of it, so that nothing is known of its parameters."""
        return False

    @property
    def allows_ties(self) -> bool:
        """Whether two rows at the same position are less than perfectly correlated."""
        return False

    def search(self, held: tuple[bool, ...]) -> Structure:
        """The same family in the coordinates that suit the optimizer: smooth, and bounded by a box.

        A parameter that is `held` must remain a coordinate of its own, at the same place.
        """
        return self

    def natural(self, x: Array) -> Array:
        """On the result of `search`: its coordinates → the θ of the structure it came from."""
        return x

    def coordinates(self, theta: Array) -> Array:
        """The inverse of `natural`."""
        return theta
