"""Columns, pedigrees and formulas that could be read as something else."""

import datetime as dt
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import henderson as hd
from henderson.analysis import contrast_weights, slopes
from henderson.design import kinship
from henderson.files import sas
from henderson.formula.build import from_formula
from henderson.formula.parse import with_offsets_apart
from henderson.runtime import placement

Y = [1.0, 4, 2, 8, 5, 7]
LONG = [10**17 + k // 2 for k in range(6)]


def arrow(values):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values)))


@pytest.mark.parametrize("frame", [pd.DataFrame, lambda columns: pa.table(pd.DataFrame(columns))])
@pytest.mark.parametrize(
    ("values", "names"),
    [
        ([decimal.Decimal(k) / 4 for k in range(6)], ("x",)),
        (pd.Categorical([20, 5, 10] * 2), ("x[T.10]", "x[T.20]")),
        (pd.Categorical(list("bca") * 2, list("cab"), ordered=True), ("x[T.a]", "x[T.b]")),
    ],
)
def test_arrow_columns_mean_what_those_of_pandas_do(frame, values, names):
    assert from_formula("y ~ x", frame({"y": Y, "x": arrow(values)})).fixed_names[1:] == names


def test_arrow_durations_are_visits():
    data = pd.DataFrame(
        {"y": Y, "g": [0, 0, 0, 1, 1, 1], "t": arrow([dt.timedelta(k) for k in (2, 0, 1)] * 2)}
    )
    assert (
        from_formula("y ~ 1", data, residual="ar1(t | g)").residual.positions.ravel().tolist()
        == [2, 0, 1] * 2
    )


@pytest.mark.parametrize(
    "data",
    [
        {"y": Y, "g": [None, *LONG[1:]]},
        {"y": Y, "g": (np.nan, *LONG[1:])},
        {"y": Y, "g": [decimal.Decimal(each) for each in LONG]},
        pl.DataFrame({"y": Y, "g": pl.Series(LONG, dtype=pl.Int128)}),
    ],
)
def test_long_identifiers_stay_apart(data):
    assert from_formula("y ~ (1 | g)", data).terms[0].levels.tolist() == LONG[::2]


def test_identifiers_that_were_rounded_before_get_a_warning():
    with pytest.warns(hd.HendersonWarning, match="may have been rounded"):
        from_formula("y ~ (1 | g)", {"y": Y, "g": np.float32([2**24 + k for k in range(6)])})


def test_a_column_of_a_file_may_differ_in_case(tmp_path):
    (path := tmp_path / "scores.csv").write_text("SCORE,Dose,age,AGE\n1,2,3,4\n5,7,8,9\n")
    design = from_formula("score ~ log(dose) + age", path)
    assert_allclose(np.c_[design.y, design.X[:, 1:]], [[1, np.log(2), 3], [5, np.log(7), 8]])
    with pytest.raises(hd.InputError, match="no column 'Age'"):
        from_formula("score ~ Age", path)


@pytest.mark.parametrize(("shown_as", "number"), [("IS8601DA10.", 366.0), ("IS8601DT", 366 * 86400.0)])
def test_iso_formats_of_sas_are_dates(shown_as, number):
    assert sas._dated(pd.Series([number]), shown_as)[0] == pd.Timestamp("1961-01-01")


def test_an_offset_counts_once_unless_a_file_has_counted_it_twice():
    formula, data = "y ~ offset(log(x)) + offset(log( x ))", {"y": Y, "x": Y}
    assert_allclose(from_formula(formula, data).offset, np.log(Y))
    assert_allclose(from_formula(with_offsets_apart(formula), data).offset, 2 * np.log(Y))


@pytest.mark.parametrize(
    "text",
    [
        "id,sire,dam\nx3,1.0,2\nx4,1,2.00\nx5,x3,x4\n",
        "dam_id,SireID,calf\n2,1,x3\n2,1,x4\nx4,x3,x5\n",
        '"id" "sire" "dam"\n"x3" "1" "2"\n"x4" "1" "2"\n"x5" "x3" "x4"\n',
        "FID IID PAT MAT\n7 x3 1 2\n7 x4 1 2\n7 x5 x3 x4\n",
    ],
)
def test_the_child_of_full_siblings_however_the_pedigree_is_kept(tmp_path, text):
    (path := tmp_path / "herd.txt").write_text(text)
    assert hd.Pedigree(path).inbreeding["x5"] == 0.25


def test_numbers_within_families_are_not_merged(tmp_path):
    rows = "".join(f"{family},{row}\n" for family in "ab" for row in ("1,0,0", "2,0,0", "3,1,2"))
    (path := tmp_path / "families.csv").write_text("family,id,father,mother\n" + rows)
    with pytest.raises(hd.InputError, match="within families"):
        hd.Pedigree(path)
    path.write_text("clan,id,father,mother\n" + rows)
    with pytest.warns(hd.HendersonWarning, match="within families"):
        hd.Pedigree(path)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([1, 6, 2000]))
def test_inbreeding_is_that_of_the_recursion_whatever_the_number_that_breed(seed, most):
    random = np.random.default_rng(seed)
    parents = np.array([np.maximum(i - random.integers(1, 7, 2), -1) for i in range(30)]).T
    A = np.zeros((31, 31))
    for i, (sire, dam) in enumerate(parents.T):
        A[i, :i] = A[:i, i] = (A[sire, :i] + A[dam, :i]) / 2
        A[i, i] = 1 + A[sire, dam] / 2
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kinship, "MOST_BREEDING", most)
        assert_allclose(
            kinship.inbreeding(parents, kinship.generations(parents))[0], np.diag(A)[:30] - 1, atol=1e-14
        )


@pytest.mark.parametrize(
    ("fn", "slope", "x"),
    [
        (lambda x: np.log(x + 1e-3), 1e3, 0.0),
        (lambda x: np.sin(x), np.cos(9e5), 9e5),
        (lambda x: np.exp(-x), -np.exp(-2), 2.0),
    ],
)
def test_a_slope_where_the_column_bends_fast(fn, slope, x):
    def columns(x):
        if np.any(x < 0):
            raise hd.InputError("undefined")
        return fn(x)[:, None]

    assert_allclose(slopes.derivative(columns, np.array([x]), np.array([0, 1e6]), "x"), slope, rtol=1e-6)


def test_a_vertical_tangent_is_no_slope():
    with pytest.raises(hd.InputError, match="vertical tangent"):
        slopes.derivative(lambda x: np.cbrt(x)[:, None], np.zeros(1), np.array([0, 9]), "x")


@pytest.mark.parametrize("levels", [["D-14", "D-8", "D-2"], ["b2", "b1", "b3"]])
def test_a_polynomial_follows_the_stated_order(levels):
    with pytest.warns(hd.HendersonWarning, match="do not rise"):
        weights = contrast_weights.of_cells(pd.DataFrame({"v": levels}), "poly", None, "-", {"v"})[1]
    assert weights.toarray()[0].tolist() == [-1, 0, 1]


def test_labels_of_differences_do_not_collide():
    cells = pd.DataFrame({"v": ["a", "a - b", "b - c", "c"]})
    labels = contrast_weights.of_cells(cells, "pairwise", None, "-")[0]["v"]
    assert labels.is_unique and "(a - b) - c" in set(labels)


def test_the_memory_limit_of_a_nested_control_group(tmp_path, monkeypatch):
    (tmp_path / "batch" / "job").mkdir(parents=True)
    (tmp_path / "batch" / "memory.max").write_text("4096\n")
    (tmp_path / "batch" / "job" / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text("0::/batch/job\n")
    monkeypatch.setattr(placement, "_GROUPS", tmp_path)
    monkeypatch.setattr(placement, "_OWN_GROUPS", tmp_path / "own")
    assert placement.memory_bytes() == 4096
