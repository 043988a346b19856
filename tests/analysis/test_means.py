import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import henderson as hd
from henderson.analysis import studentized_range
from henderson.analysis.multiplicity import adjusted
from henderson.inference.hypothesis import Hypothesis

COLUMNS = ["estimate", "se", "df"]


@pytest.mark.parametrize(
    ("key", "case", "factor", "options"),
    [
        ("recipe", "slopes", "recipe", {}),
        ("by", "slopes", "heat", {"by": "recipe"}),
        ("by", "slopes", "recipe:heat", {}),
        ("at", "slopes", "recipe", {"by": "x", "at": {"x": [1, 3], "heat": ["a", "c"]}}),
        ("nested", "nested", "recipe", {}),
        ("three", "three", "heat", {}),
        ("curved", "curved", "recipe", {}),
    ],
)
def test_means_are_those_of_emmeans(baked, reference, key, case, factor, options):
    assert_allclose(baked(case).means(factor, **options)[COLUMNS], reference["means"][key], rtol=1e-5)


@pytest.mark.parametrize(
    ("adjust", "factor", "by"),
    [("tukey", ["recipe", "heat"], None), ("holm", "heat", "recipe"), (None, "heat", None)],
)
def test_differences_are_those_of_emmeans(baked, reference, adjust, factor, by):
    table = baked("slopes").pairwise(factor, by, adjust=adjust)[[*COLUMNS, "p", "lower", "upper"]]
    assert_allclose(table, reference["pairwise"][adjust or "none"], rtol=1e-5, atol=1e-5)


def test_rows_are_labelled(baked):
    assert baked("slopes").means("heat", by="recipe").index[1] == ("A", "b")
    assert baked("slopes").pairwise("heat", by="recipe", adjust="none").index[1] == ("A", "a - c")
    assert ("B", "a") not in baked("nested").means("heat").index
    assert len(baked("nested").means("heat")) == 8


def test_a_mean_over_an_empty_cell_is_named(baked, reference):
    with pytest.warns(hd.HendersonWarning, match="do not determine 'B' of recipe"):
        table = baked("empty").means("recipe")
    assert_allclose(table[COLUMNS], np.array(reference["means"]["empty"], float), rtol=1e-5)
    with pytest.warns(hd.HendersonWarning, match="'A - B', 'B - C'"):
        pairs = baked("empty").pairwise("recipe")
    assert pairs.loc["A - C", "estimate"] == pytest.approx(table["estimate"]["A"] - table["estimate"]["C"])
    with pytest.raises(hd.NotEstimableError, match="'B' of recipe"):
        baked("empty").means("recipe", at={"recipe": "B"})


def test_the_way_a_model_is_written_plays_no_part(cake, baked):
    coded = baked("slopes", "C(recipe, contr.sum) * heat + scale(x) + C(recipe, contr.sum):scale(x)")
    assert_allclose(coded.means("recipe"), baked("slopes").means("recipe"), rtol=1e-6)
    indicator = baked("three", "recipe * heat * odd")
    numeric = hd.fit("angle ~ recipe * heat * odd + (1 | batch)", cake.assign(odd=1.0 * cake["odd"]))
    assert_allclose(numeric.means("heat"), indicator.means("heat"), rtol=1e-6)


def test_an_offset_argument_enters_at_its_mean(cake, baked):
    moved = cake.assign(angle=cake["angle"] + cake["w"])
    table = hd.fit("angle ~ heat + (1 | batch)", moved, offset="w").means("heat")
    assert_allclose(table["estimate"], baked("single").means("heat")["estimate"] + cake["w"].mean())


def test_the_offset_of_a_formula_follows_at(cake, baked):
    moved = baked("curved").means("recipe", at={"temp": 100}) - baked("curved").means("recipe")
    assert_allclose(moved["estimate"], np.log(100) - np.log(cake["temp"]).mean())


def test_a_column_that_is_also_cut_into_levels_stays_at_its_mean(cake, baked):
    fit = baked("origin", "odd + x + C(x > 3)")
    expected = fit.predict(pd.DataFrame({"odd": [False, True], "x": cake["x"].mean()}), random=False)
    assert_allclose(fit.means("odd"), expected)


@pytest.fixture(scope="module")
def linear(cake):
    """Fits without random terms, as R's lm."""
    data = cake.assign(t=cake["temp"] - 175, late=cake["x"] > 3, first=cake["recipe"] == "A")

    def fit(fixed, rows="x >= 0"):
        return hd.fit(f"angle ~ {fixed}", data.query(rows))

    return fit


def test_a_slope_nests_nothing(linear):
    """The values are those of emmeans for lm(angle ~ factor(t) + t:recipe)."""
    with pytest.warns(hd.HendersonWarning, match="full rank"):
        fit = linear("C(t) + t:recipe", "recipe != 'B' or t != 50")
    assert_allclose(fit.means("t").loc[50, ["estimate", "se"]], [34.2592491, 1.82149943])
    assert_allclose(fit.means("recipe")["estimate"], [32.7141031, 31.8826115, 31.2572629])
    assert len(fit.pairwise("recipe", adjust="none")) == 3


def test_a_factor_cut_in_the_formula_has_its_own_labels(linear):
    """The values are those of emmeans for lm(angle ~ recipe * factor(x > 3))."""
    fit = linear("recipe * C(x > 3)")
    expected = [[31.9984277, 0.697445973], [32.8023148, 1.193328352]]
    for name in ("C(x > 3)", "C(x>3)", "x"):
        table = fit.means(name)
        assert (table.index.name, table.index.tolist()) == ("C(x > 3)", [False, True])
        assert_allclose(table[["estimate", "se"]], expected)
    assert_allclose(fit.means("x", at={"x": [1, 3.5]})[["estimate", "se"]], expected)
    assert_allclose(fit.means("recipe")["estimate"], [34.15625, 31.9281971, 31.1166667])
    with pytest.raises(hd.InputError, match="acts only through"):
        fit.means("C(x > 3)", at={"x": 1})


@pytest.mark.parametrize(
    ("fixed", "made", "column"),
    [
        ("recipe * {}", "C(x > 3)", "late"),
        ("recipe * {}", "I(x > 3)", "late"),
        ("recipe * {}", "C(x + 0 * w > 3)", "late"),
        ("{} / recipe", "C(x > 3)", "C(late)"),
        ("recipe + x + {}", "C(x > 3)", "late"),
        ("heat * {}", "C(recipe == 'A')", "first"),
    ],
)
def test_a_factor_made_in_the_formula_has_the_means_of_the_same_column(linear, fixed, made, column):
    ours, plain = linear(fixed.format(made)), linear(fixed.format(column))
    other = "heat" if "heat" in fixed else "recipe"
    assert_allclose(ours.means(made), plain.means(column), rtol=1e-9)
    assert_allclose(ours.means(other, at={made: "True"}), plain.means(other, at={column: 1}), rtol=1e-9)
    pairs = ours.pairwise(other, by=made, adjust="holm"), plain.pairwise(other, by=column, adjust="holm")
    assert pairs[0].index.tolist() == pairs[1].index.tolist()
    assert_allclose(*pairs, rtol=1e-8)


def test_at_matches_levels_by_value(linear):
    fit = linear("recipe + C(t)")
    assert_allclose(fit.means("t", at={"t": ["10", 10.0, np.float32(30)]}), fit.means("t").loc[[10, 30]])


def differences(t, df):
    half = stats.t.ppf(0.975, df)
    columns = {"estimate": t, "t": t, "df": df, "p": 2 * stats.t.sf(np.abs(t), df)}
    return pd.DataFrame(columns | {"lower": t - half, "upper": t + half})


def test_tukeys_intervals_end_where_p_is_the_level():
    df = np.append(np.geomspace(2, 500, 14), np.inf)
    law = studentized_range.of_means(6)
    half = adjusted(differences(np.zeros(15), df), "tukey", lambda _: [law], Hypothesis(0.95))["upper"]
    assert_allclose(stats.studentized_range.sf(np.sqrt(2) * half, 6, df), 0.05, rtol=1e-6)


@given(st.lists(st.floats(-8, 8), min_size=2, max_size=10))
def test_holm_rejects_what_the_step_down_procedure_does(t):
    table = differences(np.array(t), np.full(len(t), 12.0))
    p = np.sort(table["p"])
    rejected = np.cumprod(p <= 0.05 / np.arange(len(p), 0, -1)).sum()
    assert (adjusted(table, "holm", None, Hypothesis(0.95))["p"] <= 0.05).sum() == rejected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factor": "recipie"}, "Did you mean 'recipe'"),
        ({"factor": "angle"}, "no variable 'angle'"),
        ({"factor": 3}, "by its name"),
        ({"factor": "heat", "by": "heat"}, "twice"),
        ({"factor": "heat", "at": {"recipe": "Z"}}, "no level 'Z'"),
        ({"factor": "heat", "at": {"x": np.nan}}, "finite numbers"),
        ({"factor": "x"}, "only one mean"),
        ({"factor": "heat", "adjust": "sidak"}, "tukey"),
    ],
)
def test_refusals(baked, options, message):
    with pytest.raises(hd.InputError, match=message):
        baked("slopes").pairwise(**options)
