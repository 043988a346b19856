"""The reference grid: every level of each factor, with the covariates at their means; and its weights."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.analysis.random_part import RandomPart, random_columns
from henderson.checks import one_of
from henderson.design import Design, limits
from henderson.design.labels import locate
from henderson.errors import InputError, listing, suggestion
from henderson.formula import syntax
from henderson.formula.coding import Coding, formula_coding
from henderson.formula.rows import combine

Values = TypeVar("Values", np.ndarray, sparse.csr_array)

WEIGHTS = ("equal", "proportional")
# How far rounding can take the weights of one mean from a sum of 1.
_WEIGHT_SLACK = 1e-9


class Averaging(NamedTuple):
    """Points of the grid, with the axes that do not matter at their first values, and how they make means.

    The free axes are not among the `columns`: they have the codes of their `classes`. Each mean is the row
    of `sums` that `wanted` gives it.
    """

    columns: pd.DataFrame
    classes: dict[str, np.ndarray]
    sums: sparse.csr_array
    wanted: np.ndarray

    def of(self, values: Values) -> Values:
        """The means (m, ·) of the values (points, ·)."""
        return (self.sums @ values)[self.wanted]


class Grid:
    """The `values` along each axis. `at` replaces some, and the means will be those of the `named` ones.

    An axis is a column that X, an offset or a term of the `random_part` reads. A factor made in the formula,
    such as C(x > 2), follows its columns; but if nothing else reads them, or if it is named, it is a `free`
    axis with its own labels.

    A factor that occurs only together with other factors, as b does in a/b, is nested in those `parents`:
    it runs over the levels that the data have within them. So is one whose levels each occur with one level
    of another factor, as subjects do with a sequence.

    The `counted` axes are weighted by their rows in the data, and the others equally.
    """

    def __init__(
        self,
        design: Design,
        named: Sequence[str],
        at: Mapping[str, object] | None,
        weights: str = "equal",
        random: bool | Sequence[str] | None = None,
    ) -> None:
        if not isinstance(at, Mapping | None):
            raise InputError("at must map columns to values, such as {'age': 10}.")
        self.design = design
        self.coding = coding = formula_coding(design, "A marginal mean")
        self.offset_sources = coding.sources(coding.offsets)
        self.given = {known_name(coding, name): values for name, values in (at or {}).items()}
        self.named = [self._stand_in(known_name(coding, name)) for name in named]
        self.free = [name for name in coding.fixed.variables if self._is_free(name)]
        fixed = {*coding.fixed.variables, *coding.factors, *coding.covariates, *self.offset_sources}
        self.random_part = part = RandomPart(coding, [*self.named, *self.given], fixed, random)
        self.factors = coding.factors | {name: _classes(coding, name) for name in self.free} | part.factors
        self.values = {name: _at_mean(coding, name) for name in self.offset_sources}
        self.values |= {name: _default(coding, name) for name in (*coding.covariates, *part.covariates)}
        self.values |= self.factors
        indicators = {name for name, values in self.values.items() if len(values) > 1} - self.given.keys()
        proportional = one_of("weights", weights, WEIGHTS) == "proportional"
        self.counted = {*self.factors, *indicators} if proportional else set()
        for name, given in self.given.items():
            self._restrict(name, given)
        self.parents = self._nesting() | part.parents

    @property
    def ordered(self) -> set[str]:
        """The factors whose order the user has stated."""
        return {*self.given, *(name for name, column in self.coding.columns.items() if column.ordered)}

    @property
    def ranked(self) -> set[str]:
        """Those of them whose order overrules any numbers that they show. Numbers in `at` have no order."""
        declared = {name for name, column in self.coding.columns.items() if column.ordered}
        return declared | {
            name for name in self.given if name in self.values and self.values[name].inferred_type == "string"
        }

    def _only_reader(self, column: str) -> str | None:
        """The variable that alone reads a column, if there is one."""
        readers = [
            name for name, variable in self.coding.fixed.variables.items() if column in variable.sources
        ]
        return readers[0] if len(readers) == 1 and column not in self.offset_sources else None

    def _stand_in(self, name: str) -> str:
        """For a column that the model only cuts into levels, that factor, unless `at` gives it values."""
        reader = self._only_reader(name)
        if reader is None or name in self.given or name in self.coding.factors:
            return name
        variable = self.coding.fixed.variables[reader]
        return reader if variable.levels is not None and variable.sources == (name,) else name

    def _is_free(self, name: str) -> bool:
        variable = self.coding.fixed.variables[name]
        if variable.classes is None or _factor_behind(self.coding, name) is not None:
            return False
        asked = {*self.named, *self.given}
        own = [column for column in variable.sources if self._only_reader(column) == name]
        if name in asked:
            if both := asked.intersection(own):
                raise InputError(f"{min(both)!r} acts only through {name}, so name one of them and not both.")
            return True
        cuts_numbers = variable.levels is not None and not set(own) <= set(self.coding.factors)
        return cuts_numbers and len(own) == len(variable.sources) and asked.isdisjoint(own)

    def axis(self, name: str) -> str:
        """The axis of a name: for a factor that relabels or merges the levels of a column, that column."""
        return name if name in self.values else self.coding.fixed.variables[name].sources[0]

    def _restrict(self, name: str, given: object) -> None:
        values = pd.Index(_listed(given)).unique()
        if not len(values):
            raise InputError(f"at gives no value for {name!r}.")
        axis = self.axis(name)
        if axis not in self.factors:
            if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
                raise InputError(f"at must give finite numbers for {name!r}, not {given!r}.")
            self.values[name] = values
            return
        levels = self.factors[name] if axis == name else _classes(self.coding, name)
        places = locate(values, levels, name)
        if (places < 0).any():
            raise InputError(f"The fit has no level {listing(values[places < 0])} of {name!r}.")
        left = self.values[axis]
        if axis == name:
            chosen = levels[pd.unique(places)]
            self.values[axis] = chosen[chosen.isin(left)]
        else:
            self.values[axis] = left[np.isin(self._classes_at(name, left), places)]
        if not len(self.values[axis]):
            raise InputError(f"at leaves no level of {axis!r}.")

    def merging(self, cells: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, sparse.csr_array]:
        """The cells of `names`, from those of their axes, and the weights of the old cells in the new."""
        factors, weights = {}, np.ones(len(cells))
        for name in names:
            labels = pd.Index(cells[self.axis(name)])
            if name in self.values:
                factors[name] = locate(labels, self.values[name]), self.values[name]
            else:
                factors[name] = self._classes_at(name, labels), _classes(self.coding, name)
        for axis in self.counted.intersection(cells.columns).difference(names):
            counts = self._counts([axis], self._rows_within(names))
            weights *= counts[locate(pd.Index(cells[axis]), self.values[axis])]
        mean, example = combine([codes for codes, _ in factors.values()])
        totals = np.bincount(mean, weights)
        if not totals.all():
            raise InputError(f"The levels in at leave a level of {listing(names)} with no rows to weigh by.")
        frame = pd.DataFrame({name: levels[codes[example]] for name, (codes, levels) in factors.items()})
        return frame, sparse.csr_array((weights / totals[mean], (mean, np.arange(len(cells)))))

    def _classes_at(self, name: str, labels: pd.Index) -> np.ndarray:
        """For a factor made of one column's levels, the code that it has at each of those `labels`."""
        codes, levels = self.coding.columns[self.axis(name)].factor()
        classes = np.empty(len(levels), np.intp)
        classes[codes] = self.coding.fitted_classes(name)
        return classes[locate(labels, levels)]

    def _nesting(self) -> dict[str, list[str]]:
        """The parents of each factor. A term counts with its factors, not with the slopes beside them."""
        coding = self.coding
        axes = {name: name for name in self.free}
        behind = {name: axis for name in coding.fixed.variables if (axis := _factor_behind(coding, name))}
        whole = {
            name for name, axis in behind.items() if len(_classes(coding, name)) == len(self.factors[axis])
        }
        axes |= {name: behind[name] for name in whole}
        # C(g == "a") speaks for g only if the model has no g.
        axes |= {name: axis for name, axis in behind.items() if axis not in axes.values()}
        terms = [{axes[name] for name in term.variables if name in axes} for term in coding.fixed_terms]
        together = {
            axis: set.intersection(*(term for term in terms if axis in term)) for axis in set(axes.values())
        }
        alone = [axis for axis in self.factors if {axis} in terms]
        for inner, outer in itertools.permutations(alone, 2):
            if self._occurs_within(inner, outer):
                together[inner].add(outer)
        return {
            axis: [other for other in self.factors if other in others and axis not in together[other]]
            for axis, others in together.items()
        }

    def _occurs_within(self, inner: str, outer: str) -> bool:
        """Whether the data have each level of one factor with only one of another, which has fewer."""
        codes = [
            self.coding.fitted_classes(axis) if axis in self.free else self.coding.columns[axis].factor()[0]
            for axis in (inner, outer)
        ]
        return len(combine(codes)[1]) == len(self.factors[inner]) > len(self.factors[outer]) > 1

    def with_parents(self, axes: Sequence[str]) -> list[str]:
        """Some axes, and the parents that weight them."""
        parents = [parent for axis in axes for parent in self.parents.get(axis, [])]
        return list(dict.fromkeys([*axes, *parents]))

    def points(self, axes: Sequence[str], named: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """The grid over some axes, as places (m, axes) in `values`, and its weights given the `named`."""
        shape = [len(self.values[axis]) for axis in axes]
        limits.check_size(math.prod(shape) * len(shape), "The grid of means")
        points = np.indices(shape).reshape(len(shape), math.prod(shape)).T
        weights, rows = np.ones(len(points)), self._rows_within(named)

        def at_points(table: np.ndarray, over: list[str]) -> np.ndarray:
            return table[tuple(points[:, axes.index(axis)] for axis in over)]

        jointly = []
        for axis in axes:
            family, averaged = [*self.parents.get(axis, []), axis], axis not in named
            counted = averaged and axis in self.counted
            if len(family) > 1:
                share = self._counts(family, rows) if counted else np.sign(self._counts(family, slice(None)))
                if averaged:
                    share = share / np.maximum(share.sum(axis=-1, keepdims=True), 1)
                weights *= at_points(share, family)
            elif counted:
                jointly.append(axis)
            elif averaged:
                weights /= len(self.values[axis])
        if jointly:
            counts = self._counts(jointly, rows)
            if not counts.any():
                raise InputError("No row of the data has the levels in at, so there is nothing to weigh by.")
            weights *= at_points(counts / counts.sum(), jointly)
        return points[weights > 0], weights[weights > 0]

    def _rows_within(self, named: Sequence[str]) -> np.ndarray:
        """The rows (n,) that count: those at the levels that `at` keeps of what is averaged over."""
        rows = np.ones(len(self.design.y), bool)
        for axis in self.counted.intersection(map(self.axis, self.given)).difference(named):
            rows &= self._places(axis) >= 0
        return rows

    def _counts(self, axes: list[str], rows: np.ndarray | slice) -> np.ndarray:
        """How many of the `rows` have each combination of these axes."""
        places = np.array([self._places(axis)[rows] for axis in axes])
        counts = np.zeros([len(self.values[axis]) for axis in axes])
        np.add.at(counts, tuple(places[:, (places >= 0).all(axis=0)]), 1)
        return counts

    def _places(self, axis: str) -> np.ndarray:
        """The place of each row of the fit along an axis of levels, or -1."""
        if axis in self.free:
            codes, levels = self.coding.fitted_classes(axis), self.factors[axis]
        else:
            codes, levels = self.coding.columns[axis].factor()
        return locate(levels, self.values[axis])[codes]

    def averaging(self, axes: list[str], named: list[str], cells: np.ndarray) -> Averaging:
        """How what varies along `axes` alone is averaged, for each of the `cells` (m, named)."""
        axes = self.with_parents(axes)
        points, weights = self.points(axes, named)
        shared = [axis for axis in axes if axis in named]
        strides = np.cumprod([1, *(len(self.values[axis]) for axis in shared)])
        key = points[:, [axes.index(axis) for axis in shared]] @ strides[:-1]
        wanted = cells[:, [named.index(axis) for axis in shared]] @ strides[:-1]
        sums = sparse.csr_array((weights, (key, np.arange(len(key)))), shape=(strides[-1], len(key)))
        if np.any(sums.sum(axis=1)[wanted] < 1 - _WEIGHT_SLACK):
            raise InputError(f"The levels in at leave a level of {listing(axes)} with nothing nested in it.")
        first = np.zeros(len(points), int)
        places = {axis: points[:, axes.index(axis)] if axis in axes else first for axis in self.values}
        columns = {axis: self.values[axis][at] for axis, at in places.items() if axis not in self.free}
        classes = {axis: locate(self.values[axis], self.factors[axis])[places[axis]] for axis in self.free}
        return Averaging(pd.DataFrame(columns), classes, sums, wanted)


def _listed(given: object) -> list[object]:
    return list(given) if isinstance(given, Iterable) and pd.api.types.is_list_like(given) else [given]


def _classes(coding: Coding, name: str) -> pd.Index:
    """The labels of a variable that is known to have some."""
    classes = coding.fixed.variables[name].classes
    assert classes is not None
    return classes


def _factor_behind(coding: Coding, name: str) -> str | None:
    """The column whose levels a factor of X takes, relabels or merges, if it is made of one such alone."""
    variable = coding.fixed.variables[name]
    if variable.classes is None or len(variable.sources) != 1 or variable.sources[0] not in coding.factors:
        return None
    return variable.sources[0]


def known_name(coding: Coding, name: object) -> str:
    """A column that the terms read, or a factor made in the formula. `C(dose)` is the column dose."""
    variables = coding.fixed.variables
    columns = [*coding.factors, *coding.covariates, *coding.sources(coding.offsets), *random_columns(coding)]
    if isinstance(name, str) and name not in columns:
        with suppress(InputError):
            name = name if name in variables else syntax.atom(name).name
    if isinstance(name, str) and name in columns:
        return name
    made = [key for key, variable in variables.items() if variable.classes is not None and key not in columns]
    if not isinstance(name, str) or name not in made:
        names = list(dict.fromkeys([*columns, *made]))
        hint = suggestion(str(name), names) or f" It has {listing(names) or 'none'}."
        raise InputError(f"The terms of the model have no variable {name!r}.{hint}")
    if (column := _factor_behind(coding, name)) is not None:
        own = _classes(coding, name)[coding.fitted_classes(name)]
        codes, levels = coding.columns[column].factor()
        if own.tolist() == levels[codes].tolist():
            return column
    return name


def _at_mean(coding: Coding, name: str) -> pd.Index:
    """A column's mean, or its levels if it holds labels."""
    column = coding.columns[name]
    return pd.Index([column.values.mean(dtype=float)]) if column.levels is None else column.factor()[1]


def _default(coding: Coding, name: str) -> pd.Index:
    """A covariate's mean; or its two values, if it is an indicator in all but name."""
    values = coding.columns[name].values
    ends = pd.Index([values.min(), values.max()]).unique()
    return ends if np.isin(values, ends).all() else _at_mean(coding, name)
