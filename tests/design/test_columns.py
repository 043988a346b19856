"""X against formulaic, and the reading of any text as a formula."""

import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from henderson.design import Design
from henderson.errors import HendersonError, InputError
from henderson.formula.build import from_formula

rng = np.random.default_rng(1)
N = 24
DATA = pd.DataFrame(
    {
        "y": rng.normal(size=N),
        "x": rng.uniform(1, 2, N),
        "k": rng.permutation(np.arange(N) % 4),
        "t": np.arange(N) % 5 == 0,
        "a": rng.permutation(["p", "q", "r"] * 8),
        "b": pd.Categorical(rng.permutation(["hi", "lo"] * 12), ["lo", "hi"]),
        "c": rng.permutation(["10", "2", "1"] * 8),
        "dose (mg)": rng.uniform(1, 2, N),
        "âge": rng.normal(size=N),
        "v.x": rng.normal(size=N),
    }
)


def assert_as_formulaic(right):
    expected = formulaic.model_matrix(right, DATA)
    design = from_formula(f"y ~ {right}", DATA)
    assert design.fixed_names == tuple(expected.columns)
    np.testing.assert_allclose(design.X, expected.to_numpy(float), rtol=1e-13, atol=1e-14)
    assert [term.columns for term in design.coding.fixed_terms if design.X[:, term.columns].size] == [
        where for where in expected.model_spec.term_slices.values() if where.stop > where.start
    ]
    np.testing.assert_allclose(
        design.coding.encode(DATA[5:7], terms=False).X, design.X[5:7], rtol=1e-12, atol=1e-14
    )


ATOMS = st.sampled_from(
    ["x", "k", "t", "a", "b", "c", "`dose (mg)`", "âge", "v.x", "C(k, contr.sum)", "log(x)"]
)
TERMS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("++**::/"), inner)
        | st.builds("({} + {})".format, inner, inner)
    ),
    max_leaves=6,
)


@settings(max_examples=200)
@given(st.sampled_from(["", "0 + ", "-1 + ", "1 + "]), TERMS, st.sampled_from(["", " - a", " - 1", " - a:b"]))
def test_any_algebra_gives_formulaics_columns(start, terms, end):
    assert_as_formulaic(f"{start}{terms} + x{end}")


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "(a + b + x)**2",
        "(a + b + c)^3 - a:b",
        "I(x**2) + {x+k} + np.sqrt(x):a",
        "poly(x, 3) * b",
        "bs(x, df=4) + cr(âge, df=3) + cs(`v.x`, df=3)",
        "center(x) + scale(`dose (mg)`)",
        "C(k) * a",
        "0 + C(a, contr.helmert):b",
        "C(a, contr.treatment(base='q')) + C(k, contr.poly)",
        "C(a, levels=['r', 'p', 'q'])",
        "C(x > 1.5) + I(k == 2) + I(t | (k > 2))",
        "Q('dose (mg)')",
    ],
)
def test_transformations_give_formulaics_columns(right):
    assert_as_formulaic(right)


def test_a_dotted_name_works_inside_a_call():
    np.testing.assert_array_equal(from_formula("exp(v.x) ~ 0", DATA).y, np.exp(DATA["v.x"]))


def test_powers_of_integers_do_not_overflow():
    data = {"y": [1.0, 2.0], "k": np.array([100, 120], np.int8)}
    np.testing.assert_allclose(from_formula("y ~ 0 + I(k**10)", data).X[:, 0], [100.0**10, 120.0**10])


def test_an_empty_cell_is_a_zero_column():
    design = from_formula("y ~ a * b", DATA[(DATA.a != "r") | (DATA.b != "hi")])
    assert not design.X[:, design.fixed_names.index("a[T.r]:b[T.hi]")].any()


def test_a_plain_formula_does_not_import_formulaic():
    code = (
        "import sys; from henderson.formula.build import from_formula;"
        "from_formula('y ~ x * a + (x | a)', dict(y=[1, 2, 3], x=[1, 2, 4], a=list('aba')));"
        "sys.exit('formulaic' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y", "response ~ terms"),
        ("y ~ x +", "lacks a term"),
        ("y ~ (1 | a", "lacks a closing"),
        ("y ~ x + 1 | a", "brackets of its own"),
        ("y ~ x * (1 | a)", "on its own"),
        ("y ~ x - (1 | a)", "not subtracted"),
        ("y ~ (1 | a | b)", "one bar"),
        ("y ~ (0 | a)", "without columns"),
        ("y ~ (1 | 1)", "grouping column"),
        ("y ~ dose mg", "backticks"),
        ("y ~ X", "no column 'X'. Did you mean 'x'"),
        ("y ~ log(age)", "no column 'age'. Did you mean 'âge'"),
        ("y ~ factor(k)", r"Write C\("),
        ("y ~ x^2", r"write I\(x\*\*2\)"),
        ("y ~ I(k^2)", "exclusive or"),
        ("y ~ log(k)", r"log\(k\) is undefined or infinite in row"),
        ("y ~ I(3)", "one value for each row"),
        ("y ~ C(a, levels=['p', 'q'])", "does not list all the levels"),
        ("y ~ ar2(k | a)", "no covariance structure 'ar2'. The structures are adh, ar1"),
        ("y ~ ar1(k | a, rank=2)", "no option 'rank'"),
        ("y ~ y", "also on the right"),
        ("y + x ~ a", "one column"),
        ("a ~ x", "response must be numeric"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "limit is 20"),
        ("y ~ " + "x + " * 30_000 + "x", "limit is 100,000"),
        ("y ~ (" + " + ".join(f"v{i}" for i in range(40)) + ")**20", "limit is 12"),
        ("y ~ (" + " + ".join(f"v{i}" for i in range(40)) + ")**8", "limit is 10,000"),
        ("y ~ " + " * ".join(f"v{i}" for i in range(40)), "limit is"),
        ("y ~ poly(x, 10**9)", "limit is 100"),
        ("y ~ bs(x, df=10**9)", "limit is 10,000"),
        ("y ~ I(x * 9**9**9)", "limit of 1e308"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_formula_is_refused_with_its_cause(formula, message):
    with pytest.raises(InputError, match=message):
        from_formula(formula, DATA)


def test_a_matrix_that_cannot_fit_is_refused():
    i = np.arange(200_000)
    data = pd.DataFrame({"y": i, "id": i, "f": i % 5000})
    with pytest.raises(InputError, match=r"limit is 10,000\. The factor 'C\(id\)' has 200,000 levels"):
        from_formula("y ~ C(id)", data)
    with pytest.raises(InputError, match=r"7\.5 GiB, and the limit is 4 GiB"):
        from_formula("y ~ C(f):id", data)
    assert from_formula("y ~ C(f)", data).X.nnz == 399_960


PIECES = st.sampled_from(
    [*"xkabt012+-*/:^|(),=~`'{}[]. \\", "||", "**", "by=", "rank=", "nugget", "(1|a)", "(x|b)", "k|a", " + "]
    + [f"{name}(" for name in ("I", "C", "log", "poly", "offset", "ar1", "us", "cs", "diag", "fa", "sp_exp")]
)
STRUCTURES = st.recursive(
    st.just("nugget")
    | st.builds(
        "{}({}{}{})".format,
        st.sampled_from(["us", "diag", "cs", "ar1", "toep", "adh", "fa", "sp_exp"]),
        st.sampled_from(["k", "a", "t", "1", "0 + k", "x + k", "a:b", "C(k)", "poly(x, 2)"]),
        st.sampled_from(["", "", " | b", " | a/b"]),
        st.sampled_from(["", "", "", ", by=b", ", rank=2"]),
    ),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("+*"), inner)
        | st.builds("({} | c)".format, inner)
    ),
    max_leaves=3,
)
TEXT = st.lists(PIECES, max_size=9).map("".join) | st.text(max_size=12) | STRUCTURES


@settings(max_examples=600)
@given(TEXT, st.sampled_from(["y ~ {}", "y ~ ({} | a)", "y ~ I({})", "{} ~ x", "{}", "residual"]))
def test_any_text_gives_a_design_or_our_error(text, frame):
    try:
        if frame == "residual":
            design = from_formula("y ~ x", DATA, residual=text)
        else:
            design = from_formula(frame.format(text), DATA)
    except HendersonError:
        return
    assert isinstance(design, Design)
    assert np.isfinite(design.X).all()
    assert len(set(design.parameter_names)) == len(design.parameters)
