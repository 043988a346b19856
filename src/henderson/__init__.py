"""Gaussian linear mixed models on JAX, by Henderson's mixed model equations."""

from henderson.errors import ConvergenceWarning, HendersonError, HendersonWarning, InputError, NotEstimableError

__all__ = ["ConvergenceWarning", "HendersonError", "HendersonWarning", "InputError", "NotEstimableError"]
