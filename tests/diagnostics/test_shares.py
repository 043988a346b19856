"""R², the ICC, Q and I², against R and against their n × n definitions."""

import numpy as np
import pytest
from designs import case, close

import henderson as hd


@pytest.mark.parametrize("name", ["sleep", "teeth"])
def test_against_performance(name, fits, reference):
    fit, expected = fits(name), reference["lme4"][name]
    close(fit.r2()[["conditional", "marginal"]], expected["r2"], 1e-5)
    close(fit.icc(), expected["icc"], 1e-5)


@pytest.mark.parametrize("name", ["bcg", "equal", "feeds"])
def test_against_metafor(name, fits, reference):
    for key, value in fits(name).heterogeneity().items():
        close(value, reference["metafor"][name][key], 1e-6)


@pytest.mark.parametrize("name", ["nested", "irregular", "kernel", "matrices"])
def test_against_the_definitions(name, simulated):
    fit, dense = simulated(name), case(name).dense
    fixed = np.var(dense.X @ fit.b, ddof=1)
    total, errors = (np.trace(matrix(fit.theta)) / dense.n for matrix in (dense.V, dense.R))
    close(fit.r2(), np.array([fixed, fixed + total - errors]) / (fixed + total))
    close(fit.icc(), 1 - errors / total)


def test_the_shares_of_the_terms_add_up(simulated):
    fit, data = simulated("nested"), case("nested").data
    close(fit.icc("c") + fit.icc(["a", "b"]), fit.icc())
    close(fit.icc("c") / (1 - fit.icc()), fit.theta[0] / np.mean(fit.theta[-1] / data.w))


def test_the_scale_of_the_weights_does_not_matter(simulated):
    fit = simulated("nested")
    close(fit.update(weights=case("nested").data.w * 1000).r2(), fit.r2(), 1e-6)


def test_a_nugget_is_the_same_heterogeneity_as_a_term(fits):
    fit = fits("bcg")
    close(fit.update(". ~ Latitude", residual="nugget").heterogeneity(), fit.heterogeneity(), 1e-7)


def test_a_known_matrix_with_an_offset_and_a_dropped_row(bcg):
    pair = np.arange(13) % 7
    K = np.sqrt(np.outer(bcg.v, bcg.v)) * (np.eye(13) + (pair[:, None] == pair)) / 2
    data = bcg.assign(o=bcg.Year / 50, y=bcg.y.where(bcg.index != 4))
    fit = hd.fit("y ~ Latitude + (1 | Study)", data, known_variance=K, offset="o")
    K, X, y = np.delete(np.delete(K, 4, 0), 4, 1), fit.model.X, fit.model.y
    W = np.linalg.inv(K)
    P = W - W @ X @ np.linalg.solve(X.T @ W @ X, X.T @ W)
    close(fit.heterogeneity()[["Q", "df"]], [y @ P @ y, 10])
    close(fit.heterogeneity()["I2"], fit.theta[0] / (fit.theta[0] + 10 / np.trace(P)))
    V = K + fit.theta[0] * np.eye(12)
    close(fit.residuals(False, kind="normalized"), np.linalg.solve(np.linalg.cholesky(V), y - X @ fit.b))
    close(fit.leverage(False), np.diag(X @ fit.vcov("asymptotic").to_numpy() @ np.linalg.solve(V, X).T))


def test_refusals(fits, bcg):
    with pytest.raises(hd.InputError, match=r"random terms .* this model has none"):
        fits("general").icc()
    with pytest.raises(hd.InputError, match="known_variance, and this model has none"):
        fits("sleep").heterogeneity()
    exact = hd.fit("y ~ Latitude", bcg, known_variance=bcg.v * (bcg.index > 0), residual="nugget")
    with pytest.raises(hd.NotEstimableError, match="singular or has a 0"):
        exact.heterogeneity()
