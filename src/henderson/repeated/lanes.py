"""A function of one response, applied to many that lie along the last axis."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax


def lanewise(fn: Callable[..., Any], *arguments: Any) -> Any:
    """`jax.vmap(fn, -1, -1)(*arguments)`."""
    return jax.vmap(fn, -1, -1)(*arguments)
