"""`contract`: a two-operand einsum that stays fast for small blocks under every transformation.

Small blocks are fastest as elementwise arithmetic and large ones as matrix products, and which a product is
shows only after differentiating and batching. As a primitive, a contraction has contractions for its
derivatives, transposes and batches, and each is spelled out at the end, when its sizes are known.
"""

from __future__ import annotations

import math
import string
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from henderson.runtime.compiled import droppable_jit, own_settings

# A sum of so few terms is faster elementwise than as a matrix product.
FEW_TERMS = 4
# Beside a long summed axis, a short one is added up after the matrix product, and not within it.
SHORT_AXIS, LONG_AXIS = 12, 64
# Below so many multiplications for each block, calling a matrix product costs more than it saves.
SMALLEST_PRODUCT = 512

_BATCH_LABELS = string.ascii_uppercase

_primitive = Primitive("contract")


def contract(spec: str, A: Any, B: Any) -> Array:
    """einsum(spec, A, B) in float64. No label is summed within one operand; an axis of 1 broadcasts."""
    left, right, out = spec.replace("->", ",").split(",")
    A, B = jnp.asarray(A, float), jnp.asarray(B, float)
    for label in [label for label in left if label in right]:
        i, j = left.index(label), right.index(label)
        if A.shape[i] == 1 != B.shape[j]:
            A, left = lax.squeeze(A, (i,)), left.replace(label, "")
        elif B.shape[j] == 1 != A.shape[i]:
            B, right = lax.squeeze(B, (j,)), right.replace(label, "")
    return _primitive.bind(A, B, labels=(left, right, out))


def _sizes(A: Any, B: Any, labels: tuple[str, ...]) -> dict[str, int]:
    return dict(zip(labels[0] + labels[1], A.shape + B.shape, strict=True))


def _spread(A: Array, labels: str, out: str, shape: list[int]) -> Array:
    """A broadcast to the axes `out`."""
    ordered = sorted(labels, key=out.index)
    A = lax.transpose(A, [labels.index(label) for label in ordered])
    return lax.broadcast_in_dim(A, shape, [out.index(label) for label in ordered])


def _is_batch_times_vectors(labels: tuple[str, ...], sizes: dict[str, int]) -> bool:
    """Whether A is a batch of stacks of large matrices, and B a stack of vectors that the batch shares."""
    left, right, out = labels
    stacked = [label for label in out if label in left and label in right]
    if not stacked or out[0] not in _BATCH_LABELS or out[0] in right:
        return False
    block = math.prod(sizes[label] for label in left if label not in (*stacked, out[0]))
    return block >= SMALLEST_PRODUCT and all(sizes[label] == 1 for label in right if label not in left)


@own_settings(traced=True)
def _evaluate(A: Array, B: Array, *, labels: tuple[str, ...]) -> Array:
    (left, right, out), sizes = labels, _sizes(A, B, labels)
    summed = "".join(label for label in left if label not in out)
    shared = [label for label in left if label in right and label in out]
    each = math.prod(size for label, size in sizes.items() if label not in shared)
    if math.prod(sizes[label] for label in summed) <= FEW_TERMS or each < SMALLEST_PRODUCT:
        axes = out + summed
        shape = [sizes[label] for label in axes]
        product = lax.mul(_spread(A, left, axes, shape), _spread(B, right, axes, shape))
        # Under its default options XLA hands a plain sum to YNNPACK, which is ten times slower on short axes.
        return lax.reduce(product, 0.0, lambda a, b: a - (-b), tuple(range(len(out), len(axes))))
    if _is_batch_times_vectors(labels, sizes):
        # XLA would merge the batch with the matrices' rows, and then fill them at a quarter of the speed.
        B, right = lax.broadcast(B, (sizes[out[0]],)), out[0] + right
    if sizes[summed[0]] <= SHORT_AXIS and math.prod(sizes[label] for label in summed[1:]) >= LONG_AXIS:
        # Merging a short axis with a long one would copy both operands.
        return jnp.einsum(f"{left},{right}->{summed[0]}{out}", A, B).sum(axis=0)
    return jnp.einsum(f"{left},{right}->{out}", A, B)


def _abstract(A: Any, B: Any, *, labels: tuple[str, ...]) -> Any:
    sizes = _sizes(A, B, labels)
    return jax.core.ShapedArray(tuple(sizes[label] for label in labels[2]), A.dtype)


def unused_label(labels: tuple[str, ...]) -> str:
    """A label for the axis of a batch."""
    return next(letter for letter in _BATCH_LABELS if letter not in "".join(labels))


def _batch(
    operands: tuple[Array, Array], axes: tuple[int | None, ...], *, labels: tuple[str, ...]
) -> tuple[Array, int]:
    new = unused_label(labels)
    left, right = (
        own if axis is None else own[:axis] + new + own[axis:]
        for own, axis in zip(labels, axes, strict=False)
    )
    return _primitive.bind(*operands, labels=(left, right, new + labels[2])), 0


_primitive.def_impl(droppable_jit(_evaluate, static_argnames="labels"))
_primitive.def_abstract_eval(_abstract)
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=False))
batching.primitive_batchers[_primitive] = _batch
ad.defbilinear(
    _primitive,
    lambda dual, _, B, *, labels: _primitive.bind(dual, B, labels=(labels[2], labels[1], labels[0])),
    lambda dual, A, _, *, labels: _primitive.bind(A, dual, labels=(labels[0], labels[2], labels[1])),
)
