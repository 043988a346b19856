"""The few sizes that arrays are padded to, so that models of about the same shape share their programs."""

from __future__ import annotations

import numpy as np


def bucket(size: int, least: int = 32) -> int:
    """The size to pad to. Small sizes cost nothing to pad, so they have few buckets and share programs."""
    if size <= least:
        return least
    if size <= 1024:
        return 4 ** int(np.ceil(np.log2(size) / 2))
    steps = 2 if size <= 2**14 else 8 if size <= 2**17 else 32
    step = 2 ** int(size - 1).bit_length() // steps
    return -(-size // step) * step


def dense_bucket(size: int) -> int:
    """The same for a dense dimension, whose cost is cubic."""
    return max(8, 2 ** int(size - 1).bit_length()) if size <= 128 else -(-size // 64) * 64


def pad(values: np.ndarray, size: int, axis: int = -1) -> np.ndarray:
    """`values` lengthened by zeros."""
    shape = list(values.shape)
    shape[axis] = size - shape[axis]
    return np.concatenate([values, np.zeros(shape, values.dtype)], axis) if shape[axis] else values
