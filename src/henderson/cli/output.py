"""Tables on the terminal and in files."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from henderson.errors import InputError
from henderson.report.document import Section
from henderson.report.export import to_csv, to_json


class Output(NamedTuple):
    """`name` is that of its file and its key in JSON. A table without a `title` is not printed."""

    name: str
    title: str | None
    frame: pd.DataFrame

    def text(self) -> str:
        """With its labels first, and six digits of each number."""
        index, frame = self.frame.index, self.frame
        header = ["" if name is None else str(name) for name in (*index.names, *frame.columns)]
        rows = [
            [*map(str, label if index.nlevels > 1 else [label]), *map(_cell, row)]
            for label, *row in frame.itertuples(name=None)
        ]
        return Section(self.title or "", rows, header, index.nlevels).text()


def _cell(value: Any) -> str:
    return "" if pd.isna(value) else f"{value:.6g}" if isinstance(value, float) else str(value)


def _files(given: Namespace, facts: Mapping[str, object], tables: list[Output]) -> dict[Path, str]:
    files = {Path(given.csv, f"{table.name}.csv"): to_csv(table.frame) for table in tables if given.csv}
    if given.json not in (None, "-"):
        files[Path(given.json)] = _json(facts, tables)
    for path in files:
        refuse_input(given, path)
    return files


def refuse_input(given: Namespace, path: Path) -> None:
    """Refuse to write to a file that the command reads."""
    of_terms = [*(given.kernel or {}).values(), *(given.pedigree or {}).values()]
    sources = [given.file, getattr(given, "predict", None), *of_terms]
    inputs = [Path(source).expanduser() for source in sources if source]
    if path.is_file() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is an input of this command, so it is not overwritten.")


def _json(facts: Mapping[str, object], tables: list[Output]) -> str:
    return to_json({**facts, **{table.name: table.frame for table in tables}})


def deliver(given: Namespace, text: str, facts: Mapping[str, object], tables: list[Output]) -> None:
    """Write the files that were asked for, then print. A reader that stops early costs no file."""
    for path, content in _files(given, facts, tables).items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(content, "utf-8", "backslashreplace", newline="")
        except OSError as error:
            raise InputError(f"{path} cannot be written ({error.strerror}).") from error
    if given.json == "-":
        print(_json(facts, tables), end="")
    else:
        print(text, *(table.text() for table in tables if table.title), sep="\n\n")
