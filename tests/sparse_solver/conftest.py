import contextlib

import numpy as np
import pytest

from henderson.mme.prepare import costs, indexing, indicators, selection, sizes


@contextlib.contextmanager
def as_if_large():
    """Small models take the ways of large ones: sparse equations and indicators, the selected inverse."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs, "saving_over_nested", lambda *_: np.inf)
        patch.setattr(indicators, "FEWEST", 2)
        patch.setattr(indicators, "MOST_SHARE", 0.5)
        patch.setattr(selection, "SOLVE_DENSE", 1e12)
        # Ample padding lets the examples of a property share their programs.
        patch.setattr(indexing, "bucket", lambda size: sizes.bucket(size, 256))
        patch.setattr(indexing, "dense_bucket", lambda size: sizes.bucket(size, 64))
        yield


@pytest.fixture
def in_rounds():
    with as_if_large():
        yield


@pytest.fixture
def in_rounds_later():
    return as_if_large
