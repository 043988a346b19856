"""Which random terms enter a mean, and the axes that they add to its grid."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import pandas as pd

from henderson.design import chosen_terms
from henderson.design.labels import locate, recast
from henderson.errors import InputError, listing
from henderson.formula.coding import Coding
from henderson.formula.parse import Shared
from henderson.formula.syntax import Atom
from henderson.formula.terms import TermCoding


def grouping(coding: Coding, coded: TermCoding) -> list[str]:
    """The columns to the right of a term's bar."""
    return coding.sources(coded.group)


def within(coding: Coding, coded: TermCoding) -> list[str]:
    """The columns to the left of it."""
    return coding.sources(coded.atoms)


def columns_read(coding: Coding, coded: TermCoding) -> list[str]:
    """Those on both sides."""
    return list(dict.fromkeys([*grouping(coding, coded), *within(coding, coded)]))


def random_columns(coding: Coding) -> list[str]:
    """The columns that any random term reads."""
    return list(dict.fromkeys(name for coded in coding.random for name in columns_read(coding, coded)))


def as_fixed(coding: Coding, coded: TermCoding) -> Coding | None:
    """The coding whose X is the columns of a term; None if the term is laid over places."""
    return None if coded.columns is None else replace(coding, fixed=coded.columns, offsets=())


def _refuse_shared(terms: Iterable[TermCoding]) -> None:
    for coded in terms:
        if isinstance(coded.group, Shared):
            raise InputError(
                f"The levels of {coded.term.name!r} have several roles, so they have no one mean. Take "
                "random_effects() or predict(). The means of other factors can leave it out with random=."
            )


class RandomPart:
    """The `terms` that enter the means, by number, with the `factors` and `covariates` that they read.

    Unless `random` chooses them, a term enters if it reads a random factor that is `asked` for, and each
    factor that groups it is asked for or is a factor of X. The others are at their expectation, 0.

    `parents` has the factors that a random one is nested in: those that it is always grouped with.
    """

    def __init__(
        self,
        coding: Coding,
        asked: Sequence[str],
        fixed: Collection[str],
        random: bool | Sequence[str] | None,
    ) -> None:
        self.coding = coding
        wanted = [name for name in asked if name not in fixed]
        if random is not None:
            self.terms = chosen_terms([coded.term.name for coded in coding.random], random)
        else:
            self.terms = self._entering(asked) if wanted else []
        entering = [coding.random[number] for number in self.terms]
        read = list(dict.fromkeys(name for coded in entering for name in columns_read(coding, coded)))
        asked_of = [
            coded for coded in coding.random if set(wanted) & set(grouping(coding, coded)) - set(read)
        ]
        _refuse_shared([*entering, *asked_of])
        self._check_read([name for name in wanted if name not in read])
        names = [name for coded in entering for name in self._factors_of(coded) if name not in coding.factors]
        self.parents = {name: self._parents_of(name) for name in names}
        names += [parent for parents in self.parents.values() for parent in parents]
        self.factors = {name: self._levels(name) for name in names if name not in coding.factors}
        self.parents = {name: self._parents_of(name) for name in self.factors}
        self.covariates = [name for name in read if name not in self.factors and name not in coding.factors]

    def _companions(self, name: str) -> list[str]:
        """The columns that are in every grouping which has this one."""
        groupings = [grouping(self.coding, coded) for coded in self.coding.random]
        having = [columns for columns in groupings if name in columns]
        if not having or name in self.coding.factors or name in self.coding.covariates:
            return []
        return [column for column in having[0] if all(column in columns for columns in having)]

    def _parents_of(self, name: str) -> list[str]:
        return [other for other in self._companions(name) if name not in self._companions(other)]

    def _entering(self, asked: Sequence[str]) -> list[int]:
        coding = self.coding
        classes = {*asked, *(parent for name in asked for parent in self._parents_of(name))}
        groups = {name for coded in coding.random for name in grouping(coding, coded)}
        random = classes.difference(coding.factors, coding.covariates.keys() - groups)
        return [
            number
            for number, coded in enumerate(coding.random)
            if random.intersection(columns_read(coding, coded))
            and classes.union(coding.factors).issuperset(grouping(coding, coded))
        ]

    def _check_read(self, unread: list[str]) -> None:
        if unread:
            name = unread[0]
            terms = [
                coded.term.name for coded in self.coding.random if name in columns_read(self.coding, coded)
            ]
            raise InputError(
                f"{name!r} acts only through the random term {listing(terms)}, which does not enter these "
                "means. Name all the factors that group it, or choose it with random=."
            )

    def _factors_of(self, coded: TermCoding) -> list[str]:
        """The columns that a term takes level by level."""
        if any(dimension.levels is None for dimension in coded.dimensions):
            raise InputError(
                f"The random term {coded.term.name!r} is laid over coordinates, which have no levels to take "
                "a mean over. Use predict() at the places that you want, or leave the term out with random=."
            )
        own = as_fixed(self.coding, coded)
        return [*grouping(self.coding, coded), *(within(self.coding, coded) if own is None else own.factors)]

    def _levels(self, name: str) -> pd.Index:
        """Those of the data; then those without records, if every kernel over this factor has them."""
        recorded = self.coding.columns[name].factor()[1]
        entering = [self.coding.random[number] for number in self.terms]
        related = [
            coded.term.levels
            for coded in entering
            if coded.term.kernel is not None and coded.group == (Atom(name),)
        ]
        if not related:
            return recorded
        unrecorded = related[0].delete(locate(recorded, related[0], name))
        for levels in related[1:]:
            unrecorded = unrecorded[locate(unrecorded, levels, name) >= 0]
        if len(unrecorded) and unrecorded.dtype != recorded.dtype:
            unrecorded = pd.Index(recast(unrecorded, recorded, name))
        return recorded.append(unrecorded) if len(unrecorded) else recorded
