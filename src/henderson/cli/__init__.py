"""The command `henderson`. JAX and pandas are imported only once the arguments have been read."""

from __future__ import annotations

import argparse
import contextlib
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence

from henderson.cli import arguments
from henderson.errors import ConvergenceWarning, HendersonError, HendersonWarning, InputError
from henderson.report.document import printable

UNEXPECTED, BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 1, 2, 130, 141


def _say(kind: str, message: object) -> None:
    with contextlib.suppress(OSError):
        print(f"henderson: {kind}: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)


@contextlib.contextmanager
def _one_line_warnings() -> Iterator[list[type[Warning]]]:
    """Show each warning once, on one line. Yields the list of their classes."""
    seen: set[str] = set()
    classes: list[type[Warning]] = []

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        classes.append(category)
        if str(message) not in seen:
            seen.add(str(message))
            _say("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", HendersonWarning)
        warnings.showwarning = show
        yield classes


@contextlib.contextmanager
def _cache(wanted: bool) -> Iterator[None]:
    from henderson.runtime import compiled
    from henderson.runtime.cache import enable_cache

    before, compiled.store = compiled.store, None
    try:
        if wanted:
            # A home that cannot be written to is no fault of this run.
            with warnings.catch_warnings(action="ignore", category=HendersonWarning):
                enable_cache()
    except InputError as refusal:
        _say("warning", refusal)
    try:
        yield
    finally:
        compiled.store = before


def _run(given: argparse.Namespace, alone: bool) -> int:
    """A process of its own spares the collector the modules' objects, during their import and ever after."""
    if alone:
        gc.disable()
    command = importlib.import_module(f"henderson.cli.{given.command}_command")
    if alone:
        gc.freeze()
        gc.set_threshold(100_000)
        gc.enable()
    cached = not given.no_cache and os.environ.get("HENDERSON_NO_CACHE", "") in ("", "0")
    with _one_line_warnings() as classes, _cache(cached):
        as_expected = command.run(given)
    sys.stdout.flush()
    if alone:
        gc.freeze()
    return 0 if as_expected and ConvergenceWarning not in classes else UNEXPECTED


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, by default the arguments of the process, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return _run(arguments.parse(argv), alone=argv is None)
    except SystemExit as end:
        return int(end.code or 0)
    except BrokenPipeError:
        # Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE
    except KeyboardInterrupt:
        return INTERRUPTED
    except (HendersonError, OSError) as error:
        _say("error", error)
    except MemoryError:
        _say("error", "There is not enough memory for this model.")
    return BAD_INPUT
