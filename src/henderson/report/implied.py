"""The variances and correlations that a structure implies at the places of the data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from henderson.cov.base import Axis, Structure
from henderson.design.covariance import blocks_at

# Pairs of places are evaluated this many at a time, so that one program serves all designs.
BATCH = 1024
# Beyond this many pairs along a variable, only those of neighbouring levels are evaluated.
MOST_PAIRS = 200_000
# Values that agree to this many decimals of the largest are one value.
DECIMALS = 10


class Varied(NamedTuple):
    """A column of the positions, with its `labels` unless it is a coordinate."""

    name: str
    column: int
    labels: tuple[str, ...] | None

    def label(self, position: float) -> str:
        """The level, or the coordinate."""
        return f"{position:g}" if self.labels is None else self.labels[int(position)]


class Implied(NamedTuple):
    """The `values`, (m,), at each combination `at`, (m, len(by)), of the variables on which they depend."""

    by: list[Varied]
    at: np.ndarray
    values: np.ndarray


class Correlations(NamedTuple):
    """Those between two levels of the variable `along`, all else being equal.

    `pairs` (m, 2) are the later and the earlier level of each. They are `complete` unless only neighbours.
    """

    along: Varied
    pairs: np.ndarray
    implied: Implied
    complete: bool


def variables(axes: Sequence[Axis], of_variance: bool = True) -> list[Varied]:
    """Those that a structure is laid over, each once; with or without those `of_variance` functions."""
    columns = [(name, axis) for axis in axes for name in axis.variables]
    found: dict[str, Varied] = {}
    for column, (name, axis) in enumerate(columns):
        wanted = not axis.repeats and (of_variance or not axis.of_variance)
        if wanted and (name not in found or found[name].labels is None):
            found[name] = Varied(name, column, axis.labels if axis.over_levels else None)
    return list(found.values())


def variances(structure: Structure, axes: Sequence[Axis], theta: np.ndarray, places: np.ndarray) -> Implied:
    """At the distinct `places`, (m, dims)."""
    values = _blocks(structure, theta, np.stack([places, places], axis=1))[:, 0, 0]
    by, rows = _needed(values, places, variables(axes), np.zeros((len(places), 0)))
    return Implied(by, places[rows][:, [v.column for v in by]], values[rows])


def correlations(
    structure: Structure, axes: Sequence[Axis], theta: np.ndarray, places: np.ndarray
) -> Iterator[Correlations]:
    """Along each variable with levels, unless they are uncorrelated."""
    every = variables(axes, of_variance=False)
    if any(axis.of_variance for axis in axes):
        places = places[np.unique(_codes(places[:, [v.column for v in every]]), return_index=True)[1]]
    for along in (variable for variable in every if variable.labels is not None):
        others = [variable for variable in every if variable is not along]
        pairs, complete = _pairs(places[:, along.column], _codes(places[:, [v.column for v in others]]))
        at = places[pairs]
        G = _blocks(structure, theta, at)
        if not G[:, 0, 1].any():
            continue
        values = G[:, 0, 1] / np.sqrt(G[:, 0, 0]) / np.sqrt(G[:, 1, 1])
        levels = at[:, :, along.column].astype(int)
        by, rows = _needed(values, at[:, 0], others, levels)
        implied = Implied(by, at[rows, 0][:, [v.column for v in by]], values[rows])
        yield Correlations(along, levels[rows], implied, complete)


def determined(values: np.ndarray, keys: np.ndarray) -> bool:
    """Whether the `values`, (m,), are equal but for rounding wherever the `keys`, (m, q), are."""
    groups = pd.Series(values).groupby(_codes(keys))
    largest = abs(values[np.isfinite(values)]).max(initial=0)
    return not ((groups.max() - groups.min()) > largest * 10.0**-DECIMALS).any()


def _codes(keys: np.ndarray) -> np.ndarray:
    """A number for each distinct row of (m, q), in their lexical order."""
    if not keys.shape[1]:
        return np.zeros(len(keys), int)
    return pd.DataFrame(keys).groupby(list(range(keys.shape[1]))).ngroup().to_numpy()


def _needed(
    values: np.ndarray, places: np.ndarray, candidates: list[Varied], keys: np.ndarray
) -> tuple[list[Varied], np.ndarray]:
    """The variables on which `values` depend besides `keys`, and a row for each combination of all those."""

    def table(by: list[Varied]) -> np.ndarray:
        return np.hstack([places[:, [variable.column for variable in by]], keys])

    needed = candidates
    # Where one variable stands for another, as a plot for its county, the one with fewer values is kept.
    for variable in sorted(candidates, key=lambda v: -len(v.labels or places)):
        fewer = [other for other in needed if other is not variable]
        if determined(values, table(fewer)):
            needed = fewer
    return needed, np.unique(_codes(table(needed)), return_index=True)[1]


def _pairs(level: np.ndarray, context: np.ndarray) -> tuple[np.ndarray, bool]:
    """The (m, 2) pairs of places that share a context, the later level first, and whether that is all."""
    places = pd.DataFrame({"context": context, "level": level, "place": np.arange(len(level))})
    complete = bool(np.sum(np.bincount(context) ** 2) <= 2 * MOST_PAIRS)
    if complete:
        pairs = places.merge(places, on="context")
        pairs = pairs[pairs["level_x"] > pairs["level_y"]]
    else:
        pairs = places.merge(places.assign(level=level + 1), on=["context", "level"])
    return pairs[["place_x", "place_y"]].to_numpy(), complete


def _blocks(structure: Structure, theta: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The (m, 2, 2) covariances of the pairs of places `at`, (m, 2, dims)."""
    batches = (
        np.resize(at[start : start + BATCH], (BATCH, *at.shape[1:])) for start in range(0, len(at), BATCH)
    )
    blocks = [blocks_at(structure, theta, each) for each in batches]
    return np.concatenate([np.zeros((0, 2, 2)), *blocks])[: len(at)]
