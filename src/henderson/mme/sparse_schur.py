"""A Schur complement of many columns with few entries: `rounds` of sparse elimination, and then a dense rest.

With a precision Q between the levels, the Schur complement's equations are K = Q ⊗ I + T S. The rest has the
same form.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from henderson.design.limits import NUMBERS_AT_ONCE, check_size
from henderson.mme.absorption import Absorbed, Absorption
from henderson.mme.layout import Blocks, Data, Entries, Layout, Numbers
from henderson.mme.rounds import CrossProducts, Priors, Rounds
from henderson.mme.scaling import Scaling, invert_schur
from henderson.mme.schur import Implicit, less_fit
from henderson.mme.sparsity import Assembly, Sparsity
from henderson.runtime.linalg import identity, stationary, take


class Probes(NamedTuple):
    """q functions as rows of the equations: `entries` on the nodes, and `dense_columns` (1, m, q)."""

    assembly: Assembly
    entries: Entries
    dense_columns: Numbers


class Factored(NamedTuple):
    """The `rounds`, the `inverse` of the rest's K, that K's `scaling` S, and the `logdet` of all."""

    rounds: Rounds
    inverse: Array
    scaling: Scaling
    logdet: Array


class SparseSchur:
    """A `Schur` for the `sparsity` of the data. Nothing but R has been `absorbed`."""

    def __init__(self, layout: Layout, data: Data, blocks: Blocks, absorbed: Absorbed) -> None:
        assert data.sparsity is not None
        self._sparsity: Sparsity = data.sparsity
        self._layout, self._absorbed, (base,) = layout, absorbed, absorbed.steps
        self._S = Scaling.of(layout, data, blocks)
        self.size = self._sparsity.Q.shape[0]
        # Here `aliased` is only ever given for all columns at once, to take b as known.
        self._estimates_b = data.aliased is None
        without_y = base._replace(schur=base.schur[:, :-1])
        self._products = CrossProducts.of(self._sparsity, self._sparsity.assembly, without_y)

    def _priors(self, fixed: bool) -> Priors:
        """Unless they are `fixed`, the columns of X are effects whose variance is 0."""
        D = len(self._sparsity.nodes.columns)
        kinds = [identity(D) * fixed, identity(D) * 0]
        for G in self._S.G:
            if len(G) <= D:
                kinds.append(jnp.pad(G, ((0, D - len(G)), (0, D - len(G)), (0, 0))))
        G = jnp.concatenate(kinds, axis=2)
        E = np.tile(identity(D), G.shape[2])
        E[0, 0, 0] = not fixed
        return Priors(G, jnp.asarray(E))

    def _factor(self, products: CrossProducts, fixed: bool) -> Factored:
        rest, rounds = self._sparsity.rest, Rounds(self._sparsity, self._priors(fixed), products)
        S = self._S._replace(
            G=tuple(take(G, levels) for G, levels in zip(self._S.G, rest.levels, strict=True)),
            levels=tuple(len(levels) for levels in rest.levels),
            fixed=None if fixed else jnp.zeros(()),
        )
        Q = rest.Q if fixed else rest.Q + jnp.diag(jnp.diag(rest.Q) == 0)
        inverse, logdet = invert_schur(Q, rounds.T, S)
        return Factored(rounds, inverse, S, rounds.logdet + logdet - self._sparsity.logdet)

    @cached_property
    def _factored(self) -> Factored:
        return self._factor(self._products, self._estimates_b)

    @property
    def logdet(self) -> Array:
        """log|I + Z'R⁻¹ZG| + log|X'V⁻¹X|."""
        return self._factored.logdet

    def random_logdet(self) -> Array:
        """log|I + Z'R⁻¹ZG|."""
        return self._factor(self._products, fixed=False).logdet

    @cached_property
    def _implicit(self) -> Implicit:
        rounds, inverse, S, _ = self._factored
        rounds, inverse, S = rounds.constant(), lax.stop_gradient(inverse), S.constant()
        columns, whole = self._sparsity.rest.columns, self._sparsity.rest.whole[:, None]
        known = (np.arange(self.size + 1)[:, None] >= self.size - self._layout.p) & (not self._estimates_b)
        known[-1] = False
        whole = whole | jnp.asarray(known)[columns]

        def solve(r: Array) -> Array:
            own, rest = rounds.reduce(r)
            rest = inverse @ rest
            v = rounds.substitute(own, jnp.where(whole, S.before(rest), rest))
            return v.at[columns].set(rest, mode="drop")

        def solve_transposed(r: Array) -> Array:
            return jax.vjp(solve, r)[1](r)[0]

        return Implicit(
            lambda v: self._sparsity.Q @ v + (0 if self._estimates_b else known[:-1] * v),
            self._S.before,
            self._absorbed.apply,
            solve,
            solve_transposed,
        )

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        """v and the effects S v, each (c, 1)."""
        v = self._implicit.of_response(self.size)
        return v, self._S.before(v)

    def solve(self, r: Array) -> Array:
        """C r, for right-hand sides (c, q)."""
        return self._S.before(self._implicit.inverse_times(r))

    def effects(self) -> Array:
        """The solution for y, (c, 1)."""
        return self._solution[1]

    def quadratic(self) -> Array:
        """y'Py, as the stationary value of (−x, 1)'T(−x, 1) + 2v'Qu − v'QGv."""
        v, x = (stationary(part) for part in self._solution)
        return self._absorbed.form(less_fit(x)) + jnp.sum(
            (self._sparsity.Q @ v) * (2 * x - self._S.before(v))
        )

    def fixed_covariance(self) -> Array:
        """The block of C for b: (X'V⁻¹X)⁻¹, (p, p)."""
        p = self._layout.p
        check_size(p**2, "The covariance matrix of all fixed effects")
        first, implicit = self.size - p, self._implicit

        def solved(columns: Array) -> Array:
            return implicit.inverse_times((jnp.arange(self.size)[:, None] == columns).astype(float))[first:].T

        runs = -(-p * self.size // NUMBERS_AT_ONCE)
        if runs <= 1:
            return solved(first + jnp.arange(p))
        columns = first + jnp.arange(-(-p // runs) * runs).reshape(runs, -1)
        return lax.map(solved, columns).reshape(-1, p)[:p]

    def variances(self, functions: Array) -> Array:
        """The diagonal of Λ'CΛ, (q,), for the columns of Λ, (c, q)."""
        return jnp.sum(functions * self.solve(functions), axis=0)

    def selected(self, probes: Probes) -> Array:
        """λ'Cλ for each of the probes, (q,): the slope of log|H + Σ ε λλ'| in its own ε.

        One reverse sweep gives them all. It forms the entries of C on the sparsity, the *selected inverse*.
        """

        def logdet(epsilon: Array) -> Array:
            rows = Absorption(
                epsilon, probes.dense_columns[:, :0], probes.dense_columns, None, entries=probes.entries
            )
            added = CrossProducts.of(self._sparsity, probes.assembly, rows)
            return self._factor(jax.tree.map(jnp.add, self._products, added), self._estimates_b).logdet

        return jax.grad(logdet)(jnp.zeros((1, 1, probes.dense_columns.shape[2])))[0, 0]
