"""What is refused at once, before anything large is allocated."""

from __future__ import annotations

import numpy as np

from henderson.errors import InputError
from henderson.runtime.placement import memory_bytes

# Of a formula: its characters, nested brackets and expanded terms; the variables of a term; a basis' degree.
FORMULA_LENGTH = 100_000
FORMULA_DEPTH = 20
FORMULA_TERMS = 10_000
INTERACTION_ORDER = 12
POLYNOMIAL_DEGREE = 100
# The columns of a dense matrix and of a sparse X, and the size of a dense matrix.
COLUMNS = 10_000
SPARSE_COLUMNS = 200_000
MATRIX_BYTES = 4 * 2**30
# The rows of one covariance block; the parameters and the effects of one term; the entries of any one array.
BLOCK_SIZE = 10_000
PARAMETERS = 2_000
EFFECTS = 100_000_000
NUMBERS = 200_000_000
# Work that can be split is done in runs of about this many numbers.
NUMBERS_AT_ONCE = 4_000_000


def check(what: str, size: float | np.integer, limit: int, advice: str = "") -> None:
    """Refuse a `size` above `limit`. `what` completes "… is 12,000"."""
    if size > limit:
        raise InputError(f"{what} is {size:,.0f}, and the limit is {limit:,}. {advice}".rstrip())


def check_matrix(what: str, rows: int, columns: float, advice: str = "") -> None:
    """Refuse a dense float64 matrix with too many columns or bytes."""
    check(f"The number of columns of {what}", columns, COLUMNS, advice)
    if (size := 8 * rows * columns) > MATRIX_BYTES:
        raise InputError(
            f"With {rows:,} rows and {columns:,.0f} columns, {what} would take "
            f"{size / 2**30:.1f} GiB, and the limit is {MATRIX_BYTES // 2**30} GiB. {advice}".rstrip()
        )


def check_size(numbers: float, what: str) -> None:
    """Refuse an array before it is allocated."""
    if numbers > NUMBERS:
        raise InputError(f"{what} would need {numbers:,.0f} numbers; the limit is {NUMBERS:,}.")


def check_memory(numbers: float, what: str) -> None:
    """Refuse a result that the machine cannot hold."""
    if 8 * numbers > (available := memory_bytes()):
        raise InputError(
            f"{what} would take {8 * numbers / 2**30:,.0f} GiB, of the {available / 2**30:,.0f} GiB here."
        )
