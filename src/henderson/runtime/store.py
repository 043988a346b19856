"""Compiled programs on disk, so that a later process neither traces nor compiles them.

A file is named by all that its machine code depends on, and begins with a checksum. It holds no data.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import tempfile
import types
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from henderson.runtime import mappings, placement

_OWN_FILE = re.compile(r"[0-9a-f]{64}\.program(\.\w+)?")
_PLAIN = str | int | float | None
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# In place of the result of a program, which may be None.
_FAILED = object()


class _Foreign(Exception):
    """A static argument holds a user's code, which may do something else in the next process."""


def private(status: os.stat_result) -> bool:
    """Whether nobody else can have written there. Loading a program runs its code."""
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _spell(value: Any) -> str:
    """A static argument, as text that is the same in every process."""
    if isinstance(value, _PLAIN | np.integer):
        return repr(value)
    if isinstance(value, tuple):
        return f"{type(value).__name__}({','.join(map(_spell, value))})"
    owner: Any = value if isinstance(value, types.FunctionType) else type(value)
    name = f"{owner.__module__}.{owner.__qualname__}"
    if not name.startswith("henderson.") or name.startswith("henderson.cov.custom.") or "<" in name:
        raise _Foreign
    if owner is value:
        return name
    if not dataclasses.is_dataclass(value):
        raise _Foreign
    return name + _spell(tuple(getattr(value, f.name) for f in dataclasses.fields(value) if f.compare))


def _processor() -> str:
    """Code that was compiled for one processor can crash another that shares the home directory."""
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(16384).partition("\n\n")[0]
    except OSError:
        first = ""
    features = re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.MULTILINE)
    return f"{platform.machine()} {features or platform.node()}"


@functools.cache
def _setting() -> str:
    """This package's source, the libraries and the machine."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    versions = (
        sys.version,
        jax.__version__,
        jaxlib.__version__,
        np.__version__,
        *map(metadata.version, ("scipy", "optax")),
    )
    return repr((source.hexdigest(), versions, _processor(), os.environ.get("XLA_FLAGS")))


@functools.cache
def _bind_lapack() -> None:
    """JAX finds LAPACK while it lowers a call to it; a loaded program that comes first would crash."""
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))


def _load(content: bytes) -> Compiled:
    if b"lapack_" in content:
        _bind_lapack()
    code, given, returned = pickle.loads(content)
    device = placement.host()
    return serialize_executable.deserialize_and_load(
        code, given, returned, backend=device.client, execution_devices=[device]
    )


def _run(executable: Compiled, arguments: tuple[Any, ...]) -> Any:
    """Its result, or `_FAILED`. JAX reports a failure only to one who waits for the result."""
    try:
        return jax.block_until_ready(executable(*arguments))
    except Exception:
        return _FAILED


class Store:
    """The programs in a private `folder`. Beyond `max_bytes`, those unused for longest are removed."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self.folder = folder
        self.max_bytes = max_bytes
        self._loaded: dict[str, Compiled] = {}
        mappings.holders.append(self._loaded.clear)

    def call(self, fn: Callable[..., Any], options: object, jitted: Any, static: Any, *arguments: Any) -> Any:
        """`jitted(static, *arguments)`, where `jitted` is `fn` under jit, with XLA's `options` for the CPU.

        A stored program that fails, on loading or on any call, is removed and compiled again.
        """
        leaves, tree = jax.tree.flatten(arguments)
        try:
            key = f"{_spell((fn, static))} {options} {tree} {[repr(jax.typeof(leaf)) for leaf in leaves]}"
        except _Foreign:
            return jitted(static, *arguments)
        executable = self._loaded.get(key) or self._read(self._path(key))
        result = _FAILED if executable is None else _run(executable, arguments)
        if executable is None or result is _FAILED:
            path = self._path(key)
            with contextlib.suppress(OSError):
                path.unlink()
            executable = jitted.lower(static, *arguments).compile()
            result = self._keep(path, executable, arguments)
        self._loaded[key] = executable
        return result

    def _path(self, key: str) -> Path:
        options = sorted(item for item in jax.config.values.items() if isinstance(item[1], _PLAIN))
        name = hashlib.sha256(repr((key, options, _setting())).encode()).hexdigest()
        return self.folder / f"{name}.program"

    def _read(self, path: Path) -> Compiled | None:
        """None if the file is missing or unfit in any way."""
        try:
            with path.open("rb") as file:
                trusted = private(os.fstat(file.fileno()))
                checksum = file.read(_CHECKSUM_BYTES)
                content = file.read()
        except OSError:
            return None
        if not trusted or checksum != _checksum(path, content):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        mappings.make_room()
        with contextlib.suppress(Exception):
            return _load(content)
        return None

    def _keep(self, path: Path, executable: Compiled, arguments: tuple[Any, ...]) -> Any:
        """The result of a new program, which is written only if a copy of it has given that result.

        One that JAX took from its own persistent cache serializes without its machine code, and the copy
        loads but cannot run.
        """
        result = _FAILED
        with contextlib.suppress(Exception):
            content = pickle.dumps(serialize_executable.serialize(executable))
            result = _run(_load(content), arguments)
        if result is _FAILED:
            return executable(*arguments)
        self._write(path, content)
        return result

    def _write(self, path: Path, content: bytes) -> None:
        """A full disk costs only a compilation next time."""
        with contextlib.suppress(OSError):
            # Another process sees the whole file or none of it.
            handle, draft = tempfile.mkstemp(prefix=f"{path.name}.", dir=self.folder)
            try:
                with open(handle, "wb") as file:
                    file.write(_checksum(path, content) + content)
                os.replace(draft, path)
            finally:
                Path(draft).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self._evict()

    def _evict(self) -> None:
        files = [(path, path.stat()) for path in self.folder.iterdir() if _OWN_FILE.fullmatch(path.name)]
        total = 0
        for path, status in sorted(files, key=lambda pair: -pair[1].st_mtime_ns):
            total += status.st_size
            if total > self.max_bytes:
                path.unlink(missing_ok=True)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()
