"""The errors and warnings that henderson raises."""


class HendersonError(Exception):
    """The base of every error of this package."""


class InputError(HendersonError, ValueError):
    """A formula, a data set or an argument that cannot be used."""


class NotEstimableError(HendersonError, ValueError):
    """The data do not determine what was asked for."""


class HendersonWarning(UserWarning):
    """The base of every warning of this package."""


class ConvergenceWarning(HendersonWarning):
    """The search stopped short of an optimum."""
