from pathlib import Path

import pandas as pd
import pytest

# Data of other packages, which this repository does not hold.
FOLDER = Path(__file__).parents[3] / "shared/reference/data"


@pytest.fixture
def published():
    if not FOLDER.is_dir():
        pytest.skip("the reference data are not beside this checkout")
    return lambda name: pd.read_csv(FOLDER / f"{name}.csv")
