"""A model as labelled arrays: what a formula and a frame, or plain matrices, are turned into."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.cov.base import Axis, Parameter, Structure
from henderson.cov.compose import runs_of
from henderson.cov.custom.mapped import Mapped, mapping_of
from henderson.cov.custom.recording import Recording
from henderson.design import limits
from henderson.design.precision import Kernel
from henderson.errors import InputError


def parameter_slices(structures: Sequence[Structure]) -> list[slice]:
    """The run of θ that each structure has: one after the other, or all of it in a reparametrized model."""
    if mapping_of(structures) is not None:
        return [slice(0, structures[0].count)] * len(structures)
    return runs_of(structure.count for structure in structures)


class Component(NamedTuple):
    """A random term or the residual as an owner of parameters: `theta` is its slice of θ."""

    name: str
    structure: Structure
    axes: tuple[Axis, ...]
    theta: slice


@dataclass(frozen=True, eq=False)
class Term:
    """A random term with L levels of d effects each: Var(u) = K ⊗ G, and K = I without a kernel.

    `Z` is (n, L·d), level by level. `level` (n,) is the one level that each row touches, or None for a
    general matrix and for shared levels. G is `structure` at `positions`, (1, d, dims). Where each level has
    places of its own, `positions` is (L, d, dims), and `present` (L, d) tells the places from the padding.
    """

    name: str
    levels: pd.Index
    columns: tuple[str, ...]
    Z: sparse.csr_array
    level: np.ndarray | None
    structure: Structure
    axes: tuple[Axis, ...]
    positions: np.ndarray
    present: np.ndarray | None = None
    kernel: Kernel | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """(L, d)."""
        return len(self.levels), self.positions.shape[1]

    @property
    def effects(self) -> np.ndarray:
        """The columns of `Z` that are effects, not padding."""
        return np.arange(self.Z.shape[1]) if self.present is None else np.flatnonzero(self.present)


@dataclass(frozen=True, eq=False)
class Residual:
    """R = W^-½ R₀ W^-½ + K, with W = diag(weights); `weights` and a known K never come together.

    K has the diagonal `known` (n,), and off it any `known_covariances`, (n, n). Its blocks need not be R₀'s.

    R₀ is block-diagonal: `structure` at the `positions` (n, dims) of the rows that share a `block` (n,).
    Without blocks it is σ²I. Without a structure it is 0, and R is known.

    `group` names the grouping that was written, which has this many `subjects`. `pooled_over` names the
    outer levels of a nested one, unless they have parameters of their own.
    """

    structure: Structure | None
    axes: tuple[Axis, ...] = ()
    block: np.ndarray | None = None
    positions: np.ndarray | None = None
    weights: np.ndarray | None = None
    known: np.ndarray | None = None
    group: str = ""
    subjects: int = 0
    pooled_over: str = ""
    known_covariances: sparse.csr_array | None = None

    @property
    def known_matrix(self) -> sparse.csr_array | None:
        """K, (n, n), if anything is known."""
        if self.known is None:
            return None
        diagonal = sparse.diags_array(self.known, format="csr")
        return diagonal if self.known_covariances is None else diagonal + self.known_covariances


@dataclass(frozen=True, eq=False)
class Design:
    """y = offset + Xb + Zu + e, on the n rows that were kept.

    `X` (n, p) keeps its aliased columns, and is sparse if it has a wide factor.
    `kept` marks the rows used among all that were given, and
    `index` holds their labels. Where the formula has no left side, `response` is "" and y is zeros.
    """

    response: str
    y: np.ndarray
    offset: np.ndarray | None
    X: np.ndarray | sparse.csr_array
    fixed_names: tuple[str, ...]
    terms: tuple[Term, ...]
    residual: Residual
    kept: np.ndarray
    index: pd.Index
    formula: str | None = None
    residual_formula: str | None = None

    @property
    def title(self) -> str:
        """The model in one line."""
        residual = f", residual {self.residual_formula}" if self.residual_formula else ""
        return f"{self.formula or 'y = Xb + Zu + e'}{residual}"

    @property
    def has_response(self) -> bool:
        """It has none if its formula has no left side."""
        return self.formula is None or bool(self.response)

    def require_response(self, what: str) -> None:
        """Refuse `what` for a formula that has no left side."""
        if not self.has_response:
            raise InputError(
                f"{what} needs a response, and the formula {self.formula!r} has none. Write it as "
                "'response ~ terms'. Without one, a model can simulate(), give power() and fit_many()."
            )

    @property
    def y_less_offset(self) -> np.ndarray:
        """(n,): the response that Xb + Zu + e models."""
        return self.y - (0 if self.offset is None else self.offset)

    def dense_X(self, what: str) -> np.ndarray:
        """X as a plain matrix, which `what` cannot do without."""
        if isinstance(self.X, np.ndarray):
            return self.X
        limits.check_matrix(f"X, which {what} needs as a dense matrix,", *self.X.shape)
        return self.X.toarray()

    @cached_property
    def Z(self) -> sparse.csr_array:
        """(n, r): the terms side by side, in the order of u."""
        blocks = [term.Z[:, term.effects] for term in self.terms]
        return sparse.hstack(blocks, format="csr") if blocks else sparse.csr_array((len(self.y), 0))

    @cached_property
    def components(self) -> tuple[Component, ...]:
        """The owners of parameters in the order of θ: the terms, then the residual unless it is known."""
        owners = [(term.name, term.structure, term.axes) for term in self.terms]
        if self.residual.structure is not None:
            owners.append(("Residual", self.residual.structure, self.residual.axes))
        slices = parameter_slices([structure for _, structure, _ in owners])
        return tuple(Component(*owner, theta) for owner, theta in zip(owners, slices, strict=True))

    @property
    def mapping(self) -> Recording | None:
        """φ → θ, if the model is reparametrized. Elsewhere its φ is then called θ."""
        return mapping_of([each.structure for each in self.components])

    @property
    def owners(self) -> tuple[Component, ...]:
        """The components whose parameters make up θ. In a reparametrized model the first has them all."""
        return self.components if self.mapping is None else self.components[:1]

    def with_structures(self, structures: Sequence[Structure]) -> Self:
        """The design with another structure for each component."""
        terms = tuple(replace(term, structure=own) for term, own in zip(self.terms, structures, strict=False))
        residual = (
            self.residual
            if len(structures) == len(terms)
            else replace(self.residual, structure=structures[-1])
        )
        return replace(self, terms=terms, residual=residual)

    @property
    def unmapped(self) -> Self:
        """The design as it was before it was reparametrized."""
        inner = [each.structure.structure for each in self.components if isinstance(each.structure, Mapped)]
        return self.with_structures(inner) if inner else self

    @property
    def residual_theta(self) -> slice:
        """The residual's slice of θ, which is empty if R is known."""
        return slice(0, 0) if self.residual.structure is None else self.components[-1].theta

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The parameters, in the order of θ."""
        return [p for each in self.owners for p in each.structure.parameters(each.axes)]

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        """Such as `Batch.var`, `Subject.cov(Days,Intercept)` and `Residual.rho`."""
        if self.mapping is not None:
            return tuple(p.name for p in self.parameters)
        return tuple(f"{each.name}.{p.name}" for each in self.components for p in self.parameters[each.theta])
