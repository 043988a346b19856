"""Keep our compiled programs from using up the process's memory mappings.

XLA takes hundreds of mappings for each program, and aborts the process when Linux allows no more: after a
hundred or so differently shaped models. So we count what each of our compilations takes. Once our programs
hold more than is left, they are dropped, and compile again. With no room left, we refuse to compile.
"""

from __future__ import annotations

import contextlib
import gc
import threading
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import jax

from henderson.errors import HendersonError

# The mappings that must be free for a compilation to start. A large program takes several hundred.
RESERVE = 1500

COMPILATION = "backend_compile_duration"

# For each holder of our programs, how to drop them.
holders: list[Callable[[], None]] = []


@dataclass
class _Account:
    """The mappings that our programs have `taken`."""

    taken: int = 0


class _Opening(threading.local):
    """What was `free` when this thread's compilation began; None if that is not one of ours."""

    free: int | None = None


_account = _Account()
_opening = _Opening()


def _free() -> int | None:
    """How many more mappings the process may have; None where there is no such limit."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return limit - Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return None


def _drop(droppers: list[Callable[[], None]], free: int) -> int:
    """Call each, and credit us with what that frees. Returns what is free then."""
    for drop in droppers:
        drop()
    gc.collect()
    now = _free() or free
    _account.taken = max(_account.taken - (now - free), 0)
    return now


def _relieve() -> int | None:
    """Drop our programs if they crowd the process. Returns what is free then."""
    free = _free()
    if free is None:
        return None
    if _account.taken and free < max(_account.taken, RESERVE):
        free = _drop(holders, free)
    if _account.taken > max(free, RESERVE):
        # What we ran outside jit has filled the caches of JAX's own operations, which empty only as a whole.
        free = _drop([jax.clear_caches], free)
        _account.taken = 0
    return free


def check_room() -> int | None:
    """Make room for one more program, or raise an error. Returns what is free, if there is a limit."""
    free = _relieve()
    if free is not None and free < RESERVE:
        raise HendersonError(
            f"Nothing more can be compiled: the process has only {free:,} memory mappings left. Close "
            "memory-mapped files, call jax.clear_caches(), or raise the system's vm.max_map_count."
        )
    return free


def _close() -> None:
    before = _opening.free
    _opening.free = None
    if before is not None:
        _account.taken += max(before - (_free() or 0), 0)


@contextlib.contextmanager
def counted() -> Iterator[None]:
    """Make room for a program that is loaded within, and count it as ours. Compilations need no such mark."""
    _opening.free = check_room()
    try:
        yield
    finally:
        _close()


def _called_by_us() -> bool:
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(None))
    return any(module.startswith("henderson.") and module != __name__ for module in modules)


def _on_start(event: str, *_: object, **__: object) -> None:
    if event.endswith(COMPILATION) and _called_by_us():
        _opening.free = check_room()


def _on_end(event: str, *_: object, **__: object) -> None:
    if event.endswith(COMPILATION):
        _close()


# JAX reports the start of an event as a scalar, its time.
jax.monitoring.register_scalar_listener(_on_start)
jax.monitoring.register_event_duration_secs_listener(_on_end)
