"""The engine: Henderson's mixed model equations, solved by absorption.

For y = Xb + Zu + e, with Var(u) = G and Var(e) = R, the equations are

    H (u, b) = [Z X]'R⁻¹y,      H = | Z'R⁻¹Z + G⁻¹   Z'R⁻¹X |
                                    | X'R⁻¹Z         X'R⁻¹X |.

All that inference needs comes from H. Its inverse C is the MSE matrix of (u, b), and the restricted
likelihood has log|V| + log|X'V⁻¹X| = log|R| + log|G| + log|H|, with V = ZGZ' + R.

**Absorption.** Let u₁ be the effects of one grouping. Each row touches one of its levels, so its part of H is
block-diagonal, with a small block for each level. Eliminating u₁ leaves equations of the same form for the
other effects, in which V₁ = Z₁G₁Z₁' + R has taken the place of R. For their columns A, and y among them,

    A'V₁⁻¹A = A'R⁻¹A − Σ_l B_l' (Z_l'R⁻¹Z_l + G₁⁻¹)⁻¹ B_l,      B_l = Z_l'R⁻¹A.

A grouping that u₁ is nested in is still block-diagonal after that, so it is absorbed next, and so on up the
chain. That is `absorption`. What is left, the crossed terms and X, is the `core`, and is solved as a whole.
Where that would be large, as with a pedigree, only R is absorbed, and all effects form a `sparse_core`.

**No G⁻¹.** A variance may be 0, so G is never inverted. As in the second form of the equations in Witkovský
(2012), (Z'R⁻¹Z + G⁻¹)⁻¹ is written G(I + Z'R⁻¹Z G)⁻¹, and log|G| + log|Z'R⁻¹Z + G⁻¹| is log|I + Z'R⁻¹Z G|.

**Derivatives.** `equations` puts these steps together as a pure JAX function of the blocks of G and R. `mse`
reads Λ'CΛ from them, `kriging` adds values at new positions, and `derivatives` differentiates all. No
derivative is written by hand.

`prepare` is the host's side: a `System` reads the n rows once, and makes the arrays of `layout`.

The rest of the package imports the engine from here alone. `equations_at` is its entry point.
"""

from henderson.mme.elimination import EliminatedEquations
from henderson.mme.equations import Expansion, MseKind, MseParts
from henderson.mme.kriging import Kriged, Targets, covariances_with, krige, kriging_parts
from henderson.mme.layout import (
    Blocks,
    Data,
    Layout,
    Numbers,
    Response,
    attach,
    core_size,
    covariances,
    footprint,
    solution_size,
    typical_variance,
    unit_of,
    with_moments,
)
from henderson.mme.mse import Scattered
from henderson.mme.prepare.costs import check_reference
from henderson.mme.prepare.places import scatter
from henderson.mme.prepare.prepared import Prepared
from henderson.mme.prepare.reduction import Reduction
from henderson.mme.prepare.reweighting import ReducedResponses, Reweighting
from henderson.mme.prepare.scanning import Scanning
from henderson.mme.prepare.selection import Selection, select
from henderson.mme.prepare.sizes import pad
from henderson.mme.prepare.standardize import ALIASED, FixedBasis, fixed_basis, traced_basis
from henderson.mme.prepare.system import System
from henderson.mme.prepare.systems import Systems, axes_by_term, axes_size, in_user_theta, same_axes
from henderson.mme.prepare.targets import Unobserved, kriging_runs
from henderson.mme.prepare.traced import Skeleton, fill
from henderson.mme.solvers import (
    SOLVERS,
    bias,
    equations_at,
    equations_of,
    expand,
    expected_information,
    loglik,
    mse_of,
    mse_parts,
)
from henderson.runtime.triplets import for_device

__all__ = [
    "ALIASED",
    "SOLVERS",
    "Blocks",
    "Data",
    "EliminatedEquations",
    "Expansion",
    "FixedBasis",
    "Kriged",
    "Layout",
    "MseKind",
    "MseParts",
    "Numbers",
    "Prepared",
    "ReducedResponses",
    "Reduction",
    "Response",
    "Reweighting",
    "Scanning",
    "Scattered",
    "Selection",
    "Skeleton",
    "System",
    "Systems",
    "Targets",
    "Unobserved",
    "attach",
    "axes_by_term",
    "axes_size",
    "bias",
    "check_reference",
    "core_size",
    "covariances",
    "covariances_with",
    "equations_at",
    "equations_of",
    "expand",
    "expected_information",
    "fill",
    "fixed_basis",
    "footprint",
    "for_device",
    "in_user_theta",
    "krige",
    "kriging_parts",
    "kriging_runs",
    "loglik",
    "mse_of",
    "mse_parts",
    "pad",
    "same_axes",
    "scatter",
    "select",
    "solution_size",
    "traced_basis",
    "typical_variance",
    "unit_of",
    "with_moments",
]
