"""A logged response, and the way back to its own scale."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from henderson.checks import one_of
from henderson.errors import InputError

SCALES = ("model", "response")
# The natural logarithm of each function's base, and what it adds to its argument.
_FUNCTIONS = {"log": (1.0, 0), "log2": (math.log(2), 0), "log10": (math.log(10), 0), "log1p": (1.0, 1)}


class Logarithm(NamedTuple):
    """The model is for ln(y + `shift`) / `unit`."""

    unit: float
    shift: float

    def undone(self, table: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A table on the scale of y. The se is by the delta method; df, t and p stay those of the logs."""
        with np.errstate(over="ignore"):
            raised = {name: np.exp(self.unit * table[name]) for name in ("estimate", "lower", "upper")}
        se = self.unit * raised["estimate"] * table["se"]
        return {**table, **{name: values - self.shift for name, values in raised.items()}, "se": se}


def for_scale(response: str, scale: str, *, ratios: bool) -> Logarithm | None:
    """What must be undone to give means, or their `ratios`, on that scale."""
    if one_of("scale", scale, SCALES) == "model":
        return None
    found = None
    with suppress(SyntaxError):
        found = _read(ast.parse(re.sub("`[^`]*`", "y", response), mode="eval").body)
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


def _read(node: ast.expr) -> Logarithm | None:
    if not isinstance(node, ast.Call) or len(node.args) != 1:
        return None
    function, argument = ast.unparse(node.func).removeprefix("np."), node.args[0]
    if function == "I":
        return _read(argument)
    if function not in _FUNCTIONS:
        return None
    unit, shift = _FUNCTIONS[function]
    return Logarithm(unit, shift + _constant_in(argument))


def _constant_in(node: ast.expr) -> float:
    """The number that is added to the rest of an expression. In 100 - y there is none."""
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return sum(_number(side) or _constant_in(side) for side in (left, right))
        case ast.BinOp(left, ast.Sub(), right):
            return _constant_in(left) - _number(right)
        case ast.Call(ast.Name("I"), [inside]):
            return _constant_in(inside)
    return 0.0


def _number(node: ast.expr) -> float:
    """The value of a number, also as a fraction, a product or a power; 0 for anything else."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return value
        case ast.UnaryOp(ast.USub(), operand):
            return -_number(operand)
        case ast.BinOp(left, ast.Div(), right) if _number(right):
            return _number(left) / _number(right)
        case ast.BinOp(left, ast.Mult(), right):
            return _number(left) * _number(right)
        case ast.BinOp(left, ast.Pow(), right) if _number(left) > 0 and _number(right):
            return math.pow(_number(left), _number(right))
    return 0.0
