"""A structure whose parameters are a function of those of the whole model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from jax import Array

from henderson.cov.base import Axis, Parameter, Structure
from henderson.cov.custom.recording import Recording


@dataclass(frozen=True)
class Mapped(Structure):
    """The `structure` at its part of θ = `mapping`(φ), which begins at the place `first`.

    Its own parameters are all of φ. Every other structure of the model has the same ones.
    """

    mapping: Recording
    structure: Structure
    first: int

    @property
    def count(self) -> int:
        return len(self.mapping.fn.tree.parameters)

    @property
    def dims(self) -> int:
        return self.structure.dims

    @property
    def scaled(self) -> bool:
        return False

    @property
    def definite(self) -> bool:
        return False

    @property
    def by_user(self) -> bool:
        return True

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        return list(self.mapping.fn.tree.parameters)

    def _own(self, phi: Array) -> Array:
        return self.mapping(phi)[self.first : self.first + self.structure.count]

    def covariance(self, theta: Array, at: Array) -> Array:
        return self.structure.covariance(self._own(theta), at)

    def whole(self, theta: Array, at: Array) -> Array:
        return self.structure.whole(self._own(theta), at)


def mapping_of(structures: Sequence[Structure]) -> Recording | None:
    """φ → θ, if these are the structures of a reparametrized model."""
    return structures[0].mapping if structures and isinstance(structures[0], Mapped) else None
