"""The likelihood root r, and what Skovgaard (1996) adds to it to make r*.

Hats are taken at θ̂, and tildes at θ̃. With V_i = ∂V/∂θ_i, and I and J the expected and observed information,

    r    = sign(ψ̂ − ψ̃) √(2(ℓ̂ − ℓ̃))
    S_ij = ½ tr(V̂_i P̃ Ṽ_j P̃),        q_i = ½ tr(V̂_i (P̃ − P̂))
    u    = n'S⁻¹q · det S / det Î · √(det Ĵ / det T'J̃T)
    r*   = r + log(u/r) / r

n is the unit normal of the level set at θ̃, T spans its tangent, and J̃ is the Hessian of the Lagrangian.

The formula needs a gradient of 0 at θ̂. Where θ̂ is on a bound, only its leading term is kept: r* − r ≈ γ/6,
with γ the skewness of the efficient score for ψ at θ̃. Without it, the upper limit of a large variance that
three groups estimate as 0 is too low. It is used only where it widens an interval.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from henderson.analysis.intervals.constrained import FLAT, Local, is_balanced, unit
from henderson.analysis.intervals.surface import Iterates, Surface, dot, engine_point, scaled, some, times
from henderson.mme import Blocks, Data, Layout, Response, attach, covariances, equations_of


def _score_covariances(
    layout: Layout, data: Data, response: Response, from_theta: Array, hat: Array, tilde: Array
) -> Array:
    """S, and below it ½ tr(V̂_i P̃), (k + 1, k), with i along the rows.

    For D = log|V| + log|X'V⁻¹X|, dD[A] = tr(PA) and d²D[A, B] = −tr(PAPB), so nothing is n × n.
    """
    data = attach(data, response)

    def blocks(w: Array) -> Blocks:
        return covariances(layout, data, engine_point(layout, from_theta, w))

    pull = jax.vjp(blocks, hat)[1]
    slope, change = jax.linearize(
        jax.grad(lambda at: equations_of(layout, data, at).logdet(True)), blocks(tilde)
    )

    def column(direction: Array) -> Array:
        return pull(change(jax.jvp(blocks, (tilde,), (direction,))[1]))[0]

    directions = jnp.eye(len(hat))
    columns = lax.map(column, directions) if layout.large else jax.vmap(column)(directions)
    return jnp.vstack([-columns, pull(slope)[0]]) / 2


def _third_cumulant(
    layout: Layout, data: Data, response: Response, from_theta: Array, w: Array, way: Array
) -> Array:
    """tr (PA)³ = ½ d³D[A, A, A], that of the score along a `way`, on which V changes by A."""
    data = attach(data, response)
    blocks, A = jax.jvp(
        lambda w: covariances(layout, data, engine_point(layout, from_theta, w)), (w,), (way,)
    )

    def logdet(step: Array) -> Array:
        return equations_of(layout, data, jax.tree.map(lambda at, a: at + step * a, blocks, A)).logdet(True)

    return jax.jacfwd(jax.jacfwd(jax.jacfwd(logdet)))(0.0) / 2


class Roots:
    """Those of the lanes of a surface. `top` has θ̂ for each lane, and `inside` says if it is on no bound."""

    def __init__(self, surface: Surface) -> None:
        self._surface, chart, estimates = surface, surface.chart, surface.estimator.estimates
        self.top = surface.at(surface.row, surface.which, chart.estimate[surface.row])
        on_bound = np.atleast_2d(estimates.on_bound).any(axis=1) | (estimates.shortfall > 0)
        balanced = is_balanced(self.top.gradient, self.top.expected) | chart.held
        self.inside = ~on_bound[surface.row] & balanced.all(axis=1)
        # The chart keeps a little way from a bound, where the likelihood is a little lower.
        least = np.minimum(self.top.cost, -np.atleast_1d(estimates.loglik)[surface.row])
        self.least = np.where(self.inside, self.top.cost, least)
        self._traces = np.full(chart.estimate.shape, np.nan)

    def r(self, lanes: np.ndarray, points: Iterates) -> np.ndarray:
        """For the maxima on some level sets."""
        fall = np.maximum(points.cost - self.least[lanes], 0)
        return np.sign(self.top.psi[lanes] - points.psi) * np.sqrt(2 * fall)

    def _covariances(self, row: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S and q."""
        surface, hat = self._surface, self._surface.chart.estimate
        shared = (surface.space.system.from_theta,)
        run = partial(surface.estimator.on_responses, _score_covariances, surface.layout, shared=shared)
        if len(new := np.unique(row[np.isnan(self._traces[row, 0])])):
            self._traces[new] = run(new, hat[new], hat[new])[:, -1]
        found = run(row, hat[row], w)
        return found[:, :-1].mT, found[:, -1] - self._traces[row]

    def shift(self, points: Iterates, r: np.ndarray) -> np.ndarray:
        """What stands in for r* − r where θ̂ is on a bound: γ/6, as far as it takes r towards 0."""
        surface, local = self._surface, Local.at(self._surface.chart, points)
        information = scaled(points.expected, local.scale * local.free) + FLAT * np.eye(local.n.shape[1])
        way = np.linalg.solve(information, unit(local.n * local.free)[:, :, None])[:, :, 0]
        way *= local.scale / np.sqrt(dot(way, times(information, way)))[:, None]
        shared = (surface.space.system.from_theta,)
        skewness = surface.estimator.on_responses(
            _third_cumulant, surface.layout, points.row, points.w, np.nan_to_num(way), shared=shared
        )
        return np.asarray(np.clip(np.nan_to_num(skewness) / 6, np.minimum(-r, 0), np.maximum(-r, 0)))

    def correction(self, lanes: np.ndarray, points: Iterates, r: np.ndarray) -> np.ndarray:
        """r* − r. It is NaN where there is none: if θ̂ or θ̃ is pressed on a bound, or u/r is not positive."""
        chart, found = self._surface.chart, np.full(len(lanes), np.nan)
        able = np.flatnonzero(self.inside[lanes] & np.isfinite(r))
        local = Local.at(chart, some(points, able))
        if not local.stationary.any():
            return found
        able, local = able[local.stationary], some(local, local.stationary)
        top, free = some(self.top, lanes[able]), np.flatnonzero(~chart.held)
        S, q = self._covariances(top.row, points.w[able])
        hat_scale = np.einsum("nii->ni", top.expected) ** -0.5

        # n'S⁻¹q det S is minus the determinant of S with the borders q and n.
        bordered = np.zeros((len(able), len(free) + 1, len(free) + 1))
        bordered[:, :-1, :-1] = (hat_scale[:, :, None] * S * local.scale[:, None])[:, free][:, :, free]
        bordered[:, :-1, -1], bordered[:, -1, :-1] = (hat_scale * q)[:, free], local.n[:, free]
        expected, observed = (
            scaled(each, hat_scale)[:, free][:, :, free] for each in (top.expected, top.observed)
        )
        nuisance = np.linalg.det(local.along_level(local.free)[1])
        u = -np.linalg.det(bordered) / np.linalg.det(expected) * np.sqrt(np.linalg.det(observed) / nuisance)
        found[able] = np.log(u / r[able]) / r[able]
        return np.where(np.isfinite(found), found, np.nan)
