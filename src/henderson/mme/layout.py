"""What the compiled programs are given: a static `Layout`, and `Data` and a `Response` as arguments.

The effects are eliminated in this order:

1. the *base*: L independent groups of t rows each. With R = σ²I these are the levels of the first grouping,
   each reduced to as many rows as it has effects; with a blocked R they are its blocks, which hold
   the first grouping too if its levels are the same. With R = σ²I and weights that differ between the
   responses there is no base;
2. the other *groupings*: terms whose levels nest, one in the next;
3. the *Schur complement*: the crossed terms and X, as one system of c columns. If it is `sparse`, there are
   no groupings, and the base has the rows as they are, or the blocks of R.

Each absorption sees the columns [a of the groupings above it | crossed terms | X | y].

The reference and the marginal solver eliminate nothing. Their base is one group of all n rows, and all their
terms are crossed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from henderson.cov.base import Structure
from henderson.cov.custom.mapped import mapping_of
from henderson.cov.custom.recording import Recording
from henderson.design.arrays import parameter_slices
from henderson.mme.sparsity import Sparsity
from henderson.runtime.either import namespace
from henderson.runtime.linalg import sum_by
from henderson.runtime.triplets import Numbers


@dataclass(frozen=True)
class Layout:
    """The structure of a model, without its data. Models that share it and their shapes share programs.

    `groupings` lists the terms of each grouping, and `crossed` the (term, levels) of the Schur complement.
    `p` is the rank of X. In a `large` model the Schur complement's derivatives are taken without forming its
    matrix. With `by_vectors`, so are those of y'Py: that is less to run, but more to compile. An `unrefined`
    one goes without the refinement of its groupings, which only a large ratio of variances needs. A
    `penalty`, a function of θ, is taken off the log-likelihood.
    """

    terms: tuple[Structure, ...]
    residual: Structure | None
    blocked: bool
    groupings: tuple[tuple[int, ...], ...]
    crossed: tuple[tuple[int, int], ...]
    p: int
    large: bool
    by_vectors: bool = False
    solver: str = "nested"
    unrefined: bool = False
    penalty: Recording | None = None

    @property
    def sparse(self) -> bool:
        """Whether it is for the sparse solver."""
        return self.solver == "sparse"

    @property
    def on_rows(self) -> bool:
        """Whether it is for a solver that eliminates nothing, and has all n rows as one group."""
        return self.solver in ("reference", "marginal")

    @property
    def parts(self) -> tuple[Structure, ...]:
        """The owners of parameters, in the order of θ."""
        return self.terms if self.residual is None else (*self.terms, self.residual)

    @property
    def slices(self) -> list[slice]:
        """The parameters of each part."""
        return parameter_slices(self.parts)

    @property
    def count(self) -> int:
        """k, the number of parameters."""
        return sum(part.count for part, _ in self.owners)

    @property
    def mapping(self) -> Recording | None:
        """φ → θ, if the model is reparametrized."""
        return mapping_of(self.parts)

    @property
    def owners(self) -> list[tuple[Structure, slice]]:
        """The parts whose parameters make up θ, each with its slice. Under a `mapping` the first has all."""
        return list(zip(self.parts, self.slices, strict=True))[: None if self.mapping is None else 1]

    def natural(self, x: Array) -> Array:
        """For the layout of a search: its coordinates → the engine's θ."""
        return jnp.concatenate([x[:0], *(part.natural(x[own]) for part, own in self.owners)])

    @property
    def by_user(self) -> bool:
        """Whether G or R holds a function of the user's."""
        return any(part.by_user for part in self.parts)

    @property
    def linear(self) -> bool:
        """Whether G and R are linear in θ."""
        return all(part.linear for part in self.parts)


class TermData(NamedTuple):
    """`positions` (1 or L, d, dims); `scale` (d, 1 or L) takes G to the scaled columns of Z.

    For the marginal solver, a term whose rows touch one effect each has its `value` (n,), and its `effect`
    (n,) unless that is the number of the row.
    """

    positions: Numbers
    scale: Numbers
    kernel: Numbers | None
    effect: Numbers = None
    value: Numbers = None


class Entries(NamedTuple):
    """The E non-zero columns, `value` (t, E), that the crossed terms have in the base.

    `left` and `right` list the pairs of entries that share a level, and `cell` their place in the upper
    triangle of the flattened Schur complement. The sparse solver needs none of these.
    """

    level: Numbers
    column: Numbers
    value: Numbers
    left: Numbers = None
    right: Numbers = None
    cell: Numbers = None


class Base(NamedTuple):
    """The base. Its L groups have one of P `pattern`s, `count` (P,) of each; without patterns P = L.

    `columns` (t, m, L) lacks the crossed terms if they are in `entries`. `present` (t, P) tells rows from
    padding. `Z` (t, d, P) belongs to the first grouping; a blocked R has `positions` (1 or P, t, dims) and
    any `KnownBlocks`. `moments` (t, t, m, m, P) are the columns' cross-products by pattern.
    """

    columns: Numbers
    present: Numbers
    count: Numbers
    pattern: Numbers | None = None
    Z: Numbers = None
    positions: Numbers = None
    known: Numbers | None = None
    entries: Entries | None = None
    moments: Numbers | None = None


class Data(NamedTuple):
    """A model's cross-products. R is scaled by `unit`, so that the weights have a mean of 1.

    `cross_products` (c, c) is the Schur complement's cross-products of what the base leaves of each column;
    that has `df` dimensions. `group_products` (a, a + c, levels of the next grouping) is the same for the
    rows of H that belong to the groupings. `parents` maps each step's levels to the next one's, and `sizes`
    has an empty array (0, levels) for each grouping, to carry its shape. `constants` are the terms of −2
    log-likelihood that are free of θ, for ML and for REML. `aliased` (p,) is 1 for the columns of X that the
    rows of one response leave out. The sparse solver has a `sparsity`, and its `cross_products` only carries
    the number of the dense columns of X.

    Three fields tell of extreme scales. `inequality` is the largest weight over their geometric mean. θ times
    `loads` (k,) bounds the largest eigenvalue that each term with a dense kernel adds to V. Beside known
    variances, that of y counts as no less than the `least_variance`.
    """

    terms: tuple[TermData, ...]
    base: Base | None
    cross_products: Numbers
    group_products: Numbers | None
    parents: tuple[Numbers, ...]
    sizes: tuple[Numbers, ...]
    df: Numbers
    unit: Numbers
    constants: Numbers
    inequality: Numbers
    loads: Numbers
    least_variance: Numbers
    aliased: Numbers | None = None
    sparsity: Sparsity | None = None


class OwnData(NamedTuple):
    """What a response with its own weights, covariate or rows has in place of the shared arrays.

    The first eight are those of `Data`, and the others those of its `Base`. `value` is its `Entries`'.
    """

    cross_products: Numbers | None = None
    group_products: Numbers | None = None
    constants: Numbers | None = None
    df: Numbers | None = None
    unit: Numbers | None = None
    aliased: Numbers | None = None
    terms: tuple[TermData, ...] | None = None
    parents: tuple[Numbers, ...] | None = None
    columns: Numbers | None = None
    present: Numbers | None = None
    Z: Numbers | None = None
    positions: Numbers | None = None
    known: Numbers | None = None
    value: Numbers | None = None

    def put_into(self, data: Data) -> Data:
        """The data of this response."""
        given = {name: array for name, array in self._asdict().items() if array is not None}
        base = data.base
        if base is not None:
            base = base._replace(**{name: given[name] for name in Base._fields if name in given})
            if base.entries is not None and self.value is not None:
                base = base._replace(entries=base.entries._replace(value=self.value))
        return data._replace(base=base, **{name: given[name] for name in Data._fields if name in given})


class Response(NamedTuple):
    """The column that y adds to the `base` (t, L), the `group_products` and the `cross_products`.

    y is centred on its least-squares fit, with coefficients `shift` (p,). `variance` is its residual mean
    square, and exactly 0 where X fits y to rounding. `own` and `moments` replace shared arrays.
    """

    base: Numbers | None
    group_products: Numbers | None
    cross_products: Numbers
    shift: Numbers
    variance: Numbers
    own: OwnData | None = None
    moments: Numbers | None = None


class Blocks(NamedTuple):
    """The covariances: `G` (d, d, 1 or L) for each term, and `R`, a scalar or (t, t, 1 or P)."""

    G: tuple[Array, ...]
    R: Array


def covariances(layout: Layout, data: Data, theta: Array) -> Blocks:
    """θ → the blocks of G and R."""
    slices, G = layout.slices, []
    for structure, term, part in zip(layout.terms, data.terms, slices, strict=False):
        if len(term.positions) == 1:
            block = structure.whole(theta[part], term.positions[0])[:, :, None]
        else:
            block = jax.vmap(structure.covariance, (None, 0), 2)(theta[part], term.positions)
        G.append(block * (term.scale[:, None] * term.scale))
    if layout.residual is None:
        return Blocks(tuple(G), data.unit)
    if not layout.blocked:
        variance = (
            theta[-1]
            if layout.mapping is None
            else layout.residual.covariance(theta, jnp.zeros((1, 1)))[0, 0]
        )
        return Blocks(tuple(G), data.unit * variance)
    assert data.base is not None
    R = jax.vmap(layout.residual.covariance, (None, 0), 2)(theta[slices[-1]], data.base.positions)
    return Blocks(tuple(G), data.unit * R)


def dense_R(layout: Layout, data: Data, blocks: Blocks) -> Array:
    """R of one group of all rows, (n, n). A row that is left out has a variance of 1."""
    assert data.base is not None
    present, known = data.base.present[:, 0], data.base.known
    R = blocks.R if known is None else known.around(blocks.R)
    eye = jnp.eye(len(present))
    return (R[:, :, 0] if layout.blocked else R * eye) * jnp.outer(present, present) + eye * (1 - present)


def dense_covariances(layout: Layout, data: Data, blocks: Blocks) -> tuple[Array, Array]:
    """The reference solver's G, (r, r), and R, (n, n)."""
    terms = [jnp.zeros((0, 0))]
    for i, levels in layout.crossed:
        kernel, d = data.terms[i].kernel, len(blocks.G[i])
        between = jnp.eye(levels) if kernel is None else kernel
        each = jnp.moveaxis(blocks.G[i], 2, 0)
        terms.append((each[:, :, None, :] * between[:, None, :, None]).reshape(levels * d, levels * d))
    return jax.scipy.linalg.block_diag(*terms), dense_R(layout, data, blocks)


def attach(data: Data, response: Response) -> Data:
    """The data of a response, with y as their last column."""

    def widen(columns: Array, y: Array | None) -> Array:
        assert y is not None
        return jnp.concatenate([columns, y[:, None]], axis=1)

    data = data if response.own is None else response.own.put_into(data)
    base, group_products = data.base, data.group_products
    if base is not None:
        B = widen(base.columns, response.base)
        base = base._replace(columns=B)
        if response.moments is not None:
            base = base._replace(moments=response.moments)
        elif base.moments is not None and base.pattern is not None:
            products = B[:, None, :, None] * B[None, :, None, :]
            patterns = len(base.count)
            pooled = (
                products.sum(-1, keepdims=True) if patterns == 1 else sum_by(products, base.pattern, patterns)
            )
            base = base._replace(moments=pooled)
    cross_products = jnp.concatenate(
        [widen(data.cross_products, response.cross_products[:-1]), response.cross_products[None]]
    )
    return data._replace(
        base=base,
        cross_products=cross_products,
        group_products=None if group_products is None else widen(group_products, response.group_products),
    )


def with_moments(data: Data, response: Response) -> Response:
    """The response with its `Base.moments`, so that each step of a batch need not form them again."""
    base = attach(data, response).base
    return response._replace(moments=None if base is None else base.moments)


def unit_of(data: Data, response: Response) -> Numbers:
    """1 over the mean weight of a response's rows."""
    return data.unit if response.own is None or response.own.unit is None else response.own.unit


def typical_variance(data: Data, response: Response) -> Numbers:
    """The variance of y about its least-squares fit; where that is 0, the size of the known variances."""
    variance = response.variance + (response.variance == 0) * unit_of(data, response)
    return namespace(variance, data.least_variance).maximum(variance, data.least_variance)


def footprint(data: Data) -> int:
    """About how many numbers one evaluation holds; it decides how many directions are taken at once."""
    size = data.cross_products.size + (0 if data.group_products is None else data.group_products.size)
    if data.base is not None:
        t, m, levels = data.base.columns.shape
        size += t * (t + m) * levels
        if data.base.entries is not None and data.sparsity is None:
            size += t * data.base.entries.cell.size
    if (sparsity := data.sparsity) is not None:
        pairs = sparsity.inner.left.size + sparsity.outer.left.size
        size += len(sparsity.nodes.columns) ** 2 * pairs + sparsity.rest.Q.size + sparsity.Q.shape[0] * m
    return max(size, 1)


def schur_size(layout: Layout, data: Data) -> int:
    """c, the number of the Schur complement's columns."""
    return layout.p + sum(levels * data.terms[i].positions.shape[1] for i, levels in layout.crossed)


def solution_size(layout: Layout, data: Data) -> int:
    """The number of all effects, with their padding."""
    groupings = zip(layout.groupings, data.sizes, strict=True)
    absorbed = sum(
        data.terms[i].positions.shape[1] * size.shape[1] for grouping, size in groupings for i in grouping
    )
    return absorbed + schur_size(layout, data)
