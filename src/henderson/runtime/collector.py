"""A rest for Python's garbage collector."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def resting() -> Iterator[None]:
    """Within it, cycles are not collected. It is for an import or a trace, and for nothing that takes long.

    Those make many objects that last, and so would set off one search of the whole heap after another.
    """
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
