"""A pedigree file → its three columns: the individual and its two parents."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

import pandas as pd

from henderson.errors import InputError, listing, warn
from henderson.files.read import read_numbered

# The usual names of the three columns, and of a family's, without "id" and punctuation.
_ROLES = (
    {"", "i", "animal", "individual", "ind", "progeny", "self"},
    {"sire", "father", "dad", "parent1", "pat"},
    {"dam", "mother", "mum", "mom", "parent2", "mat"},
)
_FAMILY = {"f", "fam", "family", "ped", "pedigree", "kindred"}


def _word(name: object) -> str:
    return re.sub(r"^id|id$", "", re.sub(r"[\W_]", "", str(name).casefold()) or "?")


def by_roles(names: Sequence[str]) -> list[str] | None:
    """The columns of the individual and its two parents, if their names tell."""
    individuals, *parents = ([name for name in names if _word(name) in role] for role in _ROLES)
    if any(len(role) != 1 for role in parents):
        return None
    (sire,), (dam,) = parents
    individuals = [name for name in names if name not in (sire, dam)] if len(names) == 3 else individuals
    return [*individuals, sire, dam] if len(individuals) == 1 else None


def _check_families(table: pd.DataFrame, roles: list[str], path: str) -> None:
    """Individuals that are numbered within their families would be merged."""
    individual, *parents = roles
    for name in table.columns.difference(roles):
        if table.groupby(individual)[name].nunique().max() < 2:
            continue
        text = (
            f"{path}: the same {individual} occurs with several values of {name!r}. If individuals are "
            "numbered "
            "within families, give them and their parents labels of their own, such as family-number."
        )
        if _word(name) in _FAMILY:
            raise InputError(text)
        members = pd.MultiIndex.from_frame(table[[name, individual]])
        listed = (table.loc[table[parent].isin(table[individual]), [name, parent]] for parent in parents)
        if all(len(each) and pd.MultiIndex.from_frame(each).isin(members).all() for each in listed):
            warn(text)


def read_pedigree(path: str | os.PathLike[str]) -> pd.DataFrame:
    """As `read_numbered`, and with spaces between the cells too, as breeders' programs write them.

    If the header has a usual name for each role, those columns are taken, and else all in their order.
    """
    table = read_numbered(path, spaced=True)
    if (roles := by_roles(list(table.columns))) is not None:
        _check_families(table, roles, os.fspath(path))
        table = table[roles]
    elif table.shape[1] > len(_ROLES):
        raise InputError(
            f"{os.fspath(path)}: a pedigree has three columns, and this file has {listing(table.columns)}. "
            "Name those of the individual and its parents id, sire and dam, or remove the others."
        )
    # Where the individuals are named by words, a first line of those would pass for the header.
    if taken := [name for name in table if table.isin([name]).any(axis=None)]:
        raise InputError(
            f"{os.fspath(path)}: the header has {listing(taken)}, as the rows below it do. "
            "Begin the file with a line that names its columns, such as id,sire,dam."
        )
    return table
