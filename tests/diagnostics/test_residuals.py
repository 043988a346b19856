"""Residuals and leverages, against R and against their n × n definitions."""

import numpy as np
import pytest
from designs import BUILDERS, case, close
from hypothesis import given, settings
from hypothesis import strategies as st

import henderson as hd
from henderson.api.model import systems_of
from henderson.inference import row_covariance


def whitened(V, residuals, order):
    found = np.empty(len(V))
    found[order] = np.linalg.solve(np.linalg.cholesky(V[np.ix_(order, order)]), np.asarray(residuals)[order])
    return found


@pytest.mark.parametrize("name", ["sleep", "teeth"])
def test_against_lme4(name, fits, reference):
    fit, expected = fits(name), reference["lme4"][name]
    close(fit.residuals(kind="pearson")[::11], expected["pearson"], 1e-5)
    close(fit.leverage()[::11], expected["leverage"], 1e-5)


@pytest.mark.parametrize("name", ["serial", "general", "growing"])
@pytest.mark.parametrize("kind", ["pearson", "normalized"])
def test_against_nlme(name, kind, fits, reference):
    close(fits(name).residuals(kind=kind)[::11], reference["nlme"][name][kind], 1e-4)


@pytest.mark.parametrize("name", ["bcg", "equal", "feeds"])
def test_marginal_ones_against_metafor(name, fits, reference):
    fit, expected = fits(name), reference["metafor"][name]
    close(fit.residuals(False, kind="pearson"), expected["pearson"], 1e-6)
    close(fit.leverage(False), expected["leverage"], 1e-6)


@pytest.mark.parametrize("name", BUILDERS)
def test_the_blocks_make_up_v(name, monkeypatch):
    monkeypatch.setattr(row_covariance, "NUMBERS_AT_ONCE", 50)
    model, dense, theta, _ = case(name)
    design = systems_of(model).design
    covariance = row_covariance.RowCovariance(design, theta, range(len(design.terms)))
    V = row_covariance.block_diagonal(list(covariance.blocks()), dense.n)
    close(V.toarray(), dense.V(theta), 1e-13)
    close(covariance.variances(), np.diag(dense.V(theta)), 1e-13)


@pytest.mark.parametrize(("name", "term"), [("nested", "c"), ("serial", "g")])
def test_against_the_definitions(name, term, simulated):
    """With weights, an offset, crossed and nested terms, and visits in shuffled rows."""
    fit, (model, dense, _, data) = simulated(name), case(name)
    theta, W = fit.theta, np.hstack([dense.X, dense.Z])
    order = np.lexsort((data.t, data.s)) if name == "serial" else np.arange(dense.n)
    of_term = np.array([effect.startswith(f"{term}[") for effect in model.effect_names])
    for random, used in ((True, of_term | True), (False, of_term & False), ([term], of_term)):
        A = W * np.r_[np.ones(dense.p), used]
        raw = dense.y - A @ np.concatenate(dense.solve(theta))
        V = dense.R(theta) + (dense.Z * ~used) @ dense.G(theta) @ (dense.Z * ~used).T
        hat = A @ np.vstack([dense.gls(theta), dense.G(theta) @ dense.Z.T @ dense.P(theta)])
        close(fit.residuals(random), raw)
        close(fit.residuals(random, kind="pearson"), raw / np.sqrt(np.diag(V)))
        close(fit.residuals(random, kind="normalized"), whitened(V, raw, order))
        close(fit.leverage(random), np.diag(hat))
    assert fit.leverage().index.equals(data.index)


@settings(max_examples=3)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([1e-6, -1, 1e6]))
def test_neither_the_order_nor_the_unit_matters(seed, unit, fits, sleep):
    data = sleep.assign(Reaction=sleep.Reaction * unit).sample(frac=1, random_state=seed)
    fit, usual = (
        hd.fit("Reaction ~ Days + (1 | Subject)", data, residual="ar1(Days | Subject)"),
        fits("serial"),
    )
    for random in (True, False):
        normalized = fit.residuals(random, kind="normalized").sort_index()
        close(normalized * np.sign(unit), usual.residuals(random, kind="normalized"), 1e-6)
    close(fit.leverage().sort_index(), usual.leverage(), 1e-6)


def test_visits_keep_their_order_beside_a_variance_function(fits, teeth):
    """The reciprocal of age gives the same model, and runs against the visits."""
    data = teeth.assign(youth=1 / teeth.age)
    fit = fits("growing").update(data=data, residual="var_power(youth) * ar1(age | Subject)")
    close(fit.residuals(kind="normalized"), fits("growing").residuals(kind="normalized"), 1e-6)
    close(fit.covariance("Residual"), fits("growing").covariance("Residual"), 1e-6)


def test_marginal_ones_have_the_residual_sum_of_squares(fits):
    """At a REML optimum with a free scale, r'V⁻¹r = n − p."""
    close(np.sum(fits("sleep").residuals(False, kind="normalized") ** 2), 178, 1e-7)


def test_refusals(fits, bcg, monkeypatch):
    with pytest.raises(hd.InputError, match="kind is 'deleted'; it must be one of 'raw', 'pearson'"):
        fits("sleep").residuals(kind="deleted")
    with pytest.raises(hd.InputError, match="no random term 'pearson'"):
        fits("sleep").residuals("pearson")
    exact = hd.fit("y ~ Latitude + (1 | Study)", bcg, fixed={"Residual.var": 0})
    with pytest.raises(hd.NotEstimableError, match="variance of 13 residuals is estimated as 0"):
        exact.residuals(kind="pearson")
    with pytest.raises(hd.NotEstimableError, match="singular, so they cannot be normalized"):
        exact.residuals(kind="normalized")
    with pytest.raises(hd.NotEstimableError, match="the leverages need its inverse"):
        exact.leverage()
    monkeypatch.setattr("henderson.design.limits.BLOCK_SIZE", 9)
    with pytest.raises(hd.InputError, match=r"rows that are correlated is 10, .* random=True"):
        fits("sleep").residuals(False, kind="normalized")
