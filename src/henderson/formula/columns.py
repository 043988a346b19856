"""Terms → the columns of a model matrix, with formulaic's coding and names."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.design import limits
from henderson.design.blocks import row_products
from henderson.design.labels import locate
from henderson.errors import InputError, listing
from henderson.formula.rows import Rows
from henderson.formula.syntax import Atom, Interaction

if TYPE_CHECKING:
    from henderson.formula.expressions import Value

# Variables whose columns are multiplied, each with whether it is coded by contrasts (or by all its levels).
Block = tuple[tuple[str, bool], ...]

# X is kept sparse if it has so many columns of indicators, and they would hold so many numbers.
WIDE_COLUMNS, WIDE_NUMBERS = 500, 5_000_000

_TRUTHS = pd.Index([False, True])


@dataclass(eq=False)
class Variable:
    """A covariate, a basis such as poly(x, 2), or a factor with its `levels`.

    `names` and `tables` are keyed by whether contrasts are taken. A table has a row for each level;
    a factor without tables is coded by indicators, its first level being the reference. A `truth` value is
    a covariate of 0 and 1.
    """

    atom: Atom
    sources: tuple[str, ...]
    levels: pd.Index | None
    names: dict[bool, tuple[str, ...]] = field(default_factory=dict)
    tables: dict[bool, np.ndarray] = field(default_factory=dict)
    truth: bool = False

    def read(self, rows: Rows) -> np.ndarray:
        """On new rows: the codes of a factor, (n,), or else the values, (n, k)."""
        column = rows.evaluate(self.atom)[0]
        if self.truth and column.levels is not None:
            return known_codes(self.atom.name, *column.factor(), _TRUTHS)[:, None].astype(float)
        if self.levels is None:
            return rows.numbers(column, "A covariate").reshape(rows.count, -1)
        return known_codes(self.atom.name, *column.factor(), self.levels)

    @property
    def classes(self) -> pd.Index | None:
        """The levels that tests and means see: those of a factor, or False and True."""
        return _TRUTHS if self.truth else self.levels

    def width(self, reduced: bool) -> int:
        """The number of columns."""
        return len(self.names[False]) if self.levels is None else len(self.levels) - reduced

    def columns(self, values: np.ndarray, reduced: bool) -> np.ndarray:
        """(k, n), from what `read` gives."""
        if self.levels is None:
            return values.T
        if self.tables:
            return self.tables[reduced].T[:, values]
        return np.arange(reduced, len(self.levels))[:, None] == values

    def sparse_columns(self, values: np.ndarray, reduced: bool) -> sparse.csr_array:
        """The same, as (n, k)."""
        if self.levels is None:
            return sparse.csr_array(values)
        table = (
            self.tables[reduced]
            if self.tables
            else sparse.eye_array(len(self.levels), format="csr")[:, reduced:]
        )
        return sparse.csr_array(table)[values]

    def indicates(self, reduced: bool) -> bool:
        """Whether it is a factor of which each level has one column at most."""
        return self.levels is not None and (
            not self.tables or np.count_nonzero(self.tables[reduced], axis=1).max() <= 1
        )


@dataclass(frozen=True)
class FixedTerm:
    """A term such as `a:x`: the names of its variables, and its columns. The intercept has no variables."""

    name: str
    variables: tuple[str, ...]
    columns: slice
    blocks: tuple[Block, ...]


@dataclass(frozen=True, eq=False)
class Columns:
    """How the columns of X, or those of a random term, are made from data. A `wide` matrix is sparse."""

    terms: tuple[FixedTerm, ...]
    variables: dict[str, Variable]
    names: tuple[str, ...]
    wide: bool = False

    @property
    def atoms(self) -> list[Atom]:
        """Everything that it reads from the data."""
        return [variable.atom for variable in self.variables.values()]

    def matrix(self, rows: Rows) -> np.ndarray | sparse.csr_array:
        """(n, p) on new rows."""
        if not self.wide:
            limits.check_matrix("the model matrix", rows.count, len(self.names))
        if not rows.count:
            return np.empty((0, len(self.names)))
        values = {name: v.read(rows) for name, v in self.variables.items()}
        return self.assemble_sparse(values, rows) if self.wide else self.assemble(values, rows)

    def assemble_sparse(self, values: Mapping[str, np.ndarray], rows: Rows) -> sparse.csr_array:
        """`assemble`, without the zeros."""
        blocks = []
        for term in self.terms:
            for block in term.blocks:
                product = sparse.csr_array(np.ones((rows.count, 1)))
                for name, reduced in reversed(block):
                    product = row_products(
                        product, self.variables[name].sparse_columns(values[name], reduced)
                    )
                rows.refuse(~np.isfinite(abs(product).sum(axis=1)), f"{term.name} overflows")
                blocks.append(product)
        return sparse.hstack(blocks, format="csr")

    def assemble(self, values: Mapping[str, np.ndarray], rows: Rows) -> np.ndarray:
        """(n, p), column by column. Within a block the first variable varies fastest."""
        out = np.empty((len(self.names), rows.count))
        targets = iter(out)
        for term in self.terms:
            for block in term.blocks:
                parts = [self.variables[name].columns(values[name], reduced) for name, reduced in block]
                for factors in itertools.product(*reversed(parts)):
                    target = next(targets)
                    target[:] = factors[0] if factors else 1
                    for factor in factors[1:]:
                        with np.errstate(all="ignore"):
                            target *= factor
            if len(term.variables) > 1:
                rows.refuse(
                    np.count_nonzero(~np.isfinite(out[term.columns]), axis=0) > 0, f"{term.name} overflows"
                )
        return out.T


def learn_columns(
    terms: tuple[Interaction, ...], rows: Rows, what: str, may_be_wide: bool = False
) -> tuple[Columns, np.ndarray | sparse.csr_array]:
    """The coding of `terms` on the rows of a fit, and their matrix. `what` names it in messages."""
    variables, values, coded = {}, {}, {}
    for atom in dict.fromkeys(atom for term in terms for atom in term):
        variables[atom.name], values[atom.name], value = _learn_variable(atom, rows)
        if value is not None and value.metadata is not None and value.metadata.encoder is not None:
            coded[atom.name] = value
        # The table of contrasts has the square of the levels. That of a plain C() is known without it.
        if variables[atom.name].width(False) >= WIDE_COLUMNS and re.fullmatch(r"C\([\w.]+\)", atom.name):
            coded.pop(atom.name, None)
    factors = {name: len(v.levels) for name, v in variables.items() if v.levels is not None}
    spanning = frozenset(
        name for name in factors if name not in coded or coded[name].metadata.spans_intercept
    )
    keys = tuple(tuple(atom.name for atom in term) for term in terms)
    layout = _blocks(keys, spanning)
    blocks = [block for term in layout for block in term]

    largest = max(factors, key=factors.__getitem__, default="")
    advice = f"The factor {largest!r} has {factors[largest]:,} levels." if factors else ""
    widths = [math.prod(float(variables[v].width(reduced)) for v, reduced in block) for block in blocks]
    limits.check(f"The number of columns of {what}", sum(widths), limits.SPARSE_COLUMNS, advice)
    for name, reduced in dict.fromkeys(part for block in blocks for part in block):
        if name in coded:
            limits.check(f"The number of levels of {name}", factors.get(name, 0), limits.COLUMNS + 1)
        _name_levels(variables[name], reduced, coded.get(name))
    indicators = sum(
        width
        for width, block in zip(widths, blocks, strict=True)
        if block and all(variables[name].indicates(reduced) for name, reduced in block)
    )
    wide = (
        may_be_wide
        and WIDE_COLUMNS <= indicators < rows.count - 1
        and rows.count * indicators >= WIDE_NUMBERS
    )
    limits.check_matrix(what, rows.count, sum(widths) - wide * indicators, advice)

    names: list[str] = []
    made = []
    for key, term in zip(keys, layout, strict=True):
        start = len(names)
        for block in term:
            parts = [variables[name].names[reduced] for name, reduced in reversed(block)]
            names += [":".join(reversed(labels)) or "Intercept" for labels in itertools.product(*parts)]
        made.append(FixedTerm(":".join(key) or "Intercept", key, slice(start, len(names)), term))
    if len(set(names)) < len(names):
        twice = pd.Index(names)[pd.Index(names).duplicated()]
        raise InputError(
            f"Two columns of {what} would be named {listing(twice)}. Rename a column or a level."
        )
    columns = Columns(tuple(made), variables, tuple(names), wide)
    return columns, columns.assemble_sparse(values, rows) if wide else columns.assemble(values, rows)


def known_codes(name: str, codes: np.ndarray, labels: pd.Index, levels: pd.Index) -> np.ndarray:
    """Codes of `labels` → codes of the fitted `levels`. A label that is not among them is an error."""
    places = locate(labels, levels, name)
    if (places < 0).any():
        raise InputError(
            f"The fit has no level {listing(labels[places < 0])} of {name!r}, only {listing(levels)}."
        )
    return places[codes]


def _learn_variable(atom: Atom, rows: Rows) -> tuple[Variable, np.ndarray, Value | None]:
    column, value = rows.evaluate(atom)
    sources = rows.sources(atom)
    if column.levels is None:
        names = {False: value.names if value else (atom.name,)}
        variable = Variable(atom, sources, None, names, truth=column.values.dtype == bool)
        return variable, np.asarray(column.values, float).reshape(rows.count, -1), value
    if not column.categorical and column.levels.dtype.kind in "mM":
        raise InputError(
            f"{atom.name!r} holds dates or times. Turn it into a number, or write C({atom.name})."
        )
    rows.refuse_stray(atom.name)
    codes, levels = column.factor()
    if len(levels) < 2:
        raise InputError(
            f"The factor {atom.name!r} has only the level {listing(levels)} in the rows used, "
            "so it has no effect to estimate."
        )
    return Variable(atom, sources, levels), codes, value


def _name_levels(variable: Variable, reduced: bool, value: Value | None) -> None:
    if variable.levels is None:
        return
    if value is not None:
        variable.names[reduced], variable.tables[reduced] = value.contrasts(variable.levels, reduced=reduced)
    else:
        prefix = f"{variable.atom.name}[{'T.' if reduced else ''}"
        variable.names[reduced] = tuple(f"{prefix}{level}]" for level in variable.levels.tolist()[reduced:])


@lru_cache(maxsize=256)
def _blocks(terms: tuple[tuple[str, ...], ...], factors: frozenset[str]) -> tuple[tuple[Block, ...], ...]:
    """For each term, the blocks that span what the terms before it do not.

    A factor spans its contrasts and the constant, so a term with k factors spans 2^k products of contrasts.
    """
    spans = sum(2 ** len(factors.intersection(term)) for term in terms)
    limits.check("The number of margins of the formula's terms", spans, 10 * limits.FORMULA_TERMS)
    spanned: set[frozenset[tuple[str, bool]]] = set()
    layout = []
    for term in terms:
        choices = [[((v, True),), ()] if v in factors else [((v, False),)] for v in term]
        span = [sum(choice, ()) for choice in itertools.product(*choices)]
        layout.append(_merge(block for block in span if frozenset(block) not in spanned))
        spanned.update(map(frozenset, span))
    return tuple(layout)


def _merge(blocks: Iterable[Block]) -> tuple[Block, ...]:
    """Fewer blocks with the same span: B, and B times the contrasts of a, are B times all levels of a."""
    merged: list[Block] = []
    for block in sorted(blocks, key=len):
        for other in merged:
            if len(other) == len(block) - 1 and len(extra := set(block) - set(other)) == 1:
                name, reduced = extra.pop()
                if reduced:
                    merged.remove(other)
                    merged = list(_merge([*merged, tuple((v, r and v != name) for v, r in block)]))
                    break
        else:
            merged.append(block)
    return tuple(merged)
