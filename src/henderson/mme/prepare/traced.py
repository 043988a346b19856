"""The engine's arrays as a differentiable function of y, X, Z, the weights and the known variances.

A `Skeleton` has all that depends on the groups alone. `fill` puts the numbers in, with `jax.numpy`.

It does without two shortcuts of a `System`, the QR of each level and the rotation of a kernel, since neither
is smooth in Z or in the weights. Its bases of X and of the terms only keep the numbers in scale. No result
depends on them, so no derivative passes through them.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from henderson.cov.linear import Diagonal
from henderson.design import Design, Term
from henderson.design.limits import check_size
from henderson.design.observations import Observations, columns_of, width_of, with_columns
from henderson.errors import InputError
from henderson.mme.layout import Data, Layout, Numbers, Response, schur_size, solution_size
from henderson.mme.prepare.order import choose
from henderson.mme.prepare.places import effect_places
from henderson.mme.prepare.prepared import Prepared
from henderson.mme.prepare.reduction import ROUNDING
from henderson.mme.prepare.standardize import congruence, inequality, traced_basis
from henderson.mme.prepare.system import BELOW_KNOWN, System
from henderson.runtime.linalg import inverse_and_logdet
from henderson.runtime.triplets import Triplets


class TermRows(NamedTuple):
    """The `level` (n,) of each row, if it has one, and the design's `own` columns.

    `places` (effects,) has the places in the solution of the effects, whose `columns` of Z are those given.
    """

    level: Numbers
    own: Numbers
    places: Numbers
    columns: Numbers


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Skeleton:
    """`data` has the index arrays of a `layout`, and numbers that only stand in.

    Each row has its `place` in the flattened base, if there is a base. In the sparse solver each of its
    numbers of Z goes to an `entry`. The terms that are `combined` get orthogonal columns. `own` are the
    design's numbers but for Z, and `unit` is its `Data.unit`.
    """

    layout: Layout = field(metadata={"static": True})
    names: tuple[str, ...] = field(metadata={"static": True})
    combined: tuple[bool, ...] = field(metadata={"static": True})
    data: Data
    terms: tuple[TermRows, ...]
    place: Numbers
    entry: Numbers
    own: Observations
    offset: Numbers
    unit: Numbers

    @classmethod
    def of(cls, system: System) -> Skeleton:
        """That of the system's design, for the same solver."""
        design = system.design
        generic = System(
            _generic(design, system.layout.solver),
            padded=False,
            term_bases=dict.fromkeys(range(len(design.terms))),
            reweighted=True,
            solver=system.layout.solver,
        )
        n, data, layout = len(design.y), generic.data, generic.layout
        if not layout.sparse:
            a = 1 if data.group_products is None or data.base is not None else len(data.group_products)
            check_size(n * a * (a + schur_size(layout, data)), "The cross-products of traced data")
        place = None if generic.row_blocks is None else generic.row_blocks.Q.indices
        places = effect_places(generic)
        return cls(
            layout=layout,
            names=tuple(term.name for term in design.terms),
            combined=tuple(basis.to_theta is not None for basis in system.bases),
            data=data,
            terms=tuple(
                TermRows(term.level, columns_of(term), places[i].ravel()[term.effects], term.effects)
                for i, term in enumerate(design.terms)
            ),
            place=place,
            entry=_entries(generic) if layout.sparse else None,
            own=Observations(
                design.y, design.dense_X("tracing"), {}, design.residual.weights, design.residual.known
            ),
            offset=0.0 if design.offset is None else design.offset,
            unit=system.data.unit,
        )


def _generic(design: Design, solver: str) -> Design:
    """The design with ones wherever Z can have an entry, and with an X of full rank."""
    (n, p), residual = design.X.shape, replace(design.residual, weights=None)
    if p > n:
        raise InputError(f"To be traced, X must not have more columns than rows; it is {n:,} × {p:,}.")
    check_size(n * (p + sum(map(width_of, design.terms))), "X and Z as dense matrices, to be traced,")
    if residual.structure is None and residual.known is not None:
        # Those variances would be weights.
        unit, between = sparse.diags_array(residual.known**-0.5), residual.known_covariances
        correlations = None if between is None else sparse.csr_array(unit @ between @ unit)
        residual = replace(residual, known=np.ones(n), known_covariances=correlations)
    terms = tuple(with_columns(term, np.ones((n, width_of(term)))) for term in design.terms)
    if solver == "nested" and residual.block is None and residual.known is None:
        first = next(iter(choose(design, None, may_rotate=False)), None)
        if first is not None and np.bincount(np.asarray(first.level)).max() <= first.d:
            # Its effects can fit every row, so σ² may be 0. As blocks of R, its levels do without 1/σ².
            residual = replace(residual, block=np.unique(np.asarray(first.level), return_inverse=True)[1])
    X = np.random.default_rng(0).standard_normal((n, p))
    return replace(design, X=X, terms=terms, residual=residual)


def _entries(system: System) -> np.ndarray:
    """For the numbers of all terms side by side, (n, ·): the place of each among the flattened entries."""
    assert (
        system.data.base is not None
        and system.data.base.entries is not None
        and system.row_blocks is not None
    )
    entries, terms = system.data.base.entries, system.design.terms
    slot, group = np.divmod(system.row_blocks.Q.indices.astype(np.int64), system.row_blocks.present.shape[1])
    starts = np.cumsum([0, *(term.Z.shape[1] for term in terms)])

    def columns(term: Term) -> np.ndarray:
        return term.Z.indices.reshape(len(slot), -1)

    wanted = np.hstack([start + columns(term) for start, term in zip(starts, terms, strict=False)])
    keys = (entries.level.astype(np.int64) * starts[-1] + entries.column)[entries.value.any(axis=0)]
    return slot[:, None] * entries.value.shape[1] + np.searchsorted(
        keys, group[:, None] * starts[-1] + wanted
    )


def _weights(skeleton: Skeleton, given: Observations) -> Array:
    """The variances of a wholly known R are weights."""
    known = given.known_variance
    if skeleton.layout.residual is None:
        return 1 / (known if known.ndim == 1 else jnp.diag(known))
    return jnp.ones(len(given.y)) if given.weights is None else given.weights


def _term_basis(Z: Array, d: int, combined: bool) -> Array:
    """(d, d): it makes the columns orthogonal if they are `combined` and independent, or else scales them."""
    Z = lax.stop_gradient(Z).reshape(-1, d)
    squares = jnp.sum(Z**2, axis=0) / jnp.maximum(jnp.sum(Z != 0, axis=0), 1)
    scaling = jnp.diag(1 / jnp.sqrt(jnp.where(squares > 0, squares, 1)))
    if not combined:
        return scaling
    basis, aliased, _ = traced_basis(Z)
    return jnp.where(aliased.any(), scaling, basis)


def _centred(X: Array, y: Array) -> tuple[Array, Array]:
    """y less its least-squares fit on the orthogonal X, and the coefficients of that fit."""
    shift = jnp.zeros(X.shape[1])
    for _ in range(2):
        step = lax.stop_gradient(X.T @ y) / len(y)
        y, shift = y - X @ step, shift + step
    return y, shift


def fill(skeleton: Skeleton, new: Observations) -> Prepared:
    """The arrays for the `new` numbers. Where those are no model, as with a negative weight, they are NaN."""
    layout, given = skeleton.layout, new.over(skeleton.own)
    weights = _weights(skeleton, given)
    present = weights != 0
    nobs = jnp.sum(present)
    unit = lax.stop_gradient(nobs / jnp.sum(weights))
    root = jnp.sqrt(jnp.where(present, weights * unit, 1))

    def weighted(columns: Array) -> Array:
        return jnp.where(present[:, None], columns, 0) * root[:, None]

    X = weighted(given.X)
    basis, aliased, null = traced_basis(X)
    X, y = X @ basis, weighted((given.y - skeleton.offset)[:, None])[:, 0]
    centred, shift = _centred(X, y)
    rank, squares = layout.p - jnp.sum(aliased), centred @ centred
    variance = jnp.where(squares < ROUNDING * (y @ y), 0, squares / jnp.maximum(nobs - rank, 1))
    constant = nobs * np.log(2 * np.pi) - 2 * jnp.sum(jnp.log(root))
    of_basis = 2 * jnp.sum(jnp.log(jnp.diag(basis) + aliased))

    columns = [new.Z.get(name, term.own) for name, term in zip(skeleton.names, skeleton.terms, strict=True)]
    Zs, bases, terms = [], [], []
    for Z, term, combined in zip(map(weighted, columns), skeleton.data.terms, skeleton.combined, strict=True):
        d = term.positions.shape[1]
        bases.append(_term_basis(Z, d, combined))
        Zs.append((Z.reshape(-1, d) @ bases[-1]).reshape(Z.shape))
        terms.append(term if combined else term._replace(scale=term.scale / jnp.diag(bases[-1])[:, None]))

    data = skeleton.data._replace(
        terms=tuple(terms),
        unit=unit,
        inequality=inequality(lax.stop_gradient(weights)),
        least_variance=0.0 if given.known_variance is None else _least_variance(given.known_variance, unit),
        constants=jnp.stack([constant, constant - rank * np.log(2 * np.pi) - of_basis]),
        aliased=aliased.astype(float),
    )
    dense = jnp.column_stack([X, centred])
    if data.base is None:
        data = _as_cross_products(skeleton, data._replace(df=1.0 * nobs), Zs, dense)
    else:
        data = _as_blocks(skeleton, _with_known(skeleton, data, new.known_variance), Zs, dense, present)
    data, response = _split(data, shift, variance)
    maps = (*_theta_maps(skeleton, bases), _to_effects(skeleton, data, basis, bases))
    return Prepared(layout, data, response, *maps, null, _growth(skeleton, columns, present, unit))


def _least_variance(known: Array, unit: Array) -> Array:
    return lax.stop_gradient(BELOW_KNOWN * unit * jnp.nanmin(known if known.ndim == 1 else jnp.diag(known)))


def _crossed(skeleton: Skeleton, Zs: list[Array]) -> list[Array]:
    """The dense Z of each term of the Schur complement, (n, levels · d)."""
    found = []
    for i, levels in skeleton.layout.crossed:
        Z, level = Zs[i], skeleton.terms[i].level
        if level is not None:
            Z = jnp.where(level[:, None, None] == jnp.arange(levels)[:, None], Z[:, None], 0).reshape(
                len(Z), -1
            )
        found.append(Z)
    return found


def _as_cross_products(skeleton: Skeleton, data: Data, Zs: list[Array], dense: Array) -> Data:
    """For R = σ²W⁻¹: the sums over all rows, and over those of each level of the first grouping."""
    schur, groupings = jnp.hstack([*_crossed(skeleton, Zs), dense]), skeleton.layout.groupings
    data = data._replace(cross_products=schur.T @ schur)
    if not groupings:
        return data
    nested = jnp.hstack([Zs[i] for grouping in groupings for i in grouping])
    products = nested[:, :, None] * jnp.hstack([nested, schur])[:, None]
    sums = jax.ops.segment_sum(products, skeleton.terms[groupings[0][0]].level, data.sizes[0].shape[1])
    return data._replace(group_products=jnp.moveaxis(sums, 0, 2))


def _as_blocks(skeleton: Skeleton, data: Data, Zs: list[Array], dense: Array, present: Array) -> Data:
    """For a base that has the rows as they are."""
    base, layout = data.base, skeleton.layout
    assert base is not None
    t, groups = base.present.shape

    def in_blocks(columns: list[Array]) -> Array:
        rows = jnp.hstack(columns)
        placed = jnp.zeros((t * groups, rows.shape[1])).at[skeleton.place].set(rows, unique_indices=True)
        return jnp.swapaxes(placed.reshape(t, groups, -1), 1, 2)

    base = base._replace(present=in_blocks([1.0 * present[:, None]])[:, 0])
    data = data._replace(
        cross_products=jnp.pad(data.cross_products, (0, 1)),
        group_products=None
        if data.group_products is None
        else jnp.pad(data.group_products, ((0, 0), (0, 1), (0, 0))),
    )
    if layout.sparse:
        return _with_entries(skeleton, data._replace(base=base._replace(columns=in_blocks([dense]))), Zs)
    groupings = [[Zs[i] for i in grouping] for grouping in layout.groupings]
    if base.Z is not None:
        base = base._replace(Z=in_blocks(groupings.pop(0)))
    columns = in_blocks([*(Z for grouping in groupings for Z in grouping), *_crossed(skeleton, Zs), dense])
    return data._replace(base=base._replace(columns=columns, entries=None))


def _with_entries(skeleton: Skeleton, data: Data, Zs: list[Array]) -> Data:
    """For the sparse solver. An aliased column is 0, and a precision of 1 keeps the equations regular."""
    base, sparsity, aliased = data.base, data.sparsity, data.aliased
    assert base is not None and base.entries is not None and sparsity is not None and aliased is not None
    value = jnp.zeros(base.entries.value.size).at[skeleton.entry].set(jnp.hstack(Zs))
    cells, rest, factors = sparsity.assembly
    assembly = sparsity.assembly._replace(
        cells=replace(cells, value=cells.value * value[factors[0]] * value[factors[1]]),
        rest=replace(rest, value=rest.value * value[factors[2]] * value[factors[3]]),
    )
    last, Q = np.arange(-skeleton.layout.p, 0), sparsity.Q
    row, column = (jnp.append(index, Q.shape[0] + last) for index in (Q.row, Q.column))
    sparsity = sparsity._replace(
        assembly=assembly,
        Q=Triplets(row, column, jnp.append(Q.value, aliased), Q.shape),
        rest=sparsity.rest._replace(Q=jnp.asarray(sparsity.rest.Q).at[last, last].add(aliased)),
    )
    entries = base.entries._replace(value=value.reshape(base.entries.value.shape))
    return data._replace(base=base._replace(entries=entries), sparsity=sparsity, aliased=None)


def _with_known(skeleton: Skeleton, data: Data, known: Array | None) -> Data:
    """The blocks of R with other known variances (n,), or covariances (n, n) that must stay within them."""
    base = data.base
    if known is None or base is None or base.known is None:
        return data
    (t, groups), n = base.present.shape, len(known)
    rows = jnp.full(t * groups, n).at[skeleton.place].set(jnp.arange(n)).reshape(t, groups)
    variances = known if known.ndim == 1 else jnp.diag(known)
    if skeleton.layout.residual is None:
        known = known / jnp.sqrt(jnp.outer(variances, variances))
    if known.ndim == 1:
        blocks = jnp.append(known, 0)[rows] * np.eye(t)[:, :, None]
    else:
        blocks = jnp.pad((known + known.T) / 2, (0, 1))[rows[:, None], rows]
    valid = jnp.all(variances >= 0) & (jnp.count_nonzero(blocks) == jnp.count_nonzero(known))
    blocks = blocks * jnp.where(valid, 1, jnp.nan)
    field_name = "factor" if skeleton.layout.residual is None else "added"
    return data._replace(base=base._replace(known=base.known._replace(**{field_name: blocks})))


def _split(data: Data, shift: Array, variance: Array) -> tuple[Data, Response]:
    """The inverse of `attach`."""
    base, group_products = data.base, data.group_products
    response = Response(
        None if base is None else base.columns[:, -1],
        None if group_products is None else group_products[:, -1],
        data.cross_products[-1],
        shift,
        lax.stop_gradient(variance),
    )
    without_y = data._replace(
        base=None if base is None else base._replace(columns=base.columns[:, :-1]),
        group_products=None if group_products is None else group_products[:, :-1],
        cross_products=data.cross_products[:-1, :-1],
    )
    return without_y, response


def _theta_maps(skeleton: Skeleton, bases: list[Array]) -> tuple[Array, Array]:
    """`to_theta` and `from_theta`."""
    to_theta = from_theta = jnp.eye(skeleton.layout.count)
    for basis, own, combined in zip(bases, skeleton.layout.slices, skeleton.combined, strict=False):
        if combined:
            to_theta = to_theta.at[own, own].set(congruence(basis))
            from_theta = from_theta.at[own, own].set(congruence(inverse_and_logdet(basis)[0]))
    return to_theta, from_theta


def _to_effects(skeleton: Skeleton, data: Data, fixed: Array, bases: list[Array]) -> Triplets:
    """b is `fixed` times the last p of the solution, and a level's u is its basis times its own."""
    p, length = skeleton.layout.p, solution_size(skeleton.layout, data)
    rows, columns = np.indices((p, p)).reshape(2, -1)
    parts: list[tuple[Numbers, ...]] = [(rows, length - p + columns, fixed.ravel())]
    start = p
    for term, basis, combined in zip(skeleton.terms, bases, skeleton.combined, strict=True):
        d, effect = len(basis), start + jnp.arange(len(term.places))
        if combined:
            row, column = jnp.broadcast_arrays(effect.reshape(-1, d, 1), term.places.reshape(-1, 1, d))
            parts.append((row.ravel(), column.ravel(), jnp.broadcast_to(basis, row.shape).ravel()))
        else:
            parts.append((effect, term.places, jnp.diag(basis)[term.columns % d]))
        start += len(effect)
    row, column, value = map(jnp.concatenate, zip(*parts, strict=True))
    return Triplets(row, column, value, (start, length))


def _growth(skeleton: Skeleton, columns: list[Array], present: Array, unit: Array) -> Array:
    """(k,): how much larger a variance must be than on the design's own numbers, to add as much to a row."""
    layout, growth = skeleton.layout, jnp.full(skeleton.layout.count, skeleton.unit / unit)
    for i, (Z, term) in enumerate(zip(columns, skeleton.terms, strict=True)):
        axis = 0 if isinstance(layout.terms[i], Diagonal) and term.level is not None else None
        old, new = (jnp.sum(jnp.where(present[:, None], each, 0) ** 2, axis) for each in (term.own, Z))
        ratio = jnp.where((old > 0) & (new > 0) & (not skeleton.combined[i]), old / new, 1)
        growth = growth.at[layout.slices[i]].set(ratio)
    return lax.stop_gradient(growth)
