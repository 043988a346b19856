"""The variance of what the data hold nothing of: the effects of new levels, and a new error."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.core.methods import Method
from henderson.cov.base import Structure
from henderson.design import Design, Residual
from henderson.design.covariance import ResidualCovariance
from henderson.formula.new_rows import NewLevels, ResidualRows
from henderson.inference.estimator import Estimator
from henderson.inference.integrated.at_nodes import at_nodes
from henderson.mme import MseParts, Numbers, System
from henderson.runtime.compiled import Program
from henderson.runtime.either import namespace


@Program
def _covariance_parts(structure: Structure, theta: Array, root: Array, positions: Array) -> MseParts:
    """The parts of a structure at each set of `positions`, (m, t, dims) → (m, t, t)."""

    def block(theta: Array) -> Array:
        return structure.blocks(theta, positions)

    def along(e: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda at: jax.jvp(block, (at,), (e,))[1], (theta,), (e,))

    value, (slopes, seconds) = block(theta), jax.vmap(along)(root.T)
    return MseParts(value, slopes, jnp.zeros_like(value), jnp.sum(seconds, axis=0))


class Prior(NamedTuple):
    """Some `rows` have the variance z'Gz, for z (m, t) and a `part`'s structure G at `places[place]`."""

    part: int
    rows: np.ndarray
    z: np.ndarray
    places: np.ndarray
    place: np.ndarray

    @classmethod
    def of(cls, part: int, rows: np.ndarray, positions: np.ndarray, z: np.ndarray) -> Prior:
        """From the `positions` (m, t, dims) of each row, or (1, t, dims) of all."""
        positions = positions[:1] if (positions == positions[0]).all() else positions
        places, place = np.unique(positions, axis=0, return_inverse=True)
        return cls(part, rows, z, places, np.broadcast_to(place.ravel(), len(rows)))

    def in_basis_of(self, system: System) -> Prior:
        """For the engine's θ."""
        if self.part < len(system.bases) and system.bases[self.part].to_theta is not None:
            return self._replace(z=self.z @ system.bases[self.part].basis)
        return self

    def among(self, rows: np.ndarray) -> Prior:
        """That of the rows with these numbers, in which a row may recur. They are numbered anew."""
        own = np.minimum(np.searchsorted(self.rows, rows), len(self.rows) - 1)
        asked = np.flatnonzero(self.rows[own] == rows)
        used, place = np.unique(self.place[own[asked]], return_inverse=True)
        return Prior(self.part, asked, self.z[own[asked]], self.places[used], place)

    def form(self, G: Numbers) -> Numbers:
        """(..., m), from matrices (..., places, t, t)."""
        own = G[..., self.place if len(self.places) > 1 else slice(None), :, :]
        return namespace(G).einsum("mi,...mij,mj->...m", self.z, own, self.z)


class Independent(NamedTuple):
    """That of some `priors`, and what is `known`, (m,). Of an error that is kriged, it is that alone."""

    priors: list[Prior]
    known: np.ndarray

    @classmethod
    def of(
        cls, design: Design, m: int, levels: Sequence[NewLevels], errors: ResidualRows | None
    ) -> Independent:
        """For m rows."""
        priors = [Prior.of(new.term, new.rows, new.positions, new.values) for new in levels]
        if errors is None:
            return cls(priors, np.zeros(m))
        residual = Residual(
            design.residual.structure, positions=errors.positions, weights=errors.weights, known=errors.known
        )
        R = ResidualCovariance.of(residual, m)
        if R.structure is not None and errors.block is None:
            priors.append(Prior.of(len(design.terms), np.arange(m), R.positions[:, None], R.scale[:, None]))
        return cls(priors, R.known)

    def among(self, rows: np.ndarray) -> Independent:
        """That of the rows with these numbers."""
        priors = [prior.among(rows) for prior in self.priors]
        return Independent([prior for prior in priors if len(prior.rows)], self.known[rows])

    def variances(self, design: Design, theta: Array) -> Array:
        """(m,), as a function of the user's θ."""
        total = jnp.asarray(self.known)
        for prior in self.priors:
            _, structure, _, own = design.components[prior.part]
            total = total.at[prior.rows].add(
                prior.form(structure.blocks(theta[own], jnp.asarray(prior.places)))
            )
        return total

    def parts(self, estimator: Estimator, method: Method) -> MseParts:
        """At θ̂."""
        layout, m = estimator.system.layout, len(self.known)
        root = np.zeros((len(estimator.derivatives_at), 1)) if method.plain else estimator.root
        total = MseParts(self.known.copy(), np.zeros((max(root.shape[1], 1), m)), np.zeros(m), np.zeros(m))
        for prior in (each.in_basis_of(estimator.system) for each in self.priors):
            own = layout.slices[prior.part]
            parts = _covariance_parts(
                layout.parts[prior.part], estimator.derivatives_at[own], root[own], prior.places
            )
            for sums, each in zip(total, parts, strict=True):
                sums[..., prior.rows] += prior.form(np.asarray(each))
        return total._replace(curvature=2 * estimator.ml_bias @ total.slopes) if method.after_ml else total

    def at(self, system: System, theta: np.ndarray) -> np.ndarray:
        """(N, m), at N values of the engine's θ."""
        layout, total = system.layout, np.tile(self.known, (len(theta), 1))
        for prior in (each.in_basis_of(system) for each in self.priors):
            nodes = theta[:, layout.slices[prior.part]]
            G = at_nodes(_blocks, layout.parts[prior.part], prior.places, nodes=nodes, size=prior.places.size)
            total[:, prior.rows] += prior.form(np.asarray(G))
        return total


def _blocks(structure: Structure, positions: Array, theta: Array) -> Array:
    return structure.blocks(theta, positions)
