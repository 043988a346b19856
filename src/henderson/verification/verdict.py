"""One row of the table: a formula, its error against the reference, and what that error means."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from henderson.closed_form.validation import Index, UndefinedError
from henderson.errors import InputError
from henderson.verification.quantities import Quantity
from henderson.verification.setting import Setting

# A quantity can be exactly zero. One smaller than this, in its units, is measured against this size.
FLOOR = 1e-2
# A mismatch is no rounding error if it changes by less than this share of itself when those are drawn anew.
_STEADY = 1e-2
# A note lists at most this many indices.
_MOST_LISTED = 12


@dataclass(frozen=True)
class Row:
    """`source` is the paper's LaTeX label. With `general`, the formula gets the 𝒟 forms in any model.

    In a row that `inverts`, each side rests on its own inverse of the information.
    """

    name: str
    source: str
    quantity: Quantity
    formula: Callable[..., ArrayLike]
    general: bool = False
    misprint: bool = False
    own: bool = False
    inverts: bool = False


def judge(row: Row, at: Setting, tolerance: float) -> tuple[float, str, str]:
    """(relative error, verdict, note). A mismatch is a failure only if rounding cannot explain it."""
    try:
        errors = {index: _error(row, at, index) for index in _indices(row, at.k)}
    except UndefinedError as reason:
        return np.nan, "skipped", str(reason)
    if not errors:
        return np.nan, "skipped", "The model has no covariance parameter."
    wrong = [index for index in errors if errors[index] > tolerance]
    error = max(errors.values())
    if not wrong and row.misprint:
        return error, "inconclusive", "The misprinted terms vanish for this model and these functions."
    if not wrong:
        return error, "pass", ""
    if row.own and not at.general.conditioning.invertible:
        return error, "inconclusive", "G is singular or nearly so: check this formula away from the boundary."
    if failed := [index for index in wrong if _persists(row, at, index)]:
        return error, "fail", where_wrong(failed, len(errors)) if row.quantity.order else ""
    return error, "inconclusive", "Rounding at this theta and these data is as large as the mismatch."


def where_wrong(failed: list[Index], count: int) -> str:
    """At which of `count` indices a formula is wrong."""
    listed = ", ".join(f"({', '.join(map(str, index))})" for index in failed[:_MOST_LISTED])
    more = f" and {len(failed) - _MOST_LISTED} more" if len(failed) > _MOST_LISTED else ""
    return f"Wrong at {len(failed)} of {count} indices: {listed}{more}."


def _indices(row: Row, k: int) -> list[Index]:
    """The paper's third derivatives are symmetric by construction; a formula from outside may not be."""
    if row.quantity.order == 3 and not row.own:
        return list(combinations_with_replacement(range(k), 3))
    return list(product(range(k), repeat=row.quantity.order))


class Sides(NamedTuple):
    """The `value` of a formula, the `expected` one, and the `unit` of each entry."""

    value: np.ndarray
    expected: np.ndarray
    unit: np.ndarray

    @property
    @np.errstate(all="ignore")
    def mismatch(self) -> np.ndarray:
        """The value less the expected one, in units."""
        return (self.value - self.expected) / self.unit


def _error(row: Row, at: Setting, index: Index) -> float:
    sides = _compare(row, at, index)
    return _largest(sides.mismatch) / max(_largest(sides.expected / sides.unit), FLOOR)


@np.errstate(all="ignore")
def _compare(row: Row, at: Setting, index: Index) -> Sides:
    quantity = row.quantity
    arguments = [at.general if row.general else at.paper, *(getattr(at, name) for name in quantity.takes)]
    expected = np.asarray(quantity.value(at, *index))
    if not np.isfinite(expected).all():
        raise UndefinedError("The reference value is not finite at this theta.")
    try:
        value = np.asarray(row.formula(*arguments, *index))
    except np.linalg.LinAlgError as error:
        if at.general.conditioning.invertible and row.own:
            raise InputError(f"The formula '{row.name}' could not be computed: {error}.") from error
        raise UndefinedError(f"The formula has no value at this theta: {error}.") from error
    if value.dtype.kind not in "fiu" or value.shape != expected.shape:
        raise InputError(
            f"The formula '{row.name}' must return real numbers of shape {expected.shape}; "
            f"it returned {value.dtype} of shape {value.shape}."
        )
    return Sides(value, expected, np.asarray(quantity.unit(at, *index)))


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0)) if np.isfinite(values).all() else np.inf


def _persists(row: Row, at: Setting, index: Index) -> bool:
    """Whether the mismatch stays the same at the neighbours, where every rounding error is drawn anew."""
    here = _compare(row, at, index)
    size = _largest(here.mismatch)
    if size == np.inf:
        return True
    try:
        nearby = [_compare(row, near, index) for near in at.neighbours]
        if row.inverts and not all(map(partial(_keep_their_digits, at, here), at.neighbours, nearby)):
            return False
    except InputError:
        return False
    return all(_largest(there.mismatch - here.mismatch) < _STEADY * size for there in nearby)


def _keep_their_digits(at: Setting, here: Sides, near: Setting, there: Sides) -> bool:
    """Whether each side by itself is steady where they differ most, and the diagonal of its Σ too.

    The inverse of a rounding error can be all but 0, and then the mismatch is steady though it means nothing.
    """
    worst = np.argmax(np.abs(here.mismatch))
    pairs = [
        (here.value.flat[worst], there.value.flat[worst]),
        (here.expected.flat[worst], there.expected.flat[worst]),
        (np.diag(at.paper_tables.Sigma), np.diag(near.paper_tables.Sigma)),
        (np.diag(at.engine_tables.Sigma()), np.diag(near.engine_tables.Sigma())),
    ]
    return all(np.allclose(second, first, rtol=_STEADY, atol=0) for first, second in pairs)
