"""What JAX's primitives do, in NumPy. Each rule takes an equation, and gives the function of its operands.

A rule names every parameter that it knows. So one that a later JAX adds is a TypeError, and never ignored.
"""

from __future__ import annotations

import math
import operator
import string
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from scipy.linalg import blas, lapack

Function: TypeAlias = Callable[..., Any]

# These say where or how precisely a device is to compute, or that it may take a shortcut.
_HINTS = {"accuracy", "algorithm", "indices_are_sorted", "out_sharding", "precision", "sharding"}
_HINTS |= {"unique_indices", "weak_type"}
# Beside an integer of 64 bits, NumPy would widen a narrower float.
_DTYPES = {"bool", "float64", "int32", "int64", "uint32"}
# From this many multiplications on, BLAS is worth the copies that it needs.
SMALLEST_PRODUCT = 30_000

_PLAIN: dict[str, Function] = {
    "abs": np.abs,
    "add": operator.add,
    "add_any": operator.add,
    "and": operator.and_,
    "atan2": np.arctan2,
    "cos": np.cos,
    "eq": operator.eq,
    "exp": np.exp,
    "expm1": np.expm1,
    "ge": operator.ge,
    "gt": operator.gt,
    "is_finite": np.isfinite,
    "le": operator.le,
    "log": np.log,
    "log1p": np.log1p,
    "lt": operator.lt,
    "max": np.maximum,
    "min": np.minimum,
    "ne": operator.ne,
    "neg": operator.neg,
    "not": operator.invert,
    "or": operator.or_,
    "pow": np.power,
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": operator.sub,
    "tanh": np.tanh,
}
_REDUCTIONS = {
    "reduce_and": np.logical_and,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_or": np.logical_or,
    "reduce_sum": np.add,
}


class NoRule(Exception):
    """The function needs XLA."""


def _require(condition: object) -> None:
    if not condition:
        raise NoRule


def shape_of(variable: Any) -> tuple[int, ...]:
    """That of a variable of a traced function."""
    return tuple(variable.aval.shape)


def _dtype(variable: Any) -> np.dtype:
    return np.dtype(variable.aval.dtype)


def _mul(_: JaxprEqn, out_dtype: object = None) -> Function:
    _require(out_dtype is None)
    return operator.mul


def _div(equation: JaxprEqn) -> Function:
    if _dtype(equation.outvars[0]).kind == "f":
        return operator.truediv
    return lambda a, b: (a - np.fmod(a, b)) // b


def _select_n(equation: JaxprEqn) -> Function:
    if _dtype(equation.invars[0]).kind == "b":
        return lambda which, no, yes: np.where(which, yes, no)
    return lambda which, *cases: np.choose(which, cases, mode="clip")


def _reshape(equation: JaxprEqn, dimensions: Sequence[int] | None, new_sizes: object = None) -> Function:
    _require(dimensions is None or equation.primitive.name == "squeeze")
    return operator.methodcaller("reshape", shape_of(equation.outvars[0]))


def _broadcast(equation: JaxprEqn, shape: tuple[int, ...], broadcast_dimensions: Sequence[int]) -> Function:
    sizes = dict(zip(broadcast_dimensions, shape_of(equation.invars[0]), strict=True))
    placed = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if placed == shape:
        return operator.methodcaller("reshape", shape)
    return lambda x: np.broadcast_to(x.reshape(placed), shape)


def _iota(_: JaxprEqn, dtype: np.dtype, shape: tuple[int, ...], dimension: int) -> Function:
    return lambda: np.broadcast_to(np.indices(shape, dtype, sparse=True)[dimension], shape)


def _slice(
    _: JaxprEqn, start_indices: Sequence[int], limit_indices: Sequence[int], strides: Sequence[int] | None
) -> Function:
    steps = strides or [1] * len(start_indices)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


def _window(x: np.ndarray, starts: Sequence[int], sizes: Sequence[int]) -> tuple[slice, ...]:
    """A window that would stick out is moved inside."""
    firsts = (min(max(int(at), 0), n - size) for at, n, size in zip(starts, x.shape, sizes, strict=True))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _updated(x: np.ndarray, update: np.ndarray, *starts: int) -> np.ndarray:
    x = np.array(x)
    x[_window(x, starts, update.shape)] = update
    return x


def _pad(equation: JaxprEqn, padding_config: Sequence[tuple[int, int, int]]) -> Function:
    shape, dtype = shape_of(equation.outvars[0]), _dtype(equation.outvars[0])
    # Negative padding cuts. So the array is padded by the rest, and then cut.
    wide, inside, kept = [], [], []
    for size, (low, high, between) in zip(shape, padding_config, strict=True):
        wide.append(size - min(low, 0) - min(high, 0))
        inside.append(slice(max(low, 0), wide[-1] - max(high, 0), between + 1))
        kept.append(slice(-min(low, 0), size - min(low, 0)))

    def pad(x: np.ndarray, value: np.ndarray) -> np.ndarray:
        padded = np.full(wide, value, dtype)
        padded[tuple(inside)] = x
        return padded[tuple(kept)]

    return pad


def _sort(_: JaxprEqn, dimension: int, is_stable: bool, num_keys: int) -> Function:
    def sort(*operands: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(operands[:num_keys][::-1], dimension)
        return [np.take_along_axis(each, order, dimension) for each in operands]

    return sort


def _einsum(equation: JaxprEqn, labels: tuple[str, ...]) -> Function:
    """Both operands are laid out as stacks of matrices, if that pays."""
    left, right, out = labels
    sizes = dict(zip(left + right, shape_of(equation.invars[0]) + shape_of(equation.invars[1]), strict=True))
    stacked = [label for label in out if label in left and label in right]
    summed = [label for label in left if label not in out]
    rows, columns = ([label for label in own if label not in stacked + summed] for own in (left, right))
    N, i, j, k = (math.prod(sizes[label] for label in axes) for axes in (stacked, rows, summed, columns))
    if N * i * j * k < SMALLEST_PRODUCT or j == 1 or i * j * k < N:
        spec = f"{left},{right}->{out}"
        return lambda A, B: np.einsum(spec, A, B)
    first = [left.index(label) for label in stacked + rows + summed]
    second = [right.index(label) for label in stacked + summed + columns]
    found = stacked + rows + columns
    shape, order = [sizes[label] for label in found], [found.index(label) for label in out]

    def product(A: np.ndarray, B: np.ndarray) -> np.ndarray:
        stack = A.transpose(first).reshape(N, i, j) @ B.transpose(second).reshape(N, j, k)
        return stack.reshape(shape).transpose(order)

    return product


def _dot_general(equation: JaxprEqn, dimension_numbers: Any, preferred_element_type: object) -> Function:
    _require(len({_dtype(each) for each in (*equation.invars, *equation.outvars)}) == 1)
    (left_summed, right_summed), (left_stacked, right_stacked) = dimension_numbers
    left = string.ascii_lowercase[: len(shape_of(equation.invars[0]))]
    shared = dict(zip((*right_summed, *right_stacked), (*left_summed, *left_stacked), strict=True))
    right = "".join(
        left[shared[axis]] if axis in shared else string.ascii_uppercase[axis]
        for axis in range(len(shape_of(equation.invars[1])))
    )
    own = [label for label in left + right if (label in left) != (label in right)]
    return _einsum(equation, (left, right, "".join([left[axis] for axis in left_stacked] + own)))


def _places(
    operand: tuple[int, ...], indices: np.ndarray, numbers: lax.GatherDimensionNumbers, sizes: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Where each entry of a gather is in the flat operand, and whether its window lay inside.

    Both broadcast to the gather's shape.
    """
    strides = [math.prod(operand[axis + 1 :]) for axis in range(len(operand))]
    batch = np.indices(indices.shape[:-1], sparse=True)
    first, inside = np.zeros(indices.shape[:-1], np.intp), np.ones(indices.shape[:-1], bool)
    for i, axis in enumerate(numbers.start_index_map):
        moved = np.minimum(np.maximum(indices[..., i], 0), operand[axis] - sizes[axis])
        first += moved * np.intp(strides[axis])
        inside &= moved == indices[..., i]
    for axis, own in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True):
        first += batch[own] * strides[axis]
    shape: list[int] = list(first.shape)
    for position in numbers.offset_dims:
        shape.insert(position, 1)
    places, dropped = first.reshape(shape), (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    along = [axis for axis in range(len(operand)) if axis not in dropped]
    for axis, position in zip(along, numbers.offset_dims, strict=True):
        if sizes[axis] != 1:
            places = places + strides[axis] * np.arange(sizes[axis]).reshape(
                -1, *[1] * (len(shape) - position - 1)
            )
    return places, inside.reshape(shape)


def _gather(
    _: JaxprEqn, dimension_numbers: Any, slice_sizes: Sequence[int], mode: object, fill_value: Any
) -> Function:
    def gather(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        places, inside = _places(x.shape, indices, dimension_numbers, slice_sizes)
        found = x.take(places)
        return np.where(inside, found, fill_value) if mode == lax.GatherScatterMode.FILL_OR_DROP else found

    return gather


def _scatter(
    equation: JaxprEqn, dimension_numbers: Any, mode: object, update_jaxpr: object, update_consts: object
) -> Function:
    """It writes where the gather with the same numbers reads."""
    numbers, shape = lax.GatherDimensionNumbers(*dimension_numbers), shape_of(equation.invars[0])
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    windows = (shape_of(equation.invars[2])[axis] for axis in numbers.offset_dims)
    sizes = [1 if axis in dropped else next(windows) for axis in range(len(shape))]
    combine = {"scatter": np.put, "scatter-add": np.add.at, "scatter-mul": np.multiply.at}
    write: Function = combine[equation.primitive.name]  # type: ignore[assignment]

    def scatter(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        places, inside = _places(shape, indices, numbers, sizes)
        # What is outside goes to a spare place at the end.
        flat = np.append(x, np.zeros(1, x.dtype))
        if mode != lax.GatherScatterMode.CLIP and not inside.all():
            places = np.where(inside, places, x.size)
        write(flat, places.ravel(), updates.ravel())
        return flat[:-1].reshape(shape)

    return scatter


def _cholesky(A: np.ndarray) -> np.ndarray:
    root, failed = lapack.dpotrf(A, lower=True)
    return np.tril(np.full_like(root, np.nan)) if failed else root


def _lu(A: np.ndarray) -> tuple[np.ndarray, ...]:
    factors, pivots, _ = lapack.dgetrf(A)
    order = np.arange(len(A), dtype=np.int32)
    for i, j in enumerate(pivots):
        order[i], order[j] = order[j], order[i]
    return factors, pivots, order


def _eigh(_: JaxprEqn, lower: bool, sort_eigenvalues: bool, subset_by_index: object) -> Function:
    _require(subset_by_index is None)

    def eigh(A: np.ndarray) -> tuple[np.ndarray, ...]:
        values, vectors, failed = lapack.dsyevd(A, lower=lower)
        return (vectors * np.nan, values * np.nan) if failed else (vectors, values)

    return eigh


def _triangular_solve(
    _: JaxprEqn, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Function:
    return lambda A, B: blas.dtrsm(1.0, A, B, not left_side, lower, transpose_a, unit_diagonal)


_RULES: dict[str, Callable[..., Function]] = {
    "argmax": lambda _, axes, index_dtype: lambda x: np.argmax(x, axes[0]).astype(index_dtype),
    "broadcast_in_dim": _broadcast,
    "clamp": lambda _: lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "concatenate": lambda _, dimension: lambda *parts: np.concatenate(parts, dimension),
    "contract": _einsum,
    "convert_element_type": lambda _, new_dtype: operator.methodcaller("astype", new_dtype),
    "div": _div,
    "dot_general": _dot_general,
    "dynamic_slice": lambda _, slice_sizes: lambda x, *starts: x[_window(x, starts, slice_sizes)],
    "dynamic_update_slice": lambda _: _updated,
    "gather": _gather,
    "integer_pow": lambda _, y: lambda x: x**y,
    "iota": _iota,
    "mul": _mul,
    "pad": _pad,
    "rem": lambda _: np.fmod,
    "reshape": _reshape,
    "rev": lambda _, dimensions: lambda x: np.flip(x, dimensions),
    "scatter": _scatter,
    "scatter-add": _scatter,
    "scatter-mul": _scatter,
    "select_n": _select_n,
    "slice": _slice,
    "sort": _sort,
    "split": lambda _, sizes, axis: lambda x: np.split(x, np.cumsum(sizes[:-1]), axis),
    "squeeze": _reshape,
    "stack": lambda _, axis: lambda *parts: np.stack(parts, axis),
    "transpose": lambda _, permutation: operator.methodcaller("transpose", permutation),
    "unstack": lambda _, axis: lambda x: tuple(np.moveaxis(x, axis, 0)),
}
# These are for one matrix of float64.
_LAPACK: dict[str, Callable[..., Function]] = {
    "cholesky": lambda _: _cholesky,
    "eigh": _eigh,
    "lu": lambda _: _lu,
    "triangular_solve": _triangular_solve,
}


def function_of(equation: JaxprEqn) -> Function:
    """What the equation does with its operands, or `NoRule`."""
    name, types = equation.primitive.name, [each.aval for each in (*equation.invars, *equation.outvars)]
    _require(all(str(getattr(each, "dtype", "")) in _DTYPES for each in types))
    given = {key: value for key, value in equation.params.items() if key not in _HINTS}
    if name in _PLAIN and not given:
        return _PLAIN[name]
    if name in _REDUCTIONS and list(given) == ["axes"] and 0 not in shape_of(equation.invars[0]):
        reduce, axes, dtype = _REDUCTIONS[name].reduce, tuple(given["axes"]), _dtype(equation.outvars[0])
        return lambda x: reduce(x, axes, dtype)
    matrices = all(len(shape_of(each)) == 2 and 0 not in shape_of(each) for each in equation.invars)
    try:
        return (_LAPACK if name in _LAPACK and matrices else _RULES)[name](equation, **given)
    except (KeyError, TypeError):
        raise NoRule from None
