"""What cannot be answered is said, and the fronts show what can."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import henderson as hd
from henderson.cli import main


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.confint("Batch.vr"), "Did you mean 'Batch.var'"),
        (lambda fit: fit.confint([0]), "must be a name"),
        (lambda fit: fit.confint(level=95), "level is 95"),
        (lambda fit: fit.confint(alternative="both"), "alternative is 'both'"),
        (lambda fit: fit.confint(lambda theta: theta[2]), "entry that θ does not have"),
        (lambda fit: fit.confint(method="q-profile"), "no known_variance"),
        (lambda fit: fit.test_theta("Batch.var", -1), "outside the range of 'Batch.var', which is 0 to inf"),
        (lambda fit: fit.test_theta(None, [1, 2, 3]), "one for each of the 2"),
        (lambda fit: fit.coefficients("knapp-hartung"), "known variances"),
        (lambda fit: fit.model.fit(method="paule-mandel"), "no known_variance"),
        (lambda fit: fit.model.fit(method="ml").confint(), "defined for REML"),
        (lambda fit: fit.model.at([1.0, 2.0]).confint(), "stated"),
    ],
)
def test_bad_requests(batches, call, words):
    with pytest.raises(hd.InputError, match=words):
        call(batches)


def test_mls_refuses_an_unbalanced_design(dyestuff):
    with pytest.raises(hd.InputError, match="not balanced"):
        hd.fit("Yield ~ 1 + (1 | Batch)", dyestuff[1:]).confint(method="mls")


@pytest.mark.parametrize(("method", "words"), [("mls", "not a linear"), ("satterthwaite", "not a variance")])
def test_a_share_is_no_sum_of_variances(batches, method, words):
    with pytest.raises(hd.NotEstimableError, match=f"'share' is {words}"):
        batches.confint(lambda theta: {"share": theta[0] / theta.sum()}, method=method)


def test_an_end_that_cannot_be_found_is_nan_and_is_named(batches):
    def awkward(theta):
        return {"kink": jnp.abs(theta[0] - 1000), "step": jnp.floor(theta[0]), "plain": theta[0]}

    with pytest.warns(hd.HendersonWarning, match="'step' has the derivative 0.*'kink' has no lower limit"):
        table = batches.confint(awkward)
    assert table.isna().sum().tolist() == [0, 2, 1]
    assert_allclose(table["upper"]["kink"], table["upper"]["plain"] - 1000, rtol=1e-6)


def test_a_function_that_is_not_identified(batches):
    split = batches.model.reparametrize(lambda phi: jnp.array([phi[0] + phi[1], phi[2]]), np.full(3, 1000.0))
    with pytest.warns(hd.HendersonWarning, match="do not identify"):
        fit = split.fit()
    with pytest.warns(hd.HendersonWarning, match="'part' is not identified.*'sum' has r in place of r"):
        table = fit.confint(lambda phi: {"part": phi[0], "sum": phi[0] + phi[1]})
    assert table.loc["part"][1:].isna().all()
    assert_allclose(table.loc["sum"], batches.confint("Batch.var", method="profile").iloc[0], rtol=1e-6)


def test_a_function_is_read_anew_when_its_variables_change(batches):
    plain = batches.confint("Batch.var").to_numpy()
    for factor in (2.0, 3.0):
        assert_allclose(batches.confint(lambda theta: factor * theta[0]), factor * plain, rtol=1e-6)  # noqa: B023


def test_the_summary_the_command_and_the_plot(batches, dyestuff, tmp_path, capsys):
    lower, upper = batches.confint().loc["Batch.var", ["lower", "upper"]]
    assert f"{lower:.1f}" in batches.summary(confint=True) and f"{lower:.1f}" not in batches.summary()

    dyestuff.to_csv(tmp_path / "dyestuff.csv", index=False)
    assert main(["fit", str(tmp_path / "dyestuff.csv"), batches.formula, "--confint"]) == 0
    assert f"{upper:.6g}" in capsys.readouterr().out

    pyplot.switch_backend("agg")
    figure = hd.plot.confint(batches, "Batch.var")
    value, statistic = figure.axes[0].lines[0].get_data()
    pyplot.close(figure)
    assert_allclose(np.interp([lower, upper], value, statistic), [1.96, -1.96], atol=0.01)
