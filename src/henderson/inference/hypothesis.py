"""What a table's t, p and limits are about: a value and a side, or two margins of equivalence."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from henderson.checks import check_level, one_of
from henderson.errors import InputError

# The limits that each alternative has: the lower is −1.
SIDES = {"two-sided": [-1, 1], "greater": [-1], "less": [1]}

Equivalence: TypeAlias = "tuple[ArrayLike, ArrayLike] | None"
# For a value of each row: t, and the probability beyond that value on its side of the estimate.
Tail: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _numbers(given: object, argument: str) -> np.ndarray:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > 1 or np.isnan(values).any():
        raise InputError(f"{argument} must be one number, or one for each row of the table, not {given!r}.")
    return values[0] if values.size == 1 == values.ndim else values


def _margins(equivalence: object) -> tuple[np.ndarray, np.ndarray]:
    try:
        first, second = equivalence  # type: ignore[misc]
    except (TypeError, ValueError):
        raise InputError(f"equivalence must be two margins, (low, high), not {equivalence!r}.") from None
    low, high = (_numbers(each, "A margin of equivalence") for each in (first, second))  # type: ignore[has-type]
    if low.ndim and high.ndim and len(low) != len(high):
        raise InputError(f"equivalence has {len(low)} lower margins and {len(high)} upper ones.")
    if not np.all(low < high):
        raise InputError(
            f"The margins of equivalence are {equivalence!r}; the first must be below the second."
        )
    if np.any(np.isinf(low) & np.isinf(high)):
        raise InputError("One margin of equivalence at least must be finite.")
    return low, high


class Hypothesis(NamedTuple):
    """Limits at a `level` on the sides of the `alternative`, and a test of a `value`, which is 0 if None.

    With `margins`, the test is that the truth lies outside them. Numbers are one for all rows, or one for
    each.
    """

    level: float | np.ndarray = 0.95
    alternative: str = "two-sided"
    value: np.ndarray | None = None
    margins: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(
        cls,
        level: float,
        alternative: str = "two-sided",
        value: ArrayLike | None = None,
        equivalence: Equivalence = None,
    ) -> Hypothesis:
        """From the user's arguments, which are checked."""
        check_level(level)
        one_of("alternative", alternative, SIDES)
        values = None if value is None else _numbers(value, "value")
        if values is not None and np.isinf(values).any():
            raise InputError("value must be finite.")
        if equivalence is None:
            return cls(level, alternative, values)
        if alternative != "two-sided" or (values is not None and values.any()):
            raise InputError(
                "equivalence sets both the sides and the values of the test: leave out alternative and value."
            )
        return cls(level, alternative, None, _margins(equivalence))

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> Hypothesis:
        """The same, with a function applied to its value and its margins."""
        value = None if self.value is None else change(self.value)
        margins = None if self.margins is None else (change(self.margins[0]), change(self.margins[1]))
        return self._replace(value=value, margins=margins)

    def for_table(self, q: int) -> Hypothesis:
        """The same, if it suits a table of q rows."""
        for given in self.margins or [self.value]:
            if given is not None and given.ndim and len(given) != q:
                argument = "value" if self.margins is None else "equivalence"
                raise InputError(f"{argument} has {len(given):,} numbers, and the table has {q:,} rows.")
        return self

    def rows(self, chosen: np.ndarray | slice) -> Hypothesis:
        """That of some rows."""
        level = self.level[chosen] if isinstance(self.level, np.ndarray) else self.level
        return self.changed(lambda each: each[chosen] if each.ndim else each)._replace(level=level)

    @property
    def sides(self) -> list[int]:
        """Those that have a limit: −1 is the lower."""
        return SIDES[self.alternative]

    @property
    def test_tails(self) -> int:
        """How many tails count in a p-value."""
        return len(self.sides) if self.margins is None else 1

    @property
    def tail(self) -> float | np.ndarray:
        """The probability that the truth is beyond one limit."""
        return (1 - self.level) / len(self.sides)

    def limits(self, estimate: np.ndarray, reach: Callable[[int], np.ndarray]) -> dict[str, np.ndarray]:
        """The columns lower and upper, from the distance to the limit on a side. A row of NaN stays one."""
        found = {side: estimate + side * reach(side) for side in self.sides}
        missing = np.isnan(found[self.sides[0]])
        lower, upper = (found.get(side, np.where(missing, np.nan, side * np.inf)) for side in (-1, 1))
        return {"lower": lower, "upper": upper}

    def test(self, beyond: Tail) -> dict[str, np.ndarray]:
        """The columns t and p. Of the two one-sided tests of equivalence, the weaker counts."""

        def one_sided(value: np.ndarray, sign: int) -> tuple[np.ndarray, np.ndarray]:
            t, tail = beyond(value)
            return t, np.where(sign * t > 0, tail, 1 - tail)

        if self.margins is not None:
            (above, p_above), (below, p_below) = one_sided(self.margins[0], 1), one_sided(self.margins[1], -1)
            return {"t": np.where(above <= -below, above, below), "p": np.maximum(p_above, p_below)}
        value = np.zeros(()) if self.value is None else self.value
        if len(self.sides) == 1:
            t, p = one_sided(value, -self.sides[0])
            return {"t": t, "p": p}
        t, tail = beyond(value)
        return {"t": t, "p": 2 * np.minimum(tail, 1 - tail)}
