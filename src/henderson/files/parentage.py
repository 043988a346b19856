"""A pedigree file → its three columns: the individual and its two parents."""

from __future__ import annotations

import os

import pandas as pd

from henderson.errors import InputError, listing
from henderson.files.read import read_numbered

# The usual names of the three columns.
_ROLES = (
    {"id", "animal", "individual", "progeny", "self"},
    {"sire", "father", "dad", "parent1"},
    {"dam", "mother", "mum", "parent2"},
)


def read_pedigree(path: str | os.PathLike[str]) -> pd.DataFrame:
    """As `read_numbered`, and with spaces between the cells too, as breeders' programs write them.

    If the header has a usual name for each role, those columns are taken, and else all in their order.
    """
    table = read_numbered(path)
    if table.shape[1] == 1 and " " in str(table.columns[0]):
        table = read_numbered(path, delimiter=" ")
    named = [[name for name in table if str(name).casefold() in role] for role in _ROLES]
    if all(len(names) == 1 for names in named):
        table = table[[name for (name,) in named]]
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
