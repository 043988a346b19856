"""The cross-products that one pass over a tall response gives are those of the careful way."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import henderson as hd
from henderson.api.model import systems_of

rng = np.random.default_rng(5)
CELLS = pd.DataFrame(
    {"donor": rng.integers(12, size=2500), "batch": rng.integers(4, size=2500), "x": rng.normal(size=2500)}
).assign(w=rng.uniform(0.5, 2, 2500), site=lambda cells: cells["donor"] % 3)
COUNTS = rng.poisson(np.exp(rng.normal(0, 0.5, (12, 3)))[CELLS["donor"]]).astype(float)


@pytest.mark.parametrize(
    "random", ["", "+ (x | donor)", "+ (1 | donor) + (1 | site) + (1 | batch)"], ids=["none", "slopes", "all"]
)
def test_one_pass_gives_the_same_sums(random):
    model = hd.Model.from_formula(f"~ x {random}", CELLS, weights="w", offset="x")
    system, Y = systems_of(model).get(batched=True), COUNTS.T + np.array([[0], [0], [1e9]])
    assert system._tall.respond(Y)[1].tolist() == [True, True, False]
    for found, expected in zip(
        *map(jax.tree.leaves, (system.respond(Y), system._respond_in_passes(Y))), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-10, atol=1e-9)


def test_sparse_and_single_precision_counts_get_their_single_fits():
    model = hd.Model.from_formula("~ x + (1 | donor)", CELLS)
    one = model.replace(y=COUNTS[:, 1]).fit()
    for Y in (COUNTS, sparse.csr_array(COUNTS), COUNTS.astype(np.float32)):
        many = model.fit_many(Y)
        assert_allclose(many.theta[1], one.theta, rtol=1e-7)
        assert_allclose(many.loglik[1], one.loglik, atol=1e-8, rtol=0)
