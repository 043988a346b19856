"""Use the wait for XLA's compiler, which leaves the interpreter and the other cores idle."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax

from henderson.runtime.mappings import COMPILATION


class _Waiting(threading.local):
    """What this thread is to `start` when it next compiles."""

    start: Callable[[], object] | None = None


_waiting = _Waiting()


@contextlib.contextmanager
def while_compiling(task: Callable[[], object]) -> Iterator[None]:
    """If anything is compiled within, a second thread does the task meanwhile. It is done on leaving.

    The task may only fill caches. So an error of it is not raised here, but where its work is first needed.
    """
    with ThreadPoolExecutor(1) as pool:
        _waiting.start = lambda: pool.submit(task)
        try:
            yield
        finally:
            _waiting.start = None


def _on_start(event: str, *_: object, **__: object) -> None:
    if event.endswith(COMPILATION) and (start := _waiting.start) is not None:
        _waiting.start = None
        # The pool takes no task while Python is shutting down.
        with contextlib.suppress(RuntimeError):
            start()


jax.monitoring.register_scalar_listener(_on_start)
