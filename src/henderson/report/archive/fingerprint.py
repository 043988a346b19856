"""Names and a few numbers that tell whether a model that was made again is the one that was saved.

With U three fixed vectors over the rows, the numbers are U'y, U'X and U'VU for each share V of the covariance
of y: ZGZ' of each term, and R. They depend on the model alone, not on how its effects are laid out.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from henderson.cov.base import Structure, generic_theta
from henderson.cov.linear import Identity, Unstructured
from henderson.design import Design
from henderson.design.arrays import Residual, Term
from henderson.design.limits import NUMBERS_AT_ONCE
from henderson.design.precision import Kernel, kernel_times
from henderson.errors import InputError, listing
from henderson.report.archive.container import Json, ZipReader, ZipWriter, known
from henderson.report.archive.recipe import customs_of
from henderson.runtime.compiled import Program
from henderson.runtime.public import version

# These define U, and are part of the format: U_ij = (MULTIPLIERS_j · i² mod MODULUS) / MODULUS − ½.
MULTIPLIERS, MODULUS = (40503, 25037, 53813), 65521
# So is the largest side of the matrix that is stored for a covariance of the user's.
CORNER = 64
# Relative to the sum of the magnitudes of its terms: a sum is the same to this on any machine, also of
# columns that come from a factorization, as those of poly() do.
SAME_PROBE = 1e-9


class Probe(NamedTuple):
    """Some sums, and the `size` of each: the sum of the magnitudes of its terms."""

    value: np.ndarray
    size: np.ndarray

    def matches(self, stored: np.ndarray) -> bool:
        """Whether the `stored` sums are these."""
        if stored.shape != self.value.shape:
            return False
        with np.errstate(invalid="ignore"):
            near = np.abs(stored - self.value) <= SAME_PROBE * self.size
        return bool(np.all(near | ~(np.isfinite(stored) | np.isfinite(self.value))))


class Share(NamedTuple):
    """U'VU, (θs, 3, 3), and the `corner` of the structure's matrix in the first block, (θs, t, t)."""

    probe: Probe
    corner: Probe


def _vectors(n: int) -> np.ndarray:
    """U, (n, 3)."""
    i = np.arange(1, n + 1, dtype=np.int64)[:, None] % MODULUS
    return i * i * np.array(MULTIPLIERS) % MODULUS / MODULUS - 0.5


def _linear(U: np.ndarray, columns: np.ndarray) -> Probe:
    return Probe(U.T @ columns, np.abs(U).T @ np.abs(columns))


@Program
def _covariances(structure: Structure, thetas: Array, at: Array) -> Array:
    return jax.vmap(structure.blocks, (0, None))(thetas, at)


def _matrices(structure: Structure, thetas: np.ndarray, at: np.ndarray) -> np.ndarray:
    """(θs, blocks, t, t) at the positions (blocks, t, dims). The usual structures compile nothing."""
    blocks, t, _ = at.shape
    if type(structure) is Identity:
        return np.broadcast_to(thetas[:, :, None, None] * np.eye(t), (len(thetas), blocks, t, t))
    if type(structure) is Unstructured:
        level = at[:, :, 0].astype(np.intp)
        row = np.maximum(level[:, None], level[..., None])
        column = np.minimum(level[:, None], level[..., None])
        return thetas[:, row * (row + 1) // 2 + column]
    return _covariances(structure, thetas, at)


def _share(
    structure: Structure,
    thetas: np.ndarray,
    at: np.ndarray,
    W: np.ndarray,
    first: int,
    kernel: Kernel | None = None,
) -> Share:
    """Of W'(K ⊗ G)W, for W (blocks, t, 3) and `at` (1 or blocks, t, dims). Block 0 has `first` rows."""
    mixed = kernel_times(kernel, W)
    # A precision does not tell the signs of K. Those of relationships are positive.
    magnitudes = np.abs(kernel_times(np.abs(kernel) if isinstance(kernel, np.ndarray) else kernel, np.abs(W)))
    step = len(W) if len(at) == 1 else max(1, NUMBERS_AT_ONCE // W.shape[1] ** 2)
    value, size = np.zeros((2, len(thetas), len(MULTIPLIERS), len(MULTIPLIERS)))
    # Backwards, so that G is left with the first block.
    for start in reversed(range(0, len(W), step)):
        run = slice(start, start + step)
        G = _matrices(structure, thetas, at[run])
        value += np.einsum("bti,sbtj->sij", W[run], G @ mixed[run], optimize=True)
        size += np.einsum("bti,sbtj->sij", np.abs(W[run]), np.abs(G) @ magnitudes[run], optimize=True)
    corner = G[:, 0, : min(first, CORNER), : min(first, CORNER)]
    deviations = np.sqrt(np.abs(np.diagonal(corner, axis1=1, axis2=2)))
    return Share(Probe(value, size), Probe(corner, deviations[:, :, None] * deviations[:, None]))


def _of_term(term: Term, thetas: np.ndarray, U: np.ndarray) -> Share:
    first = term.shape[1] if term.present is None else int(term.present[0].sum())
    W = (term.Z.T @ U).reshape(*term.shape, -1)
    return _share(term.structure, thetas, term.positions, W, first, term.kernel)


def _of_residual(residual: Residual, structure: Structure, thetas: np.ndarray, U: np.ndarray) -> Share:
    """Without the known variances. Short blocks are filled with their last row, at the weight 0."""
    U = U if residual.weights is None else U / np.sqrt(residual.weights)[:, None]
    if residual.block is None or residual.positions is None:
        return _share(structure, thetas, np.zeros((1, 1, 1)), U[:, None], 1)
    order, sizes = np.argsort(residual.block, kind="stable"), np.bincount(residual.block)
    slots, starts = np.arange(sizes.max()), np.cumsum(sizes) - sizes
    rows = order[starts[:, None] + np.minimum(slots, sizes[:, None] - 1)]
    W = U[rows] * (slots < sizes[:, None])[..., None]
    return _share(structure, thetas, residual.positions[rows], W, int(sizes[0]))


@np.errstate(all="ignore")
def _probes(design: Design, thetas: np.ndarray) -> dict[str, Probe]:
    """By their names in the file."""
    U, residual = _vectors(len(design.y)), design.residual
    vectors = {"y": design.y, "X": design.X, "offset": design.offset, "known_variance": residual.known}
    probes = {name: _linear(U, values) for name, values in vectors.items() if values is not None}
    if (between := residual.known_covariances) is not None:
        probes["known covariance"] = Probe(U.T @ (between @ U), np.abs(U).T @ (abs(between) @ np.abs(U)))
    for i, (name, structure, _, own) in enumerate(design.components):
        if i < len(design.terms):
            share = _of_term(design.terms[i], thetas[:, own], U)
        else:
            share = _of_residual(residual, structure, thetas[:, own], U)
        if customs_of(design):
            probes[f"matrix of {name}"] = share.corner
        probes[f"covariance of {name}"] = share.probe
    return probes


def write_fingerprint(writer: ZipWriter, design: Design, estimate: np.ndarray | None) -> Json:
    """The section "fingerprint": at the `estimate` of θ, and at a θ where no variance of 0 hides anything."""
    generic = generic_theta(design.parameters) if design.parameters else np.zeros(0)
    thetas = np.stack([generic] if estimate is None else [generic, estimate])
    probes = _probes(design, thetas)
    return {
        "parameters": list(design.parameter_names),
        "columns": list(design.fixed_names),
        "thetas": writer.array("fingerprint/thetas", thetas),
        "probes": {
            name: writer.array(f"fingerprint/{i}", probes[name].value) for i, name in enumerate(probes)
        },
    }


def check_fingerprint(reader: ZipReader, section: Json, design: Design) -> None:
    """Refuse a design that is not the one of that section."""
    known(section, "parameters", "columns", "thetas", "probes")
    if section["columns"] != list(design.fixed_names):
        raise _mismatch(reader, f"the columns of X were {listing(section['columns'])}", [])
    if section["parameters"] != list(design.parameter_names):
        raise _mismatch(reader, f"its parameters were {listing(section['parameters'])}", customs_of(design))
    thetas = reader.floats(section["thetas"], None, len(design.parameters))
    if len(thetas) not in (1, 2):
        raise ValueError(f"its fingerprint is at {len(thetas):,} values of θ")
    probes = _probes(design, thetas)
    if unpaired := probes.keys() ^ section["probes"].keys():
        raise _mismatch(reader, f"only one of the two has a {min(unpaired)}", [])
    if any(axis.of_variance for axis in design.residual.axes):
        # Where a Custom is diagonal, a file may have the matrix of a larger first block than its one row.
        probes.pop("matrix of Residual", None)
    for name, probe in probes.items():
        if not probe.matches(reader.array(section["probes"][name], "f", None)):
            suspects = customs_of(design) if name.startswith(("matrix", "covariance")) else {}
            raise _mismatch(reader, f"the {name} differs from the stored one", suspects)


def _mismatch(reader: ZipReader, difference: str, customs: Collection[str]) -> InputError:
    if "reparametrized" in reader.manifest:
        return InputError(
            f"The functions do not give the model in {reader.name}: {difference}. Hand in the "
            "parametrization, "
            "and any Custom, as they were when the model was made."
        )
    if customs:
        return InputError(
            f"The covariance {listing(customs)} does not give the model in {reader.name}: {difference}. "
            "Hand in the Custom as it was when the model was made."
        )
    return InputError(
        f"The model in {reader.name} is not the one that henderson {version()} makes of its data: "
        f"{difference}. The file was altered, or version {reader.written_by}, which wrote it, coded the "
        "model otherwise. Its estimates would not apply, so refit it."
    )
