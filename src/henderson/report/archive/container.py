"""The file itself: a zip of JSON and .npy members, written at one stroke and read with suspicion."""

from __future__ import annotations

import contextlib
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.lib import format as npy

from henderson.errors import HendersonError, InputError
from henderson.runtime.public import version

FORMAT = 1
MANIFEST = "henderson.json"
MAGIC = b"PK\x03\x04"
# Members are written as they are, but another program may have compressed them. Data shrink by far less than
# this factor, and what is below this many bytes does no harm at any factor.
MOST_EXPANSION, HARMLESS_BYTES = 50, 2**24
# Truth values, whole numbers, floats, durations and dates: no objects and no records.
PLAIN_KINDS = "biufmM"

# Whatever JSON can hold. Nothing that a file says is known to have the right type.
Json: TypeAlias = Any


class Unknown(Exception):
    """A key or a name in a file that this version has no meaning for."""


def known(section: Json, *keys: str) -> Json:
    """The section, if it has no other keys. To pass over one could change what the others mean."""
    if others := section.keys() - set(keys):
        raise Unknown(min(others))
    return section


class ZipWriter:
    """Adds members to a zip. Each method returns the member's name, for the manifest.

    Within a pickle it `may_pickle` the labels that the format has no type for.
    """

    def __init__(self, archive: zipfile.ZipFile, may_pickle: bool) -> None:
        self._archive, self.may_pickle = archive, may_pickle

    def _open(self, name: str) -> IO[bytes]:
        # A `ZipInfo` has a fixed date, so that one fit always gives the same bytes.
        return self._archive.open(zipfile.ZipInfo(name), "w", force_zip64=True)

    def json(self, stem: str, value: Json, indent: int | None = None) -> str:
        """Strict JSON, in ASCII."""
        with self._open(name := f"{stem}.json") as member:
            member.write(json.dumps(value, indent=indent, allow_nan=False).encode())
        return name

    def array(self, stem: str, values: np.ndarray) -> str:
        """An array of one of the `PLAIN_KINDS`."""
        with self._open(name := f"{stem}.npy") as member:
            npy.write_array(member, np.asarray(values), version=(1, 0), allow_pickle=False)
        return name

    def columns(self, stem: str, shape: tuple[int, int], chunks: Iterable[np.ndarray]) -> str:
        """A matrix of floats, (n, m), that comes a few columns at a time, as (columns, n)."""
        with self._open(name := f"{stem}.npy") as member:
            npy.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": True, "shape": shape})
            for chunk in chunks:
                member.write(chunk.astype("<f8", copy=False).tobytes())
        return name

    def manifest(self, contents: Mapping[str, Json]) -> None:
        """The member that describes the others."""
        self.json(Path(MANIFEST).stem, {"format": FORMAT, "written_by": version(), **contents}, indent=1)


@contextlib.contextmanager
def writing(file: IO[bytes], *, may_pickle: bool) -> Iterator[ZipWriter]:
    """A writer to an open file."""
    with zipfile.ZipFile(file, "w") as archive:
        yield ZipWriter(archive, may_pickle)


def as_path(path: object) -> Path:
    """The user's `path`, with a leading ~ expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {type(path).__name__}.")
    if "\0" in (name := os.fsdecode(path)):
        raise InputError(f"{name!r} cannot be the name of a file.")
    return Path(os.path.expanduser(name))


def check_target(path: Path) -> None:
    """Refuse a path at which no file can be put, or whose file must not be replaced."""
    if not os.path.isdir(path.parent):
        raise InputError(f"{path} cannot be written: there is no folder {path.parent}.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path} cannot be written: it is a folder or a device. Give the name of a file.")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise InputError(f"{path} cannot be written: it is read-only.")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once it is whole. After any failure `path` is as it was."""
    check_target(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".henderson-{uuid.uuid4().hex}")
    try:
        with draft.open("x+b") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror or error}).") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


class ZipReader:
    """Takes each member out of a zip once, so that all it returns is in proportion to the file's size.

    `name` is the file's, for messages. Labels that are pickled are read only if it `may_unpickle`.
    """

    def __init__(self, archive: zipfile.ZipFile, name: str, size: int, may_unpickle: bool) -> None:
        self.name, self.may_unpickle = name, may_unpickle
        self._archive = archive
        self._unread = {info.filename: info for info in archive.infolist()}
        self.capacity = sum(info.file_size for info in archive.infolist())
        if self.capacity > max(HARMLESS_BYTES, MOST_EXPANSION * size):
            raise InputError(
                f"{name} is oversized: its {size:,} bytes would unpack to {self.capacity:,}. "
                "No saved fit does that, so it is not opened."
            )
        if MANIFEST not in self._unread:
            raise InputError(f"{name} is not a saved fit, or is damaged: it is a zip without {MANIFEST}.")
        self.manifest = self.json(MANIFEST)
        self.written_by = str(self.manifest.pop("written_by"))[:40]
        if type(number := self.manifest.pop("format")) is not int or number < 1:
            raise ValueError("its format has no number")
        if number > FORMAT:
            raise InputError(
                f"{name} has format {number}, from a newer version of henderson ({self.written_by}). "
                f"This one reads up to format {FORMAT}: upgrade it."
            )

    def _take(self, name: str) -> zipfile.ZipInfo:
        if name not in self._unread:
            raise ValueError(f"the member {name!r} is missing, or is named twice")
        info = self._unread.pop(name)
        # Python unpacks the other methods without regard to the size that was declared.
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is compressed by another method than deflate")
        return info

    def json(self, name: str) -> Json:
        """A JSON member."""
        with self._archive.open(info := self._take(name)) as member:
            return json.loads(member.read(info.file_size))

    def array(self, name: str, kinds: str, shape: tuple[int | None, ...] | None) -> np.ndarray:
        """An array with one of these `kinds` of dtype. None in `shape`, or for it, stands for any."""
        with self._archive.open(info := self._take(name)) as member:
            if npy.read_magic(member) != (1, 0):
                raise ValueError(f"{name} is not in version 1.0 of NumPy's format")
            found, _, dtype = npy.read_array_header_1_0(member)
            content = info.file_size - member.tell()
        sane = all(0 <= length <= self.capacity for length in found)
        if not sane or math.prod(found) * dtype.itemsize != content:
            raise ValueError(f"{name} declares the shape {found} of {dtype}, but has {content:,} bytes")
        wanted = found if shape is None else shape
        fits = len(found) == len(wanted) and all(b in (a, None) for a, b in zip(found, wanted, strict=True))
        if dtype.kind not in kinds or not fits:
            raise ValueError(f"{name} cannot have the shape {found} of {dtype}")
        with self._archive.open(info) as member:
            return npy.read_array(member, allow_pickle=False).astype(dtype.newbyteorder("="), copy=False)

    def floats(self, name: str, *shape: int | None) -> np.ndarray:
        """An array of float64."""
        return self.array(name, "f", shape).astype(float, copy=False)


@contextlib.contextmanager
def reading(file: IO[bytes], name: str, *, may_unpickle: bool) -> Iterator[ZipReader]:
    """A reader of an open file. Whatever goes wrong within it is put down to the file, in our own error."""
    try:
        size = file.seek(0, os.SEEK_END)
        with zipfile.ZipFile(file) as archive:
            yield ZipReader(archive, name, size, may_unpickle)
    except HendersonError:
        raise
    except Unknown as error:
        raise InputError(
            f"{name} holds {str(error)[:80]!r}, which this version of henderson does not know. It is from a "
            "newer version, or damaged: upgrade henderson."
        ) from None
    except MemoryError:
        raise InputError(f"{name} is too large for the memory of this machine.") from None
    # Each library that meets a damaged member fails in a way of its own.
    except Exception as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error) or type(error).__name__
        raise InputError(f"{name} is damaged or cut short, and cannot be opened: {reason[:200]}.") from error
