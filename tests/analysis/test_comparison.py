import numpy as np
import pytest
from numpy.testing import assert_allclose

import henderson as hd
from henderson.analysis.comparison import check_comparable
from henderson.analysis.nesting import covariance_within
from henderson.estimation.problem import Problem


def test_the_likelihood_ratio_is_lme4s(sleep, slopes, reference):
    table = hd.compare(slopes, hd.fit("Reaction ~ Days + (1 | Subject)", sleep, method="ml"))
    assert list(table.index) == [1, 0]
    expected = np.array(reference["ratio"], float)
    assert_allclose(table[["parameters", "aic", "bic", "chisq", "p"]], expected, rtol=1e-6)


def test_the_f_test_is_pbkrtests(baked, reference):
    table = hd.compare(baked("slopes", "recipe + heat + x"), baked("slopes"), test="kenward-roger")
    assert_allclose(table.loc[[1], ["F", "num_df", "den_df", "p"]], reference["KRmodcomp"], rtol=1e-5)
    assert "aic" not in table


def test_an_offset_is_a_coefficient_held(baked):
    large = baked("origin")
    table = hd.compare(baked("origin", "recipe + offset(0.5 * x)"), large, test="kenward-roger")
    assert table.loc[1, "F"] == pytest.approx(large.test("x", 0.5).F)


def test_a_held_parameter_is_a_smaller_model(baked):
    small, large = baked("single").model.fit(fixed={"batch.var": 20}), baked("single")
    check_comparable(small._fitted, large._fitted)
    assert hd.compare(small, large).loc[1, "df"] == 1


@pytest.mark.parametrize(
    ("small", "large", "within"),
    [
        ({}, {"random": "(Days | Subject)"}, True),
        ({"random": "(Days || Subject)"}, {"random": "(I(Days - 3) | Subject)"}, True),
        ({"random": "(Days || Subject)"}, {"random": "(I(Days - 3) || Subject)"}, False),
        ({"random": "(1 | Days)"}, {"random": "(Days | Subject)"}, False),
        ({"random": "(1 | almost)"}, {"random": "(Days | Subject)"}, False),
        ({"weights": "w"}, {"random": "(Days | Subject)"}, False),
        ({"weights": "w"}, {"random": "(Days | Subject)", "weights": "tiny"}, True),
        ({}, {"random": "1", "residual": "cs(Days | Subject)"}, True),
        ({}, {"residual": "ar1(Days | Subject)"}, True),
        ({}, {"random": "1", "residual": "ar1(Days | Subject)"}, False),
        (
            {"random": "1", "residual": "ar1(Days | Subject)"},
            {"random": "1", "residual": "toep(Days | Subject)"},
            True,
        ),
        ({}, {"random": "(Days | Subject)", "fixed": {"Subject.var(Days)": 9}}, False),
    ],
)
def test_nesting_is_judged_by_the_covariance_itself(sleep, small, large, within):
    data = sleep.assign(w=1 + sleep["Days"], tiny=1e-8 * (1 + sleep["Days"]), almost=sleep["Subject"])
    data.loc[0, "almost"] = 309

    def problem(random="(1 | Subject)", fixed=None, **options):
        model = hd.Model.from_formula(f"Reaction ~ Days + {random}", data, **options)
        return Problem.of(model._systems, "reml", "expected", fixed=fixed)

    assert covariance_within(problem(**small), problem(**large)) == within


def test_models_that_are_not_nested_keep_only_their_criteria(sleep, slopes, baked):
    small, large = hd.fit("Reaction ~ I(Days**2) + (1 | Subject)", sleep, method="ml"), slopes
    with pytest.warns(hd.HendersonWarning, match="not nested"):
        assert hd.compare(small, large)["p"].isna().all()
    assert list(hd.compare(small, large, test=None)["aic"]) == [small.aic, large.aic]
    with pytest.raises(hd.InputError, match="not nested"):
        check_comparable(small._fitted, large._fitted)
    with pytest.raises(hd.InputError, match="nested fixed effects"):
        hd.compare(baked("single"), baked("origin"), test="kenward-roger")


def test_likelihoods_of_different_data_are_refused(cake, baked):
    single = baked("single")
    others = {
        "different rows": baked("empty"),
        "different responses": hd.fit("log(angle) ~ heat + (1 | batch)", cake),
        "REML and one by ML": baked("single", method="ml"),
        "different fixed effects": baked("slopes"),
        "code the same fixed effects differently": baked("single", "C(heat, contr.sum)"),
    }
    for message, other in others.items():
        with pytest.raises(hd.InputError, match=message):
            hd.compare(single, other, test=None)
    with pytest.raises(hd.InputError, match="differ in their random effects"):
        hd.compare(single, baked("weighted"), test="kenward-roger")
    with pytest.raises(hd.InputError, match="two or more fits"):
        hd.compare([single, single])
