"""SAS data sets and transport files, read by pyreadstat."""

from __future__ import annotations

import io
import re

import pandas as pd

from henderson.errors import InputError
from henderson.files.decode import decode, reading

DATA_SET = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd920800")
TRANSPORT = (b"HEADER RECORD*******LIBRARY", b"HEADER RECORD*******LIBV8")

# Each byte is one character in this encoding, so text that is read in it can be decoded afterwards.
_BYTES = "ISO-8859-1"
# The length of a header in a transport file.
_CARD = 80
_EPOCH = pd.Timestamp("1960-01-01").as_unit("s")
_SECONDS_A_DAY = 86_400
# The ISO 8601 formats of days, and of seconds, under their present names and their earlier ones.
_ISO_DATES = [f"{stem}8601DA" for stem in ("B", "E", "IS", "ND")]
_ISO_MOMENTS = [
    f"{stem}8601{kind}" for stem in ("B", "E", "IS", "ND") for kind in ("DN", "DT", "DX", "DZ", "LX")
]


def read_sas(content: bytes, encoding: str | None) -> pd.DataFrame:
    """A .sas7bdat or transport file, without its deleted rows. Blank text is missing, as it is in SAS."""
    import pyreadstat

    transport = content.startswith(TRANSPORT)
    if transport and len(re.findall(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)", content)) > 1:
        raise InputError("the transport file holds several data sets: save one by itself.")
    # A transport file names no encoding, and pyreadstat does not know Python's names for them.
    undecoded = transport or encoding is not None
    read = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat
    with reading("a SAS file"):
        frame, about = read(
            io.BytesIO(content), encoding=_BYTES if undecoded else None, disable_datetime_conversion=True
        )
    if frame.empty:
        raise InputError("the SAS file has no rows.")
    if transport:
        _check_end(content, len(frame) * sum(about.variable_storage_width.values()))
    with reading("a SAS file"):
        for name in frame.select_dtypes("number"):
            frame[name] = _dated(frame[name], about.original_variable_types[name] or "")
    if undecoded:
        frame = _decoded(frame, encoding)
    for name in _texts(frame):
        labels = frame[name].str.strip()
        frame[name] = labels.mask(labels == "")
    return frame


def _check_end(transport: bytes, read: int) -> None:
    """A transport file does not count its rows, but after the bytes that were `read` comes only padding."""
    start = transport.index(b"HEADER RECORD*******OBS") + _CARD
    if transport[start + read :].strip(b" \0\r\n\x1a"):
        raise InputError("the transport file ends within a row: it was cut off.")


def _texts(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "string"]


def _decoded(frame: pd.DataFrame, encoding: str | None) -> pd.DataFrame:
    """The names and cells are decoded together, one to a line, so that they share an encoding."""
    texts = _texts(frame)
    cells = [*frame.columns, *(cell for name in texts for cell in frame[name].dropna().unique())]
    lines = b"\n".join(b" ".join(cell.encode(_BYTES).splitlines()) for cell in cells)
    decoded = dict(zip(cells, decode(lines, encoding).split("\n"), strict=False))
    for name in texts:
        frame[name] = frame[name].map(decoded)
    return frame.rename(columns=decoded)


def _dated(numbers: pd.Series, shown_as: str) -> pd.Series:
    """Timestamps, if a format such as DATE9. or DATETIME20. shows these days or seconds as such."""
    # pyreadstat's own conversion knows fewer formats, and turns times of day from numbers into objects.
    from pandas.io.sas.sas_constants import sas_date_formats, sas_datetime_formats

    name = shown_as.upper().rstrip("0123456789.")
    if name in (*sas_date_formats, *_ISO_DATES) and name not in _ISO_MOMENTS:
        return _EPOCH + (numbers * _SECONDS_A_DAY).round().astype("timedelta64[s]")
    if name in (*sas_datetime_formats, *_ISO_MOMENTS):
        return _EPOCH + (numbers * 1000).round().astype("timedelta64[ms]")
    return numbers
