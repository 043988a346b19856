"""The variogram of a fit's residuals, and that of the model for the same pairs of rows."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd

from henderson.design import Design
from henderson.errors import InputError, listing
from henderson.formula.coding import formula_coding
from henderson.formula.dimensions import Dimension
from henderson.formula.lags import Lags
from henderson.formula.positions import distinct_places
from henderson.inference.fitted import Fitted
from henderson.inference.row_covariance import RowCovariance

# Beyond this many pairs a sample of them is taken, which leaves each bin thousands.
MOST_PAIRS = 1_000_000
# Distances are rounded to this many digits of the largest, so that equal ones fall into the same bin.
DISTANCE_DIGITS = 9


class Variogram(NamedTuple):
    """`table` has a row for each bin: the mean `distance` of its `pairs`, and their mean semivariance among
    the `residuals` and as `fitted`. The distance is `along` some variables, in their units or else in `lags`.
    """

    table: pd.DataFrame
    term: str
    along: tuple[str, ...]
    lags: bool


class _Laid(NamedTuple):
    """A structure over the rows: the `group` of each, (n,), and its `positions` (n, dims)."""

    dimensions: tuple[Dimension, ...]
    group: np.ndarray
    positions: np.ndarray

    @property
    def places(self) -> dict[str, int]:
        """The column of each variable of a row's place. One that is also a factor is the coordinate."""
        columns = sorted(enumerate(self.dimensions), key=lambda each: _has_distance(each[1]))
        return {dimension.name: j for j, dimension in columns if not dimension.of_variance}

    @property
    def with_distance(self) -> list[str]:
        """The variables that the structure measures distances in."""
        return [name for name, j in self.places.items() if _has_distance(self.dimensions[j])]


def _has_distance(dimension: Dimension) -> bool:
    return dimension.levels is None or isinstance(dimension, Lags)


def _structures(design: Design) -> dict[str, _Laid]:
    """The terms that are laid over visits or places, and the residual if it is correlated."""
    coding, found = formula_coding(design, "A variogram"), {}
    for term, coded in zip(design.terms, coding.random, strict=True):
        if coded.dimensions and term.level is not None:
            own = term.level if len(term.positions) > 1 else 0
            found[term.name] = _Laid(
                coded.dimensions, term.level, term.positions[own, term.Z.indices % term.shape[1]]
            )
    residual = design.residual
    if coding.correlated_within is not None and residual.block is not None and residual.positions is not None:
        found["Residual"] = _Laid(coding.residual, residual.block, residual.positions)
    return found


def _choose(structures: dict[str, _Laid], term: str | None) -> str:
    if not structures:
        raise InputError(
            "A variogram needs a term or a residual over places or visits, such as "
            'residual="sp_exp(x + y) + nugget" or residual="ar1(visit | subject)".'
        )
    candidates = [name for name, laid in structures.items() if laid.with_distance] or list(structures)
    if term is None and len(candidates) == 1:
        return candidates[0]
    if term is None or term not in structures:
        raise InputError(f"Choose the term of the variogram among {listing(list(structures))}, with term=.")
    return term


def _variables(laid: _Laid, along: str | Sequence[str] | None) -> list[str]:
    known = list(laid.places)
    if along is None:
        names = laid.with_distance or (known if len(known) == 1 else [])
    else:
        names = list(dict.fromkeys(np.atleast_1d(along).tolist()))
    if not names or not set(names) <= set(known):
        raise InputError(f"Choose the variables of the distance among {listing(known)}, with along=.")
    if len({laid.dimensions[laid.places[name]].levels is None for name in names}) > 1:
        raise InputError(
            f"Lags and coordinates make no one distance. Choose among {listing(names)}, with along=."
        )
    return names


def _pairs(cell: np.ndarray, order: np.ndarray) -> np.ndarray:
    """(pairs, 2): the rows that share a `cell` (n,), which the `order` keeps together."""
    later = np.cumsum(np.bincount(cell))[cell[order]] - np.arange(len(cell)) - 1
    ends = np.cumsum(later)
    if ends[-1] <= MOST_PAIRS:
        numbers = np.arange(ends[-1])
    else:
        numbers = np.random.default_rng(0).choice(ends[-1], MOST_PAIRS, replace=False)
    first = np.searchsorted(ends, numbers, side="right")
    return order[np.column_stack([first, first + ends[first] - numbers])]


def _bins(distance: np.ndarray, count: int) -> np.ndarray:
    """The bin of each distance, or −1. Pairs beyond half of the largest all come from the edges."""
    scaled = np.round(distance / (distance.max() or 1), DISTANCE_DIGITS)
    distinct, codes = np.unique(scaled, return_inverse=True)
    if len(distinct) <= count:
        return codes
    number = np.ceil(np.round(count * scaled / max(0.5, distinct[0]), DISTANCE_DIGITS)).astype(np.intp)
    return np.where(number <= count, number, -1)


def variogram(fit: Fitted, term: str | None, along: str | Sequence[str] | None, bins: int) -> Variogram:
    """½(r_i − r_j)² of r = y − Xb beside ½ Var(y_i − y_j), for the rows of one group of the term.

    The two rows of a pair agree in the term's other variables.
    """
    if not isinstance(bins, Integral) or bins < 1:
        raise InputError(f"bins must be a whole number of at least 1, not {bins!r}.")
    design, structures = fit.design, _structures(fit.design)
    term = _choose(structures, term)
    laid = structures[term]
    names = _variables(laid, along)
    at = laid.positions[:, [laid.places[name] for name in names]]
    others = laid.positions[:, [j for name, j in laid.places.items() if name not in names]]
    cell = distinct_places(others, laid.group)[0]
    pairs = _pairs(cell, np.lexsort((*at.T, cell)))
    if not len(pairs):
        raise InputError(f"No two rows of a group of {term!r} differ in {listing(names)} alone.")
    distance = np.linalg.norm(at[pairs[:, 0]] - at[pairs[:, 1]], axis=1)
    bin_of = _bins(distance, bins)
    pairs, distance, bin_of = (each[bin_of >= 0] for each in (pairs, distance, bin_of))

    residuals = design.y - fit.fitted_values(False).to_numpy()
    covariance = RowCovariance(design, fit.estimates.theta, range(len(design.terms)))
    semivariances = {
        "distance": distance,
        "residuals": (residuals[pairs[:, 0]] - residuals[pairs[:, 1]]) ** 2 / 2,
        "fitted": covariance.variances()[pairs].mean(axis=1) - covariance.between(pairs),
    }
    by_bin = pd.DataFrame(semivariances).groupby(bin_of)
    table = by_bin.mean().assign(pairs=by_bin.size()).reset_index(drop=True)
    return Variogram(table, term, tuple(names), laid.dimensions[laid.places[names[0]]].levels is not None)
