"""A term such as (1 | shared(id, dam)): each row reaches several levels of one set, each in another role."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.design.labels import locate
from henderson.design.precision import Kernel
from henderson.errors import InputError, listing
from henderson.formula.kernels import read_kernel
from henderson.formula.parse import Shared
from henderson.formula.rows import Rows


def learn_levels(
    name: str, roles: Shared, rows: Rows, kernel: object
) -> tuple[np.ndarray, pd.Index, Kernel | None]:
    """The level of each row in each role, (n, roles); the levels; and their kernel, if one is given."""
    factors = [rows.factor((role,)) for role in roles]
    levels, K = factors[0][1], None
    for role, (_, labels) in zip(roles[1:], factors[1:], strict=True):
        levels = levels.append(labels[locate(labels, levels, role.name) < 0])
    if kernel is not None:
        K, levels, _ = read_kernel(name, kernel, levels)
    return known_levels(name, roles, rows, levels), levels, K


def known_levels(name: str, roles: Shared, rows: Rows, levels: pd.Index) -> np.ndarray:
    """(n, roles): the places of the rows among the `levels` of the term with that name."""
    found = []
    for role in roles:
        codes, labels = rows.factor((role,))
        places = locate(labels, levels, role.name)
        if (places < 0).any():
            raise InputError(
                f"The term {name!r} has no level {listing(labels[places < 0])}, which {role.name!r} has. "
                "A term with shared levels takes no new ones: add it to the kernel and refit."
            )
        found.append(places[codes])
    return np.column_stack(found)


def in_roles(roles: Shared, columns: tuple[str, ...]) -> tuple[str, ...]:
    """The names of a level's effects: each of the columns in each role."""
    if columns == ("Intercept",):
        return tuple(role.name for role in roles)
    return tuple(f"{role.name}:{column}" for role in roles for column in columns)


def rows_in_roles(values: np.ndarray, level: np.ndarray, levels: int) -> sparse.csr_array:
    """Z, from the k `values` of each row and its `level` in each role. It stores their zeros too."""
    (n, k), roles = values.shape, level.shape[1]
    d = roles * k
    indices = np.repeat(level, k, axis=1) * d + np.arange(d)
    Z = sparse.csr_array(
        (np.tile(values, roles).ravel(), indices.ravel(), np.arange(n + 1) * d), (n, levels * d)
    )
    Z.sort_indices()
    return Z
