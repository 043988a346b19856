"""A model as labelled arrays: what a formula and a frame, or plain matrices, are turned into."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.cov.base import Axis, Parameter, Structure

if TYPE_CHECKING:
    from henderson.design.coding import Coding


@dataclass(frozen=True, eq=False)
class Term:
    """A random term with L levels of d effects each: Var(u) = K ⊗ G, and K = I without a kernel.

    `Z` is (n, L·d), level by level. `level` (n,) is the one level that each row touches, or None for a
    general matrix. G is `structure` at `positions`, (1, d, dims). Where each level has places of its own,
    `positions` is (L, d, dims), and `present` (L, d) tells the places from the padding.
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
    kernel: np.ndarray | None = None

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
    """R = W^-½ R₀ W^-½ + diag(known), with W = diag(weights); `weights` and `known` never come together.

    R₀ is block-diagonal: `structure` at the `positions` (n, dims) of the rows that share a `block` (n,).
    Without blocks it is σ²I. Without a structure it is 0, and R is known.
    """

    structure: Structure | None
    axes: tuple[Axis, ...] = ()
    block: np.ndarray | None = None
    positions: np.ndarray | None = None
    weights: np.ndarray | None = None
    known: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """y = offset + Xb + Zu + e, on the n rows that were kept.

    `X` (n, p) keeps its aliased columns. `kept` marks the rows used among all that were given, and
    `index` holds their labels. `coding` encodes new data; a model given as matrices has none.
    """

    response: str
    y: np.ndarray
    offset: np.ndarray | None
    X: np.ndarray
    fixed_names: tuple[str, ...]
    terms: tuple[Term, ...]
    residual: Residual
    kept: np.ndarray
    index: pd.Index
    formula: str | None = None
    coding: Coding | None = None
    residual_formula: str | None = None

    @property
    def title(self) -> str:
        """The model in one line."""
        residual = f", residual {self.residual_formula}" if self.residual_formula else ""
        return f"{self.formula or 'y = Xb + Zu + e'}{residual}"

    @cached_property
    def Z(self) -> sparse.csr_array:
        """(n, r): the terms side by side, in the order of u."""
        blocks = [term.Z[:, term.effects] for term in self.terms]
        return sparse.hstack(blocks, format="csr") if blocks else sparse.csr_array((len(self.y), 0))

    @property
    def parts(self) -> list[tuple[str, Structure, tuple[Axis, ...]]]:
        """The name, structure and axes of each owner of parameters, in the order of θ."""
        parts = [(term.name, term.structure, term.axes) for term in self.terms]
        if self.residual.structure is not None:
            parts.append(("Residual", self.residual.structure, self.residual.axes))
        return parts

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The parameters, in the order of θ."""
        return [p for _, structure, axes in self.parts for p in structure.parameters(axes)]

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        """Such as `Batch.var`, `Subject.cov(Days,Intercept)` and `Residual.rho`."""
        return tuple(f"{name}.{p.name}" for name, part, axes in self.parts for p in part.parameters(axes))
