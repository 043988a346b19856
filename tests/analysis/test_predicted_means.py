"""The means of a random factor, against the n × n definitions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from designs import each, frame, relationship, same, simulated, us
from numpy.testing import assert_allclose
from oracle import Dense
from scipy.linalg import block_diag

import henderson as hd

GENOTYPES, SITES = 12, 3


@pytest.fixture(scope="module")
def trial():
    """Simulated genotypes at three sites, with weights and an offset. One is not grown at the first site."""
    data = frame(3, 150, gen=GENOTYPES, site=SITES, block=2).query("gen != 4 or site != 0")
    rng = np.random.default_rng(0)
    cell, block = data.gen * SITES + data.site, data.site * 2 + data.block
    effects = sum(2 * rng.normal(size=level.max() + 1)[level] for level in (data.gen, cell, block))
    return data.assign(y=data.y + effects + data.o)


@pytest.fixture(scope="module")
def fit(trial):
    lost = trial.head(3).assign(y=np.nan, gen=[0, 1, 99], x=50)
    formula = "y ~ C(site) + x + I(2 * x) + (1 | gen) + (1 | gen:site) + (1 | site:block)"
    with pytest.warns(hd.HendersonWarning):
        return hd.fit(formula, pd.concat([lost, trial], ignore_index=True), weights="w", offset="o")


@pytest.fixture(scope="module")
def dense(trial):
    """It has an effect for every genotype at every site."""
    levels = trial.gen, trial.gen * SITES + trial.site, trial.site * 2 + trial.block
    sizes = [GENOTYPES, GENOTYPES * SITES, 2 * SITES]
    return Dense(
        trial.y - trial.o,
        np.column_stack([np.eye(SITES)[trial.site], trial.x]),
        np.hstack([np.eye(size)[level] for size, level in zip(sizes, levels, strict=True)]),
        lambda t: np.diag(np.repeat(t[:3], sizes)),
        lambda t: np.diag(t[3] / trial.w.to_numpy()),
    )


def genotypes(trial, sites, interaction=True):
    """The functions that average each genotype over the sites, with these weights."""
    fixed = np.tile([*sites, trial.x.mean()], (GENOTYPES, 1))
    cells = interaction * np.kron(np.eye(GENOTYPES), sites)
    return np.hstack([fixed, np.eye(GENOTYPES), cells, np.zeros((GENOTYPES, 2 * SITES))])


def check(table, dense, theta, functions, offset=0.0):
    assert_allclose(table["estimate"], dense.estimate(theta, functions) + offset, rtol=1e-7, atol=1e-9)
    assert_allclose(table["se"] ** 2, np.diag(dense.adjusted_mse(theta, functions)), rtol=1e-6)
    assert_allclose(table["df"], np.maximum(dense.satterthwaite(theta, functions), 1), rtol=1e-6)


def test_a_mean_takes_in_the_interaction_at_every_site(trial, fit, dense):
    table = fit.means("gen")
    assert table.index.tolist() == list(range(GENOTYPES))
    check(table, dense, fit.theta, genotypes(trial, np.full(SITES, 1 / SITES)), trial.o.mean())


def test_the_terms_and_the_margins_can_be_chosen(trial, fit, dense):
    shares = np.bincount(trial.site) / len(trial)
    table = fit.means("gen", weights="proportional", random=["gen"])
    check(table, dense, fit.theta, genotypes(trial, shares, interaction=False), trial.o.mean())


def test_differences_within_a_site(trial, fit, dense):
    first, second = np.triu_indices(GENOTYPES, 1)
    means = genotypes(trial, np.eye(SITES)[0])
    check(fit.pairwise("gen", by="site").loc[0], dense, fit.theta, means[first] - means[second])


def test_a_mean_is_the_same_alone(fit):
    every = fit.means("gen")
    for level in (3, 4):
        assert_allclose(fit.means("gen", at={"gen": level}), every.loc[[level]], rtol=1e-8)


def test_comparisons_with_a_check_take_their_joint_law(trial, fit, dense):
    table = fit.contrasts("gen", "control", control=4, ddf="asymptotic")
    means = genotypes(trial, np.full(SITES, 1 / SITES))
    mse = dense.mse(fit.theta, np.delete(means, 4, axis=0) - means[4])
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(len(mse)), mse, 100_000)
    covered = np.all(np.abs(errors) <= (table["upper"] - table["estimate"]).to_numpy(), axis=1)
    assert covered.mean() == pytest.approx(0.95, abs=0.002)


def test_a_nested_factor_is_listed_within_its_parent(fit):
    assert fit.means("block").index.names == ["site", "block"]


@cache
def related():
    """Two traits of genotypes with a kernel, two of which have no record; and serial errors."""
    data, K = (
        frame(1, 120, gen=18, trait=2).assign(t=np.arange(120) % 4, s=np.arange(120) // 4),
        relationship(1, 20),
    )
    lag = np.abs(np.subtract.outer(data.t.to_numpy(), data.t.to_numpy()))
    case = simulated(
        "y ~ C(trait) + us(trait | gen)",
        data,
        [4, 1, 3, 1, 0.4],
        lambda t: np.kron(K.to_numpy(), us(t[:3])),
        lambda t: t[3] * t[4] ** lag * same(data.s),
        1,
        kernels={"gen": K},
        residual="ar1(t | s)",
    )
    return case, case.model.fit()


def test_a_kernel_gives_means_to_levels_without_records():
    case, fit = related()
    table = fit.means("gen")
    assert table.index.tolist() == list(range(20))
    means = np.hstack([np.tile([1, 0.5], (20, 1)), np.kron(np.eye(20), [0.5, 0.5])])
    check(table, case.dense, fit.theta, means)
    first, second = np.triu_indices(20, 1)
    check(fit.pairwise("gen"), case.dense, fit.theta, means[first] - means[second])
    check(fit.pairwise("gen", at={"gen": [19, 0]}), case.dense, fit.theta, means[[19]] - means[[0]])


def test_a_mean_for_one_trait_is_a_prediction():
    fit = related()[1]
    table = fit.means("gen", by="trait")
    assert_allclose(table, fit.predict(table.index.to_frame()), rtol=1e-8)


def test_the_slope_of_a_cell_without_records():
    data = frame(2, 140, g=8, f=2).query("g != 0 or f != 1")
    columns = np.column_stack([np.ones(len(data)), data.x])
    cells = np.eye(16)[data.g * 2 + data.f][:, :, None] * columns[:, None]
    Z = np.hstack([cells.reshape(-1, 32), np.eye(8)[data.g]])
    data["y"] += Z @ np.random.default_rng(0).normal(size=40)
    dense = Dense(
        data.y,
        np.column_stack([np.eye(2)[data.f], data.x]),
        Z,
        lambda t: block_diag(each(16, us(t[:3])), each(8, t[3])),
        lambda t: t[4] * np.eye(len(data)),
    )
    slopes = np.hstack([np.tile([0, 0, 1], (16, 1)), np.kron(np.eye(16), [0, 1]), np.zeros((16, 8))])
    fit = hd.fit("y ~ C(f) + x + (x | g:f) + (1 | g)", data)
    check(fit.trends("x", by=["g", "f"]), dense, fit.theta, slopes)


def test_a_mean_over_kinds_that_a_level_is_not_of_gets_a_warning():
    data = related()[0].data.assign(trait=lambda d: d.gen % 2)
    fit = hd.fit("y ~ C(trait) + diag(trait | gen)", data)
    with pytest.warns(hd.HendersonWarning, match="only one level of 'trait'"):
        fit.means("gen")


def test_a_term_over_coordinates_is_refused(sleep):
    fit = hd.fit("Reaction ~ Days + sp_exp(Days | Subject)", sleep)
    with pytest.raises(hd.InputError, match="laid over coordinates"):
        fit.means("Subject")


def test_clones_do_not_differ():
    rng = np.random.default_rng(0)
    markers = rng.normal(size=(6, 30))[np.arange(12) // 2]
    data = frame(0, 48, gen=12).assign(y=lambda d: d.y + markers[d.gen, :3].sum(axis=1))
    fit = hd.fit("y ~ 1 + (1 | gen)", data, kernels={"gen": pd.DataFrame(markers @ markers.T / 30)})
    clones = fit.pairwise("gen", adjust="none").loc[[f"{i} - {i + 1}" for i in range(0, 12, 2)]]
    assert clones["p"].tolist() == [1] * 6
    assert clones["se"].max() < 1e-6
    assert fit.contrasts("gen", "control")["p"]["1 - 0"] == pytest.approx(1)


@pytest.mark.parametrize(("term", "column"), [("(1 | gen)", ""), ("(x | gen)", ":x")])
def test_functions_of_clones_are_those_of_one_level(term, column):
    """The same model has one level for both clones, and a kernel of full rank."""
    rng = np.random.default_rng(0)
    markers = rng.normal(size=(6, 30))
    K, line = markers @ markers.T / 30, np.arange(12) // 2
    data = pd.DataFrame({"gen": np.arange(60) % 12, "x": rng.normal(size=60)})
    own = markers[line[data.gen]]
    data["y"] = rng.normal(size=60) + own[:, :3].sum(axis=1) + data.x * own[:, 5]
    fit = hd.fit(f"y ~ x + {term}", data, kernels={"gen": pd.DataFrame(K[np.ix_(line, line)])})
    merged = hd.fit(f"y ~ x + {term}", data.assign(gen=line[data.gen]), kernels={"gen": pd.DataFrame(K)})

    def difference(i, j):
        return {f"gen[{i}]{column}": 1, f"gen[{j}]{column}": -1}

    table = fit.estimate([difference(0, 1), difference(2, 3)])
    assert table[["estimate", "se", "p"]].to_numpy().tolist() == [[0, 0, 1]] * 2
    assert fit.pairwise("gen", adjust="none").p[["0 - 1", "2 - 3"]].tolist() == [1, 1]
    expected = merged.test(difference(0, 1))
    for functions in ([difference(0, 2), difference(1, 3)], [difference(0, 1), difference(1, 2)]):
        test = fit.test(functions)
        assert (test.F, test.num_df, test.den_df) == pytest.approx((expected.F, 1, expected.den_df), rel=1e-5)
    with pytest.raises(hd.InputError, match="two clones"):
        fit.test(difference(0, 1))


def test_many_fits_refuse_a_random_factor(cake, baked):
    many = baked("single").model.fit_many(cake[["angle", "x"]])
    with pytest.raises(hd.InputError, match="no means of a random factor"):
        many.means("batch")


def test_a_factor_that_no_entering_term_reads_is_refused(fit):
    with pytest.raises(hd.InputError, match="'gen' acts only through"):
        fit.means("gen", random=False)
