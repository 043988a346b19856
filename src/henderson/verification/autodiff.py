"""Values at one θ, from a solver and from the dense definitions, differentiated by JAX."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.api.model import Model
from henderson.closed_form.validation import Index
from henderson.mme import Numbers
from henderson.runtime.compiled import droppable_jit


def partials(fn: Callable[[Array], Array], theta: np.ndarray) -> Iterator[tuple[Index, np.ndarray]]:
    """The value of `fn`, under (), and each derivative to third order, under its sorted index.

    The directions are arguments, so one compiled program gives every order and every index.
    """
    if not len(theta):
        yield (), np.asarray(fn(jnp.asarray(theta)))
    unit, seen = jnp.eye(len(theta)), set()
    for index in combinations_with_replacement(range(len(theta)), 3):
        for order, value in enumerate(_jet(fn, jnp.asarray(theta), *(unit[i] for i in index))):
            if index[:order] not in seen:
                seen.add(index[:order])
                yield index[:order], np.asarray(value)


def _jet(fn: Callable[[Array], Array], theta: Array, *directions: Array) -> list[Array]:
    """fn, then its derivative along the first direction, along the first two, and so on."""
    if not directions:
        return [fn(theta)]
    values, tangents = jax.jvp(lambda t: _jet(fn, t, *directions[:-1]), (theta,), (directions[-1],))
    return [*values, tangents[-1]]


class Definitions(NamedTuple):
    """What V = ZGZ' + R gives without the mixed model equations. The p columns of X are independent."""

    predictor: Numbers  # J, (p + r, n), such that (b̃, ũ) = Jy
    quadratic: Numbers  # y'Py
    W: Numbers
    T: Numbers


@droppable_jit
def _definitions(
    G: Array, R: Array, dG: Array, dR: Array, y: Array, X: Array, Z: Array
) -> tuple[Definitions, Definitions]:
    """The definitions, and their derivatives as G and R move along dG and dR."""

    def at(G: Array, R: Array) -> Definitions:
        V_inverse = jnp.linalg.inv(Z @ G @ Z.T + R)
        gls = jnp.linalg.solve(X.T @ V_inverse @ X, X.T @ V_inverse)
        P, e, identity = V_inverse - V_inverse @ X @ gls, y - X @ (gls @ y), jnp.eye(len(G))
        W, T = identity - Z.T @ V_inverse @ Z @ G, identity - Z.T @ P @ Z @ G
        return Definitions(jnp.vstack([gls, G @ Z.T @ P]), e @ V_inverse @ e, W, T)

    return jax.jvp(at, (G, R), (dG, dR))


class ByAutodiff:
    """By the model's solver. Each is computed when first asked for, so that one formula compiles little."""

    def __init__(self, model: Model, theta: np.ndarray) -> None:
        self.model, self.theta = model, theta
        self.y, self.X, self.Z = np.asarray(model.y), np.asarray(model.X), model.Z.toarray()
        self.p, self.XZ = self.X.shape[1], np.hstack([self.X, self.Z])
        # Most derivatives of G and R are zero, and R is n × n: keep only the others.
        self.G, self.R = (
            {index: value for index, value in partials(fn, theta) if not index or value.any()}
            for fn in (model.G, model.R)
        )
        self.V = self.Z @ self.G[()] @ self.Z.T + self.R[()]

    @cached_property
    def H(self) -> dict[Index, np.ndarray]:
        """H and its derivatives, from its dense definition in JAX. No solver forms it."""
        return dict(partials(self.model.H, self.theta))

    @cached_property
    def C(self) -> dict[Index, np.ndarray]:
        """C and its derivatives, from the solver."""
        return dict(partials(self.model.C, self.theta))

    @cached_property
    def kept(self) -> np.ndarray:
        """(p,): the columns of X that the solver does not hold aliased."""
        return np.diag(self.C[()])[: self.p] != 0

    @cached_property
    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        b, u = self.model.solve(jnp.asarray(self.theta))
        return np.asarray(b), np.asarray(u)

    def loglik(self, method: str) -> np.ndarray:
        return np.asarray(self.model.loglik(jnp.asarray(self.theta), method))

    def information(self, method: str, kind: str = "expected") -> np.ndarray:
        if not len(self.theta):
            return np.zeros((0, 0))
        return np.asarray(self.model.information(jnp.asarray(self.theta), method, kind))

    @cached_property
    def definitions(self) -> dict[Index, Definitions]:
        """Their values, under (), and first derivatives. The predictor has zero rows for aliased columns."""
        G, R, found = self.G[()], self.R[()], {}
        used = np.concatenate([self.kept, np.ones(len(G), bool)])
        # An orthonormal basis keeps the conditioning of X out of the n × n algebra.
        basis, triangle = np.linalg.qr(self.X[:, self.kept])
        for index in [(), *((i,) for i in range(len(self.theta)))]:
            dG, dR = self.G.get(index, 0 * G), self.R.get(index, 0 * R)
            both = _definitions(G, R, dG, dR, self.y, basis, self.Z)
            values = Definitions(*map(np.asarray, both[len(index)]))
            fixed, random = np.split(values.predictor, [len(triangle)])
            predictor = np.zeros((len(used), len(R)))
            predictor[used] = np.vstack([np.linalg.solve(triangle, fixed), random])
            found[index] = values._replace(predictor=predictor)
        return found
