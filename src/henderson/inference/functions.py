"""Linear functions of b and u, given as a matrix or by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from henderson.design import Design, effect_names, effect_position
from henderson.design.limits import check_size
from henderson.errors import InputError, NotEstimableError, listing, suggestion
from henderson.inference import clones
from henderson.inference.differences import Differences
from henderson.mme import System

# What a user may give: a name, {name: coefficient}, a list or a labelled dict of those, or a matrix.
FunctionsLike: TypeAlias = "str | Mapping[str, Any] | Sequence[Any] | ArrayLike | sparse.sparray"

# A misspelt name is compared with at most so many effects, since a model can have millions.
MOST_SUGGESTED = 2000


class Functions(NamedTuple):
    """q functions: `K` (q, p) on b, and `L` (q, r) on u, or None if they have no random part.

    `differences` may say the same in a way that is quicker to work with.
    """

    names: Any
    K: np.ndarray | sparse.csr_array
    L: sparse.csr_array | None = None
    differences: Differences[Functions] | None = None

    @property
    def size(self) -> int:
        """Their number, q."""
        return self.K.shape[0]

    @property
    def random(self) -> np.ndarray:
        """(q,): those that involve a random effect."""
        return np.zeros(self.size, bool) if self.L is None else abs(self.L).sum(axis=1) > 0

    def rows(self, part: slice) -> Functions:
        """Some of them."""
        return Functions(self.names[part], self.K[part], None if self.L is None else self.L[part])

    def in_engine(self, system: System) -> Any:
        """On the engine's solution; without a random part, dense and on its b alone."""
        if self.L is None:
            matrix = self.K @ system.fixed.basis
            return matrix.toarray() if sparse.issparse(matrix) else matrix
        return self.on_solution(system)

    def on_solution(self, system: System) -> sparse.csr_array:
        """On the whole of the engine's solution."""
        return self.on_effects(system) @ system.to_effects

    def on_effects(self, system: System) -> sparse.csr_array:
        """[K L], (q, p + r)."""
        L = sparse.csr_array((self.size, system.design.Z.shape[1])) if self.L is None else self.L
        return sparse.hstack([sparse.csr_array(self.K), L], format="csr")

    def check_joint(self, system: System) -> None:
        """Refuse more functions than can be taken jointly."""
        width = system.layout.p if self.L is None else system.to_effects.shape[1]
        numbers = self.size * max(self.size * (system.layout.count + 1), width)
        check_size(numbers, f"The joint MSE of {self.size:,} functions")

    def dense_in_engine(self, system: System) -> np.ndarray:
        """`in_engine` as a plain matrix, for a joint MSE, which has a derivative in each parameter."""
        self.check_joint(system)
        return self.in_engine(system) if self.L is None else self.in_engine(system).toarray()

    def jointly_in_engine(self, system: System) -> np.ndarray:
        """`dense_in_engine`, with the rank that they have under a singular kernel."""
        self.check_joint(system)
        if self.size == 1:
            return self.dense_in_engine(system)
        return self._replace(L=clones.in_range(system.design, self.L)).dense_in_engine(system)


def coefficients_of(design: Design) -> Functions:
    """Each entry of b."""
    p = len(design.fixed_names)
    return Functions(
        list(design.fixed_names),
        sparse.eye_array(p, format="csr") if sparse.issparse(design.X) else np.eye(p),
    )


def _position(design: Design, name: object) -> int:
    if isinstance(name, str) and name in design.fixed_names:
        return design.fixed_names.index(name)
    position = effect_position(design, name) if isinstance(name, str) else None
    if position is None:
        known = [*design.fixed_names, *effect_names(design)[:MOST_SUGGESTED]]
        hint = suggestion(str(name), known) or f" The names begin {listing(known)}."
        raise InputError(f"The model has no effect named {name!r}.{hint}")
    return len(design.fixed_names) + position


def _label(function: Mapping[str, float]) -> str:
    parts = [
        f"{'-' if c < 0 else '+'} {'' if abs(c) == 1 else f'{abs(c):g}*'}{name}"
        for name, c in function.items()
    ]
    return " ".join(parts).removeprefix("+ ")


def _named(
    design: Design, functions: list[Any], labels: list[Any] | None, width: int
) -> tuple[list[Any], Any]:
    functions = [{function: 1} if isinstance(function, str) else function for function in functions]
    matrix = sparse.dok_array((len(functions), width))
    for i, function in enumerate(functions):
        if not isinstance(function, Mapping):
            raise InputError(f"Function {i} is neither a name nor a mapping from names to coefficients.")
        for name, coefficient in function.items():
            if not isinstance(coefficient, int | float | np.number):
                raise InputError(f"The coefficient of {name!r} is {coefficient!r}, not a number.")
            matrix[i, _position(design, name)] = coefficient
    return labels or [_label(function) for function in functions], matrix.tocsr()


def _matrix(design: Design, functions: Any, width: int) -> tuple[Any, Any]:
    if isinstance(functions, pd.Series):
        functions = functions.to_dict()
    if isinstance(functions, pd.DataFrame) and all(isinstance(name, str) for name in functions.columns):
        return _named(design, functions.to_dict("records"), list(functions.index), width)
    if isinstance(functions, Mapping) and any(isinstance(f, Mapping | str) for f in functions.values()):
        return _named(design, list(functions.values()), list(functions), width)
    if isinstance(functions, str | Mapping):
        return _named(design, [functions], None, width)
    if isinstance(functions, pd.Index | np.ndarray) and functions.dtype.kind in "OUT" and functions.ndim == 1:
        functions = list(functions)
    if isinstance(functions, list | tuple) and any(isinstance(f, str | Mapping) for f in functions):
        return _named(design, list(functions), None, width)
    try:
        matrix = functions if sparse.issparse(functions) else np.atleast_2d(np.asarray(functions, float))
    except (TypeError, ValueError):
        raise InputError(
            "functions must be a matrix with one function a row, names, or {name: coefficient}."
        ) from None
    labels = functions.index if isinstance(functions, pd.DataFrame) else pd.RangeIndex(matrix.shape[0])
    return labels, matrix.reshape(1, -1) if matrix.ndim == 1 else matrix


def check_estimable(system: System, functions: Functions, what: str = "function") -> None:
    """Refuse the functions whose fixed part the data do not determine."""
    refused = np.flatnonzero(~system.fixed.estimable(functions.K))
    if len(refused):
        aliased = np.asarray(system.design.fixed_names)[system.fixed.aliased]
        raise NotEstimableError(
            f"The {what} {listing([functions.names[i] for i in refused[:10]])} is not estimable: "
            f"X does not have full rank, {listing(aliased)} being aliased with other columns."
        )


def widths(design: Design) -> tuple[int, int]:
    """p and p + r."""
    p = len(design.fixed_names)
    return p, p + sum(term.Z.shape[1] if term.present is None else len(term.effects) for term in design.terms)


def check_shape(design: Design, shape: tuple[int, ...]) -> None:
    """Refuse a matrix of functions that fits neither b nor (b, u)."""
    p, width = widths(design)
    if len(shape) != 2 or shape[1] not in (p, width) or shape[0] == 0:
        raise InputError(
            f"functions has the shape {shape}. It needs one function a row, "
            f"with p = {p} columns for b, or p + r = {width} for b and u."
        )


def parse(system: System, functions: FunctionsLike) -> Functions:
    """`read`, for functions that must be estimable."""
    parsed = read(system.design, functions)
    check_estimable(system, parsed)
    return parsed


def read(design: Design, functions: FunctionsLike) -> Functions:
    """From a matrix, a name, {name: coefficient}, or a list or dict of those."""
    p, width = widths(design)
    names, matrix = _matrix(design, functions, width)
    check_shape(design, matrix.shape)
    matrix = sparse.csr_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise InputError("functions has a coefficient that is not finite.")
    L = clones.without_null_parts(design, matrix[:, p:]) if matrix.shape[1] > p else None
    return Functions(names, matrix[:, :p].toarray(), L)
