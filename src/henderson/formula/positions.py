"""A written structure, laid over the data: its `Structure`, its axes, and the position of each row."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from henderson.cov.arma import Arma
from henderson.cov.base import Axis, Structure
from henderson.cov.catalogue import Family
from henderson.cov.compose import Nugget, Product, Stratified, Sum
from henderson.cov.custom.structure import UserFunction
from henderson.cov.scales import reduced
from henderson.cov.spatial import Rough
from henderson.design import limits
from henderson.errors import InputError
from henderson.formula.covariates import over_covariates
from henderson.formula.dimensions import Dimension, read_coordinates
from henderson.formula.lags import Lags
from henderson.formula.parse import NUGGET, Combination, Part, leaves
from henderson.formula.rows import Rows, combine
from henderson.formula.table import renumber
from henderson.formula.visits import among_own_levels, learn_visits

_SAMPLE_PLACES = 200
_SAMPLE_DISTANCES = 200_000


@dataclass(frozen=True, eq=False)
class Placement:
    """`positions` is (n, dims), with a column for each of the `dimensions`.

    It `allows_repeats` if a nugget gives each of the rows at one place a variance of its own. It names any
    function of the user's that `needs_common_places`: one that is not pairwise, in groups whose places
    differ.
    """

    structure: Structure
    axes: tuple[Axis, ...]
    dimensions: tuple[Dimension, ...]
    positions: np.ndarray
    allows_repeats: bool = False
    needs_common_places: str = ""


def lay_out(
    written: Part | Combination, rows: Rows, block: np.ndarray, families: Mapping[str, Family]
) -> Placement:
    """`block` (n,) tells which rows can be correlated."""
    if isinstance(written, Part):
        return _nugget([], rows.count) if written == NUGGET else _part(written, rows, block, families)
    parts = {part: _part(part, rows, block, families) for part in leaves(written) if part != NUGGET}
    composer = _Composer(parts, rows.count)
    whole = composer.compose(written, composer.columns(written), frozenset())
    # The caller refuses too many parameters, in its own words.
    if not parts or whole.structure.count > limits.PARAMETERS:
        return whole
    levels = whole.positions * [dimension.levels is not None for dimension in whole.dimensions]
    cells = levels[distinct_places(levels)[1]]
    return replace(whole, structure=reduced(whole.structure, whole.axes, cells))


class _Position(NamedTuple):
    """One column of the positions: what it stands for, and its (n,) values."""

    dimension: Dimension
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class _Composer:
    """Puts together the `parts` of a composition, which are laid over n rows, and gives each nugget its own.

    As a Kronecker product requires, the nugget in `us(k) * (ar1(t) + nugget)` is the identity over t alone.
    So is the one in `us(k) * ar1(t) + us(k) * nugget`.
    """

    parts: Mapping[Part, Placement]
    n: int

    def columns(self, *written: Part | Combination) -> list[_Position]:
        """The columns of these structures that make a row's place, each variable once."""
        placements = [self.parts[part] for each in written for part in leaves(each) if part != NUGGET]
        columns = [
            _Position(*pair) for p in placements for pair in zip(p.dimensions, p.positions.T, strict=True)
        ]
        return list({c.dimension.name: c for c in columns if not c.dimension.of_variance}.values())

    def compose(
        self, written: Part | Combination, scope: list[_Position], apart: frozenset[str]
    ) -> Placement:
        """A nugget in `written` is the identity over `scope`.

        The factors around it leave rows uncorrelated that differ in a variable of `apart`.
        """
        if written == NUGGET:
            # One that keeps all places apart also keeps apart the rows at one place.
            everywhere = _variables(self.columns(*self.parts)) <= _variables(scope) | apart
            return _nugget([] if everywhere else scope, self.n)
        if isinstance(written, Part):
            return self.parts[written]
        if written.operator == "+":
            terms = [self.compose(part, scope, apart) for part in written.parts]
            return _side_by_side(Sum(tuple(term.structure for term in terms)), terms)
        factors = []
        for k, part in enumerate(written.parts):
            others = written.parts[:k] + written.parts[k + 1 :]
            taken = _variables(self.columns(*others))
            left = [column for column in scope if not _variables([column]) <= taken]
            is_sum = isinstance(part, Combination) and part.operator == "+"
            own = (self.columns(part) if is_sum else []) or left or scope
            diagonal = _variables(self.columns(*filter(is_diagonal, others)))
            factors.append(self.compose(part, own, apart | diagonal))
        return _side_by_side(Product(tuple(factor.structure for factor in factors)), factors)


def is_diagonal(written: Part | Combination) -> bool:
    """Whether it is `diag`, a nugget, a variance function, or a product of those: only variances."""
    if isinstance(written, Part):
        return written.family in ("diag", "nugget") or written.rowwise
    return written.operator == "*" and all(map(is_diagonal, written.parts))


def _variables(columns: list[_Position]) -> frozenset[str]:
    return frozenset(atom.name for column in columns for atom in column.dimension.atoms)


def _nugget(columns: list[_Position], n: int) -> Placement:
    dimensions = tuple(column.dimension for column in columns)
    axis = Axis((), name="nugget", repeats=tuple(dimension.name for dimension in dimensions))
    positions = np.column_stack([np.empty((n, 0)), *(column.values for column in columns)])
    return Placement(Nugget(len(columns)), (axis,), dimensions, positions, allows_repeats=not columns)


def _part(written: Part, rows: Rows, block: np.ndarray, families: Mapping[str, Family]) -> Placement:
    family = families[written.family]
    if written.rowwise:
        placement = Placement(*over_covariates(written, rows, family), allows_repeats=not written.scaling)
    else:
        placement = (_over_coordinates if family.coordinates else _over_levels)(written, rows, block, family)
    if written.by:
        codes, levels = rows.factor(written.by)
        limits.check("The number of strata", len(levels), limits.PARAMETERS)
        strata = _indexed(placement.structure, Dimension(written.by, levels), codes)
        stratified = Stratified(placement.structure, len(levels), joined=written.scaling)
        placement = _side_by_side(stratified, [placement, strata])
    if not written.rowwise:
        return placement
    axes = tuple(replace(axis, of_variance=True) for axis in placement.axes)
    dimensions = tuple(replace(dimension, of_variance=True) for dimension in placement.dimensions)
    return replace(placement, axes=axes, dimensions=dimensions)


def distinct_places(positions: np.ndarray, block: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """`combine` for the rows of `positions`, or for the pairs of a block and a row."""
    codes = [renumber(column + 0.0)[0] for column in positions.T]
    return combine(codes if block is None else [block, *codes])


def _side_by_side(structure: Structure, parts: list[Placement]) -> Placement:
    axes = tuple(axis for part in parts for axis in part.axes)
    dimensions = tuple(dimension for part in parts for dimension in part.dimensions)
    positions = np.hstack([part.positions for part in parts])
    repeats, needing = (
        any(part.allows_repeats for part in parts),
        max(part.needs_common_places for part in parts),
    )
    return Placement(structure, axes, dimensions, positions, repeats, needing)


def _indexed(structure: Structure, dimension: Dimension, codes: np.ndarray) -> Placement:
    assert dimension.levels is not None
    axis = Axis(tuple(map(str, dimension.levels)), name=dimension.name)
    return Placement(structure, (axis,), (dimension,), codes.astype(float)[:, None])


def _over_levels(part: Part, rows: Rows, block: np.ndarray, family: Family) -> Placement:
    if len(part.columns) != 1 or part.intercept:
        raise InputError(
            f"In a residual, in a composition and with by=, {family.name}() takes one column of visits or "
            f"levels, as in {family.name}(visit | subject)."
        )
    codes, levels = learn_visits(part.columns[0], rows, family)
    if family.custom is not None:
        codes, levels = among_own_levels(part.columns[0], rows, family, codes, levels)
    limits.check(f"The number of levels in {family.name}()", len(levels), limits.BLOCK_SIZE)
    sample = np.arange(len(levels), dtype=float)[:, None]
    (atoms,), options = part.columns, dict(part.options)
    structure = family.build(len(levels), sample, **options)
    further = structure.further if isinstance(structure, Arma) else None
    if not family.lags or not (further or structure == family.build(len(levels) + 1, None, **options)):
        return _indexed(structure, Dimension(atoms, levels), codes)
    column = rows.column(atoms[0])
    planned = column.levels if column.ordered else None
    return _indexed(structure, Lags(atoms, levels, planned=planned, further=further), codes)


def _over_coordinates(part: Part, rows: Rows, block: np.ndarray, family: Family) -> Placement:
    dimensions, positions = read_coordinates(part, rows)
    names = tuple(dimension.name for dimension in dimensions)
    example = distinct_places(positions, block)[1]
    places, owner = positions[example], block[example]
    sizes = np.bincount(owner)
    limits.check(f"The number of places in one block of {family.name}()", sizes.max(), limits.BLOCK_SIZE)
    if sizes.max() < 2:
        raise InputError(f"{family.name}() needs two distinct values of {', '.join(names)} within a group.")
    axis = Axis(names, distances=_distances(places, owner, sizes), name=":".join(names))
    sample = places[owner == sizes.argmax()][:_SAMPLE_PLACES]
    structure = family.build(len(names), sample, **dict(part.options))
    if isinstance(structure, Rough) and len(sizes) > 1:
        # The differences between several groups tell the variance, however long the range.
        structure = replace(structure, extent=np.inf)
    placement = Placement(structure, (axis,), dimensions, positions, structure.allows_ties)
    if (
        not isinstance(structure, UserFunction)
        or (structure.pairwise and structure.repeatable)
        or len(sizes) == 1
    ):
        return placement
    complete = len(distinct_places(positions)[1]) * np.count_nonzero(sizes) == len(places) == len(positions)
    return (
        placement
        if complete and structure.repeatable
        else replace(placement, needs_common_places=family.name)
    )


def _distances(places: np.ndarray, owner: np.ndarray, sizes: np.ndarray) -> tuple[float, float, float]:
    """The smallest, median and largest distance within a block, for distinct places sorted by block."""
    following = np.cumsum(sizes)[owner] - np.arange(len(owner)) - 1
    stride = int(following.sum()) // _SAMPLE_DISTANCES + 1
    first = np.arange(len(owner))
    smallest, largest, sample = np.inf, 0.0, []
    for step in range(1, sizes.max()):
        first = first[following[first] >= step]
        squares = sum((column[first + step] - column[first]) ** 2 for column in places.T)
        distance = np.sqrt(squares)
        smallest, largest = min(smallest, distance.min()), max(largest, distance.max())
        sample.append(distance[::stride].copy())
    return float(smallest), float(np.median(np.concatenate(sample))), float(largest)
