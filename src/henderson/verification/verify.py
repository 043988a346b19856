"""Check the paper's formulas, or one's own, against automatic differentiation and the tables of a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from henderson.api.model import Model
from henderson.closed_form.validation import as_array
from henderson.errors import InputError, collected
from henderson.runtime.compiled import own_settings
from henderson.runtime.concrete import needs_values
from henderson.verification.formulas import Formula, own_rows, paper_rows
from henderson.verification.pairs import Pair
from henderson.verification.quantities import QUANTITIES
from henderson.verification.setting import Setting
from henderson.verification.verdict import judge

MOST_PARAMETERS, MOST_ROWS = 15, 1500
# Over all the derivatives: the numbers in their n × n matrices, and the steps of their products in p + r.
MOST_NUMBERS, MOST_STEPS = 10**8, 3e9


@needs_values
def verify(
    model: Model,
    theta: ArrayLike,
    formulas: Mapping[str, Formula | Sequence[Formula]] | None = None,
    *,
    functions: ArrayLike | None = None,
    tolerance: float = 1e-9,
) -> pd.DataFrame:
    """Check the paper's formulas against automatic differentiation, and the tables against those formulas.

    The formulas are set against the reference solver and its derivatives, and the model's own solver against
    the reference. The tables are those of a REML fit with the expected information, were its estimate
    `theta`.

    Args:
        model: The model, such as `fit.model`. The checks are dense, so a large one is refused.
        theta: θ, (k,), in the order of `model.parameter_names`.
        formulas: Formulas of your own, to check in place of all else: {quantity: function or list of them},
            such as `{"C^(i)": lambda m, i: -m.C @ m.dH(i) @ m.C}`. `m` is the model as a
            `closed_form.Simple` or `closed_form.General`. Under any other name, a pair `(fn, derivative)`
            checks a derivative of order 1 to 3 of any JAX function `fn(theta)`. `derivative(theta)` gives all
            of them, with the axes of `jax.jacfwd`; or `derivative(theta, i, j)` gives one.
        functions: Λ', (q, p) or (q, p + r); by default three mixtures of all the effects.
        tolerance: The largest relative error that passes.

    Returns:
        A frame with a row for each formula that applies to the model, and the columns:

        source      the paper's LaTeX label
        against     `autodiff`, a value from the `engine`, a dense `definition`, the `reference` solver, or
                    the `tables`
        error       the largest relative error over all indices
        verdict     `pass`; `fail`; `inconclusive`, as when rounding could explain the error; or `skipped`,
                    as for a formula in G⁻¹ at a zero variance
        expected    `fail` for a misprinted formula, otherwise `pass`
        unexpected  whether the verdict is the opposite of the expected one
        note        the reason, or the indices at which a formula is wrong

    Example:
        >>> groups = np.repeat(np.eye(3), [2, 2, 3], axis=0)
        >>> model = hd.Model([1, 3, 4, 6, 9, 11, 8], np.ones((7, 1)), [groups])
        >>> def unsigned(m, i):
        ...     return m.C @ m.dH(i) @ m.C
        >>> table = hd.verify(model, [3.0, 2.0], {"C^(i)": [lambda m, i: -unsigned(m, i), unsigned]})
        >>> table.verdict.tolist(), table.note.iloc[1]
        (['pass', 'fail'], 'Wrong at 2 of 2 indices: (0), (1).')
    """
    if not isinstance(model, Model):
        raise InputError(f"verify takes a Model, such as fit.model; got {type(model).__name__}.")
    values, names = as_array("theta", theta, 1), list(model.parameter_names)
    if len(values) != len(names):
        raise InputError(f"theta has {len(values)} values; the model's parameters are {names}.")
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance must lie between 0 and 1; got {tolerance!r}.")
    given = formulas if isinstance(formulas, Mapping) else {}
    pairs = {name: pair for name in given if name not in QUANTITIES and (pair := Pair.of(name, given[name]))}
    others = {name: formula for name, formula in given.items() if name not in pairs} if pairs else formulas
    table: dict[str, tuple[object, ...]] = {}
    # The tables would warn of a fallback, which a row's note tells of instead.
    with own_settings(), collected():
        if others or not pairs:
            table = _of_quantities(model, values, others, functions, tolerance)
        for name, pair in pairs.items():
            error, verdict, note = pair.judge(values, tolerance)
            table[name] = ("own", "autodiff", error, verdict, "pass", verdict == "fail", note)
    columns = ["source", "against", "error", "verdict", "expected", "unexpected", "note"]
    return pd.DataFrame.from_dict(table, orient="index", columns=columns).rename_axis("formula")


def _of_quantities(
    model: Model,
    theta: np.ndarray,
    formulas: Mapping[str, Formula | Sequence[Formula]] | None,
    functions: ArrayLike | None,
    tolerance: float,
) -> dict[str, tuple[object, ...]]:
    """The rows of some `formulas` for the paper's quantities, or by default of the paper's own."""
    own = None if formulas is None else own_rows(formulas)
    _check_size(model)
    at, table = Setting(model, theta, functions), {}
    for row in own or paper_rows(at, model.solver):
        error, verdict, note = judge(row, at, tolerance)
        expected = "fail" if row.misprint else "pass"
        unexpected = {verdict, expected} == {"pass", "fail"}
        table[row.name] = (row.source, row.quantity.against, error, verdict, expected, unexpected, note)
    return dict(table)


def _check_size(model: Model) -> None:
    """Each derivative to third order is a dense matrix: bound their memory in n and their work in p + r."""
    (n, p), r, k = model.X.shape, model.Z.shape[1], len(model.parameter_names)
    if k > MOST_PARAMETERS:
        raise InputError(f"verify is limited to {MOST_PARAMETERS} covariance parameters; this model has {k}.")
    count = math.comb(k + 3, 3)
    rows = min(MOST_ROWS, math.isqrt(MOST_NUMBERS // count))
    effects = int((MOST_STEPS / count) ** (1 / 3))
    if n > rows or p + r > effects:
        raise InputError(
            f"verify works on dense matrices. With {k} covariance parameters its limit is {rows} rows and "
            f"{effects} effects (p + r); this model has {n} and {p + r}. Verify on a part of the data."
        )
