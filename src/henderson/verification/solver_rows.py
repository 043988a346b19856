"""The rows that set the solver which a model takes against the reference solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from numpy.typing import ArrayLike

from henderson.verification.autodiff import ByAutodiff
from henderson.verification.quantities import QUANTITIES
from henderson.verification.verdict import Row


def _C(solver: ByAutodiff, *index: int) -> ArrayLike:
    return solver.C[tuple(sorted(index))]


# By the name of the quantity whose units each has.
_VALUES: dict[str, Callable[..., ArrayLike]] = {
    "b": lambda solver: solver.solution[0],
    "u": lambda solver: solver.solution[1],
    **dict.fromkeys(("C", "C^(i)", "C^(i,j)", "C^(i,j,k)"), _C),
    "loglik_ML": lambda solver: solver.loglik("ml"),
    "loglik_REML": lambda solver: solver.loglik("reml"),
    "I_ML": lambda solver: solver.information("ml"),
    "I_REML": lambda solver: solver.information("reml"),
}


def _row(name: str, key: str, value: Callable[..., ArrayLike]) -> Row:
    quantity = replace(
        QUANTITIES[key],
        value=lambda at, *index: value(at.reference, *index),
        takes=("chosen",),
        against="reference",
    )
    return Row(name, "solver", quantity, lambda _, chosen, *index: value(chosen, *index))


def solver_rows(solver: str) -> list[Row]:
    """For the solver of this name. The reference solver itself has none."""
    if solver == "reference":
        return []
    rows = [_row(f"{key}: {solver} solver", key, value) for key, value in _VALUES.items()]
    observed = _row(
        f"I_REML: observed, {solver} solver", "I_REML", lambda own: own.information("reml", "observed")
    )
    return [*rows, observed]
