"""Covariance structures: θ → a covariance block.

The built-in ones are called by name in a formula, and `Custom` makes one of your own.
"""

from henderson.cov.custom import Custom

__all__ = ["Custom"]
