"""Some entries of a kernel, where only its sparse inverse is at hand."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.core.at_theta import Question
from henderson.core.methods import METHODS
from henderson.cov.linear import Identity
from henderson.design import Design, Residual, Term
from henderson.design.limits import NUMBERS_AT_ONCE
from henderson.design.precision import Kernel, SparseKernel
from henderson.inference.functions import Functions
from henderson.inference.questions import Coefficients, answer, diagonal_parts
from henderson.mme import MseParts, System
from henderson.runtime.devices import Alone

# The columns of K for so many levels are solved for sooner than a selected inverse is compiled.
FEW_LEVELS = 2000
# Pairs that fill more than this share of their levels' square are no sparse selection.
DENSE_SHARE = 0.01


def _among(kernel: SparseKernel, levels: np.ndarray) -> np.ndarray:
    """K for some levels, by a solve for each."""
    runs = np.array_split(levels, -(-len(levels) * len(kernel) // NUMBERS_AT_ONCE))
    return np.hstack(
        [(kernel @ (np.arange(len(kernel))[:, None] == run))[levels] for run in runs if len(run)]
    )


def _variances(kernel: SparseKernel, functions: sparse.csr_array) -> np.ndarray:
    """λ'Kλ for each row λ. That is its MSE, where the effects have G = 1 and no data tell of them."""
    levels, one, count = pd.RangeIndex(len(kernel)), np.ones(1), functions.shape[0]
    Z = sparse.csr_array((1, len(kernel)))
    term = Term("K", levels, ("K",), Z, None, Identity(1), (), np.zeros((1, 1, 1)), kernel=kernel)
    design = Design(
        "y", one, None, np.zeros((1, 0)), (), (term,), Residual(None, known=one), one > 0, levels[:1]
    )
    system = System(design, solver="sparse")

    def ask(question: Question, asked: Coefficients) -> MseParts:
        return Alone().map(answer, question, system.data, system.response, one, np.zeros(0), asked, size=1)

    asked = Functions(pd.RangeIndex(count), np.zeros((count, 0)), functions)
    return diagonal_parts(system, asked, METHODS["asymptotic"], ask).M


def relationships(kernel: Kernel | None, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """K[first, second], for two arrays of levels that broadcast. Without a kernel, K = I."""
    if not isinstance(kernel, SparseKernel):
        return (first == second).astype(float) if kernel is None else kernel[first, second]
    if kernel.variances is not None and np.all(first == second):
        return kernel.variances[np.maximum(first, second)]
    levels, count = np.union1d(first, second), np.broadcast(first, second).size
    if len(levels) <= FEW_LEVELS or count > DENSE_SHARE * len(levels) ** 2:
        return _among(kernel, levels)[np.searchsorted(levels, first), np.searchsorted(levels, second)]
    first, second = np.broadcast_arrays(first, second)
    unit = sparse.eye_array(len(kernel), format="csr")
    left, right = unit[first.ravel()], unit[second.ravel()]
    sums, differences = np.split(_variances(kernel, sparse.vstack([left + right, left - right], "csr")), 2)
    return ((sums - differences) / 4).reshape(first.shape)
