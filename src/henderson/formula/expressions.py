"""The Python in a formula, such as `log(x)`, `poly(x, 2)` or `C(f, contr.sum)`: formulaic evaluates it.

This module is imported only when a formula has some, because formulaic is slow to import.
"""

from __future__ import annotations

import ast
import builtins
import keyword
import operator
import re
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval

from henderson.design import limits
from henderson.errors import InputError, listing
from henderson.formula import hints, truths
from henderson.formula.table import Column

_BUILTINS = ("abs", "bool", "float", "int", "len", "list", "max", "min", "range", "round", "str", "sum")
_FUNCTIONS = {
    **TRANSFORMS,
    **{name: getattr(builtins, name) for name in _BUILTINS},
    "sqrt": np.sqrt,
    "exp10": lambda x: 10.0**x,  # formulaic's is x**10.
    "TRUE": True,
    "FALSE": False,
}
_QUOTATION = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
# Relative to an expression's largest value: a row evaluated alone can be off by rounding, and no more.
_ROWWISE = 1e-9
_SPLINES = ("bs", "cc", "cr", "cs")
_ARITHMETIC: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: operator.pow,
    ast.LShift: lambda a, b: a * 2**b,
}


def standard_name(text: str) -> str:
    """formulaic's spelling of an expression: `I(x**2)` is `I(x ** 2)`."""
    # formulaic strips the backticks from a keyword, and then cannot parse it. A mark keeps them on.
    marked = _QUOTATION.sub(lambda m: f"`{m[2]}\0`" if keyword.iskeyword(m[2] or "") else m[0], text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            ((factor,),) = (term.factors for term in Formula(f"0 + {marked}"))
    except Exception:
        raise _unreadable(text) from None
    return factor.expr.replace("\0", "")


def _unreadable(text: str) -> InputError:
    return InputError(
        f"Cannot read {text!r} as Python. Put a name in `backticks` if it has spaces or signs, or is a "
        "keyword such as `lambda`."
    )


@dataclass(frozen=True, eq=False)
class Value:
    """What an expression gave: a factor, a column, or a matrix whose columns have `names`."""

    column: Column
    names: tuple[str, ...] = ()
    metadata: Any = None

    def contrasts(self, levels: pd.Index, *, reduced: bool) -> tuple[tuple[str, ...], np.ndarray]:
        """The names of the columns that `C(...)` asks for, and their values at each level."""
        name = self.column.name
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                spec = ModelSpec(formula=[], output="pandas")
                coded = self.metadata.encoder(pd.Categorical(levels, levels), reduced, [], {}, spec)
            return _flatten(name, coded)
        except DataMismatchWarning:
            raise InputError(f"{name} does not list all the levels in the data: {listing(levels)}.") from None
        except Exception as error:
            raise InputError(f"Cannot code {name}: {error}") from error


@dataclass(eq=False)
class Expression:
    """`code` reads the columns `sources` as _0, _1, …. `state` is what center(), poly() and bs() learnt.

    Whole numbers `stay_whole` where they are labels, as in C(dose), or bits. In other arithmetic they are
    floats, since they would overflow without a word.
    """

    name: str
    code: str
    sources: tuple[str, ...]
    width: float
    stay_whole: bool
    state: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, written: str, columns: Collection[str]) -> Expression:
        """Find the columns that the code reads, and refuse code that is too large or surely a slip."""
        reader = _Reader(name, columns)
        code = _QUOTATION.sub(lambda m: m[1] or f"Q({m[2]!r})", written)
        labels = code.startswith(("C(", "hashed("))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SyntaxWarning)
                tree = reader.visit(ast.parse(code, mode="eval"))
            bits = any(isinstance(node, ast.BitAnd | ast.BitOr) for node in ast.walk(tree))
            code = ast.unparse(truths.Counting(name, labels=labels).visit(tree))
        except (SyntaxError, RecursionError, MemoryError):
            raise _unreadable(name) from None
        return cls(name, code, tuple(reader.sources), reader.width, labels or bits)

    def require_rowwise(self, fitted: dict[str, Column]) -> None:
        """Refuse, for new rows, code like `x - x.mean()`, whose value depends on the other rows."""
        columns = [fitted[name] for name in self.sources]
        whole = self.evaluate(columns).column
        for row in {
            int(end) for column in columns for end in (column.values.argmin(), column.values.argmax())
        }:
            try:
                alone = self.evaluate([column.take(slice(row, row + 1)) for column in columns]).column
                if whole.levels is None:
                    scale = np.abs(whole.values).max()
                    same = np.allclose(alone.values[0], whole.values[row], rtol=0, atol=_ROWWISE * scale)
                else:
                    same = alone.series()[0] == whole.levels[whole.values[row]]
            except Exception:
                same = False
            if not same:
                raise InputError(
                    f"{self.name} depends on the other rows, so new data cannot be coded as the fit was. "
                    "Use center() or scale(), or make it a column of the data."
                )

    def evaluate(self, columns: list[Column]) -> Value:
        """On the complete rows of its sources."""
        names = {
            f"_{i}": column.series() if self.stay_whole or column.levels is not None else _real(column)
            for i, column in enumerate(columns)
        }
        with np.errstate(all="ignore"):
            result = stateful_eval(self.code, _FUNCTIONS | truths.OPERATORS | names, None, self.state, None)
        metadata = getattr(result, "__formulaic_metadata__", None)
        plain = result.__wrapped__ if isinstance(result, FactorValues) else result
        if metadata is not None and metadata.kind.value == "categorical":
            series = plain if isinstance(plain, pd.Series) else pd.Series(plain)
            return Value(Column.of(self.name, series.astype("category")), metadata=metadata)
        if isinstance(plain, dict) or np.ndim(plain) == 2:
            labels, values = _flatten(self.name, result)
            return Value(Column(self.name, values), labels)
        if np.ndim(plain) != 1:
            raise InputError(f"{self.name} must give one value for each row.")
        return Value(Column.of(self.name, pd.Series(plain)), (self.name,))


def _real(column: Column) -> pd.Series:
    return column.series() if column.values.dtype == bool else column.series().astype(float)


def _flatten(name: str, values: Any) -> tuple[tuple[str, ...], np.ndarray]:
    columns = as_columns(values)
    metadata = getattr(columns, "__formulaic_metadata__", None)
    pattern = metadata.get_format() if metadata else "{name}[{field}]"
    keys = [key for key in columns if isinstance(values, FactorValues) or not str(key).startswith("__")]
    matrix = np.column_stack([np.asarray(columns[key], float) for key in keys])
    return tuple(pattern.format(name=name, field=key) for key in keys), matrix


class _Reader(ast.NodeTransformer):
    """Replaces each column by a plain name, and notes the widest basis that is asked for."""

    def __init__(self, name: str, columns: Collection[str]) -> None:
        self.name, self.columns = name, columns
        self.sources: list[str] = []
        self.width = 1.0

    def _source(self, column: str, node: ast.expr) -> ast.Name:
        if column not in self.sources:
            self.sources.append(column)
        return ast.copy_location(ast.Name(f"_{self.sources.index(column)}"), node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return node if node.id in _FUNCTIONS and node.id not in self.columns else self._source(node.id, node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        return self._source(dotted, node) if dotted in self.columns else self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise InputError(f"In {self.name}, ^ is Python's exclusive or. Write a power with **.")
        self._constant(node)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            dotted = ast.unparse(node.func)
            if hints.is_foreign(dotted) and dotted.partition(".")[0] not in self.columns:
                raise hints.unknown_function(dotted, _FUNCTIONS)
            self._check_logarithm(node)
            return self.generic_visit(node)
        function = node.func
        if function.id == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._source(str(node.args[0].value), node)
        if function.id not in _FUNCTIONS:
            raise hints.unknown_function(function.id, _FUNCTIONS)
        if (
            function.id in ("max", "min")
            and len(node.args) > 1
            and any(isinstance(each, ast.Name) for each in node.args)
        ):
            raise InputError(
                f"In {self.name}, {function.id}() does not work row by row. For that write "
                f"np.{function.id}imum(x, y)."
            )
        self._check_logarithm(node)
        self._check_basis(function.id, node)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def _check_logarithm(self, node: ast.Call) -> None:
        """R's second argument is the base, but NumPy's is where the result goes."""
        based = len(node.args) > 1 or any(each.arg == "base" for each in node.keywords)
        if based and ast.unparse(node.func) in ("log", "np.log"):
            raise InputError(
                f"In {self.name}, log() takes no base. Write log2(x), log10(x) or I(log(x) / log(base))."
            )

    def _check_basis(self, function: str, node: ast.Call) -> None:
        order = {"poly": ["degree"], "hashed": ["levels"], "bs": ["df", "knots", "degree"]}
        if function in order or function in _SPLINES:
            given = dict(zip(order.get(function, ["df"]), node.args[1:], strict=False))
            given |= {keyword.arg or "": keyword.value for keyword in node.keywords}
            sizes = {k: self._constant(given[k]) or 0 for k in ("degree", "df", "levels") if k in given}
            limits.check(f"The degree of {self.name}", sizes.get("degree", 0), limits.POLYNOMIAL_DEGREE)
            self.width = max([self.width, *sizes.values()])

    def _constant(self, node: ast.AST) -> float | None:
        """The value of arithmetic on numbers, in floats: as integers 9**9**9 would never finish."""
        try:
            if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
                return float(node.value)
            if isinstance(node, ast.UnaryOp) and (value := self._constant(node.operand)) is not None:
                return -value if isinstance(node.op, ast.USub) else value
            if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
                left, right = self._constant(node.left), self._constant(node.right)
                if left is not None and right is not None:
                    return float(_ARITHMETIC[type(node.op)](left, right))
        except (ArithmeticError, TypeError):
            raise InputError(
                f"A constant in {self.name} is undefined or beyond the limit of 1e308."
            ) from None
        return None
