"""The designs of the study of intervals for variance components. All data are simulated, with b = 0."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import henderson as hd


class Study(NamedTuple):
    """A model, its true θ where the variance of interest has a given share, and {name: function of θ}.

    `sums` names the functions that Satterthwaite's method is for, and MLS too if the design is `balanced`.
    """

    name: str
    formula: str
    data: pd.DataFrame
    theta: Callable[[float], list[float]]
    functions: Callable
    sums: tuple[str, ...] = ()
    balanced: bool = False
    options: dict | None = None

    def model(self):
        """The model. Its response only holds the place."""
        y = np.cos(np.arange(len(self.data)) ** 2)
        return hd.Model.from_formula(self.formula, self.data.assign(y=y), **self.options or {})


def _grid(**levels):
    return pd.MultiIndex.from_product(map(range, levels.values()), names=list(levels)).to_frame(index=False)


def _top_and_total(theta):
    return {"top": theta[0], "total": jnp.sum(theta), "share": theta[0] / jnp.sum(theta)}


def one_way():
    """Five groups of 2 to 8."""
    data = pd.DataFrame({"g": np.repeat(np.arange(5), [2, 3, 4, 6, 8])})
    return Study(
        "5 unequal groups", "y ~ 1 + (1 | g)", data, lambda s: [s, 1 - s], _top_and_total, ("top", "total")
    )


def nested(name, data, balanced):
    """The inner groups have a third of the variance that the outer ones leave."""
    formula, sums = "y ~ 1 + (1 | a) + (1 | a:b)", ("top", "total")
    return Study(
        name, formula, data, lambda s: [s, (1 - s) / 3, 2 * (1 - s) / 3], _top_and_total, sums, balanced
    )


def gauge():
    """Six parts crossed with three operators, twice each. The gauge is all but the parts."""
    return Study(
        "6 parts × 3 operators",
        "y ~ 1 + (1 | part) + (1 | operator) + (1 | part:operator)",
        _grid(part=6, operator=3, repeat=2),
        lambda s: [s, (1 - s) / 4, (1 - s) / 4, (1 - s) / 2],
        lambda theta: {"top": theta[0], "gauge": jnp.sum(theta[1:]), "share": theta[0] / jnp.sum(theta)},
        ("top", "gauge"),
        balanced=True,
    )


def random_slope():
    """Ten subjects at five times. Intercepts and slopes have the same variance, and the correlation 0.3."""
    return Study(
        "random slope",
        "y ~ t + (t | g)",
        _grid(g=10, t=5).assign(t=lambda frame: (frame.t - 2) / 2**0.5),
        lambda s: [s / 2, 0.3 * s / 2, s / 2, 1 - s],
        lambda theta: {"correlation": theta[1] / jnp.sqrt(theta[0] * theta[2])},
    )


def serial():
    """Eight subjects at five visits. The share is the autocorrelation."""
    return Study(
        "AR(1)",
        "y ~ visit",
        _grid(g=8, visit=5),
        lambda s: [1, s],
        lambda theta: {"rho": theta[1], "variance": theta[0]},
        ("variance",),
        options={"residual": "ar1(visit | g)"},
    )


def spatial():
    """Six fields with the same eight random points. The share is the correlation at the distance 0.2."""
    points = np.random.default_rng(0).uniform(size=(8, 2))
    data = _grid(field=6, point=8).assign(east=np.tile(points[:, 0], 6), north=np.tile(points[:, 1], 6))
    return Study(
        "spatial",
        "y ~ 1",
        data,
        lambda s: [1, -0.2 / np.log(s)],
        lambda theta: {"range": theta[1]},
        options={"residual": "sp_exp(east + north | field)"},
    )


def heritability():
    """Ten sires with two dams each and three offspring a dam; only the offspring have records."""
    data = _grid(sire=10, dam=2, child=3)
    sire, dam = data.sire.to_numpy(), (2 * data.sire + data.dam).to_numpy()
    A = (1.0 * (sire[:, None] == sire) + (dam[:, None] == dam)) / 4 + np.eye(len(data)) / 2
    return Study(
        "heritability",
        "y ~ 1 + (1 | animal)",
        data.assign(animal=data.index),
        lambda s: [s, 1 - s],
        lambda theta: {"share": theta[0] / jnp.sum(theta)},
        options={"kernels": {"animal": pd.DataFrame(A)}},
    )


def meta_analysis():
    """Six studies with known variances from 0.25 to 4. The share is τ² / (τ² + 1)."""
    return Study(
        "meta-analysis",
        "y ~ 1 + (1 | study)",
        pd.DataFrame({"study": np.arange(6), "known": [0.25, 0.5, 1, 1, 2, 4]}),
        lambda s: [s / (1 - s)],
        lambda theta: {"top": theta[0]},
        ("top",),
        options={"known_variance": "known"},
    )


STUDIES = [
    one_way(),
    nested("3 sites × 3 days", _grid(a=3, b=3, repeat=2), balanced=True),
    nested("10 days × 2 runs, 6 rows lost", _grid(a=10, b=2, repeat=2).drop([1, 6, 7, 17, 26, 35]), False),
    gauge(),
    random_slope(),
    serial(),
    spatial(),
    heritability(),
    meta_analysis(),
]
