"""The closed forms against the n × n definitions, on simulated designs."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Dense, derivative, differences
from scipy import sparse

from henderson.closed_form import D, General, Simple
from henderson.errors import InputError, NotEstimableError

designs = given(seed=st.integers(0, 10**6), terms=st.integers(1, 3))


def simulate(seed, terms):
    rng = np.random.default_rng(seed)
    n = rng.integers(18, 30)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, rng.integers(0, 3)))])
    Zs = [np.eye(size)[rng.permutation(n) % size] for size in rng.integers(2, 6, terms)]
    Zs[0] = Zs[0] * rng.uniform(0.5, 2, (n, 1))
    functions = rng.normal(size=(2, X.shape[1] + sum(Z.shape[1] for Z in Zs)))
    return rng.normal(3, 2, n), X, Zs, rng.uniform(0.3, 3, terms + 1), functions


def stack(fn, k, order):
    values = np.array([fn(*index) for index in product(range(k), repeat=order)])
    return values.reshape((k,) * order + values.shape[1:])


def agree(value, expected, tolerance=1e-9):
    assert np.shape(value) == np.shape(expected)
    assert np.abs(value - expected).max() <= tolerance * np.abs(expected).max()


def agree_with_oracle(m, dense, theta, F):
    k = len(theta)
    agree(m.C, dense.C(theta))
    agree(m.H, np.linalg.inv(dense.C(theta)))
    for form in (1, 2):
        agree(np.concatenate(m.solve(form)), np.concatenate(dense.solve(theta)))
    for method in ("ml", "reml"):
        agree(m.loglik(method), dense.loglik(theta, method))
        agree(m.information(method), dense.information(theta, method))
    identity = np.eye(len(m.C))
    agree(stack(m.dC, k, 1), dense.mse_gradient(theta, identity))
    agree(stack(m.dC, k, 2), dense.mse_hessian(theta, identity))
    agree(m.M(F), dense.mse(theta, F))
    agree(stack(lambda *index: m.dM(F, *index), k, 1), dense.mse_gradient(theta, F))
    agree(stack(lambda *index: m.dM(F, *index), k, 2), dense.mse_hessian(theta, F))
    agree(m.g(F), np.einsum("iaa->ai", dense.mse_gradient(theta, F)))
    agree(stack(lambda i, j: m.CC(F, i, j), k, 2), dense.sensitivity(theta, F))
    agree(m.M_delta(F), dense.kackar_harville(theta, F))
    agree(m.adjusted_mse(F), dense.adjusted_mse(theta, F))
    agree(m.adjusted_mse(F, np.eye(k) + 1), dense.adjusted_mse(theta, F, np.eye(k) + 1))
    agree(np.array([m.A1(F), m.A2(F)]), dense.A1_A2(theta, F))
    ZG, V = dense.Z @ dense.G(theta), dense.V(theta)
    agree(m.W, np.eye(dense.r) - dense.Z.T @ np.linalg.solve(V, ZG))
    agree(m.T, np.eye(dense.r) - dense.Z.T @ dense.P(theta) @ ZG)
    J = np.vstack([dense.gls(theta), ZG.T @ dense.P(theta)])
    agree(m.C @ m.H_V @ m.C, J @ V @ J.T)


@settings(max_examples=25)
@designs
def test_simple_model_agrees_with_the_definitions(seed, terms):
    y, X, Zs, theta, F = simulate(seed, terms)
    m, dense = Simple(y, X, Zs, theta), Dense.simple(y, X, Zs)
    agree_with_oracle(m, dense, theta, F)
    Py = dense.P(theta) @ y
    agree(m.minqe_forms(), dense.dV(theta) @ Py @ Py)
    agree(m.minqe_matrix("minqe-i"), 2 * dense.information(theta, "ml"))
    agree(m.minqe_matrix("minqe-ui"), 2 * dense.information(theta, "reml"))


@settings(max_examples=10)
@designs
def test_higher_derivatives_in_the_simple_model(seed, terms):
    y, X, Zs, theta, _ = simulate(seed, terms)
    m, dense, k = Simple(y, X, Zs, theta), Dense.simple(y, X, Zs), terms + 1
    agree(stack(m.dC, k, 3), differences(lambda t: dense.mse_hessian(t, np.eye(len(m.C))), theta))
    agree(stack(m.dH, k, 1), differences(lambda t: np.linalg.inv(dense.C(t)), theta))
    for order in (1, 2):
        lower = differences(lambda t, order=order: stack(Simple(y, X, Zs, t).dH, k, order), theta)
        agree(stack(m.dH, k, order + 1), lower)
    agree(sum(m.Delta(i) / theta[i] for i in range(k)), np.linalg.inv(dense.C(theta)))


def autoregressive(size, theta, variance, rho):
    """θ_variance · θ_rho^|a − b|, and its derivatives by the power rule."""
    lag = np.abs(np.subtract.outer(*[np.arange(size)] * 2))
    found = {}
    for order in range(4):
        power = np.prod([lag - m for m in range(order)], axis=0) * theta[rho] ** np.maximum(lag - order, 0)
        found[(rho,) * order] = theta[variance] * power
        if order < 3:
            found[(rho,) * order + (variance,)] = power
    return found


@settings(max_examples=6)
@designs
def test_general_model_with_a_correlation_shared_by_G_and_R(seed, terms):
    y, X, Zs, _, F = simulate(seed, terms)
    Z, theta = np.hstack(Zs), np.array([1.3, 0.45, 0.8])
    G, R = (lambda t: autoregressive(Z.shape[1], t, 0, 1)), (lambda t: autoregressive(len(y), t, 2, 1))

    def second(fn):
        return lambda t: derivative(lambda s: stack(lambda i: fn(s).get((i,), 0 * fn(s)[()]), 3, 1), t)

    m = General(y, X, Z, theta, G(theta), R(theta))
    dense = Dense(y, X, Z, lambda t: G(t)[()], lambda t: R(t)[()], d2G=second(G), d2R=second(R))
    agree_with_oracle(m, dense, theta, F)
    for name in ("dH", "dC"):
        lower = differences(
            lambda t, name=name: stack(getattr(General(y, X, Z, t, G(t), R(t)), name), 3, 2), theta
        )
        agree(stack(getattr(m, name), 3, 3), lower)


def test_operators_on_a_scalar():
    a, b = 2.0, 3.0
    B = {(0,): [[2 * a * b]], (1,): [[a**2]], (0, 0): [[2 * b]], (1, 0): [[2 * a]], (0, 1, 0): [[2]]}
    A = [[1 / (a**2 * b)]]
    assert D(A, B, 0) == pytest.approx(-2 / (a**3 * b))
    assert D(A, B, 0, 1) == pytest.approx(2 / (a**3 * b**2))
    assert D(A, B, 1, 0, 0) == pytest.approx(-6 / (a**4 * b**2))
    assert D(A, B, 1, 1, 1) == pytest.approx(-6 / (a**2 * b**4))


def test_aliased_columns():
    y, X, Zs, theta, _ = simulate(1, 2)
    wide = np.column_stack([X[:, 0], 2 * X[:, 0], X[:, 1:]])
    m, dense = Simple(y, wide, [sparse.csr_array(Z) for Z in Zs], theta), Dense.simple(y, wide, Zs)
    assert not m.C[1].any()
    agree(m.H @ m.C @ m.H, m.H)
    agree(m.adjusted_mse(wide[:2]), dense.adjusted_mse(theta, wide[:2]))
    agree(m.information(), dense.information(theta))
    agree(m.loglik(), Dense.simple(y, X, Zs).loglik(theta))
    with pytest.raises(NotEstimableError, match=r"Rows \[1\]"):
        m.M([wide[0], np.eye(wide.shape[1])[0]])


@pytest.mark.parametrize("small", [0.0, 1e-20, 1e-9])
def test_a_vanishing_variance_gives_the_second_form_and_refuses_the_rest(small):
    y, X, Zs, theta, F = simulate(2, 2)
    theta[0] = small
    m, dense = Simple(y, X, Zs, theta), Dense.simple(y, X, Zs)
    agree(m.C, dense.C(theta))
    agree(np.concatenate(m.solve()), np.concatenate(dense.solve(theta)))
    agree(m.loglik(), dense.loglik(theta))
    for formula in (lambda: m.H, lambda: m.dC(1), lambda: m.adjusted_mse(F), m.information, m.minqe_forms):
        with pytest.raises(InputError, match="G is singular"):
            formula()


def test_no_default_Sigma_for_a_variance_that_the_data_cannot_identify():
    y, X, Zs, _, _ = simulate(3, 1)
    with pytest.raises(NotEstimableError, match="information is singular"):
        Simple(y, X, Zs * 2, [1, 2, 3]).adjusted_mse(X[0])


y, X, Zs, theta, F = simulate(4, 1)
m = Simple(y, X, Zs, theta)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Simple(y, X, Zs, [1.0]), "must hold 2 variances"),
        (lambda: Simple(y, X, Zs, [-1.0, 1.0]), "G is not positive semi-definite"),
        (lambda: Simple(y, X, Zs, [1.0, 0.0]), "R is not positive definite"),
        (lambda: Simple(y, X, Zs, [np.nan, 1.0]), "theta holds NaN"),
        (lambda: Simple(y, X, Zs[0], theta), "list of matrices"),
        (lambda: Simple(y, X[1:], Zs, theta), "rows"),
        (lambda: Simple(y, np.vander(1e3 + np.linspace(0, 1, len(y)), 3), Zs, theta).C, "working precision"),
        (lambda: General(y, X, m.Z, theta, m.G, m.R), "must map indices"),
        (lambda: General(y, X, m.Z, theta, {(0,): m.G}, {(): m.R}), "the matrix itself"),
        (lambda: General(y, X, m.Z, theta, {(): m.G, (2,): m.G}, {(): m.R}), "from 0 to 1"),
        (lambda: D([[1]], {(0, 1): [[1]], (1, 0): [[2]]}, 0), "two different values"),
        (lambda: m.dC(-1), "from 0 to 1"),
        (lambda: m.dC(0, 0, 0, 0), "1 to 3 indices"),
        (lambda: m.M(F[:, 1:]), "functions must have"),
        (lambda: m.A2([F[0], F[0]]), "linearly dependent"),
        (lambda: m.loglik("REML"), "method must be"),
        (lambda: m.solve(3), "form must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
