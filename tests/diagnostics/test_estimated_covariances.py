"""`vcov` and `covariance`, against R and against the definitions."""

import jax
import numpy as np
import pandas as pd
import pytest
from designs import case, close

import henderson as hd
from henderson.analysis.estimated_covariances import as_correlations
from henderson.core.methods import METHODS


@pytest.mark.parametrize("name", ["sleep", "teeth"])
def test_against_lme4_and_pbkrtest(name, fits, reference):
    fit, expected = fits(name), reference["lme4"][name]
    assert not jax.config.jax_enable_x64
    close(fit.vcov("satterthwaite"), expected["vcov"], 1e-5)
    close(fit.vcov(), expected["adjusted"], 1e-5)
    close(fit.covariance("Subject"), expected["G"], 1e-5)
    close(fit.covariance("Subject", correlation=True), expected["correlation"], 1e-5)
    assert tuple(fit.vcov().index) == tuple(fit.vcov().columns) == fit.model.fixed_names
    assert fit.covariance("Residual").to_dict() == {"Residual": {"Residual": fit.theta[-1]}}


@pytest.mark.parametrize(
    ("name", "last"), [("serial", "Days[9]"), ("general", "age[14]"), ("growing", "age[14]")]
)
def test_the_residual_against_nlme(name, last, fits, reference):
    R = fits(name).covariance("Residual")
    close(R, reference["nlme"][name]["R"], 1e-4)
    assert R.index[-1] == R.columns[-1] == last


@pytest.mark.parametrize("ddf", [name for name in METHODS if name != "knapp-hartung"])
def test_the_diagonal_is_that_of_the_table(ddf, fits):
    fit = fits("teeth")
    se = fit.coefficients(ddf).se.to_numpy()
    close(fit.vcov(ddf), fit.vcov(ddf, correlation=True) * np.outer(se, se))


def test_with_weights_and_an_offset(simulated):
    fit, dense = simulated("nested"), case("nested").dense
    close(fit.vcov(), np.linalg.inv(dense.X.T @ np.linalg.solve(dense.V(fit.theta), dense.X)))
    close(fit.covariance("a"), dense.G(fit.theta)[36:38, 36:38])


def test_levels_with_places_of_their_own(simulated):
    fit, times = simulated("irregular"), np.sort(case("irregular").data["at"])
    G = fit.covariance("s")
    close(G, fit.theta[0] * np.exp(-abs(times[:, None] - times) / fit.theta[1]))
    assert list(G) == [f"at[{time}]" for time in times]


def test_strata_are_independent(teeth):
    fit = hd.fit("distance ~ age", teeth, residual="cs(age | Subject, by=Sex)")
    R, theta = fit.covariance("Residual"), fit.variance_components().estimate
    girls, boys = (R.index.str.contains(f"[{sex}]", regex=False) for sex in ("Female", "Male"))
    close(R.loc[boys, boys], theta["Residual.var[Male]"] * np.eye(4) + theta["Residual.cov[Male]"])
    assert not R.loc[girls, boys].to_numpy().any()


def test_what_is_aliased_or_zero_has_nan(fits, sleep):
    data = sleep.assign(twice=2 * sleep.Days)
    with pytest.warns(hd.HendersonWarning, match="twice"):
        fit = hd.fit("Reaction ~ Days + twice + (Days | Subject)", data)
    names = list(fit.model.fixed_names)
    pd.testing.assert_frame_equal(fit.vcov(), fits("sleep").vcov().reindex(index=names, columns=names))
    assert fit.vcov(correlation=True).isna().sum().tolist() == [1, 1, 3]
    np.testing.assert_equal(
        as_correlations(pd.DataFrame(np.diag([4, 0]))).to_numpy(), [[1, np.nan], [np.nan] * 2]
    )


def test_refusals(fits, simulated, monkeypatch):
    with pytest.raises(hd.InputError, match=r"no covariance named 'subject'. Did you mean 'Subject'"):
        fits("sleep").covariance("subject")
    with pytest.raises(hd.InputError, match="is known_variance"):
        fits("bcg").covariance("Residual")
    fit = simulated("irregular")
    monkeypatch.setattr("henderson.design.limits.BLOCK_SIZE", 9)
    with pytest.raises(hd.InputError, match="distinct places of 's' is"):
        fit.covariance("s")
