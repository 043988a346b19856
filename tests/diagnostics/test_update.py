"""`formula` and `update`; and every diagnostic of a fit that was saved."""

import numpy as np
import pandas as pd
import pytest
from designs import case, close, relationship
from hypothesis import given
from hypothesis import strategies as st

import henderson as hd
from henderson.formula.parse import parse_formula
from henderson.formula.revision import heirs, revised

FAMILIES = frozenset({"ar1", "us", "cs"})


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("y ~ a*b + (1|g)", ". ~ . - a:b", "y ~ a + b + (1|g)"),
        ("y ~ a*b + (1|g)", "log(.) ~ .", "log(y) ~ a*b + (1|g)"),
        ("y ~ a + (1|g)", "~ . + x - (1 | g) + (x | g)", "y ~ a + x + (x | g)"),
        ("y ~ a + b + (1|g)", ". ~ .^2", "y ~ a + b + a:b + (1|g)"),
        ("y ~ a + offset(o)", ". ~ . * z", "y ~ a + z + a:z + offset(o)"),
        ("y ~ a + offset(o)", ". ~ . - offset(o) - a", "y ~ 1"),
        ("y ~ a - 1", ". ~ . + x", "y ~ 0 + a + x"),
        ("y ~ 0 + a", ". ~ . + 1", "y ~ a"),
        ("y ~ a", ". ~ 0 + .", "y ~ 0 + a"),
        ("y ~ 0 + ar1(t | s)", ". ~ . + x", "y ~ 0 + x + ar1(t | s)"),
        ("y ~ a + (1|g)", "z ~ b", "z ~ b"),
        ("y.1 ~ `a . b` + {x+.5}", ". ~ . + np.log(x)", "y.1 ~ `a . b` + {x+.5} + np.log(x)"),
        ("y ~ I(x**2) + x", ". ~ . - I(x ** 2)", "y ~ x"),
    ],
)
def test_the_dot(old, new, expected):
    assert revised(old, new, FAMILIES) == expected


@given(
    st.lists(
        st.sampled_from(["a", "a*b", "a/c", "0", "log(x)", "`d e`:a", "(x | g)", "offset(o)"]), min_size=1
    )
)
def test_adding_a_term_and_taking_it_out_gives_the_same_model(pieces):
    old = f"y ~ {' + '.join(pieces)}"
    back = revised(revised(old, ". ~ . + z + (1 | h)", FAMILIES), ". ~ . - (1|h) - z", FAMILIES)
    assert parse_formula(back, FAMILIES) == parse_formula(old, FAMILIES)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("(1|g) + (0+x|g)", "(0+x|g)", {"g.1": "g"}),
        ("(1|g) + (1|g)", "(1|g)", {"g": "g"}),
        ("(1|g) + (1|h)", "(1|h) + (x|g)", {"g": "g", "h": "h"}),
        ("(1|g)", "(0+x|g) + (1|g)", {"g": "g.1"}),
    ],
)
def test_terms_are_followed_whatever_their_names_become(old, new, expected):
    assert heirs(*(parse_formula(f"y ~ {text}", FAMILIES).random for text in (old, new))) == expected


@pytest.mark.parametrize("name", ["sleep", "teeth"])
def test_against_lme4(name, fits, reference):
    covariate = {"sleep": "Days", "teeth": "age"}[name]
    small = fits(name).update(f". ~ . - {covariate}", method="ml")
    close(small.loglik, reference["lme4"][name]["smaller"], 1e-8)


def test_all_else_is_kept(sleep):
    options = {"weights": 1 + sleep.index % 3, "offset": "Days", "method": "ml", "information": "observed"}
    fit, same = (
        hd.fit(f"{y} ~ Days + (Days | Subject)", sleep, fixed={"Residual.var": 900}, **options)
        for y in ("Reaction", "I(2 * Reaction)")
    )
    updated = fit.update("I(2 * .) ~ .")
    assert updated.formula == same.formula
    pd.testing.assert_frame_equal(updated.variance_components(), same.variance_components())
    with pytest.raises(hd.InputError, match="Give weights= again"):
        fit.update(data=sleep[::-1])


def test_a_kernel_and_a_held_variance_stay_with_their_term():
    data, K = case("kernel").data, relationship(1, 35)
    fit = hd.fit("y ~ x + (0 + x | a) + (1 | a)", data, kernels={"a": None, "a.1": K}, fixed={"a.1.var": 2})
    expected = hd.fit("y ~ x + (1 | a) + (1 | b)", data, kernels={"a": K}, fixed={"a.var": 2})
    assert fit.update(". ~ . - (0 + x | a) + (1 | b)", data).loglik == expected.loglik
    assert len(expected.update(kernels=None).u) == 30 + 5
    with pytest.raises(hd.InputError, match=r"Give kernels\['a.1'\] too"):
        expected.update(". ~ . + (0 + x | a)")


def test_a_held_parameter_that_is_lost_is_named(fits):
    fit = fits("serial").update(fixed={"Subject.var": 900})
    with pytest.warns(hd.HendersonWarning, match="held 'Subject.var'"):
        close(fit.update(". ~ Days + (Days | Subject)", residual=None).theta, fits("sleep").theta)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": ". ~ . - days"}, "days cannot be taken out of the formula, which has 'Days'"),
        ({"formula": ". ~ . - (1 | Subject)"}, r"which has '\(Days \| Subject\)'"),
        ({"formula": ". ~ . + rownames"}, "no column 'rownames'.*give data="),
        ({"formula": "+ x"}, "has the form"),
        ({"formula": 3}, "must be text"),
        ({"weight": "Days"}, "Did you mean 'weights'"),
        ({"kernels": pd.DataFrame(np.eye(2))}, "must be a dict"),
    ],
)
def test_refusals(changes, message, fits):
    with pytest.raises(hd.InputError, match=message):
        fits("sleep").update(**changes)


def test_a_model_of_matrices(fits, bcg):
    formula = fits("bcg")
    model = hd.Model(bcg.y, formula.model.X, {"Study": pd.get_dummies(bcg.Study)}, known_variance=bcg.v)
    fit = model.fit(fixed={"Study.var": 1}).update(fixed=None)
    assert fit.formula is None
    close(fit.heterogeneity(), formula.heterogeneity(), 1e-7)
    close(fit.covariance("Study"), formula.covariance("Study"), 1e-7)
    close(fit.residuals(False, kind="normalized"), formula.residuals(False, kind="normalized"), 1e-7)
    with pytest.raises(hd.InputError, match=r"Make a new hd\.Model"):
        fit.update(". ~ . + x")


def test_a_loaded_fit_gives_the_same(fits, tmp_path):
    def everything(fit):
        rows = fit.residuals(False, kind="normalized"), fit.leverage(), fit.influence("Subject")
        return *rows, fit.vcov(), fit.covariance("Subject"), fit.r2(), fit.update("I(-.) ~ .").b

    fits("sleep").save(tmp_path / "fit")
    for found, expected in zip(everything(hd.load(tmp_path / "fit")), everything(fits("sleep")), strict=True):
        close(found, expected)
