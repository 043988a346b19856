"""Simulated inbred pedigrees, and their relationship matrices by the tabular method."""

import numpy as np
import pandas as pd


def random_pedigree(seed, size):
    """Individuals 1, 2, … with parents among the few before them, some unknown, and some selfed."""
    rng, number = np.random.default_rng(seed), np.arange(1, size + 1)
    parents = np.maximum(number - rng.integers(1, 12, (2, size)), 0) * (rng.random((2, size)) > 0.15)
    return pd.DataFrame({"id": number, "sire": parents[0], "dam": parents[1]})


def tabular(pedigree):
    """A, for a pedigree of `random_pedigree`. Row and column 0 stand for the unknown parent."""
    A = np.zeros((len(pedigree) + 1,) * 2)
    for i, sire, dam in pedigree.sort_values("id").to_numpy():
        A[i, :i] = A[:i, i] = (A[sire, :i] + A[dam, :i]) / 2
        A[i, i] = 1 + A[sire, dam] / 2
    labels = np.arange(1, len(A))
    return pd.DataFrame(A[1:, 1:], labels, labels)


def herd(seed, size=60, traits=1, records=2):
    """A pedigree, and shuffled records of all but its oldest, a quarter of them missing."""
    rng, pedigree = np.random.default_rng(seed), random_pedigree(seed, size)
    keys = pd.MultiIndex.from_product(
        [pedigree.id[6:], range(traits), range(records)], names=["id", "t", "r"]
    )
    data = keys.to_frame(index=False).sample(frac=0.75, random_state=seed)
    n, animal = len(data), data.id.to_numpy()
    genetic = np.linalg.cholesky(tabular(pedigree)) @ rng.normal(size=(size, traits))
    data = data.assign(
        dam=np.maximum(pedigree.dam.to_numpy()[animal - 1], 1),
        pen=rng.permutation(np.arange(n) % 12),
        herd=rng.permutation(np.arange(size + 1) % 7)[animal],
        year=rng.integers(5, size=n),
        x=rng.normal(3, 1, n),
        w=rng.uniform(0.5, 3, n),
        o=rng.normal(size=n),
    )
    noise = rng.normal(size=7)[data.herd] + rng.normal(size=n) / np.sqrt(data.w)
    return pedigree, data.assign(y=data.o + data.x + 1.5 * genetic[animal - 1, data.t] + noise)
