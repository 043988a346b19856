"""New rows in the terms of a fit: their arrays, and the levels and places that the fit does not have."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.design.labels import locate
from henderson.errors import InputError, listing
from henderson.formula.dimensions import place_label
from henderson.formula.parse import Shared
from henderson.formula.positions import distinct_places
from henderson.formula.rows import Rows
from henderson.formula.shared_levels import known_levels, rows_in_roles
from henderson.formula.terms import TermCoding, banded_rows


@dataclass(frozen=True, eq=False)
class NewLevels:
    """The m `rows` that are at levels which the fit's term number `term` does not have.

    Row i has the prior variance z'Gz, with z = `values[i]`, (k,), and G the term's structure at
    `positions[i]`, (k, dims). `positions` is (1, k, dims) where all rows share it.
    """

    term: int
    rows: np.ndarray
    values: np.ndarray
    positions: np.ndarray


@dataclass(frozen=True, eq=False)
class NewPlaces:
    """The m `rows` that are at a fitted `level` (m,) of the term number `term`, but at `positions`
    (m, dims) where that has no effect.
    """

    term: int
    rows: np.ndarray
    level: np.ndarray
    positions: np.ndarray


@dataclass(frozen=True, eq=False)
class NewRows:
    """`index` labels all the rows given, and `complete` marks the n that the other arrays are about.

    `X` is (n, p) and `Z` is (n, r), over the fitted u. Z is 0 at a new level or place, and for a term
    left out.
    """

    X: np.ndarray | sparse.csr_array
    Z: sparse.csr_array
    offset: np.ndarray | None
    index: pd.Index
    complete: np.ndarray
    new_levels: tuple[NewLevels, ...]
    new_places: tuple[NewPlaces, ...] = ()


@dataclass(frozen=True, eq=False)
class ResidualRows:
    """For all m rows given: a new observation has the variance R₀(position) / weight + known.

    `positions` is (m, dims). A field is None where the fit's is. Rows that are not `complete` hold
    harmless fillers. Where the errors are to be predicted, each has its `block` of the fit, or −1.
    """

    positions: np.ndarray | None
    weights: np.ndarray | None
    known: np.ndarray | None
    complete: np.ndarray
    block: np.ndarray | None = None

    def rows(self, chosen: np.ndarray) -> ResidualRows:
        """Some of them."""
        return ResidualRows(*(None if each is None else each[chosen] for each in vars(self).values()))  # type: ignore[arg-type]


def encode_term(
    number: int, coded: TermCoding, rows: Rows, allowed: bool
) -> tuple[sparse.csr_array, NewLevels, NewPlaces]:
    """The Z of the term with that number, and the rows that it leaves out. New levels must be `allowed`."""
    term = coded.term
    L, d = term.shape
    if isinstance(coded.group, Shared) and coded.columns:
        values, none = coded.columns.matrix(rows), np.zeros(0, np.intp)
        Z = rows_in_roles(values, known_levels(term.name, coded.group, rows, term.levels), L)
        return (
            Z,
            NewLevels(number, none, values[:0], term.positions),
            NewPlaces(number, none, none, values[:0]),
        )
    codes, labels = rows.factor(coded.group)
    places = locate(labels, term.levels, term.name)
    if (places < 0).any() and (not allowed or term.kernel is not None):
        advice = (
            "Allow it with new_levels=True." if term.kernel is None else "Add it to the kernel and refit."
        )
        raise InputError(f"The fit has no level {listing(labels[places < 0])} of {term.name!r}. {advice}")
    seen = places[codes] >= 0
    level, new = np.maximum(places[codes], 0), np.flatnonzero(~seen)
    if coded.columns:
        values, first, positions = coded.columns.matrix(rows), level * d, term.positions
        at = np.empty((rows.count, 0))
    else:
        at = np.column_stack([dimension.read(rows) for dimension in coded.dimensions])
        values, positions = np.ones((rows.count, 1)), at[new, None]
        first = np.zeros(rows.count, np.intp)
        first[seen] = _effects_at(coded, level[seen], at[seen])
    elsewhere = np.flatnonzero(first < 0)
    Z = banded_rows(values * (seen & (first >= 0))[:, None], np.maximum(first, 0), L * d)
    Z.eliminate_zeros()
    return (
        Z,
        NewLevels(number, new, values[new], positions),
        NewPlaces(number, elsewhere, level[elsewhere], at[elsewhere]),
    )


def at_new_level(number: int, coded: TermCoding, rows: Rows) -> NewLevels:
    """All the rows, as if each had a level of that term which the fit has not seen."""
    term, every = coded.term, np.arange(rows.count)
    if term.kernel is not None or isinstance(coded.group, Shared):
        raise InputError(
            f"The variance of a new level of {term.name!r} depends on its relatives or its roles, "
            "so the term cannot be left out here. Name a level of it."
        )
    if coded.columns:
        return NewLevels(number, every, coded.columns.matrix(rows), term.positions)
    at = np.column_stack([dimension.read(rows) for dimension in coded.dimensions])
    return NewLevels(number, every, np.ones((rows.count, 1)), at[:, None])


def refuse_places(coded: TermCoding, new: NewPlaces) -> None:
    """For callers that cannot krige."""
    if len(new.rows):
        term, place = coded.term, place_label(coded.dimensions, new.positions[0])
        raise InputError(
            f"{term.name}[{term.levels[new.level[0]]}] has no effect at {place}. Only predict() goes beyond "
            "the places of the fit."
        )


def _effects_at(coded: TermCoding, level: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The column of Z for each level and place, or −1."""
    term = coded.term
    d = term.shape[1]
    own = term.present is not None
    effects = term.effects if own else np.arange(d)
    fitted = term.positions.reshape(-1, at.shape[1])[effects]
    owner = np.concatenate([effects // d, level]) if own else None
    codes, example = distinct_places(np.vstack([fitted, at]), owner)
    effect = np.full(len(example), -1)
    effect[codes[: len(effects)]] = effects
    found = effect[codes[len(effects) :]]
    return found if own else np.where(found < 0, -1, level * d + found)
