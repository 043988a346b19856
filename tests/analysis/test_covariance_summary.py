"""What the summary says of a structure at a given θ, against closed forms. The designs are simulated."""

import numpy as np
import pandas as pd
import pytest

import henderson as hd
from henderson.formula.build import from_formula
from henderson.report.covariances import covariance_notes, covariance_sections, groups
from henderson.report.summary import beside_the_formula


def design(residual, visits=3, formula="y ~ 1"):
    rows = pd.MultiIndex.from_product([range(4), range(visits)], names=["s", "t"]).to_frame(index=False)
    return from_formula(formula, rows.assign(y=1.0, arm=np.where(rows.s < 2, "A", "B")), residual=residual)


def tables(design, theta):
    """The variances and the parameters by name, and the rows of the correlations."""
    variances, correlations, parameters = covariance_sections(design, np.array(theta, float))
    return (
        {row[1]: float(row[2]) for row in variances.rows},
        [row[1:] for row in correlations.rows],
        [row[1] for row in parameters.rows],
    )


@pytest.mark.parametrize("kind", ["kernel", "precision", "pedigree"])
def test_the_heading_names_what_relates_the_levels(kind):
    levels = [1, 2, 3]
    kernels = {
        "kernel": pd.DataFrame(np.eye(3) + 0.5, levels, levels),
        "precision": hd.Precision(np.eye(3) + 0.5, levels),
        "pedigree": hd.Pedigree({"id": [3], "sire": [1], "dam": [2]}),
    }
    rows = {"y": np.arange(6.0), "id": levels * 2, "pen": [1, 2] * 3, "w": [1, 2] * 3}
    related = from_formula("y ~ (1 | id) + (1 | pen)", rows, weights="w", kernels={"id": kernels[kind]})
    assert beside_the_formula(related) == f"weights, a {kind} for id"


def test_factor_analytic():
    variances, correlations, names = tables(design("fa(t | s)"), [0, 5, 7, 1, 2, -3])
    assert variances == {"t[0]": 1, "t[1]": 9, "t[2]": 16}
    assert correlations == [["t", "0"], ["", "1", "0.67"], ["", "2", "-0.75", "-0.50"]]
    assert names[2:4] == ["specific variance(2)", "loading(0,1)"]


def test_compound_symmetry_by_stratum():
    variances, correlations, _ = tables(design("cs(t | s, by=arm)"), [3, 1, 1, 4])
    assert variances == {"arm[A]": 4, "arm[B]": 5}
    assert correlations == [["t at arm[A]", "any two", "0.25"], ["t at arm[B]", "any two", "0.80"]]


def test_a_ratio_is_no_variance():
    model = design("(ar1(t) + nugget) * diag(arm) | s")
    variances, correlations, names = tables(model, [3, 0.8, 1, 2.5])
    assert variances == {"arm[A]": 4, "arm[B]": 10}
    assert correlations == [["t", "lags 1 to 2", "0.60", "0.48"]]
    assert names == ["scale", "rho", "scale(nugget)", "ratio(B)"]
    assert "A ratio is relative" in covariance_notes(model)[0]


def test_many_levels_are_shown_by_their_range():
    variances, correlations, _ = tables(design(None, 21, "y ~ csh(t | s)"), [*range(1, 22), 0.5, 2])
    assert variances == {"smallest, t[0]": 1, "median of 21": 11, "largest, t[20]": 21, "": 2}
    assert correlations == [["t", "any two", "0.50"]]


@pytest.mark.parametrize(
    ("residual", "counted", "pooled"),
    [
        ("us(t | s)", "s 4", False),
        ("diag(t | s)", "s 4", False),
        ("diag(t)", "", False),
        ("us(t | arm / s)", "arm:s 4", True),
        ("us(t | arm / s, by=arm)", "arm:s 4", False),
    ],
)
def test_subjects_are_counted_and_pooling_is_said(residual, counted, pooled):
    model = design(residual)
    assert groups(model) == counted
    assert any("pooled over arm" in note and "by=arm" in note for note in covariance_notes(model)) == pooled
