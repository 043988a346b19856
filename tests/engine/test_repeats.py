"""`without_repeats` gives the same numbers, and does each operation once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from henderson.runtime.compiled import own_settings
from henderson.runtime.repeats import without_repeats

X = np.array([0.3, -1.2, 0.7])


@pytest.fixture(autouse=True)
def float64():
    with own_settings():
        yield


def twice_along(fn):
    def both(x, direction):
        (_, first), (_, second) = jax.jvp(lambda at: jax.jvp(fn, (at,), (direction,)), (x,), (direction,))
        return first, second

    return both


def scatters(fn, *arguments):
    return jax.jit(fn).lower(*arguments).as_text().count('"stablehlo.scatter"')


def summed(x):
    return jnp.zeros(2).at[np.array([0, 1, 0])].add(x**3)


def in_a_loop(x):
    return lax.scan(lambda total, scale: (total * summed(scale * x), total), jnp.ones(2), jnp.arange(1.0, 3))[
        0
    ]


@pytest.mark.parametrize("fn", [summed, in_a_loop])
def test_a_second_derivative_scatters_once_for_each_order(fn):
    squared = twice_along(lambda x: fn(x) ** 2)
    assert scatters(squared, X, X[::-1]) == 4
    assert scatters(without_repeats(squared), X, X[::-1]) == 3
    np.testing.assert_allclose(jax.jit(without_repeats(squared))(X, X[::-1]), squared(X, X[::-1]), rtol=1e-13)


def test_constants_that_only_compare_equal_stay_apart():
    positive, negative = jax.jit(without_repeats(lambda x: (1 / (x * 0.0), 1 / (x * -0.0))))(1.0)
    assert (positive, negative) == (np.inf, -np.inf)


def lists_of_five(most):
    return st.lists(st.integers(0, most), min_size=5, max_size=5)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(starts=lists_of_five(1), sources=lists_of_five(4), factors=lists_of_five(1))
def test_variables_of_a_loop_that_begin_equal_may_part_at_any_step(starts, sources, factors):
    def step(carry, x):
        after = [carry[source] * (2 + factor) + x for source, factor in zip(sources, factors, strict=True)]
        return after, carry

    def loop(pair, xs):
        return lax.scan(step, [pair[start] for start in starts], xs)

    carry, seen = [(1.0, 5.0)[start] for start in starts], []
    for x in range(6):
        carry, before = step(carry, x)
        seen.append(before)
    with own_settings():
        last, stacks = jax.jit(without_repeats(loop))((np.float64(1), np.float64(5)), np.arange(6.0))
    np.testing.assert_array_equal(last, carry)
    np.testing.assert_array_equal(np.transpose(stacks), seen)
