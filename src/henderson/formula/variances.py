"""The variance functions of a written residual: which of them stand alone, and which scale a correlation.

Alone, in a sum, or times other variances, a variance function gives each row an independent error. Times a
correlation r it gives s_i s_j r_ij.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from henderson.cov.catalogue import Family
from henderson.cov.custom.structure import is_diagonal_on
from henderson.errors import InputError
from henderson.formula.dimensions import read_coordinates
from henderson.formula.parse import Combination, Part, Random, leaves
from henderson.formula.positions import is_diagonal
from henderson.formula.rows import Rows


def with_roles(written: Random, rows: Rows, families: Mapping[str, Family]) -> Random:
    """The residual with its parts marked as `rowwise`, and as `scaling`."""
    return replace(written, structure=_scaling(_rowwise(written.structure, rows, families), families))


def is_independent(written: Part | Combination) -> bool:
    """Whether it correlates no two rows. Beside a variance function, a sum of variances does not."""
    return is_diagonal(written) or (_only_variances(written) and any(p.rowwise for p in leaves(written)))


def _only_variances(written: Part | Combination) -> bool:
    return all(map(is_diagonal, leaves(written)))


def _rowwise(written: Part | Combination, rows: Rows, families: Mapping[str, Family]) -> Part | Combination:
    if isinstance(written, Combination):
        return replace(written, parts=tuple(_rowwise(part, rows, families) for part in written.parts))
    family = families[written.family]
    if family.custom is None or family.variances or not family.coordinates:
        return replace(written, rowwise=family.variances)
    return replace(written, rowwise=is_diagonal_on(family.custom, read_coordinates(written, rows)[1]))


def _factors(written: Part | Combination) -> list[Part | Combination]:
    if isinstance(written, Combination) and written.operator == "*":
        return [factor for part in written.parts for factor in _factors(part)]
    return [written]


def _scaling(written: Part | Combination, families: Mapping[str, Family]) -> Part | Combination:
    """A product's variance functions come first, so that they keep its scale, and can move it in a search."""

    def is_function(part: Part | Combination) -> bool:
        return isinstance(part, Part) and families[part.family].variances

    if isinstance(written, Part) or not any(map(is_function, leaves(written))):
        return written
    if written.operator == "+":
        return replace(written, parts=tuple(_scaling(part, families) for part in written.parts))
    factors, correlated = _factors(written), not _only_variances(written)
    functions = [replace(f, scaling=correlated) for f in factors if isinstance(f, Part) and is_function(f)]
    others = [_scaling(factor, families) for factor in factors if not is_function(factor)]
    for k, factor in enumerate(others):
        alone = [part.family for part in leaves(factor) if is_function(part) and not part.scaling]
        if alone and not all(map(_only_variances, others[:k] + others[k + 1 :])):
            raise InputError(
                f"{alone[0]}() cannot scale a correlation from within a sum. Make it a factor of the "
                f"product, as in {alone[0]}(x) * ar1(visit | subject) + nugget."
            )
    return replace(written, parts=(*functions, *others))
