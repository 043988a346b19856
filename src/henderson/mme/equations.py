"""What every solver gives: the solved `Equations` at one θ, and the derivatives that inference needs."""

from __future__ import annotations

from enum import IntEnum
from typing import Literal, NamedTuple, Protocol, TypeAlias

from jax import Array

from henderson.mme.layout import Numbers
from henderson.mme.mse import Scattered

# The methods that give an MSE. The last is the sparse solver's alone.
MseKind: TypeAlias = Literal["fixed_mse", "joint_mse", "each_mse", "selected_mse"]


class Equations(Protocol):
    """Henderson's equations at given G and R. Under jit, only what is asked of them is computed."""

    def logdet(self, reml: bool) -> Array:
        """log|V|, with log|X'V⁻¹X| for REML."""

    def quadratic(self) -> Array:
        """y'Py, the weighted sum of squares of the residuals y − Xb."""

    def solution(self) -> Array:
        """Every effect in one vector: the random ones, in the solver's order, and then b."""

    def fixed_mse(self, _: None = None) -> Array:
        """The block of C for b, which is (X'V⁻¹X)⁻¹, (p, p)."""

    def joint_mse(self, Lambda: Array) -> Array:
        """M = Λ'CΛ, (q, q). The rows of Λ are in the order of the `solution`."""

    def each_mse(self, functions: Scattered) -> Array:
        """The diagonal of M alone, (q,)."""


class Expansion(NamedTuple):
    """Minus the log-likelihood at θ, to second order, and the solution there.

    `slopes` (2, k) are the gradients of the log-determinants and of y'Py. The information matrices are
    (k, k); an expansion that is not exact has the average information in place of both.
    """

    value: Numbers
    slopes: Numbers
    expected: Numbers
    observed: Numbers
    solution: Numbers

    @property
    def gradient(self) -> Array:
        """The gradient of minus the log-likelihood, (k,)."""
        return (self.slopes[..., 0, :] + self.slopes[..., 1, :]) / 2


class Bias(IntEnum):
    """A further bias of M at θ̂: `NONE`; ½ dM[S] for a `CURVED` V; or that of `ML`, which is b'∇g₁.

    There b is the bias of the ML estimate of θ, and g₁ is what M would be if the fixed effects were known.
    """

    NONE = 0
    CURVED = 1
    ML = 2


class MseParts(NamedTuple):
    """The parts that each method makes its MSE of: `M`, and its derivatives `slopes` (k, ...) along the
    columns of a root of Σ.

    `kackar_harville` is Ṁ_δ. `curvature` is twice the bias that M has from θ̂ beyond that, as a `Bias` asks.
    """

    M: Numbers
    slopes: Numbers
    kackar_harville: Numbers
    curvature: Numbers
