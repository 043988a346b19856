"""How a fit ends."""

import enum


class Status(enum.IntEnum):
    """What became of a response. `estimation.diagnoses` has the words for each."""

    CONVERGED = 0
    OUT_OF_STEPS = 1
    STUCK = 2
    POLE = 3
    EXACT_FIT = 4
    BAD_START = 5
    CONSTANT = 6
    INFINITE = 7
    NOT_ESTIMABLE = 8
    ALIASED = 9
