"""The record that every fit ends in, and that all inference starts from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from henderson.design import Design
from henderson.mme import bases_size
from henderson.search.status import Status


class Estimates(NamedTuple):
    """Plain arrays with a leading axis of m responses; `take(estimates, j)` is one response without it.

    What the user is shown, NaN where a response was not searched:

    status, nobs, loglik    (m,)
    theta, b                (m, k) and (m, p)
    on_bound                (m, k): on a bound, or part of a singular matrix

    What is in doubt:

    undetermined            (m, p): the fixed effects that the gaps of a response leave open
    unidentified            (m, k): the parameters along which the likelihood is flat
    outside                 (m, k): those outside the parameter space, in the user's start or in a MINQE
    local                   (m,): the search also ran into a pole of the likelihood
    shortfall               (m,): the log-likelihood left to gain where the optimum has a singular R; else 0
    lossy_ratio             (m,): the variance of y over the residual's, where that costs digits; else 0

    What inference works with. θ itself can have lost digits that the engine's θ̃ still has:

    term_bases              (m, ·): the `System.term_bases` that define θ̃
    rotated                 (m,): the basis of X must be aligned with the covariance of b too
    working                 (m, k): θ̃
    derivatives_at          (m, k): where derivatives are taken: at θ̃, or inside it if there is a shortfall
    root                    (m, k, k): Σ = root root' for θ̃; NaN if there is none, None until it is formed
    gaps                    (m,): the packed bits of the rows that a response lacks; None if it has all

    A single fit may also keep the engine's `solution`, (1, ·), and the `history` of its θ, (1, steps, k).
    """

    status: np.ndarray
    nobs: np.ndarray
    loglik: np.ndarray
    theta: np.ndarray
    b: np.ndarray
    on_bound: np.ndarray
    undetermined: np.ndarray
    unidentified: np.ndarray
    outside: np.ndarray
    local: np.ndarray
    shortfall: np.ndarray
    lossy_ratio: np.ndarray
    term_bases: np.ndarray
    rotated: np.ndarray
    working: np.ndarray
    derivatives_at: np.ndarray
    root: np.ndarray | None
    gaps: np.ndarray
    solution: np.ndarray | None = None
    history: np.ndarray | None = None

    @classmethod
    def blank(cls, design: Design, m: int) -> Estimates:
        """The record of m responses of which nothing is estimated yet."""
        k, p = len(design.parameters), len(design.fixed_names)

        def unknown(*shape: int) -> np.ndarray:
            return np.full((m, *shape), np.nan)

        return cls(
            status=np.full(m, Status.NOT_ESTIMABLE, np.int8),
            nobs=np.full(m, len(design.y)),
            loglik=unknown(),
            theta=unknown(k),
            b=unknown(p),
            on_bound=np.zeros((m, k), bool),
            undetermined=np.zeros((m, p), bool),
            unidentified=np.zeros((m, k), bool),
            outside=np.zeros((m, k), bool),
            local=np.zeros(m, bool),
            shortfall=np.zeros(m),
            lossy_ratio=np.zeros(m),
            term_bases=unknown(bases_size(design)),
            rotated=np.zeros(m, bool),
            working=unknown(k),
            derivatives_at=unknown(k),
            root=unknown(k, k),
            gaps=np.full(m, None),
        )

    @property
    def converged(self) -> np.ndarray:
        """(m,): whether θ̂ is an optimum."""
        return self.status == Status.CONVERGED

    def put(self, responses: int | slice | np.ndarray, part: Estimates) -> None:
        """Fill in some of the responses, while the record is being made."""
        for every, some in zip(self, part, strict=True):
            if every is not None:
                every[responses] = some
