"""The engine: Henderson's mixed model equations, and four solvers for them behind one interface.

Read `reference` first. It has the equations as the paper writes them, with H, C and the log-determinants as
dense matrices. `equations` says what every solver gives, and `solvers` lists them by name.

**The nested solver** never forms H. Let u₁ be the effects of one grouping factor. Each row touches one of its
levels, so its part of H is block-diagonal, with a small block for each level. *Absorbing* u₁, which is to
eliminate it, leaves equations of the same form for the other effects, in which V₁ = Z₁G₁Z₁' + R has taken the
place of R. For their columns A, and y among them,

    A'V₁⁻¹A = A'R⁻¹A − Σ_l B_l' (Z_l'R⁻¹Z_l + G₁⁻¹)⁻¹ B_l,      B_l = Z_l'R⁻¹A.

A grouping that u₁ is nested in is still block-diagonal after that, so it is absorbed next, and so on up the
chain. That is `absorption`. What is left is the Schur complement, for the crossed terms and X, which `schur`
inverts as a dense matrix.

**The sparse solver** is for a Schur complement that would be large, as with a pedigree. It absorbs only R,
and `sparse_schur` eliminates the effects in a fill-reducing order.

**The marginal solver** is for a covariance that covers all rows, as a spatial field does. `marginal` factors
V itself.

**No G⁻¹.** A variance may be 0, so G is never inverted. As in the paper's second form of the equations,
(Z'R⁻¹Z + G⁻¹)⁻¹ is written G(I + Z'R⁻¹Z G)⁻¹, and log|G| + log|Z'R⁻¹Z + G⁻¹| is log|I + Z'R⁻¹Z G|.

`elimination` puts the steps of both together. `mse` reads Λ'CΛ from them, `kriging` adds values at new
positions, and `derivatives` differentiates all. `prepare` makes the arrays of `layout` from a design.

The rest of the package imports the engine from here alone.
"""

from henderson.mme.elimination import EliminatedEquations
from henderson.mme.equations import Bias, Expansion, MseKind, MseParts
from henderson.mme.kriging import Kriged, Targets, covariances_with, krige, kriging_parts
from henderson.mme.layout import (
    Blocks,
    Data,
    Layout,
    Numbers,
    Response,
    attach,
    covariances,
    footprint,
    schur_size,
    solution_size,
    typical_variance,
    unit_of,
    with_moments,
)
from henderson.mme.mse import Scattered
from henderson.mme.prepare.costs import check_marginal, check_reference, covers_all_rows
from henderson.mme.prepare.partition import Partition, joint_system
from henderson.mme.prepare.places import scatter
from henderson.mme.prepare.prepared import Prepared
from henderson.mme.prepare.reduction import Reduction
from henderson.mme.prepare.reweighting import ReducedResponses, Reweighting
from henderson.mme.prepare.scanning import Scanning
from henderson.mme.prepare.selection import Selection, select
from henderson.mme.prepare.sizes import pad
from henderson.mme.prepare.standardize import ALIASED, FixedBasis, fixed_basis, traced_basis
from henderson.mme.prepare.system import System
from henderson.mme.prepare.systems import Systems, bases_by_term, bases_size, in_user_theta, same_bases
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
    ml_bias,
    mse_of,
    mse_parts,
    penalty_at,
)
from henderson.runtime.triplets import for_device
