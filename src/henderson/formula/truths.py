"""Truth values in an expression: 0 and 1 in all arithmetic, as in R, and logical under &, | and ~.

NumPy adds them as "or", refuses to subtract them, and takes their exp() in float16. So the code is rewritten:
each operand of arithmetic passes through a conversion, and the logical operators become calls.
"""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from henderson.errors import InputError

_LOGICAL = {ast.BitAnd: "_and", ast.BitOr: "_or"}
# NumPy's functions that test, select or arrange: what they make of truth values is truth values.
_KEEP_TRUTHS = frozenset(
    "all amax amin any array asarray column_stack compress concatenate extract fmax fmin hstack invert isin "  # noqa: SIM905
    "max maximum min minimum piecewise select stack vstack where".split()
)
_OPERATIONS = ("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow")
_ARITHMETIC_METHODS = frozenset(
    [*_OPERATIONS, *(f"r{name}" for name in _OPERATIONS), "subtract", "multiply", "divide", "diff", "dot"]
)
_LABELLING = ("C", "I", "hashed")


def _holds_truths(values: ArrayLike) -> bool:
    if isinstance(values, pd.Series):
        objects = values.dtype == object and pd.api.types.infer_dtype(values) == "boolean"
        return objects or pd.api.types.is_bool_dtype(values)
    return isinstance(values, np.ndarray | np.generic) and values.dtype == bool


def _count(values: ArrayLike, kind: type) -> ArrayLike:
    """Truth values as numbers of that kind, and anything else as it is."""
    if isinstance(values, list | tuple):
        return type(values)(_count(each, kind) for each in values)  # type: ignore[arg-type,return-value]
    return values.astype(kind) if _holds_truths(values) else values  # type: ignore[union-attr]


def _truth(values: ArrayLike) -> ArrayLike:
    """Whether each number is not 0."""
    numbers = np.asarray(_count(values, float))
    if numbers.dtype.kind not in "biuf" or np.isnan(numbers).any():
        raise TypeError("&, | and ~ take truth values or numbers, and none that is undefined")
    return values != 0 if isinstance(values, pd.Series) else numbers != 0


def _connect(how: Callable[..., ArrayLike], left: ArrayLike, right: ArrayLike) -> ArrayLike:
    """& or |. Between two whole numbers they work on the bits, as in `flags & 4`."""
    if all(np.asarray(side).dtype.kind in "iu" for side in (left, right)):
        return how(left, right)
    return how(_truth(left), _truth(right))


def _condition(values: ArrayLike) -> ArrayLike:
    """That of np.where, to which any text is true, "FALSE" too."""
    if np.asarray(values).dtype.kind in "OSU" and pd.api.types.infer_dtype(np.ravel(values)) == "string":
        raise TypeError('the condition is text; compare it, as in t == "TRUE"')
    return values


def _restored(values: ArrayLike, constant: float) -> ArrayLike:
    """Gives a constant back to the values that hold it in float32, so that their 0.1 is not above 0.1."""
    if not isinstance(values, pd.Series) or values.dtype != float:
        return values
    return values.mask(values == float(np.float32(constant)), constant)


# What the rewritten code calls.
OPERATORS: dict[str, Callable[..., ArrayLike]] = {
    "_real": partial(_count, kind=float),
    "_whole": partial(_count, kind=int),
    "_and": partial(_connect, operator.and_),
    "_or": partial(_connect, operator.or_),
    "_condition": _condition,
    "_restored": _restored,
    "_not": lambda values: np.logical_not(_truth(values)),
}


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function), list(arguments), [])


def _is_fraction(node: ast.expr) -> bool:
    number = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(number, ast.Constant) and isinstance(number.value, float) and number.value % 1 > 0


class Counting(ast.NodeTransformer):
    """Rewrites the expression `name`. For `labels` counts are whole numbers: C(a + b) has 0, 1 and 2."""

    def __init__(self, name: str, *, labels: bool) -> None:
        self.name = name
        self.conversion = "_whole" if labels else "_real"

    def _counted(self, node: ast.expr) -> ast.expr:
        return node if isinstance(node, ast.Constant | ast.Starred) else _call(self.conversion, node)

    def _logical(self, function: str, *operands: ast.expr) -> ast.Call:
        """Within them counts are floats, so that `(a + b) & (c + d)` is not taken for work on bits."""
        return _call(function, *map(Counting(self.name, labels=False).visit, operands))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if type(node.op) in _LOGICAL:
            return self._logical(_LOGICAL[type(node.op)], node.left, node.right)
        return ast.BinOp(self._counted(self.visit(node.left)), node.op, self._counted(self.visit(node.right)))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.operand, ast.Constant):
            return node
        if isinstance(node.op, ast.Invert | ast.Not):
            return self._logical("_not", node.operand)
        return ast.UnaryOp(node.op, self._counted(self.visit(node.operand)))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        raise InputError(f"In {self.name}, write & for 'and' and | for 'or', as in (x > 1) & (z > 1).")

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """R reads `a & x > 1` as `a & (x > 1)`, and Python as `(a & x) > 1`, so brackets must say which."""
        first, *others = (node.left, *node.comparators)
        bare = others[:-1]
        bare += [first] if first.col_offset == node.col_offset else []
        bare += [others[-1]] if others[-1].end_col_offset == node.end_col_offset else []
        for each in bare:
            if isinstance(each, ast.BinOp) and type(each.op) in _LOGICAL:
                if each is first and isinstance(each.right, ast.Constant):
                    continue
                raise InputError(
                    f"In {self.name}, & and | bind before a comparison. Put each comparison in brackets, "
                    "as in (x > 1) & (z > 1)."
                )
        self.generic_visit(node)
        if len(others) == 1 and _is_fraction(others[0]):
            node.left = _call("_restored", node.left, others[0])
        elif len(others) == 1 and _is_fraction(first):
            node.comparators = [_call("_restored", node.comparators[0], first)]
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        root, *path = ast.unparse(node.func).split(".")
        if isinstance(node.func, ast.Name):
            arithmetic = root not in _LABELLING
        elif root == "np" and all(map(str.isidentifier, path)):
            arithmetic = path[0] not in _KEEP_TRUTHS and not path[0].startswith(("logical_", "bitwise_"))
        elif isinstance(node.func, ast.Attribute) and node.func.attr in _ARITHMETIC_METHODS:
            arithmetic = True
            node.func.value = self._counted(node.func.value)
        else:
            arithmetic = False
        if (root, path) == ("np", ["where"]) and node.args:
            node.args[0] = _call("_condition", node.args[0])
        if arithmetic:
            node.args = [self._counted(argument) for argument in node.args]
        return node
