"""Reads a table from a local file."""

from __future__ import annotations

import os

import pandas as pd


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The table in a CSV file."""
    with open(path, "rb") as file:
        return pd.read_csv(file)
