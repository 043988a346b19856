"""One θ of one model: the closed forms there, the reference values, and the units of their errors."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from henderson.api.model import Model, by_reference, systems_of
from henderson.closed_form import General, Simple
from henderson.closed_form.validation import frozen
from henderson.errors import InputError
from henderson.verification.autodiff import ByAutodiff
from henderson.verification.engine_tables import EngineTables
from henderson.verification.paper_tables import PaperTables

# A neighbour's θ differs by up to this share: that draws every rounding error anew, and moves no mismatch.
NEIGHBOURHOOD = 1e-8
# Its data differ by this share, a few units in the last place.
LAST_BITS = 1e-15
# In the parameters' units, a direction with less information is left out of the g-inverse that serves as Σ.
UNINFORMED = 1e-8
# Two ways to form the same G or R differ by no more than this share, a few roundings.
SAME_MATRIX = 1e-14


class Setting:
    """`general` holds the formulas in 𝒟, and `paper` the explicit ones if the model is simple.

    `reference` has the values of the reference solver, and `chosen` those of the model's own.
    With a `seed`, the closed forms get data that differ from the model's in their last bits.
    """

    def __init__(
        self, model: Model, theta: np.ndarray, functions: ArrayLike | None, seed: int | None = None
    ) -> None:
        self._model = model
        self.reference = reference = ByAutodiff(by_reference(model), theta)
        y, X, Z = reference.y, reference.X, reference.Z
        if seed is not None:
            rng = np.random.default_rng(seed)
            y, X, Z = (a * (1 + LAST_BITS * rng.standard_normal(a.shape)) for a in (y, X, Z))
        self.general = General(y, X, Z, theta, reference.G, reference.R)
        self.p, self.k = reference.p, len(theta)
        self.linear = all(len(index) < 2 for index in [*reference.G, *reference.R])
        self.paper = (_simple(self.general) if self.linear else None) or self.general
        self.paper_tables = PaperTables(self.paper, self.general)
        self.engine_tables = EngineTables(systems_of(model), theta)
        self.ml_tables = EngineTables(systems_of(model), theta, "ml")
        rows = self._default_functions() if functions is None else self.general.columns.Lambda(functions).T
        self.functions = frozen(rows)
        if (reference.kept != self.general.columns.kept).any():
            raise InputError(
                "The columns of X are so nearly dependent that its rank is in doubt: centre them."
            )

    @cached_property
    def chosen(self) -> ByAutodiff:
        """The values of the solver that the model takes."""
        return ByAutodiff(self._model, self.reference.theta)

    @cached_property
    def neighbours(self) -> list[Setting]:
        """Points so near that only their rounding errors differ."""
        model, theta = self._model, self.reference.theta
        shrink = 1 - NEIGHBOURHOOD * np.random.default_rng(0).random((2, self.k))
        return [Setting(model, theta * factor, self.functions, seed) for seed, factor in enumerate(shrink)]

    @cached_property
    def Sigma(self) -> np.ndarray:
        """The inverse REML information. The formulas hold for any Σ, so a g-inverse serves as well."""
        scale = np.outer(self.steps, self.steps)
        values, vectors = np.linalg.eigh(self.reference.information("reml") * scale)
        used = values > UNINFORMED
        return frozen((vectors[:, used] / values[used]) @ vectors[:, used].T * scale)

    def M(self, *index: int) -> np.ndarray:
        """The reference value of M or of a derivative."""
        return self.functions @ self.reference.C[tuple(sorted(index))] @ self.functions.T

    @property
    def steps(self) -> np.ndarray:
        """(k,): the unit of each parameter."""
        return self.general.conditioning.steps

    @cached_property
    def effects(self) -> np.ndarray:
        """(p + r,): the unit of each effect, about its standard error but positive at a zero variance."""
        precision = np.diag(self.general.columns.cross)
        variance = abs(np.diag(self.general.C)) + 1 / np.where(precision > 0, precision, np.inf)
        return np.sqrt(np.where(variance > 0, variance, 1.0))

    def _default_functions(self) -> np.ndarray:
        """Up to three estimable mixtures of all effects: no term of a formula vanishes for these."""
        rng, (n, r) = np.random.default_rng(0), self.general.Z.shape
        q = min(3, max(1, int(np.count_nonzero(np.diag(self.general.C)))))
        K = rng.standard_normal((q, n)) @ self.general.columns.weighted[:, : self.p]
        rows = np.hstack([K, rng.standard_normal((q, r)) / self.effects[self.p :]])
        for part in (slice(self.p), slice(self.p, None)):
            variances = np.sum(rows[:, part] @ self.general.C[part, part] * rows[:, part], axis=1)
            rows[:, part] /= np.sqrt(np.where(variances > 0, variances, 1.0))[:, None]
        return rows


def _simple(general: General) -> Simple | None:
    """A model that is linear in θ as a `Simple`, if that has the same G and R and the same derivatives."""
    sizes = [np.count_nonzero(general.dG(i)) for i in range(len(general.theta) - 1)]
    if (
        sum(sizes) != len(general.G)
        or not len(general.theta)
        or general.theta[-1] <= 0
        or min(general.theta) < 0
    ):
        return None
    blocks = np.split(general.Z, np.cumsum(sizes, dtype=int), axis=1)[:-1]
    simple = Simple(general.y, general.X, blocks, general.theta)
    pairs = [(simple.G, general.G), (simple.R, general.R)]
    for i in range(len(general.theta)):
        pairs += [(simple.dG(i), general.dG(i)), (simple.dR(i), general.dR(i))]
    return simple if all(np.allclose(*pair, rtol=SAME_MATRIX, atol=0) for pair in pairs) else None
