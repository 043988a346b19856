"""A written random term → its Z, its levels and its structure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.cov.base import Axis, Structure
from henderson.cov.catalogue import Family
from henderson.cov.custom.structure import depends_on_others
from henderson.cov.linear import Identity
from henderson.design import limits
from henderson.design.arrays import Term
from henderson.design.precision import Kernel
from henderson.errors import InputError
from henderson.formula import shared_levels
from henderson.formula.columns import Columns, learn_columns
from henderson.formula.dimensions import Dimension, place_label
from henderson.formula.kernels import check_kernel_names, read_kernel
from henderson.formula.parse import Combination, Part, Random, Shared
from henderson.formula.positions import distinct_places, lay_out
from henderson.formula.rows import Rows
from henderson.formula.syntax import Atom, Interaction, written_name
from henderson.formula.visits import is_serial


@dataclass(frozen=True, eq=False)
class TermCoding:
    """How rows reach a term: through its ordinary `columns`, or by their place along its `dimensions`."""

    term: Term
    group: Interaction
    columns: Columns | None = None
    dimensions: tuple[Dimension, ...] = ()

    @property
    def atoms(self) -> list[Atom]:
        """What it reads to the left of its bar."""
        if self.columns is not None:
            return self.columns.atoms
        return [atom for dimension in self.dimensions for atom in dimension.atoms]


@dataclass(frozen=True, eq=False)
class _Levels:
    name: str
    level: np.ndarray
    levels: pd.Index
    kernel: Kernel | None = None

    def term(
        self,
        columns: tuple[str, ...],
        values: np.ndarray,
        first: np.ndarray | int,
        structure: Structure,
        axes: tuple[Axis, ...],
        positions: np.ndarray,
    ) -> Term:
        L, d = len(self.levels), len(columns)
        limits.check(f"The number of effects of {self.name!r}", L * d, limits.EFFECTS)
        Z = banded_rows(values, self.level * d + first, L * d)
        return Term(
            self.name, self.levels, columns, Z, self.level, structure, axes, positions, None, self.kernel
        )


def banded_rows(values: np.ndarray, first: np.ndarray, width: int) -> sparse.csr_array:
    """(n, width): row i holds the k `values[i]`, zeros too, from column `first[i]` on."""
    n, k = values.shape
    # The limits on the effects and on a dense matrix keep every index within 32 bits.
    indices = np.empty((n, k), np.int32)
    for j in range(k):
        np.add(first, j, out=indices[:, j], casting="unsafe")
    pointers = np.arange(0, n * k + 1, k, dtype=np.int32)
    return sparse.csr_array((values.ravel(), indices.ravel(), pointers), shape=(n, width))


def spread(values: np.ndarray) -> np.ndarray:
    """The mean square of each column of (n, d) over the rows that it touches; 1 if it touches none."""
    touched = [np.count_nonzero(column != 0) for column in values.T]
    return np.array(
        [np.einsum("i,i", c, c) / k if k else 1.0 for c, k in zip(values.T, touched, strict=True)]
    )


def term_groups(written: tuple[Random, ...]) -> dict[str, str]:
    """The name of each term, with that of its grouping. A repeated grouping is named g, g.1, …."""
    groups: dict[str, str] = {}
    for random in written:
        named_by = random.group[:1] if isinstance(random.group, Shared) else random.group
        name = group = written_name(named_by) or "field"
        count = 0
        while name in groups or name == "Residual":
            count += 1
            name = f"{group}.{count}"
        groups[name] = group
    return groups


def learn_terms(
    written: tuple[Random, ...],
    rows: Rows,
    families: Mapping[str, Family],
    kernels: Mapping[str, object] | None,
) -> tuple[TermCoding, ...]:
    """The terms in the order written."""
    groups = term_groups(written)
    kernels = {} if kernels is None else kernels
    check_kernel_names(kernels, groups)
    codings = []
    for name, random in zip(groups, written, strict=True):
        if isinstance(random.group, Shared):
            codings.append(_over_roles(name, random, random.group, rows, families, kernels.get(name)))
            continue
        if kernels.get(name) is None:
            grouping = _Levels(name, *rows.groups(random.group))
        else:
            level, seen = rows.factor(random.group)
            K, levels, places = read_kernel(name, kernels[name], seen)
            grouping = _Levels(name, places[level], levels, K)
        part = random.structure
        if isinstance(part, Part) and _has_columns(part, rows, families[part.family]):
            codings.append(_over_columns(random, part, grouping, rows, families[part.family]))
        else:
            codings.append(_over_places(random, grouping, rows, families))
    return tuple(codings)


def _has_columns(part: Part, rows: Rows, family: Family) -> bool:
    """Whether the left of the bar is read as in lme4, not as one variable with a column for each level."""
    if family.coordinates or part.by:
        return False
    if part.intercept or len(part.columns) != 1 or part.bare:
        return True
    (term,) = part.columns
    labelled = family.custom is not None and family.custom.labels is not None
    if labelled or (len(term) == 1 and (part.intercept is None or is_serial(family))):
        return False
    return any(rows.evaluate(atom)[0].levels is None for atom in term)


def _columns_of(random: Random, part: Part, rows: Rows) -> tuple[Columns, np.ndarray]:
    return learn_columns(part.columns if part.intercept is False else ((), *part.columns), rows, random.text)


def _between_columns(random: Random, part: Part, family: Family, d: int) -> tuple[Structure, np.ndarray]:
    """The structure of d columns, and their positions, (1, d, 1)."""
    if family.custom is not None and family.custom.labels is not None:
        raise InputError(
            f"{family.name!r} has labels, so it takes one column of levels, as in {family.name}(site)."
        )
    at = np.arange(d, dtype=float)[:, None]
    structure = family.build(d, at, **dict(part.options))
    if d == 1 and family.name in ("us", "diag"):
        structure = Identity(1)
    limits.check(f"The number of parameters of {random.text}", structure.count, limits.PARAMETERS)
    return structure, at[None]


def _over_columns(random: Random, part: Part, grouping: _Levels, rows: Rows, family: Family) -> TermCoding:
    columns, values = _columns_of(random, part, rows)
    structure, at = _between_columns(random, part, family, len(columns.names))
    term = grouping.term(columns.names, values, 0, structure, (Axis(columns.names, spread(values)),), at)
    return TermCoding(term, random.group, columns)


def _over_roles(
    name: str, random: Random, roles: Shared, rows: Rows, families: Mapping[str, Family], kernel: object
) -> TermCoding:
    part = random.structure
    if not isinstance(part, Part) or not _has_columns(part, rows, families[part.family]):
        raise InputError(
            f"In {random.text}, shared levels need columns to the left of the bar, as in "
            "(1 | shared(id, dam)) or (0 + trait | shared(id, dam))."
        )
    level, levels, K = shared_levels.learn_levels(name, roles, rows, kernel)
    columns, values = _columns_of(random, part, rows)
    names = shared_levels.in_roles(roles, columns.names)
    limits.check(f"The number of effects of {name!r}", len(levels) * len(names), limits.EFFECTS)
    structure, at = _between_columns(random, part, families[part.family], len(names))
    Z = shared_levels.rows_in_roles(values, level, len(levels))
    axis = Axis(names, np.tile(spread(values), len(roles)))
    return TermCoding(Term(name, levels, names, Z, None, structure, (axis,), at, kernel=K), roles, columns)


def _over_places(random: Random, grouping: _Levels, rows: Rows, families: Mapping[str, Family]) -> TermCoding:
    placement = lay_out(random.structure, rows, grouping.level, families)
    dimensions, present = placement.dimensions, None
    if (
        len(dimensions) == 1
        and dimensions[0].levels is not None
        and not isinstance(random.structure, Combination)
    ):
        column = placement.positions[:, 0].astype(np.intp)
        positions = np.arange(len(dimensions[0].levels), dtype=float)[None, :, None]
    else:
        column, example = distinct_places(placement.positions)
        positions = placement.positions[example][None]
        if grouping.kernel is None and any(dimension.levels is None for dimension in dimensions):
            own = _own_places(placement.positions, grouping)
            # Places that the levels mostly share stay common: one G then serves them all.
            if len(example) > 2 * own[1].shape[1]:
                column, positions, present = own
    if present is not None and placement.needs_common_places:
        raise depends_on_others(placement.needs_common_places)
    d = positions.shape[1]
    limits.check(f"The number of places in one level of {random.text}", d, limits.BLOCK_SIZE)
    names = (
        [place_label(dimensions, at) for at in positions[0]]
        if present is None
        else map("place{}".format, range(1, d + 1))
    )
    advice = "A variable on its own gives a column for each of its values: for a slope write 1 + x."
    limits.check(
        f"The number of parameters of {random.text}", placement.structure.count, limits.PARAMETERS, advice
    )
    term = grouping.term(
        tuple(names), np.ones((rows.count, 1)), column, placement.structure, placement.axes, positions
    )
    return TermCoding(replace(term, present=present), random.group, dimensions=dimensions)


def _own_places(at: np.ndarray, grouping: _Levels) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The column of each row, the (L, d, dims) places, and `present`. Padding repeats the last place."""
    pair, example = distinct_places(at, grouping.level)
    sizes = np.bincount(grouping.level[example])
    limits.check(f"The number of effects of {grouping.name!r}", len(sizes) * sizes.max(), limits.EFFECTS)
    starts = np.cumsum(sizes) - sizes
    slots = np.arange(sizes.max())
    positions = at[example[starts[:, None] + np.minimum(slots, sizes[:, None] - 1)]]
    return pair - starts[grouping.level], positions, slots < sizes[:, None]
