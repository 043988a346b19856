"""How the engine's functions are called from the host."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def program(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` compiled, with its first argument static. It runs in float64 and returns NumPy arrays."""
    compiled = jax.jit(fn, static_argnums=0)

    @functools.wraps(fn)
    def run(*arguments: Any) -> Any:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            return jax.tree.map(np.asarray, compiled(*arguments))

    return run
