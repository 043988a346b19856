"""`Custom`: a user's function, with the names, starts and bounds of its parameters."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from henderson.cov.custom.tree import Bounds, ParameterTree
from henderson.errors import InputError, listing
from henderson.runtime.concrete import needs_values
from henderson.runtime.public import Pickled, PublicName


class Custom:
    """Your own covariance structure: a function of θ, written in `jax.numpy`.

    Pass it as `covariances={"mine": Custom(...)}`, and write `mine(visit | subject)` in the formula or as
    `residual=`. Its derivatives are taken for you. A model keeps the function as it was when the model was
    made, whatever happens later to the variables that it reads.

    Args:
        fn: `fn(theta)` returns the matrix over the term's columns or sorted levels.
        start: Where the search starts, in the units of the data. The matrix must be valid there. It is a
            flat list, and `theta` then a vector; or any pytree of arrays, whose shape `theta` then has.
        bounds: A closed `(lower, upper)` for each parameter, or for some top-level keys of a dict, with None
            for no limit. Within them, a step to an indefinite matrix is rejected.
        names: A name for each parameter; by default `theta1`, `theta2` and so on, or its path in the pytree.
        coordinates: If true, `fn(theta, x)` takes the (t, dims) coordinates of any t points, some of which
            may coincide, and returns their (t, t) covariance.
        variances: If true, `fn(theta, x)` takes the (t, columns) covariates of any t rows, and returns their
            (t,) variances. It is then used as `var_power` is: `residual="mine(dose + age)"`.
        labels: The level that each row of the matrix stands for, in any order. Levels without a response
            get their effects too.

    Example:
        >>> def ar1(theta):
        ...     lag = abs(jnp.arange(4)[:, None] - jnp.arange(4))
        ...     return theta["var"] * jnp.exp(-theta["decay"] * lag)
        >>> hd.cov.Custom(ar1, {"var": 1, "decay": 0.5}, {"var": (0, None), "decay": (0, None)})
        Custom(ar1, decay=0.5, var=1)
    """

    # An object that an earlier release pickled has no such attributes of its own.
    _variances, _skeleton = False, None
    _labels: pd.Index | None = None

    @needs_values
    def __init__(
        self,
        fn: Callable[..., ArrayLike],
        start: Any,
        bounds: Bounds = None,
        names: Sequence[str] | None = None,
        *,
        coordinates: bool = False,
        variances: bool = False,
        labels: Iterable[Hashable] | None = None,
    ) -> None:
        if not callable(fn):
            raise InputError(f"Custom needs a function of theta, not a {type(fn).__name__}.")
        tree = ParameterTree.of(start, bounds, names, "theta")
        self._fn, self._parameters, self._skeleton = fn, tree.parameters, tree.skeleton
        self._coordinates, self._variances = bool(coordinates or variances), bool(variances)
        if labels is not None and self._coordinates:
            raise InputError(
                "`labels` name the rows of a matrix over levels. A function of points takes none."
            )
        self._labels = None if labels is None else _checked_labels(labels)

    def __repr__(self) -> str:
        start = ", ".join(f"{p.name}={p.start:g}" for p in self._parameters)
        return f"Custom({getattr(self._fn, '__name__', 'fn')}, {start})"

    def __reduce__(self) -> Pickled:
        kind: dict[str, object] = (
            {"variances": True} if self._variances else {"coordinates": self._coordinates}
        )
        if self._labels is not None:
            kind["labels"] = self._labels.tolist()
        return partial(PublicName("henderson:cov.Custom"), **kind), (
            self._fn,
            *definition_of(self).tree.arguments(),
        )


@dataclass(frozen=True, eq=False)
class Definition:
    """A user's function of the parameters in `tree`, with what a `Custom` was given.

    A function of `variances` takes `coordinates` too. One that has `outputs` may return a dict of those.
    """

    fn: Callable[..., ArrayLike]
    tree: ParameterTree
    coordinates: bool = False
    variances: bool = False
    labels: pd.Index | None = None
    outputs: tuple[str, ...] = ()

    def __call__(self, theta: Array, *points: Array) -> ArrayLike:
        """The function's result for a flat θ. Variances become a diagonal matrix."""
        result = self.fn(self.tree.rebuilt(theta), *points)
        if self.outputs and isinstance(result, Mapping):
            return _in_order(result, self.outputs)
        if not self.variances:
            return result
        values, t = jnp.asarray(result), len(points[0])
        if values.shape not in ((t,), (t, 1)):
            raise ValueError(f"it returns the shape {values.shape} for {t} rows, not a variance for each")
        return jnp.diag(values.ravel())


def _in_order(values: Mapping[str, ArrayLike], names: tuple[str, ...]) -> Array:
    if unknown := [name for name in values if name not in names]:
        raise InputError(f"The function gives {listing(unknown)}, and the parameters are {', '.join(names)}.")
    if lacking := [name for name in names if name not in values or jnp.size(jnp.asarray(values[name])) != 1]:
        raise InputError(
            f"The function must give one number for each parameter, and does not for {listing(lacking)}."
        )
    return jnp.stack([jnp.asarray(values[name], float).reshape(()) for name in names])


def definition_of(custom: Custom) -> Definition:
    """For the package alone: a `Custom` has no public attributes."""
    tree = ParameterTree(custom._parameters, custom._skeleton)
    return Definition(custom._fn, tree, custom._coordinates, custom._variances, custom._labels)


def _checked_labels(labels: Iterable[Hashable]) -> pd.Index:
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise InputError("`labels` must be a list, with a level for each row of the matrix.")
    index = pd.Index(list(labels), tupleize_cols=False)
    if index.hasnans or not index.is_unique:
        raise InputError(
            f"`labels` must be distinct and present: see {listing(index[index.duplicated() | index.isna()])}."
        )
    return index
