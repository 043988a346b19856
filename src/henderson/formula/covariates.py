"""A variance function, laid over the covariates of the rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from henderson.cov.base import Axis, Structure
from henderson.cov.catalogue import Family
from henderson.design import limits
from henderson.errors import InputError
from henderson.formula.dimensions import Dimension, read_coordinates
from henderson.formula.parse import Part
from henderson.formula.rows import Rows
from henderson.formula.syntax import Atom

# A user's function is checked at its start on this many rows.
SAMPLE_ROWS = 200


class OverCovariates(NamedTuple):
    """`positions` is (n, dims), with a column for each of the `dimensions`."""

    structure: Structure
    axes: tuple[Axis, ...]
    dimensions: tuple[Dimension, ...]
    positions: np.ndarray


def over_covariates(part: Part, rows: Rows, family: Family) -> OverCovariates:
    """For a part that is `rowwise`."""
    family.check_options(name for name, _ in part.options)
    return (_built_in if family.custom is None else _custom)(part, rows, family)


def _axis(*dimensions: Dimension) -> Axis:
    names = tuple(dimension.name for dimension in dimensions)
    return Axis(names, name=":".join(names), covariates=True)


def _custom(part: Part, rows: Rows, family: Family) -> OverCovariates:
    dimensions, positions = read_coordinates(part, rows)
    distinct = np.unique(positions, axis=0)
    sample = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), SAMPLE_ROWS)).astype(int)]
    structure = family.make(len(dimensions), sample, part.scaling)
    return OverCovariates(structure, (_axis(*dimensions),), dimensions, positions)


def _built_in(part: Part, rows: Rows, family: Family) -> OverCovariates:
    """`x`, or `x:g` for an exponent in each level of g."""
    atom, factor = _covariate_and_factor(part, rows, family)
    covariate = Dimension((atom,), of_variance=True, nonzero=family.name == "var_power")
    x = covariate.read(rows)
    if np.ptp(abs(x) if covariate.nonzero else x) == 0:
        raise InputError(
            f"{family.name}() needs a covariate that varies, but {atom.name} is always {x[0]:g}."
        )
    if not factor:
        return OverCovariates(family.make(x, 0, part.scaling), (_axis(covariate),), (covariate,), x[:, None])
    codes, levels = rows.factor(factor)
    limits.check(f"The number of exponents of {family.name}()", len(levels), limits.PARAMETERS)
    structure, level = family.make(x, len(levels), part.scaling), Dimension(factor, levels)
    axes = _axis(covariate), Axis(tuple(map(str, levels)), name=level.name)
    return OverCovariates(structure, axes, (covariate, level), np.column_stack([x, codes]))


def _covariate_and_factor(part: Part, rows: Rows, family: Family) -> tuple[Atom, tuple[Atom, ...]]:
    atoms = part.columns[0] if len(part.columns) == 1 and not part.intercept else ()
    numeric = [atom for atom in atoms if len(atoms) == 1 or rows.column(atom).levels is None]
    if len(numeric) != 1:
        name = family.name
        raise InputError(
            f"{name}() takes one numeric covariate, as {name}(x), or {name}(x:C(g)) for an exponent in each "
            f"level of g. For two covariates write {name}(x) * {name}(z)."
        )
    return numeric[0], tuple(atom for atom in atoms if atom != numeric[0])
