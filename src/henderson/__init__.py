"""Gaussian linear mixed models on JAX, with small-sample inference for fixed and random effects."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from henderson.errors import (
    ConvergenceWarning,
    HendersonError,
    HendersonWarning,
    InputError,
    NotEstimableError,
)

if TYPE_CHECKING:
    from henderson import closed_form, cov, plot
    from henderson.api.compare import compare
    from henderson.api.fit import Fit
    from henderson.api.fit_by import fit_by
    from henderson.api.fits import Fits
    from henderson.api.load import load
    from henderson.api.model import Model
    from henderson.api.one_step import fit
    from henderson.design.precision import Precision
    from henderson.files import read_table
    from henderson.formula.pedigree import Pedigree
    from henderson.inference.region import Region
    from henderson.inference.wald import Test
    from henderson.runtime.cache import enable_cache
    from henderson.verification.verify import verify

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "Fit",
    "Fits",
    "HendersonError",
    "HendersonWarning",
    "InputError",
    "Model",
    "NotEstimableError",
    "Pedigree",
    "Precision",
    "Region",
    "Test",
    "closed_form",
    "compare",
    "cov",
    "enable_cache",
    "fit",
    "fit_by",
    "load",
    "plot",
    "read_table",
    "verify",
]

# Each name is imported on first use, so that `henderson --help` does not wait for JAX.
_HOMES = {
    "Fit": "api.fit",
    "Fits": "api.fits",
    "Model": "api.model",
    "Pedigree": "formula.pedigree",
    "Precision": "design.precision",
    "Region": "inference.region",
    "Test": "inference.wald",
    "compare": "api.compare",
    "enable_cache": "runtime.cache",
    "fit": "api.one_step",
    "fit_by": "api.fit_by",
    "load": "api.load",
    "read_table": "files",
    "verify": "verification.verify",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *globals()})
