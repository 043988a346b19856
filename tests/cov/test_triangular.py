import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from henderson.cov.base import Axis
from henderson.cov.linear import Unstructured
from henderson.cov.triangular import ByCorrelation

ROWS, COLUMNS = np.tril_indices(4)
AT = np.arange(4.0)[:, None]


def matrix(seed):
    root = np.random.default_rng(seed).normal(size=(4, 4))
    return root @ root.T


@pytest.mark.parametrize("places", [(0,), (5,), (4,), (2, 9), (0, 2, 5, 9), (1, 2, 7), (3, 6)])
@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_a_chart_keeps_what_is_held_and_stays_semidefinite(places, seed):
    held, theta = np.isin(np.arange(10), places), matrix(seed)[ROWS, COLUMNS]
    chart = Unstructured(4).search(tuple(held.tolist()))
    assert chart.definite
    with jax.enable_x64(True):
        x = np.asarray(chart.coordinates(theta))
        assert_allclose(chart.natural(x), theta, atol=1e-9)
        assert_allclose(x[held], theta[held], rtol=1e-14)

        box = np.array([(p.lower, p.upper) for p in chart.parameters([Axis(tuple("abcd"))])]).T
        moved = np.where(held, x, np.clip(3 * x, *box))
        G = np.asarray(chart.covariance(moved, AT))
        assert_allclose(G[ROWS, COLUMNS][held], theta[held], rtol=1e-14)
        assert np.linalg.eigvalsh(G)[0] > -1e-10 * np.trace(G)

        indefinite = np.where((ROWS == COLUMNS) | held, theta, 5 * theta)
        G = np.asarray(chart.covariance(chart.coordinates(indefinite), AT))
        assert_allclose(G[ROWS, COLUMNS][held], theta[held], rtol=1e-14)
        assert np.linalg.eigvalsh(G)[0] > 0


@pytest.mark.parametrize("pair", [(0, 1), (1, 3)])
def test_a_correlation_as_a_parameter(pair):
    G, structure = matrix(0), ByCorrelation(4, pair)
    theta = structure.parameters_of(G)
    assert theta[0] == pytest.approx(G[pair] / np.sqrt(np.diag(G)[list(pair)].prod()))
    with jax.enable_x64(True):
        assert_allclose(structure.covariance(theta, AT), G, atol=1e-12)
