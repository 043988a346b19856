"""When long work shows a bar."""

from __future__ import annotations

import sys

# Work that ends sooner shows nothing.
SECONDS_BEFORE_A_BAR = 3


def watched() -> bool:
    """Whether the output goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
