"""The weights that turn a set of means into contrasts, and their labels."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from henderson.checks import one_of
from henderson.design import limits
from henderson.design.labels import compound_levels, locate
from henderson.errors import InputError, listing, warn
from henderson.formula.visits import times_of

# A name, or the user's weights: a vector, {level: weight}, or several in a matrix, a frame or a dict.
Kind: TypeAlias = "str | Mapping[Hashable, object] | pd.DataFrame | pd.Series | ArrayLike"

# Each kind that has a name, with the adjustment that it gets by default.
KINDS = {"control": "dunnett", "pairwise": "tukey", "consecutive": "mvt", "poly": "none"}
# As in emmeans, polynomials stop at the sixth degree.
DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")
# Levels are equally spaced if their steps agree as well as float32 can store them.
EVEN = 1e-5


class ContrastWeights(NamedTuple):
    """The `matrix` (q, m) of q contrasts of m means, with their `labels`."""

    labels: Sequence[Hashable]
    matrix: sparse.csr_array


def _is_list_of_kinds(kind: object, factors: int) -> TypeGuard[Sequence[Kind]]:
    """Whether it has a kind for each factor. For one factor, a list of mappings is several contrasts."""
    marks = str if factors == 1 else str | Mapping | pd.DataFrame
    return isinstance(kind, list | tuple) and any(isinstance(each, marks) for each in kind)


def name_of(kind: object) -> str | None:
    """The name of a kind that has one, also as the only one of a list."""
    only = kind[0] if isinstance(kind, list | tuple) and len(kind) == 1 else kind
    return only if isinstance(only, str) else None


def of_cells(
    cells: pd.DataFrame,
    kind: Kind | Sequence[Kind],
    control: object,
    minus: str,
    stated: Collection[str] = (),
) -> tuple[pd.DataFrame, sparse.csr_array]:
    """The labels and the weights (q, m) of the contrasts of m means, which `cells` has the levels of.

    `minus` stands between two levels in a label. The user has `stated` the order of some factors.
    """
    if _is_list_of_kinds(kind, cells.shape[1]):
        return _products(cells, kind, control, minus, stated)
    if name_of(kind) == "poly" and cells.shape[1] > 1:
        raise InputError(
            f"A polynomial runs along one factor, and these means are of {listing(cells.columns)}. "
            "Put the others in by, or give a kind for each."
        )
    levels = _joined(cells)
    labels, matrix = _of_levels(kind, levels, control, minus, stated)
    return pd.DataFrame({levels.name: list(labels)}), matrix


def _joined(cells: pd.DataFrame) -> pd.Index:
    """A label for each cell, in an index that is named after the factors."""
    if cells.shape[1] == 1:
        return pd.Index(cells.iloc[:, 0])
    return compound_levels([pd.factorize(cells[name]) for name in cells]).rename(":".join(cells.columns))


def _products(
    cells: pd.DataFrame, kinds: Sequence[Kind], control: object, minus: str, stated: Collection[str]
) -> tuple[pd.DataFrame, sparse.csr_array]:
    """Each contrast of one factor, of each contrast of the next."""
    factors = [pd.Index(cells[name].unique(), name=name) for name in cells]
    if len(kinds) != len(factors) or len(cells) != math.prod(map(len, factors)):
        raise InputError(
            f"A list of kinds needs one for each of the factors {listing(cells.columns)}, and those must be "
            "crossed. Several contrasts of your own go under their labels: {'name': weights, ...}."
        )
    controls = [None] * len(factors) if control is None else control
    if not isinstance(controls, list | tuple) or len(controls) != len(factors):
        raise InputError("With a kind for each factor, control is a list with a level, or None, for each.")
    parts = [_of_levels(*each, minus, stated) for each in zip(kinds, factors, controls, strict=True)]
    limits.check_size(math.prod(part.matrix.nnz for part in parts), "The contrasts")
    rows = pd.MultiIndex.from_product([part.labels for part in parts], names=list(cells.columns))
    matrix = reduce(lambda a, b: sparse.kron(a, b, format="csr"), (part.matrix for part in parts))
    return rows.to_frame(index=False), matrix


def _of_levels(
    kind: Kind, levels: pd.Index, control: object, minus: str, stated: Collection[str]
) -> ContrastWeights:
    """The contrasts of the means of some `levels`, an index named after its factor."""
    if control is not None and not (isinstance(kind, str) and kind == "control"):
        raise InputError(
            'control names the level that kind="control" compares with, and serves no other kind.'
        )
    if not isinstance(kind, str):
        return _own(kind, levels)
    m = len(levels)
    if one_of("kind", kind, KINDS) == "poly":
        return _polynomial(levels, levels.name in stated)
    if kind == "pairwise":
        limits.check_size(m * (m - 1), "The pairwise differences")
        first, second = np.triu_indices(m, 1)
    elif kind == "consecutive":
        first, second = np.arange(1, m), np.arange(m - 1)
    else:
        if not isinstance(control, Hashable):
            raise InputError(f"control is one level of {levels.name!r}, not {control!r}.")
        reference = 0 if control is None else _locate([control], levels)[0]
        first, second = np.delete(np.arange(m), reference), np.full(m - 1, reference)
    names, identity = list(map(str, levels)), sparse.eye_array(m, format="csr")
    labels = [f"{names[i]} {minus} {names[j]}" for i, j in zip(first, second, strict=True)]
    if len(set(labels)) < len(labels):
        names = [f"({name})" if minus in name else name for name in names]
        labels = [f"{names[i]} {minus} {names[j]}" for i, j in zip(first, second, strict=True)]
    return ContrastWeights(labels, identity[first] - identity[second])


def _locate(labels: Sequence[object], levels: pd.Index) -> np.ndarray:
    given = pd.Index(np.fromiter(labels, object, len(labels)))
    places = locate(given, levels, str(levels.name))
    if (places < 0).any():
        raise InputError(
            f"There is no mean for the level {listing(given[places < 0])} of {levels.name!r}, "
            f"only for {listing(levels)}."
        )
    return places


def _own(given: object, levels: pd.Index) -> ContrastWeights:
    rows: Mapping[Hashable, object]
    if isinstance(given, pd.DataFrame):
        return _stacked(list(given.index), [row for _, row in given.iterrows()], levels)
    if isinstance(given, Mapping) and any(map(pd.api.types.is_list_like, given.values())):
        rows = given
    elif isinstance(given, Mapping | pd.Series):
        rows = {0: given}
    elif isinstance(given, list | tuple) and any(map(pd.api.types.is_list_like, given)):
        rows = dict(enumerate(given))
    else:
        rows = dict(enumerate(np.atleast_2d(_numbers(given))))
    return _stacked(list(rows), list(rows.values()), levels)


def _numbers(given: object) -> np.ndarray:
    try:
        numbers = np.asarray(given, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise InputError(
            f"kind must be one of {listing(KINDS)}, or finite weights: a vector, a mapping from levels to "
            "weights, or several of those in a matrix or under their labels."
        )
    return numbers


def _stacked(labels: list[Hashable], rows: list[object], levels: pd.Index) -> ContrastWeights:
    if not rows:
        raise InputError("kind has no contrast.")
    matrix = np.zeros((len(rows), len(levels)))
    for label, row, target in zip(labels, rows, matrix, strict=True):
        if isinstance(row, Mapping | pd.Series):
            places = _locate(list(row.keys()), levels)
            if len(set(places)) < len(places):
                raise InputError(f"The contrast {label!r} gives one level two weights.")
            weights = _numbers([weight for _, weight in row.items()])
        else:
            places = np.arange(len(levels))
            weights = _numbers(row)
        if weights.shape != places.shape:
            raise InputError(
                f"The weights of the contrast {label!r} have the shape {weights.shape}. It needs one for "
                f"each of the {len(levels)} means of {levels.name!r}: {listing(levels)}."
            )
        if not weights.any():
            raise InputError(f"Every weight of the contrast {label!r} is 0.")
        target[places] = weights
    return ContrastWeights(labels, sparse.csr_array(matrix))


def warn_of_order(cells: pd.DataFrame, kind: Kind | Sequence[Kind], ordered: Collection[str]) -> None:
    """Warn of a polynomial along levels that only the alphabet has put in order."""
    kinds = kind if _is_list_of_kinds(kind, cells.shape[1]) else [kind]
    for name, each in zip(cells.columns, kinds, strict=False):
        levels = pd.Index(cells[name].unique())
        alphabetical = name not in ordered and levels.is_monotonic_increasing
        if name_of(each) == "poly" and alphabetical and times_of(levels) is None:
            warn(
                f"The polynomials take the levels of {name!r} in alphabetical order, one step apart: "
                f"{listing(levels)}. State their order in at, or make the column an ordered categorical."
            )


def _scores(levels: pd.Index, stated: bool) -> np.ndarray:
    """The numbers that the levels show, or else their places. They rise along an order that was `stated`."""
    scores, places = times_of(levels), np.arange(len(levels), dtype=float)
    if scores is None or not stated or np.all(np.diff(scores) > 0):
        return places if scores is None else scores
    falling = np.all(np.diff(scores) < 0)
    warn(
        f"The numbers in the levels {listing(levels)} of {levels.name!r} do not rise in the order that you "
        "stated. The polynomials follow that order, "
        f"{'spaced as the numbers are' if falling else 'one step apart'}."
    )
    return -scores if falling else places


def _polynomial(levels: pd.Index, stated: bool) -> ContrastWeights:
    """Orthogonal polynomials in the numbers that the levels show, or else in their order.

    The weights are the smallest whole numbers if the spacing is equal, and else have unit length.
    """
    if len(levels) < 2:
        return ContrastWeights([], sparse.csr_array((0, len(levels))))
    scores = _scores(levels, stated)
    steps = np.diff(np.sort(scores))
    even = np.allclose(steps, steps[0], rtol=EVEN, atol=0)
    # Fractions keep the recurrence exact.
    x = np.array([Fraction(score) for score in (scores.argsort().argsort() if even else scores).tolist()])
    polynomials, rows = [x**0], []
    for _ in DEGREES[: len(levels) - 1]:
        higher = x * polynomials[-1]
        for lower in polynomials[-2:]:
            higher = higher - lower * (higher @ lower) / (lower @ lower)
        polynomials.append(higher)
        row = (higher / np.abs(higher).max()).tolist()
        if even:
            whole = math.lcm(*(entry.denominator for entry in row))
            rows.append(np.array([entry * whole for entry in row], float))
        else:
            rows.append(np.array(row, float) / math.hypot(*row))
    return ContrastWeights(DEGREES[: len(rows)], sparse.csr_array(np.array(rows)))
