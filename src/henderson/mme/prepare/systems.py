"""The systems of one design, each built once."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from henderson.design import Design
from henderson.design.observations import Observations, own_observations
from henderson.design.subset import for_scan
from henderson.mme.prepare.standardize import congruence, is_unstructured
from henderson.mme.prepare.system import System

# Bases that another machine has computed from the same rows differ by less than this.
SAME_BASES = 1e-12


def bases_size(design: Design) -> int:
    """The length of `System.term_bases`."""
    return sum(term.shape[1] ** 2 for term in design.terms if is_unstructured(term))


def bases_by_term(design: Design, term_bases: np.ndarray) -> dict[int, np.ndarray | None]:
    """From `System.term_bases` back to the argument of a `System`."""
    found: dict[int, np.ndarray | None] = {}
    for i, term in enumerate(design.terms):
        if is_unstructured(term):
            d = term.shape[1]
            matrix, term_bases = term_bases[: d * d].reshape(d, d), term_bases[d * d :]
            found[i] = None if np.isnan(matrix).any() else matrix
    return found


def in_user_theta(design: Design, term_bases: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Roots of Σ, (m, k, k), from the θ̃ of each response's `term_bases`, (m, ·), to the user's θ."""
    root = root.copy()
    for term, component in zip(design.terms, design.components, strict=False):
        if is_unstructured(term):
            d = term.shape[1]
            matrices, term_bases = term_bases[:, : d * d].reshape(-1, d, d), term_bases[:, d * d :]
            root[:, component.theta] = (
                congruence(np.where(np.isnan(matrices), np.eye(d), matrices)) @ root[:, component.theta]
            )
    return root


def same_bases(term_bases: np.ndarray, system: System) -> np.ndarray:
    """Whether each of the `term_bases`, (..., ·), are the system's."""
    return np.asarray(
        np.isclose(term_bases, system.term_bases, rtol=SAME_BASES, atol=0, equal_nan=True).all(axis=-1)
    )


class Systems:
    """A system is padded for one response, and unpadded for a batch.

    If the design is `scanned`, its last column of X stands in for a covariate of each response.
    The `solver` is the user's choice, which may be "auto". A design whose numbers were replaced has its
    `origin`: the systems that it was made from, and those numbers.
    """

    def __init__(self, design: Design, scanned: bool = False, solver: str = "auto") -> None:
        self.design, self.scanned, self.solver = design, scanned, solver
        self.origin: tuple[Systems, Observations] | None = None
        self._unscanned: Systems | None = None
        self._built: dict[tuple[bool, bool, frozenset[int]], System] = {}

    @property
    def model(self) -> Systems:
        """Those of the design without the column of a scan."""
        return self._unscanned or self

    @cached_property
    def observations(self) -> Observations:
        """The design's own numbers. They are formed once, so that `is` can tell them from others."""
        return own_observations(self.design)

    def replaced(self, design: Design, new: Observations) -> Systems:
        """Those of the `design` that the `new` numbers make of this one."""
        systems = Systems(design, solver=self.solver)
        systems.origin = self, new
        return systems

    @cached_property
    def scan(self) -> Systems:
        """Those of a scan of this design."""
        systems = Systems(for_scan(self.design), scanned=True, solver=self.solver)
        systems._unscanned = self
        return systems

    def get(
        self, batched: bool = False, own_theta: frozenset[int] = frozenset(), reweighted: bool = False
    ) -> System:
        """The system in which all unstructured terms but those in `own_theta` have orthogonal columns."""
        key = batched, reweighted, own_theta
        if key not in self._built:
            system = System(
                self.design, not batched, dict.fromkeys(own_theta), reweighted=reweighted, solver=self.solver
            )
            self._built[key] = system
            if system.layout.sparse:
                self._built.setdefault((not batched, reweighted, own_theta), system)
        return self._built[key]

    def gains_by_batches(self, system: System) -> bool:
        """Not where there is nothing to search for, nor where one response keeps the device busy.

        A scan gains even then, since each single fit would have to make its system anew. The sparse solver
        has no batches.
        """
        layout, scan = system.layout, self.scanned and not system.reweighted
        return layout.count > 0 and not layout.sparse and (not layout.large or scan)

    def along(self, term_bases: np.ndarray) -> System:
        """The padded system with these bases. A new one is not kept: each response may have its own."""
        for system in list(self._built.values()):
            if system.padded and same_bases(term_bases, system):
                return system
        return System(self.design, term_bases=bases_by_term(self.design, term_bases), solver=self.solver)
