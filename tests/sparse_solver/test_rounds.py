"""The sparse solver against the n × n definitions, and against the same matrix as a dense kernel."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from designs import BUILDERS, close, each, same, us
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Dense
from pedigrees import herd, tabular
from scipy import sparse
from scipy.linalg import block_diag

import henderson as hd
from henderson.estimation import drivers
from henderson.mme import fixed_basis, scaling
from henderson.mme.prepare import costs, system
from henderson.mme.prepare.indicators import sparse_basis

FORMULA = "y ~ x + C(year) + C(herd) + (1 | id) + (1 | pen)"
OPTIONS = {"weights": "w", "offset": "o"}


def is_sparse(fit):
    return fit._fitted.system.layout.sparse


def same_tables(found, expected, tolerance=1e-6):
    pd.testing.assert_index_equal(found.index, expected.index, exact=False)
    for name in expected:
        close(found[name], expected[name], tolerance)


@pytest.mark.parametrize("name", ["crossed", "irregular", "traits", "growth", "matrices"])
@pytest.mark.slow
def test_every_kind_of_term_and_residual(name, in_rounds, monkeypatch):
    monkeypatch.setattr(scaling, "SYMMETRIC_FROM", 0)
    model, dense, theta, _ = BUILDERS[name](1)
    with jax.enable_x64(True):
        loglik, effects, C = jax.jit(lambda at: (model.loglik(at), model.solve(at), model.C(at)))(theta)
    close(loglik, dense.loglik(theta), 1e-12)
    close(np.concatenate(effects), np.concatenate(dense.solve(theta)))
    close(C, dense.C(theta))


@pytest.mark.parametrize("G", [[2, 0.5, 1.5, -0.3, 0.2, 1], [1, 1, 1, 0, 0, 0], [1, 0, 1, 0, 0, -0.02]])
@pytest.mark.slow
def test_three_traits_with_gaps_by_ml_at_a_regular_a_singular_and_an_indefinite_G(G, in_rounds, monkeypatch):
    monkeypatch.setattr(scaling, "SYMMETRIC_FROM", 0)
    pedigree, data = herd(2, 40, traits=3, records=1)
    A, t = tabular(pedigree).to_numpy(), data.t.to_numpy()
    model = hd.Model.from_formula(
        "y ~ C(t) + C(year) + us(t | id) + (1 | herd)",
        data,
        residual="cs(t | id)",
        kernels={"id": hd.Pedigree(pedigree)},
    )
    dense = Dense(
        model.y,
        model.X,
        model.Z,
        lambda at: block_diag(np.kron(A, us(at[:6])), each(7, at[6])),
        lambda at: (at[8] + at[7] * np.equal.outer(t, t)) * same(data.id),
    )
    theta = np.array([*G, 0, 1.2, 0.4])
    with jax.enable_x64(True):
        close(model.loglik(theta, "ml"), dense.loglik(theta, "ml"), 1e-12)
        close(model.information(theta, "ml", "observed"), dense.information(theta, "ml", "observed"), 1e-8)


@settings(max_examples=4)
@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_every_table_is_that_of_the_dense_kernel(in_rounds_later, seed):
    pedigree, data = herd(seed)
    new = data.head(30).assign(id=np.arange(1, 31))

    def tables(kernel):
        fit = hd.fit(FORMULA, data, kernels={"id": kernel}, **OPTIONS)
        found = [fit.variance_components(), fit.coefficients(), fit.anova(), fit.predict(), fit.predict(new)]
        return fit, [*found, fit.random_effects(reliability=True), fit.simulate(2, seed=1)]

    dense, expected = tables(tabular(pedigree))
    with in_rounds_later():
        fit, found = tables(hd.Pedigree(pedigree))
    assert is_sparse(fit) and not is_sparse(dense)
    close(fit.loglik, dense.loglik, 1e-10)
    for own, other in zip(found, expected, strict=True):
        same_tables(own, other)


@pytest.fixture(scope="module")
def animals():
    pedigree, data = herd(1)
    return hd.Pedigree(pedigree), data, hd.fit(FORMULA, data, kernels={"id": tabular(pedigree)}, **OPTIONS)


def test_reliability_is_one_less_the_share_of_the_variance_that_is_left(animals):
    _, _, fit = animals
    prior = np.diag(tabular(herd(1)[0])) * fit.theta[0]
    left = fit.random_effects("id", ddf="asymptotic").se ** 2
    close(fit.random_effects("id", reliability=True).reliability, 1 - left / prior)


def test_a_large_model_shows_its_progress_and_ends_at_the_same_estimate(
    animals, in_rounds, monkeypatch, capsys
):
    pedigree, data, dense = animals
    monkeypatch.setattr(system, "LARGE_SPARSE_WORK", 0)
    quiet = hd.fit(FORMULA, data, kernels={"id": pedigree}, **OPTIONS)
    assert not capsys.readouterr().err
    monkeypatch.setattr(drivers, "watched", lambda: True)
    monkeypatch.setattr(drivers, "SECONDS_BEFORE_A_BAR", 0)
    np.testing.assert_array_equal(quiet.model.fit().theta, quiet.theta)
    assert "fitting: step" in capsys.readouterr().err
    close(quiet.loglik, dense.loglik, 1e-10)
    close(quiet.theta_cov, dense.theta_cov, 1e-4)


def test_saving_many_fits_and_profiles(animals, in_rounds, tmp_path, monkeypatch):
    pedigree, data, dense = animals
    fit = hd.fit(FORMULA, data, kernels={"id": pedigree}, **OPTIONS)
    fit.save(tmp_path / "animals.fit")
    for again in (hd.load(tmp_path / "animals.fit"), pickle.loads(pickle.dumps(fit)), fit.update()):
        assert is_sparse(again)
        same_tables(again.random_effects(reliability=True), dense.random_effects(reliability=True))
    Y = dense.simulate(2, seed=1)
    Y.iloc[:3, 1] = np.nan
    fits = fit.model.fit_many(Y)
    for j in Y:
        one = hd.fit(FORMULA, data.assign(y=Y[j]), kernels={"id": pedigree}, **OPTIONS)
        close(np.asarray(fits.theta)[j], one.theta)
    monkeypatch.setattr(system, "LARGE_SPARSE_WORK", 0)
    for end in fit.profile("id.var").intervals.loc["id.var", ["lower", "upper"]]:
        close(2 * (dense.loglik - dense.model.fit(fixed={"id.var": end}).loglik), 3.841459, 1e-3)


@pytest.mark.parametrize("part", [0, -1])
def test_a_variance_ends_at_exactly_zero(part, in_rounds):
    """y is along an eigenvector of A: one with a small eigenvalue is all noise, and the other all genetic."""
    pedigree = herd(1)[0]
    A = tabular(pedigree)
    data = pedigree.assign(y=np.linalg.eigh(A)[1][:, [2, -2][part]])
    fit = hd.fit("y ~ (1 | id)", data, kernels={"id": hd.Pedigree(pedigree)})
    assert fit.theta[part] == 0 and fit.converged
    dense = Dense(data.y, np.ones((60, 1)), np.eye(60), lambda at: at[0] * A, lambda at: at[1] * np.eye(60))
    close(fit.loglik, dense.loglik(fit.theta), 1e-10)
    close(fit.u, dense.solve(fit.theta)[1] if part else np.zeros(60))


def test_the_plan_of_the_lower_cost_is_taken():
    rng = np.random.default_rng(0)
    a = np.repeat(np.arange(6000), 3)

    def plan(b):
        data = pd.DataFrame({"a": a, "b": b, "y": rng.normal(size=len(a))})
        return system.System(hd.Model.from_formula("y ~ (1 | a) + (1 | b)", data)._design).layout

    assert plan(a // 2 + rng.integers(3, size=len(a))).sparse
    assert not plan(rng.integers(300, size=len(a))).sparse


def test_a_plan_beyond_the_memory_is_refused_with_its_size(animals, in_rounds, monkeypatch):
    pedigree, data, _ = animals
    monkeypatch.setattr(costs, "memory_bytes", lambda: 1000)
    with pytest.raises(hd.InputError, match=r"would take about [\d.]+ GiB.*dense part has \d+ columns"):
        hd.fit(FORMULA, data, kernels={"id": pedigree})


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_sparse_indicators_alias_the_columns_that_dense_ones_do(seed):
    rng, n = np.random.default_rng(seed), 200
    fine, crossed = rng.integers(40, size=n), rng.integers(15, size=n)
    covariates = [
        np.ones((n, 1)),
        rng.normal(2000, 1, (n, 1)),
        (fine % 7)[:, None] * 1.0,
        crossed[:, None] * 1.0,
    ]
    parts = [*covariates, np.eye(42)[fine], np.eye(14)[fine // 3][:, 1:], 3 * np.eye(15)[crossed]]
    X, root = np.hstack([parts[i] for i in rng.permutation(len(parts))]), rng.uniform(0.5, 2, n)
    expected, (found, indicators, border) = fixed_basis(X * root[:, None]), sparse_basis(X, root)
    np.testing.assert_array_equal(found.aliased, expected.aliased)
    assert not found.basis[found.aliased].any()
    columns = sparse.hstack([indicators, border]).toarray()
    close(X * root[:, None] @ found.basis, columns, 1e-8)
    logdet = np.linalg.slogdet(columns.T @ columns / n)[1]
    close(found.logdet + logdet, expected.logdet, 1e-8)
    assert found.estimable(X).all()
    np.testing.assert_array_equal(found.estimable(np.eye(X.shape[1])), expected.estimable(np.eye(X.shape[1])))


def test_second_derivatives_are_right_under_a_scan():
    model, dense, theta, _ = BUILDERS["crossed"](1)
    with jax.enable_x64(True):
        found = jax.jit(jax.hessian(lambda at: jax.lax.map(model.loglik, at[None])[0]))(theta)
    close(found, -dense.information(theta, kind="observed"), 1e-8)


@pytest.mark.parametrize("first", [1, 0])
def test_a_dense_core_has_the_symmetric_form_too(first, monkeypatch):
    monkeypatch.setattr(scaling, "SYMMETRIC_FROM", 0)
    model, dense, theta, _ = BUILDERS["crossed"](1)
    theta = np.array(theta, float)
    theta[:2] *= first
    with jax.enable_x64(True):
        loglik, C, information = jax.jit(lambda at: (model.loglik(at), model.C(at), model.information(at)))(
            theta
        )
    close(loglik, dense.loglik(theta), 1e-12)
    close(C, dense.C(theta))
    close(information, dense.information(theta))
