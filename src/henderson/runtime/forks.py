"""Refuse to compute in a fork of a process that has used JAX. Its threads are gone, so it would hang."""

from __future__ import annotations

import os

from henderson.errors import HendersonError

# The process that first ran a program. A forked child inherits this, and a new one does not.
_started_in: list[int] = []


def check_process() -> None:
    """Call this before JAX computes anything."""
    if not _started_in:
        _started_in.append(os.getpid())
    elif _started_in[0] != os.getpid():
        raise HendersonError(
            "This process was forked from one that had used JAX, which cannot compute after a fork. Start "
            'workers with multiprocessing.get_context("spawn"), or use fit_many, which takes all cores.'
        )
