"""A variance of exactly 0, in a structure that is searched by its standard deviations."""

import warnings

import numpy as np
import pandas as pd
from designs import close, each
from numpy.testing import assert_allclose
from oracle import Dense

import henderson as hd

LAG = abs(np.arange(3)[:, None] - np.arange(3))


def cells(between):
    """Simulated: 12 groups of 3 visits, whose means have these weights on two effects of the group."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(range(12), 9), "t": np.tile(np.repeat(range(3), 3), 12)})
    e = rng.normal(size=(12, 3, 3))
    u = rng.normal(size=(12, 2)) @ np.array(between).T
    return data.assign(y=(u[:, :, None] + e - e.mean(axis=2, keepdims=True)).ravel())


def test_it_stays_in_sigma_by_every_route():
    data = cells([[2, 1], [-0.1, 0], [2, -1]])
    fit = hd.fit("y ~ 1 + csh(t | g)", data)
    assert fit.theta[1] == 0

    def G(theta):
        """At 0 the middle variance moves its own entry alone."""
        covariance = theta[3] * np.sqrt(theta[0] * theta[2])
        return each(12, np.diag(theta[:3]) + covariance * (LAG == 2))

    dense = Dense(data.y, fit.model.X, fit.model.Z, G, lambda theta: theta[4] * np.eye(108))
    se = fit.random_effects().se.to_numpy()
    close(se[:3] ** 2, np.diag(dense.adjusted_mse(fit.theta, np.eye(37)[1:4])), 1e-6)
    assert_allclose(fit.model.fit_many(data[["y"]]).random_effects().se, se, rtol=1e-6)


def test_a_term_that_vanishes_has_the_intervals_of_diag():
    data = cells(np.zeros((3, 2)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data do not identify g.rho")
        fit, diagonal = (hd.fit(f"y ~ 1 + {family}(t | g)", data) for family in ("toeph", "diag"))
    assert not fit.theta[:3].any()
    assert_allclose(fit.random_effects().se, diagonal.random_effects().se, rtol=1e-6)
    assert (fit.random_effects().se > 0.1).all()
