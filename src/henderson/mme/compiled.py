"""How the engine's functions are called from the host."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    from henderson.mme.store import Store

# Set by `enable_cache`.
store: Store | None = None


def program(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` compiled, with its first argument static. It runs in float64 and returns NumPy arrays."""
    compiled = jax.jit(fn, static_argnums=0)

    @functools.wraps(fn)
    def run(*arguments: Any) -> Any:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            result = compiled(*arguments) if store is None else store.call(fn, compiled, *arguments)
            return jax.tree.map(np.asarray, result)

    return run
