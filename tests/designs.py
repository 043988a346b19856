"""Simulated unbalanced designs that between them take every path of the engine, each with its oracle.

G and R are written out here in NumPy, apart from the package's structures.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from oracle import Dense
from scipy.linalg import block_diag

import henderson as hd


class Case(NamedTuple):
    model: hd.Model
    dense: Dense
    theta: np.ndarray
    data: pd.DataFrame | None


def frame(seed, n=90, **levels):
    """Every level of every factor occurs."""
    rng = np.random.default_rng(seed)
    columns = {
        name: rng.permutation(np.r_[:size, rng.integers(size, size=n - size)])
        for name, size in levels.items()
    }
    numbers = {
        "x": rng.normal(3, 2, n),
        "w": rng.uniform(0.5, 4, n),
        "o": rng.normal(size=n),
        "y": rng.normal(size=n),
    }
    return pd.DataFrame(columns | numbers)


def visits(seed, subjects=24, times=4, missing=0.2):
    """Subjects who miss some visits, in shuffled rows."""
    data = frame(seed, subjects * times, d=4).assign(
        s=np.repeat(range(subjects), times), t=[*range(times)] * subjects
    )
    kept = (data.t == data.s % times) | (np.random.default_rng(seed).random(len(data)) < 1 - missing)
    return data[kept].sample(frac=1, random_state=seed)


def us(theta):
    size = int(np.sqrt(2 * len(theta)))
    return np.array(
        [[theta[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] for j in range(size)] for i in range(size)]
    )


def each(levels, block):
    return np.kron(np.eye(levels), np.atleast_2d(block))


def same(column):
    return np.equal.outer(column.to_numpy(), column.to_numpy())


def apart(column):
    return np.abs(np.subtract.outer(column.to_numpy(), column.to_numpy()))


def relationship(seed, size):
    markers = np.random.default_rng(seed).normal(size=(size, size + 5))
    return pd.DataFrame(markers @ markers.T / size)


def simulated(formula, data, theta, G, R, seed, **options):
    """The case, with a response drawn from it."""
    theta, first = np.array(theta, float), hd.Model.from_formula(formula, data, **options)
    V = Dense(first.y, first.X, first.Z, G, R).V(theta)
    y = first.X.sum(axis=1) + np.linalg.cholesky(V) @ np.random.default_rng(seed).normal(size=len(V))
    data = data.assign(y=y + (data.o if "offset" in options else 0))
    return Case(
        hd.Model.from_formula(formula, data, **options), Dense(y, first.X, first.Z, G, R), theta, data
    )


def nested(seed):
    data = frame(seed, c=36).assign(b=lambda d: d.c // 2, a=lambda d: d.c // 4)
    return simulated(
        "y ~ x + (1 | c) + (x | a) + (1 | b)",
        data,
        [1, 3, 0.2, 0.5, 1.5, 1],
        lambda t: block_diag(each(36, t[0]), each(9, us(t[1:4])), each(18, t[4])),
        lambda t: np.diag(t[5] / data.w),
        seed,
        weights="w",
        offset="o",
    )


def crossed(seed):
    data = frame(seed, a=14, b=6, f=3)
    return simulated(
        "y ~ x + C(f) + (x | b) + (1 | a) + (0 + x | a)",
        data,
        [3, -0.3, 0.6, 2, 0.3, 1],
        lambda t: block_diag(each(6, us(t[:3])), each(14, t[3]), each(14, t[4])),
        lambda t: t[5] * np.eye(len(data)),
        seed,
    )


def sparse(seed):
    """So many crossed levels that their cross-products stay sparse, under a nested pair."""
    data = frame(seed, 330, a=130, b=70).assign(c=lambda d: d.a // 10)
    return simulated(
        "y ~ x + (1 | a) + (1 | b) + (1 | c)",
        data,
        [1, 2, 1.5, 1],
        lambda t: np.diag(np.repeat(t[:3], [130, 70, 13])),
        lambda t: t[3] * np.eye(len(data)),
        seed,
    )


def serial(seed):
    data = visits(seed).assign(g=lambda d: d.s // 3)
    return simulated(
        "y ~ x + (1 | g) + (1 | d)",
        data,
        [2, 1, 1.5, -0.4],
        lambda t: np.diag(np.repeat(t[:2], [8, 4])),
        lambda t: t[2] * t[3] ** apart(data.t) * same(data.s) / np.sqrt(np.outer(data.w, data.w)),
        seed,
        residual="ar1(t | s)",
        weights="w",
    )


def irregular(seed):
    """Each subject has times of its own, in a random term and beside known variances."""
    data = visits(seed).assign(at=lambda d: d.t + d.w / 5).sort_values(["s", "at"])
    return simulated(
        "y ~ x + sp_exp(at | s)",
        data,
        [4, 2],
        lambda t: t[0] * np.exp(-apart(data["at"]) / t[1]) * same(data.s),
        lambda t: np.diag(data.w / 9) + 0 * t[0],
        seed,
        known_variance=(data.w / 9).to_numpy(),
    )


def kernel(seed):
    """Five of the related levels have no record."""
    data, K = frame(seed, a=30, b=5), relationship(seed, 35)
    return simulated(
        "y ~ x + (1 | a) + (1 | b)",
        data,
        [2, 1, 1],
        lambda t: block_diag(t[0] * K.to_numpy(), each(5, t[1])),
        lambda t: t[2] * np.eye(len(data)),
        seed,
        kernels={"a": K},
    )


def traits(seed, missing=0.2):
    data, K = visits(seed, 45, 2, missing), relationship(seed, 47)
    t_ = data.t.to_numpy()
    return simulated(
        "y ~ C(t) + us(t | s)",
        data,
        [2, 0.7, 1.5, 3, 0.9, 3],
        lambda t: np.kron(K.to_numpy(), us(t[:3])),
        lambda t: us(t[3:])[np.ix_(t_, t_)] * same(data.s),
        seed,
        kernels={"s": K},
        residual="us(t | s)",
    )


def complete(seed):
    """Every trait is recorded, so the kernel can be rotated away."""
    return traits(seed, missing=0)


def growth(seed):
    """The subjects are both the blocks of R and the levels of a term, and are nested in another."""
    data = visits(seed, 30, 6).assign(g=lambda d: d.s // 3)
    return simulated(
        "y ~ x + (t | s) + (1 | g)",
        data,
        [4, 0.3, 1, 3, 1, 0.4],
        lambda t: block_diag(each(30, us(t[:3])), each(10, t[3])),
        lambda t: t[4] * t[5] ** apart(data.t) * same(data.s),
        seed,
        residual="ar1(t | s)",
    )


def matrices(seed):
    """Two general Z, one of them with more columns than there are rows; and no X."""
    rng = np.random.default_rng(seed)
    Zs, theta = (
        [rng.normal(size=(40, 6)), rng.normal(size=(40, 45)) * rng.uniform(0, 40, 45)],
        np.array([1, 2e-4, 1]),
    )
    X = np.zeros((40, 0))
    y = np.linalg.cholesky(Dense.simple(X @ [], X, Zs).V(theta)) @ rng.normal(size=40)
    return Case(hd.Model(y, X, Zs), Dense.simple(y, X, Zs), theta, None)


BUILDERS = {
    fn.__name__: fn
    for fn in (nested, crossed, sparse, serial, irregular, kernel, traits, complete, growth, matrices)
}


@functools.cache
def case(name, seed=1):
    return BUILDERS[name](seed)


def close(actual, expected, tolerance=1e-9):
    """Within `tolerance` of the largest expected entry."""
    expected = np.asarray(expected, float)
    assert np.shape(actual) == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max(initial=0))
