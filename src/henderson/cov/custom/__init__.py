"""A covariance structure that the user writes in `jax.numpy`.

`definition` takes the user's arguments, and `recording` keeps the function as it was when a model was made.
`structure` lays it over a term and checks it there. `traces` reads what JAX recorded.
"""

from henderson.cov.custom.definition import Custom

__all__ = ["Custom"]
