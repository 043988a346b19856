"""`moderate` against limma, and against the mean squares of a balanced design."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import henderson as hd

DESIGN = pd.DataFrame({"subject": np.repeat(range(6), 2), "time": np.tile([0, 1], 6)}).eval(
    "arm = subject % 2"
)


def genes(between, m=200):
    """Simulated, with variances that differ between the genes."""
    rng = np.random.default_rng(4)
    u = between * rng.normal(size=(6, m)) * np.sqrt(5 / rng.chisquare(5, m))
    return u[DESIGN["subject"]] + rng.normal(size=(12, m)) * np.sqrt(4 / rng.chisquare(4, m))


def test_without_random_terms_it_is_limma():
    """The values are those of limma 3.54.1's eBayes(lmFit(...)), for the same gaps."""
    Y = genes(0)
    Y[0, ::3] = np.nan
    moderated = hd.Model.from_formula("~ arm + time", DESIGN).fit_many(Y).moderate()
    table = moderated.estimate("time").iloc[:2]
    expected = [
        [1.284844927486, 12.3801444009, 0.222365860141],
        [0.867604562252, 13.3801444009, 0.400903798471],
    ]
    assert_allclose(table[["t", "df", "p"]], expected, rtol=1e-8)


@pytest.fixture(scope="module")
def many():
    return hd.Model.from_formula("~ arm + time + (1 | subject)", DESIGN).fit_many(genes(30))


def test_each_stratum_has_the_moments_of_its_own_prior(many):
    moderated = many.moderate()
    table = moderated.coefficients(arrays=True)
    for column, df, strata, per_mean_square in ((1, 4, [2, 1], 1 / 3), (2, 5, [0, 1], 1 / 3)):
        before, after = many.theta @ strata, moderated.theta @ strata
        prior_df = table["df"][0, column] - df
        assert_allclose(table["df"][:, column], prior_df + df, rtol=1e-6)
        assert_allclose(
            np.var(np.log(before), ddof=1), special.polygamma(1, [df / 2, prior_df / 2]).sum(), rtol=1e-6
        )
        assert_allclose(np.polyfit(before, after, 1)[0], df / (df + prior_df), rtol=1e-6)
        assert_allclose(table["se"][:, column] ** 2, after * per_mean_square, rtol=1e-6)


def test_it_survives_a_file_and_one_of_its_fits_has_its_table(many, tmp_path):
    many.moderate().save(tmp_path / "genes.fit")
    loaded = hd.load(tmp_path / "genes.fit")
    assert_allclose(loaded[3].coefficients(), many.moderate().coefficients().loc[3], rtol=1e-8)
    with pytest.raises(hd.InputError, match="already"):
        loaded.moderate()


def test_two_fits_are_too_few(many):
    with pytest.raises(hd.NotEstimableError, match="at least 3"):
        many.model.fit_many(genes(30, 2)).moderate()
