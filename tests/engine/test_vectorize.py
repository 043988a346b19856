"""`vectorize` against a loop over the batch."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose

from henderson.runtime import vectorize
from henderson.runtime.compiled import BATCH_OPTIONS, own_settings
from henderson.runtime.contract import contract
from henderson.runtime.linalg import invert, sum_by

SHARED, INDEX = np.arange(12.0).reshape(3, 4), np.array([2, 0, 2, 1])
FUNCTIONS = {
    "elementwise": lambda A: jnp.where(A[0, 0] > 0, jnp.exp(A) / (1 + SHARED), A[:1] ** 2 - 1),
    "sums": lambda A: (A.sum(), A.sum(axis=0), A[:0].sum(axis=0), A.max(axis=1), A.argmax(axis=0)),
    "moves": lambda A: (A.T.reshape(2, 6)[::-1, 1::2], jnp.pad(A, 1), jnp.stack([A, SHARED], 1)),
    "joins": lambda A: (jnp.concatenate([SHARED, A], 1), jnp.split(A, 2, 1), jnp.pad(A, 1, "edge")),
    "shared indices": lambda A: (A[INDEX], A[:, INDEX], sum_by(A, INDEX, 3), A.at[1, INDEX[:2]].set(A[0, 0])),
    "own indices": lambda A: (A[A[:, 0].argmin()], jnp.asarray(SHARED).at[A[:, 1].argmax()].add(A[0])),
    "loops": lambda A: lax.while_loop(lambda B: B.sum() < 30, lambda B: B + 1, A),
    "no result": lambda A: (jax.debug.callback(lambda _: None, A), A)[1],
    "constant": lambda A: jnp.ones(2),
    "derivatives": jax.hessian(lambda A: invert((contract("ik,jk->ij", A, A) + np.eye(3))[:, :, None])[1][0]),
}


def check(fn, *batches):
    with own_settings():
        found = jax.jit(vectorize.vectorize(fn), compiler_options=BATCH_OPTIONS)(*batches)
        each = [jax.jit(fn)(*one) for one in zip(*batches, strict=True)]
    expected = jax.tree.map(lambda *parts: np.stack(parts), *each)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-11, atol=1e-12, strict=True), found, expected)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_kind_of_operation(name):
    check(FUNCTIONS[name], np.random.default_rng(0).normal(size=(5, 3, 4)))


@settings(max_examples=20)
@given(
    spec=st.sampled_from(["ijl,jkl->ikl", "til,tjl->ij", "ij,jk->ki", "ijl,ijl->", "i,j->ij"]),
    sizes=st.lists(st.sampled_from([0, 1, 2, 3, 9, 20]), min_size=5, max_size=5),
    shared=st.booleans(),
)
def test_a_contraction_is_its_einsum(spec, sizes, shared):
    rng, size = np.random.default_rng(0), dict(zip("ijklt", sizes, strict=True))
    A, B = (rng.normal(size=[3, *map(size.get, own)]) for own in spec.split("->")[0].split(","))
    B = B[[0, 0, 0]] if shared else B
    with own_settings():
        found = jax.jit(vectorize.vectorize(lambda a, b: contract(spec, a, B[0] if shared else b)))(A, B)
    assert_allclose(found, [np.einsum(spec, a, b) for a, b in zip(A, B, strict=True)], atol=1e-11)


def test_no_loop_reads_the_same_memory_before_and_behind_a_barrier():
    def fn(A):
        B = jnp.log(A)
        return B - B.sum(axis=0), contract("ik,jk->ij", B, A)

    with own_settings():
        lowered = jax.jit(vectorize.vectorize(fn)).lower(np.ones((5, 3, 4)))
        text = lowered.compile(BATCH_OPTIONS).as_text()
    operands = set(re.findall(r" opt-barrier\((%[\w.-]+)\)", text))
    read = re.findall(r"%[\w.-]+", " ".join(re.findall(r" fusion\((.*?)\)", text)))
    assert operands and read and operands.isdisjoint(read)


def test_this_xla_keeps_the_barriers():
    assert vectorize.available()
