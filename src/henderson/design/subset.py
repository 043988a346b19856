"""The design of a response that has its own rows, its own weights or its own covariate."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np

from henderson.design.arrays import Design
from henderson.design.covariance import as_weighted_blocks
from henderson.errors import InputError

SCAN = "scan"


def bare(design: Design) -> Design:
    """The arrays alone, without what a formula adds to them."""
    return Design(**{field.name: getattr(design, field.name) for field in fields(Design)})


def on_rows(design: Design, rows: np.ndarray) -> Design:
    """The design on the marked rows, (n,). It keeps every column and level, so b, u and θ stay in place."""

    def own(values: np.ndarray | None) -> np.ndarray | None:
        return None if values is None else values[rows]

    residual, kept = design.residual, design.kept.copy()
    kept[design.kept] = rows
    block = None if residual.block is None else np.unique(residual.block[rows], return_inverse=True)[1]
    between = None if residual.known_covariances is None else residual.known_covariances[rows][:, rows]
    return replace(
        design,
        y=design.y[rows],
        offset=own(design.offset),
        X=design.X[rows],
        terms=tuple(replace(term, Z=term.Z[rows], level=own(term.level)) for term in design.terms),
        residual=replace(
            residual,
            block=block,
            positions=own(residual.positions),
            weights=own(residual.weights),
            known=own(residual.known),
            known_covariances=between if between is not None and between.nnz else None,
        ),
        kept=kept,
        index=design.index[rows],
    )


def with_weights(design: Design, weights: np.ndarray) -> Design:
    """The design with its prior weights multiplied by positive `weights`, (n,)."""
    given = design.residual.weights
    return replace(
        design, residual=replace(design.residual, weights=weights if given is None else given * weights)
    )


def with_last_column(design: Design, column: np.ndarray) -> Design:
    """The design with another last column of X."""
    return replace(design, X=np.column_stack([design.dense_X("a scan")[:, :-1], column]))


def for_scan(design: Design) -> Design:
    """The design with one more column of X, which stands in for the covariates.

    It is orthogonal to the others, so that the engine's basis adds nothing of them to a covariate.
    """
    if SCAN in design.fixed_names:
        raise InputError(f"The scanned column is named {SCAN!r}, as one of X is already. Rename that one.")
    # Not a seed that a user's simulated covariate is likely to have.
    stand_in = np.random.default_rng(0x5CA7_C0DE).standard_normal(len(design.y))
    weights = as_weighted_blocks(design.residual, len(design.y))[0]
    root = np.ones((len(design.y), 1)) if weights is None else np.sqrt(weights)[:, None]
    given = design.dense_X("a scan")
    norms = np.linalg.norm(given * root, axis=0)
    X = given / np.where(norms > 0, norms, 1)
    if len(X) > X.shape[1]:
        stand_in -= X @ np.linalg.lstsq(X * root, stand_in * root[:, 0])[0]
    return replace(
        bare(design), X=np.column_stack([given, stand_in]), fixed_names=(*design.fixed_names, SCAN)
    )
