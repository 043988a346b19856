"""A file → a frame."""

from henderson.design.files.cells import stray_cell
from henderson.design.files.read import read_table

__all__ = ["read_table", "stray_cell"]
