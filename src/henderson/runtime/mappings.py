"""Keep the process within Linux's limit on memory mappings.

XLA takes hundreds of mappings for each program, and aborts the process when no more are allowed: after a
hundred or so differently shaped models. So we look before we compile.
"""

from __future__ import annotations

import gc
from collections.abc import Callable
from pathlib import Path

import jax

from henderson.errors import HendersonError

# With fewer mappings free than the first, our programs are dropped. With fewer than the second, so are all
# of JAX's, and if that does not help, nothing more is compiled. A large program takes several hundred.
CROWDED, RESERVE = 8000, 1500

# For each holder of our programs, how to drop them.
holders: list[Callable[[], None]] = []


def _free() -> float:
    """How many more mappings the process may have; infinite where there is no such limit."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return limit - Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return float("inf")


def make_room() -> None:
    """Make room for one more program, or raise an error. What is dropped compiles again when it is needed."""
    for droppers, enough in ((holders, CROWDED), ([jax.clear_caches], RESERVE)):
        if _free() >= enough:
            return
        for drop in droppers:
            drop()
        gc.collect()
    if (free := _free()) < RESERVE:
        raise HendersonError(
            f"Nothing more can be compiled: the process has only {free:,} memory mappings left. Close "
            "memory-mapped files, or raise the system's vm.max_map_count."
        )
