"""Truth values in expressions, and spellings from R. The data are simulated."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from henderson.errors import InputError
from henderson.formula.build import from_formula

i = np.arange(16)
DATA = pd.DataFrame(
    {"y": np.sin(i), "a": i % 2 == 0, "b": i % 4 < 2, "x": i / 4, "k": i % 5, "f": list("pqrs") * 4}
)
A, B, ABOVE = (np.asarray(each, float) for each in (DATA.a, DATA.b, DATA.x > 1))
LONGER = pd.concat([DATA.astype({"a": object}), DATA[:1].assign(a=None)], ignore_index=True)
FRAMES = [
    DATA,
    LONGER,
    LONGER.convert_dtypes(),
    LONGER.convert_dtypes(dtype_backend="pyarrow"),
    pl.DataFrame(LONGER.to_dict("list")),
    DATA.astype({"a": float, "b": float}),
]
BINARY = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} / (1 + {} ** 2))": lambda u, v: u / (1 + v**2),
    "np.add({}, {})": np.add,
    "np.maximum({}, {})": np.maximum,
    "np.add.reduce([{}, {}])": np.add,
    "({} > {})": np.greater,
    "({} & {})": np.logical_and,
    "({} | {})": np.logical_or,
}
UNARY = {"(-{})": np.negative, "(~{})": np.logical_not, "np.tanh({})": np.tanh, "abs({})": np.abs}


def applied(operations, *operands):
    def apply(text, *parts):
        texts, values = zip(*parts, strict=True)
        return text.format(*texts), operations[text](*values).astype(float)

    return st.builds(apply, st.sampled_from(list(operations)), *operands)


EXPRESSIONS = st.recursive(
    st.sampled_from([("a", A), ("b", B), ("(x > 1)", ABOVE), ("f.isin(['p', 'r'])", A)]),
    lambda inner: applied(BINARY, inner, inner) | applied(UNARY, inner),
    max_leaves=4,
)


@settings(max_examples=120)
@given(EXPRESSIONS, st.sampled_from(range(len(FRAMES))))
def test_truth_values_count_as_zeros_and_ones(expression, frame):
    text, expected = expression
    design = from_formula(f"y ~ 0 + I({text}) + offset(a)", FRAMES[frame])
    assert_allclose(design.X[:, 0], expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("exp(a)", np.exp(A)),
        ("I(a.add(b))", A + B),
        ("{a + b}", A + B),
        ("center(a)", A - 0.5),
        ("I(a.astype('boolean') + b.astype('category'))", A + B),
        ("I(a.astype('boolean') & b)", A * B),
        ("np.where(a, x, b + b)", np.where(A, DATA.x, 2 * B)),
        ("I(~k)", DATA.k == 0),
        ("I(k & 2)", DATA.k & 2),
        ("I(k & 1 == 1)", DATA.k % 2),
        ("I((a & b) > x)", DATA.x < A * B),
        ("exp10(x)", 10**DATA.x),
    ],
)
def test_the_value_of_a_term(term, expected):
    assert_allclose(from_formula(f"y ~ 0 + {term}", DATA).X[:, 0], expected, rtol=1e-14)


def test_counts_and_truth_values_as_labels_offsets_and_responses():
    assert from_formula("y ~ C(a + b)", DATA).fixed_names[1:] == ("C(a + b)[T.1]", "C(a + b)[T.2]")
    assert from_formula("y ~ C(a | b)", DATA).fixed_names[1:] == ("C(a | b)[T.True]",)
    design = from_formula("I(a - b) ~ offset(a + b)", DATA)
    assert_array_equal([design.y, design.offset], [A - B, A + B])


@pytest.mark.parametrize("name", ["yield", "class", "lambda", "in"])
def test_backticks_quote_a_keyword_in_a_call(name):
    design = from_formula(f"exp(`{name}`) ~ 0 + I(`{name}`**2)", DATA.assign(**{name: DATA.x}))
    assert design.fixed_names == (f"I(`{name}` ** 2)",)
    assert_allclose([design.y, design.X[:, 0]], [np.exp(DATA.x), DATA.x**2])


def test_yield_and_class_need_no_backticks():
    data = DATA.assign(**{"yield": DATA.x, "class": np.where(A, "class", "yield")})
    design = from_formula("exp(yield) ~ 0 + I(class == 'class')", data)
    assert_allclose([design.y, design.X[:, 0]], [np.exp(DATA.x), A])


def test_true_and_false_as_r_spells_them():
    assert_allclose(from_formula("y ~ 0 + poly(x, 2, raw=TRUE)", DATA).X, np.c_[DATA.x, DATA.x**2])
    assert_allclose(from_formula("y ~ 0 + I(a == FALSE)", DATA).X[:, 0], 1 - A)


@pytest.mark.parametrize(
    ("term", "hint"),
    [
        ("as.factor(k)", "C(x)"),
        ("(1 | as.factor(k))", "C(x)"),
        ("log1p(x)", "np.log1p("),
        ("math.sin(x)", "np.sin("),
        ("pmax(x, 2)", "np.maximum("),
        ("min(x, 2)", "np.minimum("),
        ("ifelse(a, 1, 0)", "np.where("),
        ("relevel(f, ref='q')", "contr.treatment(base="),
        ("cbind(x, k)", "long form"),
        ("ns(x, df=3)", "constraints='center'"),
        ("splines::ns(x, 3)", "Leave out the package"),
        ("f %in% a", "a/b"),
        ("I(f %in% c('p'))", ".isin("),
        ("I(k %% 2)", "as %"),
        ("I(!a)", "Write ~"),
        ("I(a and b)", "write &"),
        ("I(a & x > 1)", "in brackets"),
        ("I(x > 1 | a)", "in brackets"),
        ("bs(x, knots=c(1, 2))", "square brackets"),
        ("poly(x, 2, raw=T)", "write True"),
        ("np.sin(2 * pi * x)", "np.pi"),
        ("log(x, 2)", "log2(x)"),
        ("Log(x)", "Did you mean 'log'"),
        ("sqtr(x)", "Did you mean 'sqrt'"),
        ("Error(f)", "(1 | block/plot)"),
        ("corAR1(form=~k | f)", "ar1(visit | subject)"),
        (".", "Name each"),
    ],
)
def test_a_spelling_from_r_gets_its_remedy(term, hint):
    with pytest.raises(InputError) as caught:
        from_formula(f"y ~ {term}", DATA)
    assert hint in str(caught.value)


@pytest.mark.parametrize(
    "term", ["s(x)", "te(x, k)", "rcs(x)", "log3(x)", "logit(x)", "expit(x)", "ar2(k | f)"]
)
def test_no_hint_leads_to_another_model(term):
    with pytest.raises(InputError, match="There is no") as caught:
        from_formula(f"y ~ {term}", DATA)
    assert not any(offer in str(caught.value) for offer in ("Did you mean", "bs(", "cr(", "cs("))


def test_the_remedy_for_ns_is_the_same_spline():
    data = {"x": [1, 1, 1, 2, 3, 5, 8, 9, 9, 12], "y": np.sin(np.arange(1, 11))}
    knots = np.quantile(data["x"], np.arange(1, 3) / 3).tolist()
    design = from_formula(f"y ~ cr(x, knots={knots}, constraints='center')", data)
    assert_allclose(
        np.linalg.lstsq(design.X, design.y)[1], 0.7244256324
    )  # R: deviance(lm(y ~ ns(x, df = 3)))


@pytest.mark.parametrize("random", [None, 0, np.nan, [None], [["f"]], "NA"])
def test_a_choice_of_terms_that_is_none_gets_our_error(random):
    with pytest.raises(InputError, match="random"):
        from_formula("y ~ (1 | f)", DATA).coding.encode(DATA, terms=random)
