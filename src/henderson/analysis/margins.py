"""Means over the reference grid, or their slopes, as linear functions of b and u.

Each term is averaged over its own axes alone, so the whole grid is never formed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.analysis import random_part, slopes
from henderson.analysis.grid import Averaging, Grid, known_name
from henderson.design import Design, Term, limits, subset
from henderson.design.labels import locate
from henderson.errors import InputError, listing, warn
from henderson.formula.coding import Coding
from henderson.formula.columns import Columns
from henderson.formula.dimensions import place_label
from henderson.formula.rows import Rows
from henderson.formula.table import Table
from henderson.formula.terms import TermCoding, banded_rows
from henderson.inference import clones

# Relative: how far two averages of the same numbers can differ by the order of their sums.
_ROUNDING = 1e-13


class Margins(NamedTuple):
    """The m functions `K` b + `L` u + `offset`, labelled by the frame `rows`. `L` is None if it is 0.

    A mean may take in effects that no row of the data has, such as a variety at a site where it was not
    grown. Then u is that of the `widened` design, which has them as further levels without records.
    """

    rows: pd.DataFrame
    K: np.ndarray
    offset: np.ndarray
    L: sparse.csr_array | None = None
    widened: Design | None = None

    def combined(self, rows: pd.DataFrame, weights: sparse.csr_array) -> Margins:
        """Their weighted sums, for `weights` (q, m)."""
        limits.check_matrix("the contrasts", len(rows), self.K.shape[1])
        K = weights @ self.K
        # What the means share must cancel exactly, or its rounding error would count as not estimable.
        K[np.abs(K) <= _ROUNDING * (abs(weights) @ np.abs(self.K))] = 0
        L = None if self.L is None else _unless_zero(weights @ self.L)
        return Margins(rows, K, weights @ self.offset, L, None if L is None else self.widened)

    def without_null_parts(self, design: Design) -> Margins:
        """The same functions, in which clones in a kernel cancel exactly."""
        L = clones.without_null_parts(self.widened or design, self.L)
        return self._replace(L=L, widened=None if L is None else self.widened)


def _unless_zero(L: sparse.csr_array) -> sparse.csr_array | None:
    L.eliminate_zeros()
    return L if L.nnz else None


def margins(grid: Grid, names: list[str], trend: str | None = None) -> Margins:
    """The means for each combination of `names`, the last fastest; or their slopes in the covariate `trend`.

    The offset enters at its mean; that of the formula is evaluated on the grid if one of its columns is
    named.
    """
    named = list(dict.fromkeys(map(grid.axis, names)))
    means = _Means(grid, named, None if trend is None else sloped_column(grid, trend))
    frame = pd.DataFrame({axis: grid.values[axis][means.cells[:, i]] for i, axis in enumerate(named)})
    found = Margins(frame, means.fixed(), means.offset(), *means.random())
    return found if named == names else found.combined(*grid.merging(frame, names))


def sloped_column(grid: Grid, given: str) -> str:
    """The column that a slope is asked in, if the model takes it as a number."""
    coding = grid.coding
    name = known_name(coding, given)
    blocks = [coding.fixed, *(coding.random[number].columns for number in grid.random_part.terms)]
    variables = [variable for block in blocks if block for variable in block.variables.values()]
    sloped = {*grid.offset_sources, *(s for v in variables if v.classes is None for s in v.sources)}
    if name in grid.factors or name not in sloped:
        raise InputError(
            f"These means have no slope in {given!r}: it is a factor, or no term that enters takes it as a "
            f"number. The covariates are {listing(sorted(sloped - grid.factors.keys())) or 'none'}."
        )
    return name


class _Means:
    """The parts of the means of the `cells` (m, named), or of their slopes in `trend`."""

    def __init__(self, grid: Grid, named: list[str], trend: str | None) -> None:
        self.grid, self.coding, self.named, self.trend = grid, grid.coding, named, trend
        self.cells = grid.points(named, named)[0]

    def _averaging(self, axes: list[str]) -> Averaging:
        return self.grid.averaging(axes, self.named, self.cells)

    def _axes(self, columns: Columns, variables: list[str]) -> list[str]:
        """Those that some variables vary along."""
        free = self.grid.free
        return [axis for v in variables for axis in ([v] if v in free else columns.variables[v].sources)]

    def _at(self, points: Averaging, columns: Callable[[pd.DataFrame], np.ndarray]) -> np.ndarray:
        """The columns (points, k), or their slopes."""
        if (trend := self.trend) is None:
            return columns(points.columns)
        return slopes.derivative(
            lambda x: columns(points.columns.assign(**{trend: x})),
            points.columns[trend].to_numpy(float),
            self.coding.columns[trend].values,
            trend,
        )

    def _columns(self, coding: Coding, points: Averaging, part: slice) -> np.ndarray:
        """A part of a coding's X at the points, or its slopes."""
        limits.check_matrix("the grid of means", len(points.sums.data), len(coding.fixed.names))
        classes = {name: codes for name, codes in points.classes.items() if name in coding.fixed.variables}
        return self._at(points, lambda frame: coding.fixed_part(frame, classes)[0][:, part])

    def fixed(self) -> np.ndarray:
        """K, (m, p)."""
        limits.check_matrix("the means", len(self.cells), len(self.coding.fixed.names))
        K = np.zeros((len(self.cells), len(self.coding.fixed.names)))
        for term in self.coding.fixed_terms:
            axes = self._axes(self.coding.fixed, list(term.variables))
            if self.trend is None or self.trend in axes:
                points = self._averaging(axes)
                K[:, term.columns] = points.of(self._columns(self.coding, points, term.columns))
        return K

    def offset(self) -> np.ndarray:
        """(m,)."""
        grid, offset = self.grid, np.zeros(len(self.cells))
        asked = {*self.named, *map(grid.axis, grid.given)} if self.trend is None else {self.trend}
        evaluated = not asked.isdisjoint(grid.offset_sources)
        if evaluated:
            points = self._averaging(grid.offset_sources)

            def column(frame: pd.DataFrame) -> np.ndarray:
                return np.asarray(self.coding.fixed_part(frame, points.classes)[1])[:, None]

            offset = points.of(self._at(points, column))[:, 0]
        if self.trend is not None or grid.design.offset is None:
            return offset
        part = self.coding.fitted_offset() if evaluated else None
        return offset + np.mean(grid.design.offset - (0 if part is None else part))

    def random(self) -> tuple[sparse.csr_array | None, Design | None]:
        """L, (m, r), and the design that it is about, if that is wider than the fit's."""
        design = self.grid.design
        if not self.grid.random_part.terms:
            return None, None
        terms, blocks = list(design.terms), []
        for number, coded in enumerate(self.coding.random):
            sloped = self.trend is None or self.trend in random_part.within(self.coding, coded)
            if number in self.grid.random_part.terms and sloped:
                terms[number], block = self._of_term(coded, terms[number])
            else:
                block = sparse.csr_array((len(self.cells), len(terms[number].effects)))
            blocks.append(block)
        L = _unless_zero(sparse.hstack(blocks, format="csr"))
        if L is None or terms == list(design.terms):
            return L, None
        return L, replace(subset.bare(design), terms=tuple(terms))

    def _of_term(self, coded: TermCoding, term: Term) -> tuple[Term, sparse.csr_array]:
        """The term with any levels that the means add, and their coefficients on its effects."""
        coding, own = self.coding, random_part.as_fixed(self.coding, coded)
        if own is None:
            inner = random_part.within(coding, coded)
        else:
            inner = self._axes(own.fixed, list(own.fixed.variables))
        self._warn_of_strata(term, inner)
        points = self._averaging([*random_part.grouping(coding, coded), *inner])
        atoms = [*coded.group, *(atom for dimension in coded.dimensions for atom in dimension.atoms)]
        rows = Rows(Table(points.columns), atoms, None, coding.expressions, coding.columns)
        codes, labels = rows.factor(coded.group)
        term, levels = _with_levels(term, labels)
        if own is None:
            values, place = np.ones((rows.count, 1)), _places(coded, rows)
        else:
            values, place = self._columns(own, points, slice(None)), np.zeros(rows.count, np.intp)
        return term, points.of(banded_rows(values, levels[codes] * term.shape[1] + place, term.Z.shape[1]))

    def _warn_of_strata(self, term: Term, inner: list[str]) -> None:
        """A factor that only sorts the levels into kinds is seldom meant to be averaged over."""
        grid = self.grid
        for axis in inner:
            if axis in self.named or axis not in grid.factors or axis in grid.free or term.level is None:
                continue
            pairs = pd.MultiIndex.from_arrays([term.level, self.coding.columns[axis].factor()[0]]).unique()
            grouped = axis in term.name.split(":")
            if len(grid.values[axis]) > 1 and not grouped and pairs.get_level_values(0).is_unique:
                warn(
                    f"Each level of {term.name!r} has records at only one level of {axis!r}, and its mean "
                    f"averages over all of them. For its own level alone, pass by={axis!r} and take that row."
                )


def _with_levels(term: Term, labels: pd.Index) -> tuple[Term, np.ndarray]:
    """The term with all these levels, and their places in it."""
    places = locate(labels, term.levels, term.name)
    new = places < 0
    if not new.any():
        return term, places
    if term.kernel is not None:
        raise InputError(
            f"The means need the level {listing(labels[new])} of {term.name!r}. Add it to the kernel and "
            "refit, or leave the term out with random=."
        )
    L, d = term.shape
    places[new] = L + np.arange(new.sum())
    Z = sparse.hstack([term.Z, sparse.csr_array((term.Z.shape[0], d * new.sum()))], format="csr")
    return replace(term, levels=term.levels.append(labels[new]), Z=Z), places


def _places(coded: TermCoding, rows: Rows) -> np.ndarray:
    """Which of a level's effects each row is at, in a term that is laid over the levels of factors."""
    at = np.column_stack([dimension.read(rows) for dimension in coded.dimensions])
    known = pd.MultiIndex.from_arrays(list(coded.term.positions[0].T))
    places = known.get_indexer(pd.MultiIndex.from_arrays(list(at.T)))
    if (places < 0).any():
        place = place_label(coded.dimensions, at[places.argmin()])
        raise InputError(
            f"The term {coded.term.name!r} has no effect at {place}, where the data have no row. "
            "Keep to the other levels with at, or leave the term out with random=."
        )
    return places
