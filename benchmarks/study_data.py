"""The simulated data of studies.py and gpu.py."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import henderson as hd


def places(responses, n=50):
    """Scattered places, and responses of an exponential field with a nugget."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.uniform(size=(n, 4)), columns=["a", "b", "x", "y"])
    V = np.exp(-cdist(*[data[["a", "b"]]] * 2) / 0.2) + 0.2 * np.eye(n)
    return data, data[["x"]].to_numpy() + np.linalg.cholesky(V) @ rng.normal(size=(n, responses))


def exponential_kernel():
    """As a user would write it."""

    def kernel(theta, x):
        squares = jnp.sum((x[:, None] - x) ** 2, axis=-1)
        return theta[0] * jnp.exp(-jnp.sqrt(squares) / theta[1])

    return hd.cov.Custom(
        kernel, [1.0, 0.2], bounds=[(0, None), (1e-3, 100)], names=["var", "range"], coordinates=True
    )


def trials(count):
    """Trials of 15 to 24 subjects, each with 3 to 8 visits at times of its own."""
    rng = np.random.default_rng(2)
    subjects = rng.integers(15, 25, count)
    trial, subject = np.repeat(np.arange(count), subjects), np.concatenate([np.arange(k) for k in subjects])
    row = np.repeat(np.arange(len(trial)), rng.integers(3, 9, len(trial)))
    t, effects = rng.uniform(0, 9, len(row)), rng.normal(size=(2, len(trial))) * [[2], [0.5]]
    y = effects[0, row] + (0.1 + effects[1, row]) * t + rng.normal(size=len(row))
    return pd.DataFrame({"trial": trial[row], "subject": subject[row], "t": t, "y": y})


def cells(genes, n=20_000, donors=30):
    """Cells of six kinds from unequal donors, and the logarithms of their counts, (genes, cells)."""
    rng = np.random.default_rng(3)
    donor = rng.choice(donors, n, p=rng.dirichlet(np.full(donors, 3)))
    kind, depth = rng.choice(list("abcdef"), n, p=rng.dirichlet(np.full(6, 3))), rng.normal(0, 0.3, n)
    data = pd.DataFrame({"donor": donor, "kind": kind, "treated": donor % 2, "depth": depth, "y": depth})
    effects = rng.normal(size=(genes, 1)) + rng.uniform(0, 0.3, (genes, 1)) * rng.normal(size=(genes, donors))
    return data, np.log1p(rng.poisson(np.exp(effects[:, donor] + depth)))
