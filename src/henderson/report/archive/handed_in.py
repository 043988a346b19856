"""The user's functions, which a file does not hold, and which are handed in again when it is opened."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from henderson.cov import Custom
from henderson.cov.custom.recording import Recording
from henderson.design import Design
from henderson.design.reparametrized import as_penalty, reparametrized
from henderson.errors import InputError
from henderson.report.archive.recipe import customs_of

# A penalty is the one that was saved if it has the same values to this share.
SAME_PENALTY = 1e-9


class HandedIn(NamedTuple):
    """The arguments of `hd.load` that hold functions."""

    covariances: Mapping[str, Custom]
    reparametrize: tuple[Any, ...] | None = None
    penalty: Callable[..., Any] | None = None

    @classmethod
    def of(cls, design: Design, penalty: Recording | None) -> HandedIn:
        """Those that a model and its fit need."""
        mapping = None if design.mapping is None else design.mapping.fn
        arguments = None if mapping is None else (mapping.fn, *mapping.tree.arguments()[:2])
        return cls(customs_of(design), arguments, None if penalty is None else penalty.fn.fn)

    def reparametrized(self, design: Design, name: str) -> Design:
        """For the file of this name, whose model is reparametrized."""
        if not isinstance(self.reparametrize, tuple | list) or len(self.reparametrize) not in (2, 3):
            raise _lacking(name, "parametrization", "reparametrize=(fn, start, bounds)")
        return reparametrized(design, *self.reparametrize)

    def penalty_of(self, design: Design, values: list[float], name: str) -> Recording:
        """The penalty, if it has the `values` that the file of this name has for it."""
        if self.penalty is None:
            raise _lacking(name, "penalty", "penalty=fn")
        penalty = as_penalty(design, self.penalty)
        if not np.allclose(penalty.matrices, values, SAME_PENALTY, 0):
            raise InputError(f"The penalty is not the one of the fit in {name}. Hand it in as it was.")
        return penalty


def _lacking(name: str, what: str, argument: str) -> InputError:
    return InputError(
        f"The model in {name} has a {what} of your own, and a file holds no functions. Hand it in again: "
        f"hd.load(path, {argument})."
    )
