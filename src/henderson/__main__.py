"""`python -m henderson` is the command `henderson`."""

import sys

from henderson.cli import main

if __name__ == "__main__":
    sys.exit(main())
