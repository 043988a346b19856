"""A range that runs off to its bound, as it does in a field with a trend."""

import numpy as np
import pandas as pd
from designs import close
from oracle import Dense
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import henderson as hd
from henderson.formula.build import from_formula
from henderson.mme import System
from henderson.search.space import Space


def test_predictions_are_those_of_the_straight_variogram():
    """In the limit the field has the generalized covariance −slope · distance, whose parameter is linear."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0, 10, (40, 3)), columns=["x", "y", "w"]).assign(b=np.arange(40) % 5)
    data["z"] = 0.3 * data.x + 0.5 * rng.normal(size=40) + rng.normal(size=5)[data.b]
    fit = hd.fit("z ~ w + sp_exp(x + y) + (1 | b)", data)
    assert fit.variance_components().boundary.tolist() == [False, True, False, False]

    variance, length, *others = fit.theta
    theta, places = np.array([variance / length, *others]), data[["x", "y"]]
    X, Z = fit.model.X, np.hstack([np.eye(40), np.eye(5)[data.b]])
    field = 30 - cdist(places, places)
    dense = Dense(
        data.z, X, Z, lambda at: block_diag(at[0] * field, at[1] * np.eye(5)), lambda at: at[2] * np.eye(40)
    )
    table, rows = fit.predict(), np.hstack([X, Z])
    close(table.estimate, dense.estimate(theta, rows), 1e-3)
    close(table.se**2, np.diag(dense.adjusted_mse(theta, rows)), 1e-3)


def test_a_range_has_run_off_though_rounding_leaves_it_short_of_its_bound():
    """A large model forms Σ from θ, and log(exp(x)) may be just below x."""
    design = from_formula("z ~ sp_exp(x)", {"z": [1.0, 3.0, 2.0, 5.0], "x": [0, 4e-5, 9e-5, 1.5e-4]})
    space = Space(System(design), True, {}, {})
    bound = np.array([1, space.search.box.upper[1], 1])
    assert space.search.box.run_off(np.nextafter(bound, -np.inf)).tolist() == [False, True, False]
    assert not space.search.box.run_off(bound - 1e-6).any()
