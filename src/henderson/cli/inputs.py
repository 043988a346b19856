"""From the arguments to a model and its fit."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping, Sequence
from functools import cache

import pandas as pd

from henderson.api.fit import Fit
from henderson.api.model import Model
from henderson.design.precision import Precision
from henderson.errors import InputError, listing
from henderson.files import read_table
from henderson.files.parentage import read_pedigree
from henderson.files.read import read_numbered
from henderson.formula.pedigree import Pedigree

Kernels = Mapping[str, pd.DataFrame | Precision | None]


def check_companions(given: Namespace, needs: Mapping[str, Sequence[str]]) -> None:
    """Refuse an option that would do nothing without one of some others."""

    def spelt(name: str) -> str:
        return name.upper() if name in ("file", "formula") else f"--{name.replace('_', '-')}"

    for option, others in needs.items():
        if getattr(given, option) and not any(getattr(given, other) for other in others):
            raise InputError(f"{spelt(option)} needs {' or '.join(map(spelt, others))}.")


def data(given: Namespace) -> pd.DataFrame:
    """The table in FILE. Its rows are labelled by their lines, so that errors name those."""
    delimiter = "\t" if given.delimiter == r"\t" else given.delimiter
    return read_numbered(
        given.file, encoding=given.encoding, delimiter=delimiter, decimal=given.decimal, sheet=given.sheet
    )


def _kernel(path: str) -> pd.DataFrame | None:
    if path.casefold() == "none":
        return None
    table = read_table(path)
    if table.shape[1] != len(table) + 1:
        raise InputError(f"{path}: a kernel is square, with the levels in its header and its first column.")
    return table.set_index(table.columns[0])


def _pedigree(path: str) -> Pedigree:
    table = read_pedigree(path)
    try:
        return Pedigree(table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_kernels(given: Namespace) -> Kernels:
    """Those of --kernel and --pedigree, by their terms. A file that serves several is read once."""
    matrices, pedigrees = given.kernel or {}, given.pedigree or {}
    if both := [term for term in matrices if term in pedigrees]:
        raise InputError(f"The term {listing(both)} has both a --kernel and a --pedigree. Give one.")
    kernel, pedigree = cache(_kernel), cache(_pedigree)
    return {
        **{term: kernel(path) for term, path in matrices.items()},
        **{term: pedigree(path) for term, path in pedigrees.items()},
    }


def model(given: Namespace, formula: str, frame: pd.DataFrame, kernels: Kernels) -> Model:
    """The model of a formula, with the options that were given."""
    return Model.from_formula(
        formula, frame, given.residual, given.weights, given.known_variance, kernels, offset=given.offset
    )


def fit(given: Namespace, model: Model) -> Fit:
    """The fit, with the options that were given."""
    return model.fit(given.method, given.information, given.algorithm, given.start, given.fixed)
