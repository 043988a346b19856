"""A model of the first release, made again from the data in its pickle.

It must have the release's arrays. It does not where the release built a wrong model, and is then refused.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from henderson.cov import Custom
from henderson.cov.catalogue import catalogue
from henderson.design import Design
from henderson.errors import InputError
from henderson.formula.coding import formula_coding
from henderson.formula.parse import leaves, parse_formula, parse_residual
from henderson.formula.source import Source, Vector, vector_of
from henderson.report.archive.recipe import FormulaRecipe, MatrixRecipe, handed_in, remake
from henderson.report.archive.standins import Absent, StandIn

# Relative to the largest of its column: a number that is computed twice from the same data agrees to this.
SAME_COLUMN = 1e-9
_CALL = re.compile(r"([^\W\d]\w*)\s*\(")


def custom(function: object, parameters: tuple[StandIn, ...], coordinates: bool) -> Custom:
    """The user's covariance, from the parts that the release kept of it."""
    if isinstance(function, Absent) or not callable(function):
        raise InputError("The function of a Custom in this pickle cannot be imported. Define it, then load.")
    bounds = [(each.lower, each.upper) for each in parameters]
    names = [each.name for each in parameters]
    return Custom(function, [each.start for each in parameters], bounds, names, coordinates=coordinates)


def changed(name: str, difference: str) -> InputError:
    """The error for a model that was another in the release."""
    return InputError(
        f"The release that wrote {name} built another model of this formula than is built now: {difference}. "
        "The release's model was wrong, or a Custom differs from the one that was fitted. Its estimates have "
        "no meaning here, so refit the model."
    )


def design_of(old: StandIn, covariances: Mapping[str, Custom], name: str) -> Design:
    """The release's design, on the rows that it used."""
    arrays = {"weights": old.residual.weights, "offset": old.offset, "known_variance": old.residual.known}
    if old.coding is None:
        terms = {term.name: (term.Z, term.levels) for term in old.terms}
        matrices = MatrixRecipe(old.response, old.index, old.y, old.X, old.fixed_names, terms, arrays)
        return remake(matrices, old.kept, name)
    customs = _covariances(old, covariances, name)
    design = remake(_recipe(old, arrays, customs), old.kept, name)
    if old.coding.offsets and "offset" in old.coding.arguments:
        # The release kept only the sum of the argument and the formula's offsets.
        arrays["offset"] = old.offset - formula_coding(design, "An offset").fitted_offset()
        design = remake(_recipe(old, arrays, customs), old.kept, name)
    if difference := next(_differences(old, design), None):
        raise changed(name, difference)
    return design


def _recipe(old: StandIn, arrays: Mapping[str, np.ndarray], customs: dict[str, Custom]) -> FormulaRecipe:
    columns = {name: _column(column) for name, column in old.coding.columns.items()}
    arguments = {}
    for argument, column in old.coding.arguments.items():
        arguments[argument] = arrays[argument] if column is None else column
        if column is not None:
            columns.setdefault(column, arrays[argument])
    kernels = {
        term.name: None if term.kernel is None else pd.DataFrame(term.kernel, term.levels, term.levels)
        for term in old.terms
    }
    return FormulaRecipe(
        old.formula, old.residual_formula, Source(old.index, columns, arguments, customs), kernels
    )


def _column(old: StandIn) -> Vector:
    if old.levels is None:
        return old.values
    if old.categorical:
        return pd.Categorical.from_codes(old.values, old.levels, old.ordered)
    return vector_of(old.levels[old.values])


def _leaves(structure: StandIn) -> Iterator[StandIn]:
    if structure.kind in ("Sum", "Product", "Stratified"):
        for part in structure.parts[: 1 if structure.kind == "Stratified" else None]:
            yield from _leaves(part)
    else:
        yield structure


def _covariances(old: StandIn, handed: Mapping[str, Custom], name: str) -> dict[str, Custom]:
    """The release kept their functions but not their names: those are the calls that it did not evaluate."""
    structures = [term.structure for term in old.terms]
    structures += [old.residual.structure] if old.residual_formula else []
    parts = [leaf for structure in structures for leaf in _leaves(structure)]
    if all(part.kind != "_Function" for part in parts):
        return {}
    evaluated = {"offset", *_CALL.findall(" ".join(each.code for each in old.coding.expressions.values()))}
    called = set(_CALL.findall(f"{old.formula} {old.residual_formula or ''}")) - evaluated - {"Q"}
    families = frozenset({*called, *handed, *catalogue()} - {"nugget"})
    written = [*parse_formula(old.formula, families).random]
    written += [parse_residual(old.residual_formula, families)] if old.residual_formula else []
    names = [leaf.family for random in written for leaf in leaves(random.structure)]
    functions = {key: part for key, part in zip(names, parts, strict=True) if part.kind == "_Function"}
    pickled = {
        key: custom(part.fn, part.given, part.takes_coordinates)
        for key, part in functions.items()
        if key not in handed and not isinstance(part.fn, Absent)
    }
    return handed_in(list(functions), {**pickled, **handed}, name)


def _same(old: np.ndarray | None, new: np.ndarray | None) -> bool:
    if old is None or new is None or old.shape != new.shape:
        return old is new
    return bool(np.all(np.abs(old - new) <= SAME_COLUMN * np.abs(old).max(axis=0, initial=0)))


def _differences(old: StandIn, new: Design) -> Iterator[str]:
    arrays = {
        "the response": (old.y, new.y),
        "the offset": (old.offset, new.offset),
        "X": (old.X, new.dense_X("a pickle of the first release")),
        "the places of the residual": (old.residual.positions, new.residual.positions),
    }
    # The levels may have another order, on which ZZ' does not depend.
    probe = np.cos(np.arange(len(new.y)) ** 2.0)
    for before, now in zip(old.terms, new.terms, strict=True):
        arrays[f"the places of {now.name}"] = before.positions, now.positions
        arrays[f"Z of {now.name}"] = before.Z @ (before.Z.T @ probe), now.Z @ (now.Z.T @ probe)
    return (f"there is a change in {what}" for what, pair in arrays.items() if not _same(*pair))
