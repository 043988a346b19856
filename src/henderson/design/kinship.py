"""Inbreeding and A⁻¹, from the numbers of each individual's two parents.

A = T D T', where T⁻¹ = I − P, P has a half for each parent, and D holds the variances of Mendelian sampling
(Henderson 1976; Quaas 1976). `parents` is (2, L), with −1 for an unknown one.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import sparse

from henderson.design.limits import NUMBERS_AT_ONCE

MOST_SIRES = 128
# The relationships among those who will still have offspring are held as a dense matrix, up to so many.
MOST_BREEDING = 2000


def generations(parents: np.ndarray) -> np.ndarray:
    """(L,): 0 for a founder, and else one more than the later parent. −1 in a cycle and below it."""
    count = parents.shape[1]
    side, child = np.nonzero(parents >= 0)
    offspring = sparse.csr_array((np.ones(len(child), int), (parents[side, child], child)), (count, count))
    waiting, generation = np.bincount(child, minlength=count), np.full(count, -1)
    ready = np.flatnonzero(waiting == 0)
    for number in itertools.count():
        if not len(ready):
            break
        generation[ready] = number
        theirs = offspring[ready]
        np.subtract.at(waiting, theirs.indices, theirs.data)
        ready = np.unique(theirs.indices[waiting[theirs.indices] == 0])
    return generation


def cycle(parents: np.ndarray, generation: np.ndarray) -> list[int]:
    """Individuals of which each is a child of the next, and the last of the first."""
    path: dict[int, None] = {}
    individual = int(np.argmin(generation))
    while individual not in path:
        path[individual] = None
        individual = next(int(each) for each in parents[:, individual] if each >= 0 and generation[each] < 0)
    return list(path)[list(path).index(individual) :]


def _with_ancestors(parents: np.ndarray, some: np.ndarray) -> np.ndarray:
    """The individuals and all their ancestors, in order."""
    # The last place stands for the unknown parent, −1.
    reached = np.zeros(parents.shape[1] + 1, bool)
    reached[-1] = True
    while len(some):
        reached[some] = True
        some = parents[:, some].ravel()
        some = np.unique(some[~reached[some]])
    return np.flatnonzero(reached[:-1])


def _relationships(
    parents: np.ndarray, starts: np.ndarray, mendelian: np.ndarray, sire: np.ndarray, dam: np.ndarray
) -> np.ndarray:
    """A[sire, dam] for some matings, as T D T' times a column for each sire (Colleau 2002).

    The individuals are in the order of their generations, which begin at `starts`.
    """
    sires, column = np.unique(sire, return_inverse=True)
    kin = _with_ancestors(parents, np.concatenate([sires, dam]))
    own = np.where(parents[:, kin] < 0, -1, np.searchsorted(kin, parents[:, kin]))
    runs = [slice(*ends) for ends in itertools.pairwise(np.unique(np.searchsorted(kin, starts)))]
    shares = np.zeros((len(kin) + 1, len(sires)))
    shares[np.searchsorted(kin, sires), np.arange(len(sires))] = 1
    line = np.searchsorted(kin, _with_ancestors(parents, sires))
    for run in reversed(runs):
        members = line[slice(*np.searchsorted(line, [run.start, run.stop]))]
        np.add.at(shares, own[:, members], shares[members] / 2)
    shares[line] *= mendelian[kin[line], None]
    shares[-1] = 0
    for run in runs[1:]:
        shares[run] += (shares[own[0, run]] + shares[own[1, run]]) / 2
    return shares[np.searchsorted(kin, dam), column]


def _with_offspring(
    A: np.ndarray, staying: np.ndarray, parents: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """A among those `staying` and some offspring of `parents` (2, ·); empty if they are too many."""
    if staying.sum() + len(diagonal) > MOST_BREEDING:
        return np.zeros((0, 0))
    with_old = A[parents].mean(axis=0)
    among_new = with_old[:, parents].mean(axis=1)
    np.fill_diagonal(among_new, diagonal)
    return np.block(
        [[A[np.ix_(staying, staying)], with_old[:, staying].T], [with_old[:, staying], among_new]]
    )


def inbreeding(parents: np.ndarray, generation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of inbreeding, and the diagonal of D."""
    order = np.argsort(generation, kind="stable")
    place = np.append(np.argsort(order), -1)
    parents, count = place[parents[:, order]], len(order)
    starts = np.searchsorted(generation[order], np.arange(generation.max() + 2))
    # An unknown parent counts as one with F = −1.
    F, mendelian = np.append(np.zeros(count), -1), np.ones(count)
    at_once = int(np.clip(NUMBERS_AT_ONCE // count, MOST_SIRES // 4, MOST_SIRES))
    last_child = np.full(count + 1, -1)
    np.maximum.at(last_child, parents.ravel(), np.tile(np.arange(count), 2))
    # The tabular method takes the same time for each generation. Colleau's goes back through all of them.
    breeding, A = np.array([-1]), np.zeros((1, 1))
    for start, stop in itertools.pairwise(starts):
        mendelian[start:stop] = 1 / 2 - F[parents[:, start:stop]].sum(axis=0) / 4
        bred = start + np.flatnonzero((parents[:, start:stop] >= 0).all(axis=0))
        if A.size:
            sire, dam = np.searchsorted(breeding, parents[:, bred])
            F[bred] = A[sire, dam] / 2
            new = start + np.flatnonzero(last_child[start:stop] >= 0)
            staying = (last_child[breeding] >= stop) | (breeding < 0)
            A = _with_offspring(A, staying, np.searchsorted(breeding, parents[:, new]), 1 + F[new])
            breeding = np.append(breeding[staying], new)
            continue
        sire, dam = sorted(parents[:, bred], key=lambda side: len(np.unique(side)))
        batch = np.unique(sire, return_inverse=True)[1] // at_once
        for number in np.unique(batch):
            some = batch == number
            F[bred[some]] = _relationships(parents, starts, mendelian, sire[some], dam[some]) / 2
    return F[place[:-1]], mendelian[place[:-1]]


def inverse_relationship(parents: np.ndarray, mendelian: np.ndarray) -> sparse.csr_array:
    """A⁻¹ = (I − P)' D⁻¹ (I − P)."""
    count = len(mendelian)
    side, child = np.nonzero(parents >= 0)
    P = sparse.csr_array((np.full(len(child), 0.5), (child, parents[side, child])), (count, count))
    sampling = sparse.eye_array(count, format="csr") - P
    inverse = sampling.T @ sparse.diags_array(1 / mendelian) @ sampling
    inverse = sparse.csr_array((inverse + inverse.T) / 2)
    inverse.sum_duplicates()
    return inverse
