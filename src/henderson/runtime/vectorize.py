"""`vectorize`: like `jax.vmap`, but the batch is the last axis of every array on the way.

The engine's blocks have two or three rows. Under `vmap` the batch comes first, so XLA's innermost loops run
over those short axes, and a CPU does one number at a time. With the batch last they run over the batch, and
fill its vector registers. JAX has no setting for that, so the traced function is replayed here. An operation
that has no rule below goes through `vmap`, which is as right and only slower.
"""

from __future__ import annotations

import functools
import itertools
import math
import string
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from henderson.runtime.compiled import BATCH_OPTIONS, own_settings
from henderson.runtime.contract import unused_label
from henderson.runtime.jaxprs import CALLS, bind, opened

Returned = TypeVar("Returned")

# A sum of up to so many terms is written out, so that it fuses with its products.
UNROLLED = 8
# A contraction with more multiplications than this for each block is left to a matrix product.
LARGEST_ELEMENTWISE = 4096

_ELEMENTWISE = {
    *("abs", "add", "add_any", "div", "integer_pow", "max", "min", "mul", "neg", "sign", "square", "sub"),
    *("cos", "exp", "log", "pow", "rsqrt", "sin", "sqrt"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n"),
    *("clamp", "convert_element_type", "copy", "stop_gradient"),
}
# These name their axes by number, so one more at the end does not concern them.
_BY_AXES = {
    *("argmax", "reduce_and", "reduce_max", "reduce_min", "reduce_or"),
    *("concatenate", "rev", "split", "squeeze", "stack"),
}


def _barrier(array: Array) -> Array:
    """The array, which XLA must now compute by itself and store.

    A barrier's result shares the memory of its operand, and XLA forgets that: a loop that reads both may
    write over them while it still needs them. So the operand is a value that nothing else reads, the array
    rounded to the precision that it has already. Only floats can be rounded.
    """
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    precision = jnp.finfo(array.dtype)
    return lax.optimization_barrier(lax.reduce_precision(array, precision.nexp, precision.nmant))


@functools.cache
def available() -> bool:
    """Whether this XLA keeps both parts of a `_barrier`. Without them it would repeat work in every loop."""
    with own_settings(), jax.default_device(jax.local_devices(backend="cpu")[0]):
        lowered = jax.jit(lambda x: 2 * _barrier(x + 1)).lower(np.ones(2))
        text = lowered.compile(BATCH_OPTIONS).as_text() or ""
        return " opt-barrier(" in text and " reduce-precision(" in text


class Operand(NamedTuple):
    """An `array`, which has the batch as its last axis if it is `batched`, and may be `behind` a barrier."""

    array: Array
    batched: bool
    behind: bool = False

    def kept(self) -> Operand:
        """The same, behind a barrier."""
        return self if self.behind else Operand(_barrier(self.array), self.batched, True)

    def spread(self, shape: Sequence[int], size: int) -> Array:
        """Broadcast to (*shape, size)."""
        axes = range(jnp.ndim(self.array) - self.batched)
        return lax.broadcast_in_dim(self.array, (*shape, size), (*axes, *[len(shape)] * self.batched))


def _type(variable: Any) -> Any:
    """The shape and the dtype of a variable of the traced function, without the batch."""
    return variable.aval


def _stored(array: Array) -> Array:
    """The array, laid out in memory in the order of its axes. XLA would only relabel a transpose."""
    return _barrier(array.ravel()).reshape(array.shape)


def _sum_of_products(factors: list[tuple[Array, str]], out: str) -> Operand:
    """An einsum by elementwise arithmetic. Each factor comes with the labels of its axes."""
    sizes = {label: size for array, own in factors for label, size in zip(own, array.shape, strict=True)}
    summed = sorted((label for label in sizes if label not in out), key=sizes.__getitem__)
    counts = np.cumprod([sizes[label] for label in summed])
    unrolled = [label for label, count in zip(summed, counts, strict=True) if 0 < count <= UNROLLED]
    axes = "".join(label for label in summed if label not in unrolled) + out

    def factor_at(array: Array, own: str, at: dict[str, int]) -> Array:
        part = array[tuple(at.get(label, slice(None)) for label in own)]
        left = [label for label in own if label not in at]
        ordered = sorted(left, key=axes.index)
        part = lax.transpose(part, [left.index(label) for label in ordered])
        return lax.broadcast_in_dim(part, [sizes[a] for a in axes], [axes.index(a) for a in ordered])

    terms = []
    for index in itertools.product(*(range(sizes[label]) for label in unrolled)):
        at = dict(zip(unrolled, index, strict=True))
        terms.append(functools.reduce(lax.mul, (factor_at(array, own, at) for array, own in factors)))
    total = functools.reduce(lax.add, terms)
    if axes == out:
        return Operand(total, True)
    return Operand(lax.reduce_sum(_barrier(total), tuple(range(len(axes) - len(out)))), True).kept()


def _stores_its_operands(equation: JaxprEqn) -> bool:
    """Whether it is slow when XLA fuses into it what comes before.

    A sum would repeat that work for each of its terms. A pad would keep the whole loop from being vectorized.
    """
    name, sizes = equation.primitive.name, [size for each in equation.invars for size in _type(each).shape]
    if name == "reduce_sum":
        return any(sizes[axis] > 1 for axis in equation.params["axes"])
    if name == "contract":
        left, right, out = equation.params["labels"]
        return any(size > 1 and label not in out for label, size in zip(left + right, sizes, strict=True))
    return name == "pad"


def _contraction(equation: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
    (left, right, out), new = equation.params["labels"], unused_label(equation.params["labels"])
    shapes = [jnp.shape(each.array)[: len(own)] for each, own in zip(operands, (left, right), strict=True)]
    sizes = dict(zip(left + right, shapes[0] + shapes[1], strict=True))
    blocks = set(left) & set(right) & set(out)
    if math.prod(size for label, size in sizes.items() if label not in blocks) > LARGEST_ELEMENTWISE:
        return None
    pairs = zip(operands, (left, right), strict=True)
    return [_sum_of_products([(each.array, own + new * each.batched) for each, own in pairs], out + new)]


def _rearranged(equation: JaxprEqn, operands: list[Operand], size: int) -> list[Array] | None:
    """The rules of those that move the numbers of their first operand about. Only that one is batched."""
    name, given, x = equation.primitive.name, equation.params, operands[0].array
    shape = _type(equation.outvars[0]).shape
    if name == "broadcast_in_dim":
        return [lax.broadcast_in_dim(x, (*shape, size), (*given["broadcast_dimensions"], len(shape)))]
    if name == "transpose":
        return [lax.transpose(x, (*given["permutation"], len(shape)))]
    if name == "reshape" and given["dimensions"] is None:
        return [lax.reshape(x, (*shape, size))]
    if name == "slice":
        strides = given["strides"] and (*given["strides"], 1)
        return [lax.slice(x, (*given["start_indices"], 0), (*given["limit_indices"], size), strides)]
    if name == "pad":
        return [lax.pad(x, operands[1].array, (*given["padding_config"], (0, 0, 0)))]
    if name == "gather":
        numbers, sizes = given["dimension_numbers"], (*given["slice_sizes"], size)
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape)))
        return bind(equation, x, operands[1].array, dimension_numbers=numbers, slice_sizes=sizes)
    return None


def _summed(equation: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
    """The result, if it is a sum that has a rule."""
    if equation.primitive.name == "reduce_sum":
        labels = string.ascii_letters[: operands[0].array.ndim]
        out = "".join(label for axis, label in enumerate(labels) if axis not in equation.params["axes"])
        return [_sum_of_products([(operands[0].array, labels)], out)]
    return _contraction(equation, operands) if equation.primitive.name == "contract" else None


def _by_rule(equation: JaxprEqn, operands: list[Operand], size: int) -> list[Array] | None:
    """The results, each with the batch last, if there is a rule for them."""
    name, given = equation.primitive.name, equation.params
    shapes = [_type(variable).shape for variable in equation.invars]
    if name in _ELEMENTWISE:
        return bind(equation, *(each.spread(_type(equation.outvars[0]).shape, size) for each in operands))
    if name in _BY_AXES:
        return bind(equation, *(each.spread(own, size) for each, own in zip(operands, shapes, strict=True)))
    if name in ("scatter", "scatter-add") and not operands[1].batched:
        numbers = given["dimension_numbers"]
        numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, len(shapes[2])))
        arrays = operands[0].spread(shapes[0], size), operands[1].array, operands[2].spread(shapes[2], size)
        return bind(equation, *arrays, dimension_numbers=numbers)
    if len(equation.outvars) != 1 or any(each.batched for each in operands[1:]):
        return None
    return _rearranged(equation, operands, size)


def _by_vmap(equation: JaxprEqn, operands: list[Operand]) -> list[Array]:
    axes = tuple(-1 if each.batched else None for each in operands)
    results = jax.vmap(functools.partial(bind, equation), axes, -1)(*(each.array for each in operands))
    return [_stored(array) for array in results]


def _batched(equation: JaxprEqn, operands: list[Operand], size: int) -> list[Operand]:
    """The results of an equation that has a batched operand."""
    if _stores_its_operands(equation):
        operands = [each.kept() for each in operands]
    if (results := _summed(equation, operands)) is not None:
        return results
    arrays = _by_rule(equation, operands, size) or _by_vmap(equation, operands)
    return [Operand(array, True) for array in arrays]


def _replay(traced: ClosedJaxpr, arguments: list[Operand], size: int) -> list[Operand]:
    jaxpr, constants = opened(traced)
    values: dict[Any, Operand] = dict(zip(jaxpr.invars, arguments, strict=True))
    values |= {name: Operand(value, False) for name, value in zip(jaxpr.constvars, constants, strict=True)}

    def read(variable: Any) -> Operand:
        if isinstance(variable, Literal):
            return Operand(jnp.asarray(variable.val, _type(variable).dtype), False)
        return values[variable]

    # What is stored for one of its readers is stored at once, so that no other computes it a second time.
    stored = {id(each) for equation in filter(_stores_its_operands, jaxpr.eqns) for each in equation.invars}
    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if equation.primitive.name in CALLS:
            results = _replay(equation.params[CALLS[equation.primitive.name]], operands, size)
        elif equation.primitive.name == "given":
            results = operands[:1]
        elif any(each.batched for each in operands):
            results = _batched(equation, operands, size)
        else:
            results = [Operand(array, False) for array in bind(equation, *(each.array for each in operands))]
        for variable, result in zip(equation.outvars, results, strict=True):
            values[variable] = result.kept() if result.batched and id(variable) in stored else result
    return [read(variable) for variable in jaxpr.outvars]


def vectorize(fn: Callable[..., Returned]) -> Callable[..., Returned]:
    """`jax.vmap(fn)`: the arguments and the results have the batch first. It must not be differentiated."""

    def run(*arguments: object) -> Returned:
        leaves = jax.tree.leaves(arguments)
        size = len(leaves[0])
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), arguments)
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*one)
        results = _replay(
            traced, [Operand(_stored(jnp.moveaxis(leaf, 0, -1)), True) for leaf in leaves], size
        )
        pairs = zip(results, jax.tree.leaves(shapes), strict=True)
        arrays = [jnp.moveaxis(result.spread(each.shape, size), -1, 0) for result, each in pairs]
        return jax.tree.unflatten(jax.tree.structure(shapes), arrays)

    return run
