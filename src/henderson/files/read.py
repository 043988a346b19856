"""Reads a table from a local file, whose format is told from its content."""

from __future__ import annotations

import os
from pathlib import Path

import pandas as pd

from henderson.errors import InputError
from henderson.files import binary, sas
from henderson.files.decode import decode
from henderson.files.delimited import read_delimited
from henderson.files.header import LINE

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook: save it as a plain .xlsx or as CSV",
    b"\x1f\x8b": "compressed: unpack it first",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """The table in a local CSV, TSV, Parquet, Excel (.xlsx) or SAS (.sas7bdat, .xpt) file.

    Each option is worked out from the file if it is not given. Where the file leaves it open, an
    `InputError` names the line and the option that settles it.

    Args:
        path: The file. Its kind is told from its content.
        encoding: Of a text or SAS file, such as "cp1250". Text that is not Unicode is otherwise read as
            Windows-1252, with a warning.
        delimiter: The character between the cells of a text file.
        decimal: The decimal mark, "." or ",".
        sheet: The name of a worksheet, or its position from 0.

    Returns:
        The table, with its rows numbered from 0.
    """
    frame = read_numbered(path, encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet)
    return unnumbered(frame)


def read_numbered(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    spaced: bool = False,
) -> pd.DataFrame:
    """As `read_table`, but the rows of a text file or a worksheet are labelled by their lines in it.

    Text that may be `spaced` has spaces between its cells if it has no other delimiter.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table needs the path of a file, not a {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if delimiter is not None and (
        not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'
    ):
        raise InputError(
            f"`delimiter` must be one character, not a quote or a line break: got {delimiter!r}."
        )
    try:
        return _table(_content(path), encoding, delimiter, decimal, sheet, spaced)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error.__cause__


def unnumbered(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame from `read_numbered` as `read_table` gives it."""
    return frame.reset_index(drop=True) if frame.index.name == LINE else frame


def row_names(index: pd.Index) -> str:
    """For a message: "line 12" or "lines 3 and 5" in a frame from `read_numbered`, and else "row 10"."""
    word = "line" if index.name == LINE else "row"
    return f"{word}{'s' * (len(index) > 1)} {' and '.join(map(str, index))}"


def _content(path: str | os.PathLike[str]) -> bytes:
    if "://" in str(path):
        raise InputError("only local files are read. Download it first.")
    try:
        file = Path(os.path.expanduser(path))
        if file.is_file() or file.is_fifo():
            return file.read_bytes()
        reason = "this is not a file." if file.exists() else "there is no such file."
    except OSError as error:
        raise InputError(f"the file cannot be opened ({error.strerror}).") from error
    raise InputError(reason)


def _table(
    content: bytes,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    sheet: str | int | None,
    spaced: bool,
) -> pd.DataFrame:
    if content.startswith(b"PK\x03\x04"):
        _refuse("a workbook", encoding=encoding, delimiter=delimiter)
        return binary.read_workbook(content, sheet, decimal)
    if content.startswith(b"PAR1\x15"):
        _refuse("a Parquet file", encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet)
        return binary.read_parquet(content)
    if content.startswith((sas.DATA_SET, *sas.TRANSPORT)):
        _refuse("a SAS file", delimiter=delimiter, decimal=decimal, sheet=sheet)
        return sas.read_sas(content, encoding)
    for signature, kind in _UNREAD.items():
        if content.startswith(signature):
            raise InputError(f"the file is {kind}.")
    _refuse("a text file", sheet=sheet)
    return read_delimited(decode(content, encoding), delimiter, decimal, spaced)


def _refuse(kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"`{name}` does not apply to {kind}.")
