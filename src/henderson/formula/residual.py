"""The residual covariance: a written structure, prior weights and known variances."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from henderson.cov.catalogue import Family
from henderson.cov.custom.structure import depends_on_others
from henderson.cov.linear import Identity
from henderson.design import limits
from henderson.design.arrays import Residual
from henderson.errors import InputError, warn
from henderson.formula.dimensions import Dimension, place_label
from henderson.formula.known import known_covariances
from henderson.formula.parse import NUGGET, Combination, Part, Random, leaves
from henderson.formula.positions import Placement, distinct_places, is_diagonal, lay_out
from henderson.formula.rows import Rows
from henderson.formula.syntax import written_name
from henderson.formula.variances import is_independent


def drop_weightless(rows: Rows) -> None:
    """A row of weight 0 says nothing, so it is dropped and counted like an incomplete one."""
    if (weights := rows.argument("weights")) is not None:
        rows.refuse(weights < 0, "The weight is negative")
        rows.drop(weights == 0)


def learn_residual(
    written: Random | None, rows: Rows, families: Mapping[str, Family], matrix: sparse.csr_array | None
) -> tuple[Residual, tuple[Dimension, ...]]:
    """The residual, and the dimensions that give the position of a new row.

    If the known variances are the diagonal of a `matrix`, that is over all rows given.
    """
    weights, known = rows.argument("weights"), rows.argument("known_variance")
    if known is not None:
        if weights is not None:
            raise InputError("Give `weights` or `known_variance`, not both.")
        rows.refuse(known < 0, "The known variance is negative")
        if written is None:
            rows.refuse(
                known == 0, "With no residual beside it a known variance must be positive, but it is 0"
            )
    between = None if matrix is None else known_covariances(matrix, rows, alone=written is None)
    if written is None and known is not None:
        return Residual(None, known=known, known_covariances=between), ()
    if written is None or written.structure == NUGGET:
        return Residual(Identity(1), weights=weights, known=known, known_covariances=between), ()

    independent = is_independent(written.structure)
    block, subjects = rows.groups(written.group)
    if not independent:
        what = f"The number of rows in one block of {written.text}"
        limits.check(what, np.bincount(block).max(), limits.BLOCK_SIZE)
    placement = lay_out(written.structure, rows, block, families)
    if placement.needs_common_places:
        raise depends_on_others(placement.needs_common_places)
    if not placement.dimensions:
        raise InputError(f"The nuggets of {written.text!r} cannot be told apart.")
    limits.check("The number of residual parameters", placement.structure.count, limits.PARAMETERS)
    if not independent:
        for part in _variance_terms(written):
            _refuse_repeats(written, lay_out(part, rows, block, families), rows, block, "")
        advice = " If both belong there, add '+ nugget' to the residual, outside any product."
        _refuse_repeats(written, placement, rows, block, advice)
    elif written.group:
        _refuse_repeats(written, placement, rows, block, " For a variance per level leave out the group.")
        if all(families[part.family].variances for part in leaves(written.structure)):
            group = written_name(written.group)
            warn(
                f"The errors of {written.text} are independent, so its group has no effect. For parameters "
                f"of their own in each level of {group}, write by={group} in place of the bar."
            )
    residual = Residual(
        placement.structure,
        placement.axes,
        np.arange(rows.count) if independent else block,
        placement.positions,
        weights,
        known,
        group=written_name(written.group),
        subjects=len(subjects),
        pooled_over=_pooled_over(written),
        known_covariances=between,
    )
    return residual, placement.dimensions


def _variance_terms(written: Random) -> list[Part | Combination]:
    """The terms of a sum that would correlate the rows of one level, though alone they keep them apart."""
    structure = written.structure
    if not isinstance(structure, Combination) or structure.operator != "+":
        return []
    return [
        part
        for part in structure.parts
        if is_diagonal(part) and (isinstance(part, Part) or not written.group)
    ]


def _pooled_over(written: Random) -> str:
    """The `arm` of `arm / subject`, unless it is among the strata."""
    outer = written.group[:-1] if "/" in written.text else ()
    strata = {atom for part in leaves(written.structure) for atom in part.by}
    return "" if strata.intersection(outer) else written_name(outer)


def _refuse_repeats(
    written: Random, placement: Placement, rows: Rows, block: np.ndarray, advice: str
) -> None:
    if placement.allows_repeats:
        return
    dimensions = tuple(dimension for dimension in placement.dimensions if not dimension.of_variance)
    places = placement.positions[:, [not dimension.of_variance for dimension in placement.dimensions]]
    pair, example = distinct_places(places, block)
    if len(example) == rows.count:
        return
    first, second = np.flatnonzero(pair == np.bincount(pair).argmax())[:2]
    within = ""
    if written.group:
        within = f" for {written_name(written.group)}[{rows.groups(written.group)[1][block[first]]}]"
    raise InputError(
        f"In the residual {written.text}, {place_label(dimensions, places[first])} is "
        f"repeated{within}: {rows.where(first, second)}.{advice}"
    )
