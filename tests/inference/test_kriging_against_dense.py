"""Kriging on simulated designs that between them take every path of the engine.

The oracle sees one random effect for each row, fitted or new, with their joint covariance written out here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from designs import apart, close, frame, relationship, same, us
from oracle import Dense

import henderson as hd
from henderson.core.methods import METHODS
from henderson.estimation.estimates import Estimates
from henderson.inference import predict
from henderson.inference.estimator import Estimator
from henderson.inference.hypothesis import Hypothesis
from henderson.mme import System
from henderson.runtime.devices import Alone, take


class Study(NamedTuple):
    """`signal` is the covariance of what is predicted, and `noise` that of the rest, over all rows."""

    formula: str
    options: dict
    rows: pd.DataFrame
    theta: list
    signal: Callable
    noise: Callable
    conditional: bool = False
    observation: bool = False


def scattered(seed, n=70, new=14, **levels):
    """Rows at random places. The `new` ones have no response, and neither have three that are dropped."""
    rng = np.random.default_rng(seed)
    rows = frame(seed, n, **levels).assign(e=rng.uniform(0, 5, n), n=rng.uniform(0, 5, n))
    return rows.assign(y=rows.y.mask(rng.permutation(n) < new + 3))


def distance(rows):
    return np.hypot(apart(rows.e), apart(rows.n))


def weighed(rows):
    return 1 / np.sqrt(np.outer(rows.w, rows.w))


def field(seed):
    """One field, as a grouping above a grouping. Some places have several rows, new ones among them."""
    rows = scattered(seed, a=4)
    rows.loc[40:, ["e", "n"]] = rows.loc[np.arange(30) % 12, ["e", "n"]].to_numpy()
    u = distance(rows)
    return Study(
        "y ~ x + matern32(e + n) + (1 | a)",
        {"weights": "w", "offset": "o"},
        rows,
        [2, 0.8, 0.7, 0.5],
        lambda t: t[0] * (1 + u / t[1]) * np.exp(-u / t[1]) + t[2] * same(rows.a),
        lambda t: np.diag(t[3] / rows.w),
    )


def nested(seed):
    """Serial terms in the base, crossed, and in two groupings, one of them with a slope beside it."""
    rows = scattered(seed, 90, s=12, d=3).assign(g=lambda d: d.s // 3, h=lambda d: d.s // 6)
    rows["t"] = np.where(rows.y.isna(), rows.index % 7 - 1, rows.index % 4)
    rows["at"] = np.where(rows.y.isna(), rows.e, rows.index % 3 + rows.g)
    return Study(
        "y ~ x + ar1(t | s) + sp_exp(at | g) + (0 + x | g) + ar1(t | h) + ar1(t | d)",
        {},
        rows,
        [1, 0.6, 2, 1.5, 0.1, 1.2, -0.5, 0.9, 0.3, 0.4],
        lambda t: (
            t[0] * t[1] ** apart(rows.t) * same(rows.s)
            + (t[2] * np.exp(-apart(rows["at"]) / t[3]) + t[4] * np.outer(rows.x, rows.x)) * same(rows.g)
            + t[5] * t[6] ** apart(rows.t) * same(rows.h)
            + t[7] * t[8] ** apart(rows.t) * same(rows.d)
        ),
        lambda t: t[9] * np.eye(len(rows)),
    )


def related(seed):
    """A crossed serial term with a kernel; the errors are correlated too, by stratum, with a nugget."""
    rows, K = scattered(seed, 80, a=4, s=10), relationship(seed, 5)
    rows = rows.assign(t=np.where(rows.y.isna(), rows.index % 5, rows.index % 3), arm=rows.s % 2)
    arm = rows.arm.to_numpy()
    return Study(
        "y ~ x + ar1(t | a)",
        {"kernels": {"a": K}, "residual": "sp_exp(e, by=arm) + nugget | s", "weights": "w"},
        rows,
        [1.5, 0.5, 1, 2, 3, 0.7, 0.3],
        lambda t: (
            t[0] * t[1] ** apart(rows.t) * K.to_numpy()[np.ix_(rows.a, rows.a)]
            + t[2 + 2 * arm] * np.exp(-apart(rows.e) / t[3 + 2 * arm]) * same(rows.s) * weighed(rows)
        ),
        lambda t: np.diag(t[6] / rows.w),
        conditional=True,
    )


def on_grid(seed, new, **sizes):
    """Every combination of the levels. The marked rows are `new`."""
    rows = pd.MultiIndex.from_product(map(range, sizes.values()), names=list(sizes)).to_frame(index=False)
    rows = pd.concat([rows, frame(seed, len(rows))], axis=1).sample(frac=1, random_state=seed)
    return rows.assign(y=rows.y.mask(new(rows)))


def traits(seed):
    """A product of three with known variances, under a grouping. One subject missed every visit."""
    rows = on_grid(seed, lambda d: (d.t == 3) & (d.s < 3) | (d.w > 3.5) | (d.s == 7), s=8, k=2, t=4)
    rows["g"] = rows.s // 2
    k = rows.k.to_numpy()
    return Study(
        "y ~ x + (1 | g)",
        {"residual": "var_power(w) * us(k | s) * ar1(t | s)", "known_variance": "w"},
        rows,
        [0.8, 2, 0.4, 0.35, 0.75, 0.6],
        lambda t: (
            t[0] * same(rows.g)
            + t[1]
            * np.outer(rows.w, rows.w) ** t[2]
            * us([1, *t[3:5]])[np.ix_(k, k)]
            * t[5] ** apart(rows.t)
            * same(rows.s)
        ),
        lambda t: np.diag(rows.w) + 0 * t[0],
        conditional=True,
        observation=True,
    )


def rotated(seed):
    """Complete records, so that a kernel is rotated away, and with it the blocks of R."""
    rows, K = on_grid(seed, lambda d: d.t > 2, s=9, t=5), relationship(seed, 10)
    return Study(
        "y ~ x + ar1(t | s)",
        {"kernels": {"s": K}, "residual": "sp_gau(t | s)"},
        rows,
        [2, 0.7, 1, 1.2],
        lambda t: (
            t[0] * t[1] ** apart(rows.t) * K.to_numpy()[np.ix_(rows.s, rows.s)]
            + t[2] * np.exp(-((apart(rows.t) / t[3]) ** 2)) * same(rows.s)
        ),
        lambda t: 0 * t[0] * np.eye(len(rows)),
        conditional=True,
    )


def trials(seed):
    """Large blocks of R with gaps, which are also the levels of a term with a slope."""
    rows = on_grid(seed, lambda d: (d.w > 3.3) & (d.s > 0) | (d.r == 6), s=3, r=7, c=5)
    slopes = np.column_stack([np.ones(len(rows)), rows.x])
    return Study(
        "y ~ x + (x | s)",
        {"residual": "ar1(r) * ar1(c) + nugget | s", "offset": "o"},
        rows,
        [2, 0.2, 0.3, 1.5, 0.7, -0.4, 0.3],
        lambda t: (
            (slopes @ us(t[:3]) @ slopes.T + t[3] * t[4] ** apart(rows.r) * t[5] ** apart(rows.c))
            * same(rows.s)
        ),
        lambda t: t[6] * np.eye(len(rows)),
        conditional=True,
        observation=True,
    )


def oracle(study):
    """The dense model, and the functions that are the new rows."""
    rows, new = study.rows, study.rows.y.isna().to_numpy()
    X, eye = np.column_stack([np.ones(len(rows)), rows.x]), np.eye(len(rows))
    y = (rows.y - (rows.o if "offset" in study.options else 0))[~new]
    if study.observation:
        G, R = lambda t: study.signal(t) + study.noise(t), lambda t: 0 * t[0] * np.eye(len(y))
    else:
        G, R = study.signal, lambda t: study.noise(t)[np.ix_(~new, ~new)]
    return Dense(y, X[~new], eye[~new], G, R), np.hstack([X, eye])[new]


def estimator_at(study, theta, Sigma):
    """As if θ had been estimated with the covariance Σ."""
    design = hd.Model.from_formula(study.formula, study.rows, **study.options)._design
    system, dense = System(design), oracle(study)[0]
    working, root = system.from_theta @ theta, system.from_theta @ np.linalg.cholesky(Sigma)
    estimates = take(Estimates.blank(design, 1), 0)._replace(
        theta=theta, working=working, derivatives_at=working, b=dense.solve(theta)[0]
    )
    return Estimator(system, system.data, estimates, lambda: root, lambda: system.response, Alone())


def check(study, ddf, form, Sigma=None, digits=8):
    theta, (dense, functions) = np.array(study.theta, float), oracle(study)
    Sigma = np.linalg.inv(dense.information(theta)) if Sigma is None else Sigma
    new, tolerance = study.rows[study.rows.y.isna()], 10.0**-digits
    forecast = predict.Forecast(True, study.observation, False, study.conditional)
    found = predict.predict(estimator_at(study, theta, Sigma), new, forecast, METHODS[ddf], Hypothesis(0.95))
    assert found.index.equals(new.index)
    offset = new.o if "offset" in study.options else 0
    close(found.estimate, dense.estimate(theta, functions) + offset, tolerance)
    mse = dense.adjusted_mse(theta, functions, Sigma, form) if form else dense.mse(theta, functions)
    np.testing.assert_allclose(found.se**2, np.diag(mse), rtol=tolerance)
    df = np.inf if METHODS[ddf].rule.known else np.maximum(dense.satterthwaite(theta, functions, Sigma), 1)
    np.testing.assert_allclose(found.df, df, rtol=tolerance)


@pytest.mark.parametrize("design", [field, nested, related, traits, rotated, trials])
def test_estimates_errors_and_df_are_those_of_the_dense_model(design):
    check(design(1), "kenward-roger", "linear")


@pytest.mark.parametrize(
    ("ddf", "form"),
    [
        ("asymptotic", None),
        ("satterthwaite", None),
        ("prasad-rao", "linear"),
        ("kenward-roger-1997", "1997"),
        ("kenward-roger-2009", "2009"),
    ],
)
def test_every_method(ddf, form):
    check(rotated(2), ddf, form)


@pytest.mark.parametrize("seed", range(2, 8))
def test_other_gaps_in_the_field(seed):
    check(trials(seed), "kenward-roger", "linear")


@pytest.mark.parametrize(("design", "variances"), [(field, [0]), (nested, [0, 2, 5, 7])])
def test_terms_whose_variance_is_zero(design, variances):
    study = design(1)
    theta = np.array(study.theta, float)
    theta[variances] = 0
    check(study._replace(theta=theta), "kenward-roger", "linear", np.diag(np.square(study.theta)) / 25)


@pytest.mark.parametrize("design", [field, nested])
def test_a_residual_that_is_all_but_zero_costs_few_digits(design):
    study = design(1)
    theta = np.array([*study.theta[:-1], 1e-5])
    check(study._replace(theta=theta), "kenward-roger", "linear", np.diag(theta**2) / 25, digits=6)
