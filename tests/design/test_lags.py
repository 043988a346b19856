"""Visits before and after those of the fit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from henderson.errors import HendersonWarning, InputError
from henderson.formula.build import from_formula


def lags(visits, new, structure="ar1"):
    data = pd.DataFrame({"v": visits, "y": np.arange(len(visits)) ** 2.0})
    coding = from_formula("y ~ 1", data, residual=f"{structure}(v)").coding
    return coding.residual_rows({"v": new}).positions[:, 0].tolist()


def ordered(labels, planned):
    return pd.Categorical(labels, planned, ordered=True)


@pytest.mark.parametrize(
    ("visits", "new", "expected"),
    [
        ([2, 4, 6], [10, 0, 4], [4, -1, 1]),
        ([2, 4, 6], ["10", "4"], [4, 1]),
        ([0.1, 0.2, 0.3], [0.7], [6]),
        (["V8", "V9", "V10"], ["V12", "V1"], [4, -7]),
        (["Week 0", "Week 4", "Week 8"], ["Week 16"], [4]),
        (ordered(["b", "c", "d"], list("abcdef")), ["f", "a", "c"], [4, -1, 1]),
        (ordered(["V1", "V2", "V3"], ["V1", "V2", "V3"]), ["V5"], [4]),
        (ordered([1, 2, 4], [0, 1, 2, 4, 8]), [8, 0], [3, -1]),
        (["2024-01-01", "2024-01-08", "2024-01-15"], ["29JAN2024", "2023-12-25", "08JAN2024"], [4, -1, 1]),
        (["2024-01-31", "2024-02-29", "2024-03-31"], ["2024-04-30", "2025-02-28"], [3, 13]),
        (["2024-04-30", "2024-06-30"], ["2024-08-31"], [2]),
        (["2024-06-01", "2024-07-01"], ["2024-09-01"], [3]),
        (["2020-03-01", "2021-03-01", "2022-03-01"], ["2025-03-01"], [5]),
        (
            pd.date_range("2024-03-10", periods=3, freq="7D", tz="Europe/Berlin"),
            [pd.Timestamp("2024-04-07", tz="Europe/Berlin")],
            [4],
        ),
        (pd.date_range("2024-03-10", periods=3, freq="6h"), [pd.Timestamp("2024-03-11 06:00")], [5]),
        (pd.period_range("2024Q1", periods=3, freq="Q"), [pd.Period("2025Q2")], [5]),
        (pd.to_timedelta([0, 2, 4], "h"), pd.to_timedelta([10], "h"), [5]),
    ],
)
def test_further_visits_continue_the_steps(visits, new, expected):
    assert lags(visits, new) == expected


@given(st.floats(-1e3, 1e3), st.floats(0.01, 100), st.lists(st.integers(-50, 50), min_size=1, max_size=4))
def test_a_lag_has_no_origin_and_no_unit(origin, step, further):
    assert lags(origin + step * np.arange(3), origin + step * np.array(further)) == further


@pytest.mark.parametrize(
    ("visits", "new"),
    [
        ([2, 4, 6], [7]),
        ([2, 4, 6], ["late"]),
        (["V1", "V2", "V3"], ["W4"]),
        (ordered(["low", "mid", "high"], ["low", "mid", "high"]), ["top"]),
        (["2024-01-01", "2024-01-08", "2024-01-15"], ["2024-01-23"]),
        (["2024-01-01", "2024-01-08", "2024-01-15"], [4]),
        (["2024-01-15", "2024-02-15", "2024-03-15"], ["2024-04-14"]),
    ],
)
def test_a_visit_off_the_steps_is_refused(visits, new):
    with pytest.raises(InputError, match="must continue their equal steps"):
        lags(visits, new)


def test_uneven_visits_have_no_next_one():
    with (
        pytest.warns(HendersonWarning, match="equally spaced"),
        pytest.raises(InputError, match="equal steps"),
    ):
        lags([0, 1, 4], [6])


@pytest.mark.parametrize("structure", ["us", "cs", "ar1h", "toep"])
def test_a_structure_that_would_need_another_parameter_has_no_further_visit(structure):
    with pytest.raises(InputError, match="no level '4' of 'v'"):
        lags([1, 2, 3], [4], structure)
