"""ddf="integrated" against closed forms and a dense sum over a grid of θ. All data are simulated."""

import itertools
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from designs import apart, close, frame, same, visits
from numpy.testing import assert_allclose
from oracle import Dense
from scipy import optimize, special, stats

import henderson as hd
from henderson.cli import main
from henderson.inference.integrated import averaged, cubature

DDF, ENDS = "integrated", ["estimate", "lower", "upper"]


class Summed:
    """The mixture of normal laws over an even grid with these `axes`, each mapped by `to_theta`."""

    def __init__(self, dense, to_theta, *axes):
        z = np.array(list(itertools.product(*axes)))
        stretch = np.imag([to_theta(each + 1e-20j) for each in z]).prod(axis=1)
        self.dense, self.nodes = dense, np.array([to_theta(each) for each in z])
        logarithm = [dense.loglik(at) + np.linalg.slogdet(dense.information(at))[1] / 2 for at in self.nodes]
        self.weights = special.softmax(logarithm + np.log(stretch))

    def table(self, functions, added=lambda _: 0, level=0.95):
        means = np.array([self.dense.estimate(at, functions) for at in self.nodes])
        sd = np.sqrt([np.diag(self.dense.mse(at, functions)) + added(at) for at in self.nodes])

        def row(mean, sd):
            def below(x, share=0):
                return self.weights @ special.ndtr((x - mean) / sd) - share

            ends = [optimize.brentq(below, -1e3, 1e3, (0.5 + side * level / 2,)) for side in (-1, 1)]
            return [self.weights @ mean, *ends, 2 * min(below(0), 1 - below(0))]

        return pd.DataFrame(map(row, means.T, sd.T), columns=[*ENDS, "p"])


def agree(found, expected, share):
    """To within a share of each interval's length."""
    length = (expected["upper"] - expected["lower"]).to_numpy()[:, None]
    assert_allclose(found[ENDS].to_numpy() / length, expected[ENDS].to_numpy() / length, rtol=0, atol=share)


def groups(spread):
    data = frame(3, 30, g=8).assign(k=lambda d: d.index % 3)
    y = data.y / np.sqrt(data.w) + spread * np.cos(3 * data.g) + data.o
    return data.assign(y=y.mask(data.index == 4))


def fit_to(data, **options):
    return hd.fit("y ~ C(k) + (1 | g)", data, weights="w", offset="o", **options)


@cache
def one_way(spread):
    fit, data = fit_to(groups(spread)), groups(spread).dropna()
    dense = Dense(
        data.y - data.o,
        fit.model.X,
        fit.model.Z,
        lambda t: t[0] * np.eye(8),
        lambda t: np.diag(t[1] / data.w.values),
        dG=lambda _: [np.eye(8), np.zeros((8, 8))],
        dR=lambda _: np.multiply.outer([0, 1], np.diag(1 / data.w)),
    )
    return fit, Summed(dense, np.exp, np.arange(-14, 6, 0.5), np.arange(-2, 2.1, 0.25))


@pytest.mark.parametrize("spread", [0, 1.5])
def test_tables_and_new_rows_against_the_dense_sum(spread):
    fit, summed = one_way(spread)
    assert fit.boundary == (spread == 0)
    found, expected = fit.estimate(np.eye(11), DDF, level=0.9), summed.table(np.eye(11), level=0.9)
    agree(found, expected, 1e-4)
    assert_allclose(found.p, expected.p, rtol=2e-3)
    new = pd.DataFrame({"g": [2, 99], "k": [0, 0], "w": [2.0, 0.5], "o": [1.0, -3.0]})
    functions = np.eye(11)[[0, 0]] + np.outer([1, 0], np.eye(11)[5])
    expected = summed.table(functions, lambda t: t[1] / new.w.values + [0, t[0]]).add(new.o, axis=0)
    agree(fit.predict(new, DDF, interval="observation", new_levels=True), expected, 1e-4)


def test_known_variances_leave_no_scale_to_integrate_out():
    data = frame(1, 12).assign(area=range(12), y=lambda d: 2 * d.y)
    fit = hd.fit("y ~ x + (1 | area)", data, known_variance="w")
    dense = Dense(data.y, fit.model.X, np.eye(12), lambda t: t[0] * np.eye(12), lambda _: np.diag(data.w))
    expected = Summed(dense, np.exp, np.arange(-14, 7, 0.4)).table(np.eye(14))
    agree(fit.estimate(np.eye(14), DDF), expected, 1e-4)


def test_missed_visits_against_the_dense_sum():
    rows = visits(2, 8, 4, missing=0)
    rows, new = rows.assign(y=rows.y + np.cos(rows.s)), (rows.w > 3.4).to_numpy()
    fit = hd.fit("y ~ 1", rows[~new], residual="ar1(t | s)")
    lag, joined, n = apart(rows.t), same(rows.s), np.sum(~new)
    dense = Dense(
        rows.y[~new],
        np.ones((n, 1)),
        np.eye(32)[~new],
        lambda t: t[0] * t[1] ** lag * joined,
        lambda _: np.zeros((n, n)),
        dG=lambda t: np.array([t[1] ** lag, t[0] * lag * t[1] ** abs(lag - 1)]) * joined,
        dR=lambda _: np.zeros((2, n, n)),
    )
    summed = Summed(
        dense, lambda z: [np.exp(z[0]), np.tanh(z[1])], np.arange(-1.5, 5, 0.25), np.arange(-1.5, 3, 0.15)
    )
    expected = summed.table(np.column_stack([np.ones(32), np.eye(32)])[new])
    agree(fit.predict(rows[new], DDF, conditional=True), expected, 5e-4)


@pytest.mark.parametrize("times", [2, 3])
def test_an_unstructured_matrix_gives_hotellings_law(times, monkeypatch):
    """The weights are then an inverse Wishart density, so the means are multivariate t on n − times df."""
    monkeypatch.setattr(cubature, "MOST_GRID_DIMENSIONS", 0)
    n, data = 14, visits(5, 14, times, missing=0)
    data = data.assign(y=(data.y + np.cos(data.s)) * (1 + data.t))
    fit, wide = (
        hd.fit("y ~ 0 + C(t)", data, residual="us(t | s)"),
        data.pivot(index="s", columns="t", values="y"),
    )
    half = stats.t.isf(0.025, n - times) * wide.sem() * np.sqrt((n - 1) / (n - times))
    expected = pd.DataFrame(
        {"estimate": wide.mean(), "lower": wide.mean() - half, "upper": wide.mean() + half}
    )
    agree(fit.coefficients(DDF), expected, averaged.TOLERANCE)
    found, exact = fit.region(np.eye(times), DDF), fit.region(np.eye(times))
    assert_allclose(
        *(np.linalg.norm(each.axes, axis=1) for each in (found, exact)), rtol=2 * averaged.TOLERANCE
    )


def test_a_tiny_p_does_not_end_with_the_nodes():
    data = visits(5, 14, 3, missing=0)
    fit = hd.fit("y ~ 0 + C(t)", data.assign(y=data.y + 10), residual="us(t | s)")
    table, test = fit.coefficients(DDF), fit.test(np.eye(3), ddf=DDF)
    t = fit.b / data.groupby("t").y.sem() * np.sqrt(11 / 13)
    assert_allclose(np.log(table.p), np.log(2 * stats.t.sf(t, 11)), rtol=0.25)
    assert_allclose(np.log(test.p), np.log(fit.test(np.eye(3)).p), rtol=0.25)


def test_se_and_df_are_those_of_a_t_law_with_the_same_lengths():
    fit = one_way(0)[0]
    for level in (0.5, 0.95):
        table = fit.random_effects(ddf=DDF, level=level)
        close(table.upper - table.lower, 2 * table.se * stats.t.isf((1 - level) / 2, table.df), 1e-5)


def test_a_region_holds_its_share_of_the_mixture_and_is_what_the_test_accepts():
    (fit, summed), functions, rng = one_way(0), np.eye(11)[[0, 3, 4]], np.random.default_rng(0)
    draws = np.vstack(
        [
            rng.multivariate_normal(
                summed.dense.estimate(at, functions), summed.dense.mse(at, functions), count
            )
            for at, count in zip(summed.nodes, rng.multinomial(100_000, summed.weights), strict=True)
            if count
        ]
    )
    region = fit.region(functions, DDF)
    inside = np.sum(((draws - region.center) @ np.linalg.inv(region.axes)) ** 2, axis=1) <= 1
    assert inside.mean() == pytest.approx(0.95, abs=0.004)
    assert fit.test(functions, region.center + region.axes[1], DDF).p == pytest.approx(0.05, rel=1e-5)


def test_neither_a_repeat_nor_other_rows_nor_units_nor_order_matter():
    data, table = groups(1.5), one_way(1.5)[0].random_effects(ddf=DDF)
    pd.testing.assert_frame_equal(fit_to(data).random_effects(ddf=DDF), table, check_exact=True)
    close(fit_to(data).estimate("g[3]", DDF), table.iloc[[3]], 1e-7)
    agree(
        fit_to(data.assign(y=1e6 * data.y, o=1e6 * data.o)[::-1]).random_effects(ddf=DDF) / 1e6, table, 1e-4
    )


def test_many_fits_have_the_tables_and_tests_of_single_ones():
    singles = [one_way(spread)[0] for spread in (0, 1.5)]
    fits = singles[0].model.fit_many(np.column_stack([fit.model.response for fit in singles]))
    for ask in (
        lambda f: f.random_effects(ddf=DDF),
        lambda f: f.pairwise("k", ddf=DDF),
        lambda f: f.coefficients("cr2"),
    ):
        agree(ask(fits), pd.concat(map(ask, singles)), 1e-5)
    assert_allclose(fits.anova(ddf=DDF), pd.concat(each.anova(ddf=DDF) for each in singles), rtol=1e-4)


def test_an_adjusted_interval_is_the_mixtures_at_a_higher_level():
    fit, summed = one_way(1.5)
    found = fit.contrasts("k", "control", adjust="bonferroni", ddf=DDF)
    expected = summed.table(np.eye(11)[1:3], level=0.975)
    agree(found, expected, 1e-4)
    assert_allclose(found.p, np.minimum(2 * expected.p, 1), rtol=2e-3)


def test_the_default_warns_of_few_df_and_names_the_shorter_interval():
    fit = one_way(0)[0]
    with pytest.warns(hd.HendersonWarning, match='fewer than 2 df.*far too long.*ddf="integrated"'):
        default = fit.random_effects()
    found = fit.random_effects(ddf=DDF)
    assert np.all(found.upper - found.lower < (default.upper - default.lower) / 2)


@pytest.mark.filterwarnings("error")
def test_enough_df_and_fixed_effects_get_no_warning():
    assert one_way(1.5)[0].random_effects().df.min() > 2
    assert one_way(0)[0].coefficients().notna().all(axis=None)


def test_an_average_that_has_not_settled_says_how_uncertain_it_is(monkeypatch):
    monkeypatch.setattr(averaged, "TOLERANCE", 0)
    with pytest.warns(hd.HendersonWarning, match=r"not settled.*uncertain by up to \d\.\d%"):
        fit_to(groups(0)).random_effects(ddf=DDF)


@pytest.mark.filterwarnings("ignore::henderson.HendersonWarning")
def test_weights_without_a_finite_integral_are_refused():
    data = groups(0)
    with pytest.raises(hd.NotEstimableError, match="no finite integral"):
        fit_to(data.assign(y=data.y * 0 + data.o + np.cos(data.g))).random_effects(ddf=DDF)


def test_the_command(tmp_path, capsys):
    groups(1.5).to_csv(tmp_path / "rows.csv", index=False)
    options = f"--weights w --offset o --random-effects --ddf {DDF} --no-cache --json -".split()
    assert main(["fit", str(tmp_path / "rows.csv"), "y ~ C(k) + (1 | g)", *options]) == 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["random_effects"])
    agree(found, one_way(1.5)[1].table(np.eye(11)[3:]), 1e-4)
