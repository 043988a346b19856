"""A logged response, and the way back to its own scale."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from henderson.checks import one_of
from henderson.design import Design
from henderson.errors import InputError
from henderson.formula.coding import formula_coding
from henderson.formula.syntax import Atom
from henderson.inference.hypothesis import Hypothesis

SCALES = ("model", "response")
# The natural logarithm of each function's base, and what it adds to its argument.
_FUNCTIONS = {"log": (1.0, 0), "log2": (math.log(2), 0), "log10": (math.log(10), 0), "log1p": (1.0, 1)}


class Logarithm(NamedTuple):
    """The model is for ln(y + `shift`) / `unit`."""

    unit: float
    shift: float

    def of(self, y: np.ndarray) -> np.ndarray:
        """Values of y, on the scale of the model."""
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(y + self.shift) / self.unit
        if np.isnan(logs).any():
            raise InputError(
                f'With scale="response", values and margins are on that scale too, and {np.min(y):g} has no '
                "logarithm. A ratio's margins are such as (0.8, 1.25)."
            )
        return logs

    def taken(self, hypothesis: Hypothesis) -> Hypothesis:
        """A hypothesis about y, as one about its logarithm."""
        logged = hypothesis.changed(self.of)
        if logged.value is not None and np.isinf(logged.value).any():
            raise InputError(
                'With scale="response", value is on that scale too: equal means have the ratio 1.'
            )
        return logged

    def undone(self, table: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A table on the scale of y. The se is by the delta method; df, t and p stay those of the logs."""
        with np.errstate(over="ignore"):
            raised = {name: np.exp(self.unit * table[name]) for name in ("estimate", "lower", "upper")}
        se = self.unit * raised["estimate"] * table["se"]
        return {**table, **{name: values - self.shift for name, values in raised.items()}, "se": se}


def for_scale(design: Design, scale: str, *, ratios: bool) -> Logarithm | None:
    """What must be undone to give means, or their `ratios`, on that scale."""
    if one_of("scale", scale, SCALES) == "model":
        return None
    found, response = None, design.response
    with suppress(SyntaxError):
        code = re.sub("`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", response)
        found = _read(ast.parse(code, mode="eval").body, partial(_number, design))
    if found is None:
        raise InputError(
            f'scale="response" undoes a logarithm that the formula takes, as in log(y) ~ x, with log, log2, '
            f"log10 or np.log1p. The response here is {response!r}."
        )
    if ratios and found.shift:
        raise InputError(
            f"A difference of {response} is no ratio of the response, because of the constant in it. "
            'Keep scale="model" for comparisons.'
        )
    return found


def _read(node: ast.expr, number: Callable[[ast.expr], float]) -> Logarithm | None:
    if not isinstance(node, ast.Call) or len(node.args) != 1:
        return None
    function, argument = ast.unparse(node.func).removeprefix("np."), node.args[0]
    if function == "I":
        return _read(argument, number)
    if function not in _FUNCTIONS:
        return None
    unit, shift = _FUNCTIONS[function]
    return Logarithm(unit, shift + _constant_in(argument, number))


def _constant_in(node: ast.expr, number: Callable[[ast.expr], float]) -> float:
    """The number that is added to the rest of an expression. In 100 - y there is none."""
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return sum(number(side) or _constant_in(side, number) for side in (left, right))
        case ast.BinOp(left, ast.Sub(), right):
            return _constant_in(left, number) - number(right)
        case ast.Call(ast.Name("I"), [inside]):
            return _constant_in(inside, number)
    return 0.0


def _number(design: Design, node: ast.expr) -> float:
    """The value of a part of the response that is the same in all rows, as 1/2 or y.min() is; else 0."""
    coding = formula_coding(design, "The scale of the response")
    column = coding.expressions[design.response].sources[-1]
    code = f"I(({ast.unparse(node)}) + np.zeros_like(Q({column!r}), float))"
    rows = coding.fitted_rows([atom := Atom(code, code)])
    values = rows.numbers(rows.column(atom), "The response")
    return 0.0 if np.ptp(values) else float(values[0])
