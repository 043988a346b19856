"""What the results of one fit and of many have in common."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import singledispatch
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from henderson.errors import InputError
from henderson.inference.fitted import Fitted

if TYPE_CHECKING:
    from narwhals.typing import IntoFrame
    from numpy.typing import ArrayLike

# `Model` makes the results, so they know its type as a parameter, and do not import it.
ModelType = TypeVar("ModelType")
Copied = TypeVar("Copied")
# A pandas, polars or Arrow frame, a dict of columns, or the path of a file.
Frame: TypeAlias = "IntoFrame | Mapping[str, ArrayLike] | str | os.PathLike[str]"


def frozen(values: np.ndarray) -> np.ndarray:
    """A view that cannot be written to."""
    view = values.view()
    view.flags.writeable = False
    return view


def shallow_copy(original: Copied, memo: object = None) -> Copied:
    """The `__copy__` and `__deepcopy__` of what cannot be changed: a copy shares its arrays."""
    copy = object.__new__(type(original))
    vars(copy).update(vars(original))
    return copy


def refuse_change(result: object, name: str, value: object) -> None:
    """The `__setattr__` of a result."""
    raise AttributeError("The result of a fit cannot be changed.")


def fitted_of(fit: object, needed_by: str) -> Fitted:
    """What stands behind a `Fit` that a user hands to the function `needed_by`."""
    if not isinstance(fitted := getattr(fit, "_fitted", None), Fitted):
        raise InputError(f"{needed_by} needs a fit, as from hd.fit(), not {type(fit).__name__}.")
    return fitted


@singledispatch
def fit_like(model: object, fitted: Fitted) -> Any:
    """The `Fit` of a response of many. The module of `Model` registers how: `Fit` depends on `Fits`."""
    raise TypeError(f"{type(model).__name__} is no model.")
