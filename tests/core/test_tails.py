"""The differentiable tail of the F law, against SciPy's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from henderson.runtime.tails import f_survival


@pytest.mark.parametrize("q", [1, 2, 7, 400])
def test_values_and_derivatives_in_both_arguments(q):
    df, p = np.meshgrid(
        [0.4, 1, 2, 4, 17.3, 199, 201, 3e4, 1e6], [1 - 1e-6, 0.9, 0.5, 0.3, 0.05, 1e-4, 1e-12]
    )
    F, df = stats.f.isf(p, q, df).ravel(), df.ravel()
    values, (in_F, in_df) = jax.jit(
        jax.vmap(jax.value_and_grad(f_survival, (0, 2)), (0, None, 0)), static_argnums=1
    )(F, q, df)
    assert_allclose(values, stats.f.sf(F, q, df), rtol=1e-8)
    assert_allclose(in_F, -stats.f.pdf(F, q, df), rtol=1e-6)
    steps = [stats.f.sf(F, q, df * (1 + 1e-3 * i)) for i in (-2, -1, 1, 2)]
    assert_allclose(
        in_df * df / values, np.array([1, -8, 8, -1]) @ steps / 12e-3 / values, rtol=1e-5, atol=1e-6
    )


def test_the_ends():
    F, df = np.array([0, np.inf, np.nan, 2, 2, 300]), np.array([5, 5, 5, np.nan, np.inf, np.inf])
    expected = [1, 0, np.nan, np.nan, *stats.chi2.sf([6, 900], 3)]
    assert_allclose(jax.jit(f_survival, static_argnums=1)(F, 3, df), expected, rtol=1e-9)
