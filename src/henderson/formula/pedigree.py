"""A frame of individuals and their parents → the inverse of their relationship matrix."""

from __future__ import annotations

import os
import re

import numpy as np
import pandas as pd

from henderson.design import kinship
from henderson.design.labels import locate, number_in
from henderson.design.precision import Precision, SparseKernel
from henderson.errors import InputError, listing
from henderson.files.parentage import by_roles, read_pedigree
from henderson.formula.founders import check_founders
from henderson.formula.table import Column, Table

# Where the parents are so inbred that less than this is left to Mendelian sampling, A⁻¹ would cost the
# equations more than half of their digits. It takes 26 generations of selfing.
LEAST_SAMPLING = 1e-8


class Pedigree(Precision):
    """A value for `kernels=`: the additive relationships A of a pedigree, held as A⁻¹ with inbreeding.

    Its levels are the individuals and their parents, sorted. All get a breeding value, with records or not.

    Args:
        frame: Three columns: the individual, and its two parents. Columns with names such as sire and dam
            are the parents wherever they stand. It may be any table that `hd.fit` takes,
            with its rows in any order. An unknown parent is missing or 0. A parent without a row is a
            founder. Both parents may be the same.

    Example:
        >>> rows = {"id": [3, 4, 5], "sire": [1, 1, 3], "dam": [2, 2, 4]}
        >>> hd.Pedigree(rows).inbreeding.to_dict()
        {1: 0.0, 2: 0.0, 3: 0.0, 4: 0.0, 5: 0.25}
    """

    def __init__(self, frame: object) -> None:
        table = Table(read_pedigree(frame) if isinstance(frame, str | os.PathLike) else frame)
        self._labels, parents = _read(table)
        generation = kinship.generations(parents)
        if (generation < 0).any():
            first, *others = self._labels[kinship.cycle(parents, generation)]
            way = f"ancestor, by way of {listing(others)}" if others else "parent"
            raise InputError(f"The pedigree has a cycle: {listing([first])} is its own {way}.")
        self._inbreeding, mendelian = kinship.inbreeding(parents, generation)
        if (alike := mendelian < LEAST_SAMPLING).any():
            raise InputError(
                f"The parents of {listing(self._labels[alike])} are all but wholly inbred, so the "
                "relationship matrix is singular. Give one label to the later generations of a selfed line."
            )
        self._kernel = SparseKernel(kinship.inverse_relationship(parents, mendelian), 1 + self._inbreeding)

    @property
    def inbreeding(self) -> pd.Series:
        """Wright's coefficient F of each individual."""
        return pd.Series(self._inbreeding, self._labels, name="inbreeding", copy=True)


def _is_unknown(labels: pd.Index) -> np.ndarray:
    if labels.dtype.kind in "iuf":
        return np.asarray(labels == 0)
    return np.array(
        [
            not label.strip() or number_in(label) == 0 if isinstance(label, str) else label == 0
            for label in labels
        ],
        bool,
    )


def _coded(table: Table, name: str) -> tuple[np.ndarray, pd.Index]:
    """The codes of a column, −1 where it names nobody, and its labels."""
    column = Column.of(name, table.series(name))
    given = np.ones(len(table.index), bool) if column.missing is None else ~column.missing
    column.warn_if_rounded()
    codes = np.full(len(given), -1)
    codes[given], labels = column.take(given).factor()
    known = ~_is_unknown(labels)
    return np.append(np.where(known, np.cumsum(known) - 1, -1), -1)[codes], labels[known]


def _individuals(table: Table, names: list[str]) -> tuple[np.ndarray, pd.Index]:
    """The code of each row's individual, and their labels."""
    if len(names) != 3:
        raise InputError(
            f"A pedigree has three columns: the individual and its two parents. This has {len(names)}"
            + (f": {listing(names)}." if names else ".")
        )
    if not len(table.index):
        raise InputError("The pedigree has no rows.")
    individual, labels = _coded(table, names[0])
    if (individual < 0).any():
        raise InputError(
            f"The individual is missing or 0, which stands for an unknown parent, in "
            f"{table.where(np.flatnonzero(individual < 0)[:1])} of the pedigree. "
            f"The individuals are its first column, {names[0]!r}."
        )
    return individual, labels


def _without_point(labels: pd.Index) -> pd.Index:
    """Such as "41" for "41.0": a column of numbers with gaps is often written with decimals."""
    return pd.Index(
        [re.sub(r"^([0-9]+)[.,]0+$", r"\1", each) if isinstance(each, str) else each for each in labels]
    )


def _spelt_as(known: pd.Index, codes: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """The codes and the labels of some parents, with each whole number spelt as among the `known` ones."""
    if labels.inferred_type != "string":
        return codes, labels
    plain = _without_point(known)
    if plain.has_duplicates:
        raise InputError(
            f"The pedigree spells one number in two ways: {listing(known[plain.duplicated(False)])}."
        )
    spelling = {bare: label for bare, label in zip(plain, known, strict=True) if isinstance(label, str)}
    # Where the individuals have decimals, so have their records, and a founder keeps its own.
    founders = _without_point(labels) if plain.equals(known) else labels
    merged, respelt = pd.Index(list(map(spelling.get, _without_point(labels), founders))).factorize()
    return np.append(merged, -1)[codes], respelt


def _parents_of_each(individual: np.ndarray, listed: np.ndarray, labels: pd.Index) -> np.ndarray:
    """(2, L), from the parents (2, rows) that are `listed` for the `individual` of each row."""
    # Nothing depends on which parent is which.
    pairs = np.sort(listed, axis=0)
    parents = np.full((2, len(labels)), -1)
    parents[:, individual] = pairs
    if (other := (parents[:, individual] != pairs).any(axis=0)).any():
        twice = labels[np.unique(individual[other])]
        raise InputError(f"The pedigree lists {listing(twice)} more than once, with other parents.")
    parents[:, individual] = listed
    return parents


def _read(table: Table) -> tuple[pd.Index, np.ndarray]:
    """The sorted labels, and the numbers (2, L) of the parents of each."""
    names = list(table.names)
    names = (len(names) == 3 and by_roles(names)) or names
    individual, labels = _individuals(table, names)
    own_name, *parent_names = names
    with_rows = len(labels)
    listed = []
    for name in parent_names:
        codes, own = _coded(table, name)
        codes, own = _spelt_as(labels, codes, own)
        places = locate(own, labels, name)
        if (founders := places < 0).any():
            places[founders] = len(labels) + np.arange(founders.sum())
            labels = labels.append(own[founders])
        listed.append(np.append(places, -1)[codes])
    parents = _parents_of_each(individual, np.array(listed), labels)
    check_founders(labels[:with_rows], labels[with_rows:], parents)
    order = (labels.map(str) if "mixed" in labels.inferred_type else labels).argsort()
    return labels[order].rename(own_name), np.append(np.argsort(order), -1)[parents[:, order]]
