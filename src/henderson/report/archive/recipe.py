"""A model as what it was made from: a formula and its data, or matrices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.cov import Custom
from henderson.design import Design
from henderson.design.arrays import Term
from henderson.design.precision import Precision, SparseKernel, restored
from henderson.errors import HendersonError, InputError, collected, listing
from henderson.formula.build import from_formula
from henderson.formula.coding import CodedDesign
from henderson.formula.kernels import given_levels
from henderson.formula.matrices import from_matrices
from henderson.formula.parse import with_offsets_apart
from henderson.formula.source import Source
from henderson.report.archive.container import Json, ZipReader, ZipWriter, known
from henderson.report.archive.vectors import read_index, read_vector, write_index, write_vector

ARGUMENTS = ("weights", "offset", "known_variance")
SPARSE_PARTS = ("data", "indices", "indptr")


class FormulaRecipe(NamedTuple):
    """The arguments of `Model.from_formula`. `kernels` has each random term, with None if it has none."""

    formula: str
    residual: str | None
    source: Source
    kernels: dict[str, pd.DataFrame | Precision | None]

    def design(self) -> Design:
        """By the ordinary route."""
        return from_formula(
            self.formula,
            self.source.frame(),
            residual=self.residual,
            kernels=self.kernels,
            covariances=self.source.covariances,
            **self.source.arguments,
        )


class MatrixRecipe(NamedTuple):
    """The arguments of `Model` on the rows used. Each term has its Z, and the labels of Z's columns."""

    response: str
    index: pd.Index
    y: np.ndarray
    X: np.ndarray
    fixed_names: Sequence[str]
    terms: dict[str, tuple[sparse.csr_array, pd.Index]]
    arguments: Mapping[str, np.ndarray | sparse.csr_array | None]

    def design(self) -> Design:
        """By the ordinary route."""
        bare = from_matrices(
            self.y, self.X, {name: Z for name, (Z, _) in self.terms.items()}, **self.arguments
        )
        terms = tuple(replace(term, levels=self.terms[term.name][1]) for term in bare.terms)
        names = tuple(self.fixed_names)
        return replace(bare, response=self.response, index=self.index, fixed_names=names, terms=terms)


def matrix_recipe(design: Design) -> MatrixRecipe:
    """That of a model of matrices."""
    terms = {term.name: (term.Z, term.levels) for term in design.terms}
    residual = design.residual
    known_variance = residual.known if residual.known_covariances is None else residual.known_matrix
    given = residual.weights, design.offset, known_variance
    arguments = dict(zip(ARGUMENTS, given, strict=True))
    return MatrixRecipe(
        design.response, design.index, design.y, design.X, design.fixed_names, terms, arguments
    )


def remake(recipe: FormulaRecipe | MatrixRecipe, kept: np.ndarray, name: str) -> Design:
    """The design of a recipe that has all rows, or those `kept`. Its warnings were given when it was new."""
    try:
        with collected():
            design = recipe.design()
    except HendersonError as error:
        raise InputError(f"The model in {name} cannot be made again. {error}") from error
    if not np.array_equal(design.kept, kept if len(design.kept) == len(kept) else kept[kept]):
        raise InputError(f"The model in {name} cannot be made again on the rows that it had. Fit it anew.")
    return replace(design, kept=kept)


def customs_of(design: Design) -> dict[str, Custom]:
    """The user's covariances that the model calls."""
    return design.source.covariances if isinstance(design, CodedDesign) else {}


def handed_in(needed: Sequence[str], covariances: Mapping[str, Custom], name: str) -> dict[str, Custom]:
    """Those of the user's `covariances` that the model in the file of this `name` calls."""
    if lacking := [each for each in needed if each not in covariances]:
        raise InputError(
            f"The model in {name} has a covariance of your own, {listing(lacking)}, and a file holds no "
            f"functions. Hand it in again: hd.load(path, covariances={{{lacking[0]!r}: hd.cov.Custom(...)}})."
        )
    return {each: covariances[each] for each in needed}


def write_model(writer: ZipWriter, design: Design) -> Json:
    """The section "model"."""
    kept = writer.array("model/kept", design.kept)
    if isinstance(design, CodedDesign):
        return {"kept": kept, **_write_formula(writer, design)}
    return {"kept": kept, **_write_matrices(writer, matrix_recipe(design))}


def read_model(reader: ZipReader, section: Json, covariances: Mapping[str, Custom]) -> Design:
    """The design of that section, made again."""
    kept = reader.array(section.pop("kept"), "b", (None,))
    if "formula" in section:
        return remake(_read_formula(reader, section, covariances), kept, reader.name)
    return remake(_read_matrices(reader, section), kept, reader.name)


def _write_sparse(writer: ZipWriter, stem: str, matrix: sparse.csr_array) -> Json:
    return {part: writer.array(f"{stem}/{part}", getattr(matrix, part)) for part in SPARSE_PARTS}


def _read_sparse(reader: ZipReader, entry: Json, shape: tuple[int, int]) -> sparse.csr_array:
    values = reader.floats(entry["data"], None)
    indices = reader.array(entry["indices"], "i", values.shape)
    matrix = sparse.csr_array((values, indices, reader.array(entry["indptr"], "i", (shape[0] + 1,))), shape)
    # SciPy's compiled loops trust their indices.
    matrix.check_format(full_check=True)
    return matrix


def _write_argument(writer: ZipWriter, name: str, given: str | np.ndarray | sparse.csr_array) -> Json:
    if isinstance(given, str):
        return {"column": given}
    if sparse.issparse(given):
        return {"matrix": _write_sparse(writer, f"model/{name}", given)}
    return {"values": writer.array(f"model/{name}", given)}


def _read_numbers(reader: ZipReader, entry: Json, n: int) -> np.ndarray | sparse.csr_array:
    """An argument that is no column's name."""
    if "matrix" in known(entry, "values", "matrix"):
        return _read_sparse(reader, known(entry["matrix"], *SPARSE_PARTS), (n, n))
    return reader.floats(entry["values"], n)


def _write_formula(writer: ZipWriter, design: CodedDesign) -> Json:
    source, formula = design.source, cast(str, design.formula)
    return {
        **({} if with_offsets_apart(formula) == formula else {"offsets": "once"}),
        "formula": design.formula,
        "residual": design.residual_formula,
        "index": write_index(writer, "model/index", source.index),
        "data": {
            name: write_vector(writer, f"model/data/{i}", values)
            for i, (name, values) in enumerate(source.columns.items())
        },
        "arguments": {name: _write_argument(writer, name, given) for name, given in source.arguments.items()},
        "kernels": {
            term.name: _write_kernel(writer, f"model/kernels/{i}", term)
            for i, term in enumerate(design.terms)
        },
        "covariances": list(source.covariances),
    }


def _write_kernel(writer: ZipWriter, stem: str, term: Term) -> Json:
    if term.kernel is None:
        return None
    entry = {"levels": write_index(writer, f"{stem}/levels", given_levels(term))}
    if isinstance(term.kernel, np.ndarray):
        return entry | {"matrix": writer.array(stem, term.kernel)}
    if term.kernel.variances is not None:
        entry["variances"] = writer.array(f"{stem}/variances", term.kernel.variances)
    return entry | {"inverse": _write_sparse(writer, f"{stem}/inverse", term.kernel.inverse)}


def _read_formula(reader: ZipReader, section: Json, covariances: Mapping[str, Custom]) -> FormulaRecipe:
    known(section, "formula", "residual", "index", "data", "arguments", "kernels", "covariances", "offsets")
    # Where a file does not say otherwise, an offset that was written twice was counted twice.
    formula = section["formula"] if "offsets" in section else with_offsets_apart(section["formula"])
    customs = handed_in(section["covariances"], covariances, reader.name)
    index = read_index(reader, section["index"])
    columns = {name: read_vector(reader, entry, len(index)) for name, entry in section["data"].items()}
    arguments = {}
    for name, entry in known(section["arguments"], *ARGUMENTS, "within").items():
        named = "column" in known(entry, "column", "values", "matrix")
        arguments[name] = entry["column"] if named else _read_numbers(reader, entry, len(index))
    kernels = {name: _read_kernel(reader, entry) for name, entry in section["kernels"].items()}
    source = Source(index, columns, arguments, customs)
    return FormulaRecipe(formula, section["residual"], source, kernels)


def _read_kernel(reader: ZipReader, entry: Json) -> pd.DataFrame | Precision | None:
    if entry is None:
        return None
    levels = read_index(reader, known(entry, "levels", "matrix", "inverse", "variances")["levels"])
    if "inverse" in entry:
        variances = reader.floats(entry["variances"], len(levels)) if "variances" in entry else None
        inverse = _read_sparse(reader, known(entry["inverse"], *SPARSE_PARTS), (len(levels), len(levels)))
        return restored(SparseKernel(inverse, variances), levels)
    return pd.DataFrame(reader.floats(entry["matrix"], len(levels), len(levels)), levels, levels, copy=False)


def _write_matrices(writer: ZipWriter, recipe: MatrixRecipe) -> Json:
    terms = {}
    for i, (name, (Z, levels)) in enumerate(recipe.terms.items()):
        stem = f"model/Z/{i}"
        terms[name] = {
            "levels": write_index(writer, f"{stem}/levels", levels),
            **_write_sparse(writer, stem, Z),
        }
    return {
        "response": recipe.response,
        "index": write_index(writer, "model/index", recipe.index),
        "y": writer.array("model/y", recipe.y),
        "X": writer.array("model/X", recipe.X),
        "columns": list(recipe.fixed_names),
        "Z": terms,
        "arguments": {
            name: _write_argument(writer, name, given)
            for name, given in recipe.arguments.items()
            if given is not None
        },
    }


def _read_matrices(reader: ZipReader, section: Json) -> MatrixRecipe:
    known(section, "response", "index", "y", "X", "columns", "Z", "arguments")
    y, names = reader.floats(section["y"], None), section["columns"]
    n, terms = len(y), {}
    for name, entry in section["Z"].items():
        levels = read_index(reader, known(entry, "levels", *SPARSE_PARTS)["levels"])
        terms[name] = _read_sparse(reader, entry, (n, len(levels))), levels
    arguments = {
        name: _read_numbers(reader, entry, n)
        for name, entry in known(section["arguments"], *ARGUMENTS).items()
    }
    index, X = read_index(reader, section["index"], n), reader.floats(section["X"], n, len(names))
    return MatrixRecipe(section["response"], index, y, X, names, terms, arguments)
