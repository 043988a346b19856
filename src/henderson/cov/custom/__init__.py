"""A covariance structure that the user writes in `jax.numpy`.

`definition` takes the user's arguments, and `tree` flattens the parameters. `recording` keeps the function as
it was when a model was made, with the help of `traces`, and `examination` tries it. `structure` lays it over
a term.
`mapped` puts a function of the user's in front of any structure.
"""

from henderson.cov.custom.definition import Custom

__all__ = ["Custom"]
