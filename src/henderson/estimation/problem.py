"""What is to be estimated, whatever the response."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from henderson.checks import one_of, positive_count
from henderson.core import methods
from henderson.core.methods import Method
from henderson.cov.custom.recording import Recording
from henderson.design import Design, check_identifiable, subset
from henderson.errors import InputError, NotEstimableError
from henderson.estimation import options
from henderson.mme import Reweighting, Scanning, System, Systems
from henderson.runtime.placement import Devices
from henderson.search.space import Space

LIKELIHOODS = ("reml", "ml")
MINQES = ("minqe-i", "minqe-ui")
MOMENTS = ("dersimonian-laird", "paule-mandel")
METHODS = (*LIKELIHOODS, *MINQES, *MOMENTS)
INFORMATION = ("expected", "observed")


@dataclass(frozen=True, eq=False)
class Problem:
    """θ of the design that `systems` has, by a `method`, with the covariance that its `information` gives.

    `start` and `fixed` map the numbers of parameters to the user's values. `device` is the user's choice for
    a single fit. A `penalty` is taken off the log-likelihood. A θ that is `stated` stands in for the
    estimate. `starts` is the user's number of starts, if there is one.
    """

    systems: Systems
    method: str
    information: str
    start: Mapping[int, float]
    fixed: Mapping[int, float]
    device: Devices = None
    penalty: Recording | None = None
    stated: bool = False
    starts: int | None = None

    @classmethod
    def of(
        cls,
        systems: Systems,
        method: str,
        information: str,
        start: object = None,
        fixed: object = None,
        starts: int | None = None,
        allowed: Collection[str] = LIKELIHOODS,
    ) -> Problem:
        """From the user's arguments, which are checked. The `method` must be one of those `allowed`."""
        return cls(
            systems,
            one_of("method", method, allowed),
            one_of("information", information, INFORMATION),
            options.by_number(systems.design, "start", start),
            options.by_number(systems.design, "fixed", fixed),
            starts=None if starts is None else positive_count("starts", starts),
        )

    def __reduce__(self) -> tuple[type[Problem], tuple[object, ...]]:
        """A cluster's worker gets the bare arrays, and makes its own systems."""
        systems = Systems(subset.bare(self.design), self.systems.scanned, self.systems.solver)
        return Problem, (
            systems,
            self.method,
            self.information,
            self.start,
            self.fixed,
            None,
            self.penalty,
            self.stated,
            self.starts,
        )

    @property
    def design(self) -> Design:
        """The model's arrays."""
        return self.systems.design

    @property
    def reml(self) -> bool:
        """Whether the method allows for the estimation of b, as REML and MINQE(U,I) do."""
        return self.method in ("reml", "minqe-ui", *MOMENTS)

    @property
    def held(self) -> np.ndarray:
        """(k,): the parameters that are not estimated."""
        return np.array([i in self.fixed for i in range(len(self.design.parameters))], bool)

    def require_maximum(self, what: str) -> None:
        """Refuse `what`, which compares values of the likelihood, unless θ̂ is where that is highest."""
        if self.penalty is not None or self.stated:
            cause = "its θ was stated" if self.stated else "it has a penalty"
            raise InputError(
                f"{what} needs the maximum of the likelihood, and this fit is not at that: {cause}."
            )

    def method_of(self, ddf: str | None) -> Method:
        """The df method of that name, or the default."""
        method = methods.choose(ddf, self.reml)
        if method.averaged:
            self.require_maximum(f"ddf={ddf!r}")
        return method

    @cached_property
    def space(self) -> Space:
        """The space of a single response. A model that no response could estimate is refused."""
        return self._checked(self._system(batched=False))

    @cached_property
    def batch_space(self) -> Space:
        """That of many responses on the design's rows. It is `space` if batches would gain nothing."""
        system = self._system(batched=True)
        return self._checked(system) if self.systems.gains_by_batches(system) else self.space

    @cached_property
    def reweighted_space(self) -> Space | None:
        """That of many responses with their own weights or gaps, if they gain by batches."""
        if self.batch_space.system.padded:
            return None
        try:
            system = self._system(batched=True, reweighted=True)
        except InputError:
            # Without its rotation, a kernel may be too large for the Schur complement.
            return None
        return self.batch_space.along(system) if self.systems.gains_by_batches(system) else None

    @cached_property
    def reweighting(self) -> Reweighting:
        """What reduces responses for the `reweighted_space`."""
        return Reweighting(self._system(batched=True, reweighted=True))

    @cached_property
    def scanning(self) -> Scanning:
        """What reduces the covariates of a scan for the `batch_space`."""
        return Scanning(self.batch_space.system)

    def _system(self, batched: bool, reweighted: bool = False) -> System:
        design = self.design
        # A penalty may tell apart what the data cannot.
        if self.method in LIKELIHOODS and not reweighted and self.penalty is None:
            check_identifiable(design, {design.parameter_names[i] for i in self.fixed})
        own_theta = options.unmixed_terms(design, self.start, self.fixed)
        if self.penalty is not None:
            own_theta = frozenset(range(len(design.terms)))
        return self.systems.get(batched, own_theta, reweighted)

    def _checked(self, system: System) -> Space:
        n, p = len(self.design.y), system.layout.p
        if n <= p and not self.held.all():
            raise NotEstimableError(f"{n} rows and {p} fixed effects leave no residual degrees of freedom.")
        return Space(system, self.reml, self.start, self.fixed, self.device, self.penalty, self.starts)

    def on(self, design: Design, scanned: bool = False) -> Problem:
        """The same problem for a design with the same parameters."""
        return replace(self, systems=Systems(design, scanned, self.systems.solver))
