"""Parametrizations, penalties, a stated θ, the Matérn family and the marginal solver, on simulated data."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special

import henderson as hd
from henderson.cov.bessel import log_bessel_k
from henderson.cov.matern import Matern
from henderson.search import space

RANDOM, N = np.random.default_rng(3), 40
DATA = pd.DataFrame(
    RANDOM.uniform(size=(N, 4)) + np.array([0, 0, 0, 0.5]), columns=["a", "b", "x", "w"]
).assign(g=RANDOM.integers(9, size=N))
DISTANCE = np.hypot(*(np.subtract.outer(*[DATA[name].to_numpy()] * 2) for name in "ab"))
DATA["y"] = (
    DATA.x
    + RANDOM.normal(size=9)[DATA.g]
    + np.linalg.cholesky(np.exp(-DISTANCE / 0.3) + 0.2 * np.eye(N)) @ RANDOM.normal(size=N)
)
SAME = np.equal.outer(*[DATA.g.to_numpy()] * 2)
X = np.c_[np.ones(N), DATA.x]
START, BOUNDS = {"share": 0.5, "total": 1.0}, {"share": (0, 1), "total": (0, None)}


def reml(V):
    VX, Vy = np.linalg.solve(V, X), np.linalg.solve(V, DATA.y)
    squares = DATA.y @ Vy - X.T @ Vy @ np.linalg.solve(X.T @ VX, X.T @ Vy)
    return (
        -(np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ VX)[1] + squares + (N - 2) * np.log(2 * np.pi))
        / 2
    )


def by_share(phi):
    return {"g.var": phi["share"] * phi["total"], "Residual.var": (1 - phi["share"]) * phi["total"]}


def prior(theta):
    return 2 * (theta[0] - 2) ** 2


@pytest.fixture(scope="module")
def usual():
    return hd.fit("y ~ x + (1 | g)", DATA, weights="w")


@pytest.fixture(scope="module")
def shares(usual):
    return usual.model.reparametrize(by_share, START, BOUNDS).fit()


def test_a_one_to_one_change_of_parameters_changes_no_table(usual, shares):
    assert shares.parameters == pytest.approx(
        {"share": usual.theta[0] / usual.theta.sum(), "total": usual.theta.sum()}
    )
    new = {"x": [0.3, 0.6], "g": [1, 99], "w": [1, 2]}
    for table in (
        lambda fit: fit.coefficients(),
        lambda fit: fit.predict(new, interval="observation", new_levels=True),
        lambda fit: fit.simulate(2, seed=1),
        lambda fit: fit.covariance("g"),
        lambda fit: fit.residuals(kind="pearson"),
    ):
        assert_allclose(table(shares), table(usual), rtol=1e-6)
    assert "share" in shares.summary() and f"{usual.theta[0]:.3f}" in shares.summary()


def test_a_reparametrized_model_is_fitted_to_many_responses(usual, shares):
    many = shares.model.fit_many(np.c_[DATA.y, 3 * DATA.y])
    assert_allclose(many.theta, shares.theta * [[1, 1], [1, 9]], rtol=1e-6)


def test_a_variance_that_two_parts_share(usual):
    fit = usual.model.reparametrize(lambda phi: jnp.repeat(phi, 2), [1.0]).fit()
    best = optimize.minimize_scalar(lambda v: -reml(v * (SAME + np.diag(1 / DATA.w))), bounds=(0.01, 9))
    assert_allclose([*fit.theta, fit.loglik], [best.x, -best.fun], rtol=1e-4)
    assert_allclose(fit.theta_cov, 2 * fit.theta**2 / (N - 2) * np.eye(1))


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda phi: phi[0], "shape.*g.var, Residual.var"),
        (lambda phi: {"g.var": phi[0]}, "does not for 'Residual.var'"),
        (lambda phi: jnp.log(phi - 1), "phi1 = 1, .* gives g.var the value -inf"),
        (lambda phi: jnp.sqrt(phi - 1), "derivative in phi1"),
    ],
)
def test_a_bad_parametrization_names_the_parameter(usual, fn, message):
    with pytest.raises(hd.InputError, match=message):
        usual.model.reparametrize(fn, [1.0, 2.0])


@pytest.fixture(scope="module")
def penalized(usual):
    return usual.model.fit(penalty=prior)


def test_a_penalty_moves_the_estimate_and_adds_to_the_information(usual, penalized):
    def loglik(theta):
        return reml(theta[0] * SAME + np.diag(theta[1] / DATA.w))

    best = optimize.minimize(lambda t: prior(t) - loglik(t), [1, 1], bounds=[(0.01, 9)] * 2, tol=1e-12)
    assert_allclose([*penalized.theta, penalized.loglik], [*best.x, loglik(best.x)], rtol=1e-5)
    information = np.linalg.inv(usual.model.at(penalized.theta).theta_cov) + np.diag([4, 0])
    assert_allclose(penalized.theta_cov, np.linalg.inv(information), rtol=1e-7)
    assert "penalized" in penalized.summary() and "AIC" not in penalized.summary()
    for refused in (lambda: hd.compare(usual, penalized), lambda: penalized.aic, penalized.profile):
        with pytest.raises(hd.InputError, match="penalty"):
            refused()


def test_the_functions_of_a_saved_fit_are_handed_in_again(shares, penalized, tmp_path):
    path = tmp_path / "fit"
    for fit, right, wrong in (
        (
            shares,
            {"reparametrize": (by_share, START, BOUNDS)},
            {"reparametrize": (lambda phi: by_share(phi | {"total": 1.0}), START, BOUNDS)},
        ),
        (penalized, {"penalty": prior}, {"penalty": jnp.sum}),
    ):
        fit.save(path)
        for again in (hd.load(path, **right), pickle.loads(pickle.dumps(fit))):
            assert again.summary() == fit.summary()
        for given_in in ({}, wrong):
            with pytest.raises(hd.InputError, match=r"Hand (it )?in"):
                hd.load(path, **given_in)


def test_at_the_estimate_a_stated_theta_gives_the_fit(usual):
    assert_allclose(usual.model.at(usual.theta).coefficients(), usual.coefficients(), rtol=1e-8)
    observed = usual.model.at(0.8 * usual.theta, information="observed")
    with jax.enable_x64(True):
        information = np.asarray(usual.model.information(observed.theta, kind="observed"))
    assert_allclose(observed.theta_cov @ information, np.eye(2), atol=1e-9)
    with pytest.raises(hd.InputError, match="stated"):
        hd.compare(usual, observed)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_plan_has_the_standard_errors_of_its_design_and_no_estimates(unit):
    plan = hd.Model.from_formula("~ 1 + (1 | g)", {"g": np.arange(24) % 6}).at([0, 4 * unit**2])
    row = plan.coefficients().iloc[0]
    assert_allclose([row.se, row.df], [unit * np.sqrt(4 / 24), 5], rtol=1e-8)
    assert row[["estimate", "t", "p"]].isna().all() and plan.boundary and "stated" in plan.summary()


BESSEL = jax.jit(
    lambda nu, u: (log_bessel_k(nu, u), jax.hessian(log_bessel_k, 1)(nu, u), jax.grad(log_bessel_k)(nu, u))
)


@settings(max_examples=60)
@given(st.floats(0.05, 20), st.floats(-6, 2.5))
def test_the_bessel_function_and_its_derivatives_are_scipys(nu, decade):
    u, K = 10**decade, special.kv(nu, 10**decade)
    with jax.enable_x64(True):
        value, in_u, in_nu = map(float, BESSEL(nu, u))
    assert value == pytest.approx(np.log(K), abs=2e-12)
    assert in_u == pytest.approx(special.kvp(nu, u, 2) / K - (special.kvp(nu, u) / K) ** 2, rel=1e-6)
    assert in_nu == pytest.approx(
        np.log(special.kv(nu + 1e-5, u) / special.kv(nu - 1e-5, u)) / 2e-5, rel=1e-6, abs=1e-7
    )


def matern(var, length, nu, distance=DISTANCE):
    u = np.where(distance > 0, distance / length, 1)
    return var * np.where(distance > 0, 2 ** (1 - nu) * u**nu * special.kv(nu, u) / special.gamma(nu), 1)


@pytest.mark.parametrize("t", [5, N])
def test_the_matern_matrix_is_the_same_for_few_points_and_for_many(t):
    with jax.enable_x64(True):
        for theta in ([2, 0.3, 0.2], [1, 0.01, 1.5], [1, 0.05, 30.0]):
            found = jax.jit(Matern(2).covariance)(np.array(theta), DATA[["a", "b"]].to_numpy()[:t])
            assert_allclose(found, matern(*theta)[:t, :t], rtol=0, atol=2e-12)


def test_a_matern_fit_is_at_the_maximum_and_kriges():
    fit = hd.fit("y ~ x + (1 | g) + matern(a + b)", DATA, fixed={"Residual.var": 0.05}, starts=1)

    def V(theta):
        return theta[0] * SAME + matern(*theta[1:4]) + 0.05 * np.eye(N)

    best = optimize.minimize(lambda t: -reml(V(np.exp(t))), np.log(fit.theta[:4]), method="Nelder-Mead")
    assert fit.model.solver == "marginal"
    assert_allclose([fit.loglik, reml(V(fit.theta))], -best.fun, atol=1e-7)
    c = matern(*fit.theta[1:4], np.hypot(DATA.a - 0.4, DATA.b - 0.7))
    weights, VX = np.linalg.solve(V(fit.theta), c), np.linalg.solve(V(fit.theta), X)
    d = [1, 0.5] - X.T @ weights
    mse = fit.theta[1] - c @ weights + d @ np.linalg.solve(X.T @ VX, d)
    found = fit.predict({"a": [0.4], "b": [0.7], "x": [0.5]}, "asymptotic", random=["field"]).iloc[0]
    assert_allclose([found.estimate, found.se**2], [d @ fit.b + weights @ DATA.y, mse], rtol=1e-8)


@pytest.mark.parametrize(("seed", "length", "nugget"), [(2, 0.3, 0.05), (1, 0.1, 0.1), (5, 1, 0.01)])
def test_a_large_field_with_a_sharp_ridge_is_fitted_in_few_steps(seed, length, nugget, monkeypatch):
    monkeypatch.setattr(space, "MOST_STEPS", 20)
    random, n = np.random.default_rng(seed), 400
    data = pd.DataFrame(random.uniform(size=(n, 3)), columns=["a", "b", "x"])
    distance = np.hypot(*(np.subtract.outer(*[data[name].to_numpy()] * 2) for name in "ab"))

    def root(theta):
        return np.linalg.cholesky(theta[0] * np.exp(-distance / theta[1]) + theta[2] * np.eye(n))

    def loglik(theta):
        z = linalg.solve_triangular(L := root(theta), data.y, lower=True)
        return -np.log(np.diag(L)).sum() - (z @ z + n * np.log(2 * np.pi)) / 2

    data["y"] = root([1, length, nugget]) @ random.normal(size=n)
    fit = hd.fit("y ~ 0 + sp_exp(a + b)", data, method="ml", starts=1)
    assert fit.converged and fit.loglik == pytest.approx(loglik(fit.theta), abs=1e-8)
    assert all(loglik(fit.theta * (1 + step)) < fit.loglik for step in np.r_[np.eye(3), -np.eye(3)] / 1000)


def test_the_marginal_solver_gives_the_tables_of_the_reference():
    data, theta = DATA.assign(y=DATA.y.mask(DATA.index == 3)), [0.5, 0.1, 0.4, 1, 0.3, 0.2]
    tables = []
    for solver in ("marginal", "reference"):
        model = hd.Model.from_formula(
            "y ~ x + offset(a) + (x | g) + sp_exp(a + b)", data, weights="w", solver=solver
        )
        fit = model.at(theta)
        tables.append(np.append(fit.random_effects(ddf="kenward-roger-1997"), fit.loglik))
    assert_allclose(*tables, rtol=1e-7)


def test_the_marginal_solver_takes_traced_data():
    model = hd.Model.from_formula("y ~ x + sp_exp(a + b)", DATA.assign(x=DATA.a), solver="marginal")
    weights, kept = DATA.w.mask(DATA.index == 3, 0).to_numpy(), DATA.index != 3

    @jax.jit
    def slope(y, X, weights):
        found = model.replace(y=y, X=X, weights=weights).estimate([1, 0.3, 0.2], "x", "asymptotic")
        return jnp.append(found.estimate, found.se)

    V = (np.exp(-DISTANCE / 0.3) + np.diag(0.2 / DATA.w))[np.ix_(kept, kept)]
    Phi = np.linalg.inv(X[kept].T @ np.linalg.solve(V, X[kept]))
    b = Phi @ X[kept].T @ np.linalg.solve(V, DATA.y[kept])
    with jax.enable_x64(True):
        assert_allclose(slope(DATA.y.to_numpy(), X, weights), [b[1], Phi[1, 1] ** 0.5], rtol=1e-9)


def test_a_field_beyond_the_limit_is_refused_at_once():
    with pytest.raises(hd.InputError, match="limit is 10,000"):
        hd.Model.from_formula(
            "y ~ (1 | g)", {"y": np.arange(10_001.0), "g": np.arange(10_001) % 7}, solver="marginal"
        )


def test_verify_takes_any_function_with_its_derivative(usual):
    def fn(theta):
        return theta[0] ** 3 * jnp.exp(theta[1] * np.arange(2))

    def third(theta, *, sign=1):
        return sign * jax.jacfwd(jax.jacrev(jax.jacrev(fn)))(theta)

    pairs = {
        "first": (fn, lambda theta, i: fn(theta) * [3 / theta[0], np.arange(2)][i]),
        "third": (fn, third),
        "slip": (fn, lambda theta, i: fn(theta) * [2 / theta[0], np.arange(2)][i]),
    }
    table = hd.verify(usual.model, [1.5, 0.7], pairs)
    assert table.verdict.tolist() == ["pass", "pass", "fail"]
    assert table.note["slip"] == "Wrong at 1 of 2 indices: (0)."
    with pytest.raises(hd.InputError, match="shape"):
        hd.verify(usual.model, [1.5, 0.7], {"flat": (fn, fn)})
