"""`verify` on simulated designs. Models share their shapes, because each new shape compiles anew."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import henderson as hd
from henderson import mme
from henderson.core import df, methods, theta_covariance
from henderson.inference import estimator
from henderson.mme import EliminatedEquations
from henderson.verification.quantities import QUANTITIES

THETA = np.array([1.3, 0.7])
MISPRINTS = ["C^(i,j,k): operator D", "CC_ij: general", "adjusted_mse: explicit"]


def matrices(seed, terms):
    rng, n = np.random.default_rng(seed), 30
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    levels = [np.append(np.arange(size), rng.integers(size, size=n - size)) for size in (5, 4, 3)[:terms]]
    return rng.normal(3, 2, n), X, [np.eye(level.max() + 1)[rng.permutation(level)] for level in levels]


@cache
def one_way():
    return hd.Model(*matrices(0, 1))


def on_the_paper(table):
    """Without the rows of κ and ν for which the tables follow another rule."""
    other_rule = table.index.str.match("df|kappa|nu") & table.note.str.startswith("The tables leave")
    return table[~other_rule]


def as_expected(table):
    table = on_the_paper(table)
    assert table[table.verdict != table.expected].to_dict("index") == {}
    assert not table.unexpected.any()
    assert table.error[table.expected == "pass"].max() < 1e-9


@pytest.mark.parametrize("terms", [1, 2, 3])
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
@pytest.mark.slow
def test_closed_forms_agree_with_autodiff(terms, seed):
    theta = np.random.default_rng(seed).uniform(0.3, 3, terms + 1)
    as_expected(hd.verify(hd.Model(*matrices(seed, terms)), theta))


def test_the_table_covers_the_paper_and_changes_no_setting():
    with jax.enable_x64(False):
        table = hd.verify(one_way(), THETA)
        assert not jax.config.jax_enable_x64
    assert table.index.str.startswith("property").sum() == 13
    assert {"MME1", "MME2"} <= set(table.source)
    assert set(QUANTITIES) <= {name.split(":")[0] for name in table.index}
    assert list(table.index[table.verdict == "fail"]) == [f"{name}, as printed" for name in MISPRINTS]
    assert (table.error[table.verdict == "fail"] > 1e-3).all()
    assert all(table.verdict[f"{name}, corrected"] == "pass" for name in MISPRINTS)


RIGHT = {
    "H": lambda m: m.H,
    "C": lambda m: np.linalg.inv(m.H),
    "b": lambda m: m.solve()[0],
    "u": lambda m: m.solve()[1],
    "Delta_i": lambda m, i: m.Delta(i),
    **dict.fromkeys(["H^(i)", "H^(i,j)", "H^(i,j,k)"], lambda m, *index: m.dH(*index)),
    **dict.fromkeys(["C^(i)", "C^(i,j)", "C^(i,j,k)"], lambda m, *index: m.dC(*index)),
    "M": lambda m, F: F @ m.C @ F.T,
    **dict.fromkeys(["M^(i)", "M^(i,j)"], lambda m, F, *index: F @ m.dC(*index) @ F.T),
    "g": lambda m, F: m.g(F),
    "H_V": lambda m: m.XZ.T @ m.V @ m.XZ / m.theta[-1] ** 2,
    "CC_ij": lambda m, F, i, j: m.CC(F, i, j),
    "M_delta": lambda m, F, Sigma: m.M_delta(F, Sigma),
    "adjusted_mse": lambda m, F, Sigma: m.adjusted_mse(F),
    "A1": lambda m, F, Sigma: m.A1(F, Sigma),
    "A2": lambda m, F, Sigma: m.A2(F, Sigma),
    "W": lambda m: m.W,
    "T": lambda m: m.T,
    "loglik_ML": lambda m: m.loglik("ml"),
    "loglik_REML": lambda m: m.loglik("reml"),
    "I_ML": lambda m: m.information("ml"),
    "I_REML": lambda m: m.information("reml"),
    "H_(I)": lambda m: m.minqe_matrix("minqe-i"),
    "H_(UI)": lambda m: m.minqe_matrix("minqe-ui"),
    "q": lambda m: m.minqe_forms(),
}


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_every_quantity_tells_a_right_formula_from_one_off_by_a_millionth(unit):
    assert RIGHT.keys() == QUANTITIES.keys()
    y, X, Zs = matrices(0, 1)
    formulas = {key: [f, lambda *arguments, f=f: 1.000001 * f(*arguments)] for key, f in RIGHT.items()}
    table = hd.verify(hd.Model(y * unit, X * [1, 1 / unit], Zs), THETA * unit**2, formulas)
    assert list(table.verdict) == ["pass", "fail"] * len(RIGHT)
    assert list(table.unexpected) == [False, True] * len(RIGHT)


def test_a_formula_that_is_wrong_at_one_index_fails_there():
    def lopsided(m, i, j, k):
        return m.dC(i, j, k) * (2 if (i, j, k) == (1, 0, 1) else 1)

    table = hd.verify(one_way(), THETA, {"C^(i,j,k)": lopsided, "q": lambda m: np.full(2, np.nan)})
    assert list(table.verdict) == ["fail", "fail"]
    assert table.error["C^(i,j,k): lopsided"] == pytest.approx(1)
    assert list(table.note) == ["Wrong at 1 of 8 indices: (1, 0, 1).", ""]


def test_the_note_lists_every_wrong_index():
    table = hd.verify(one_way(), THETA, {"C^(i,j)": lambda m, i, j: m.dC(i, j) * (1 + i + j)})
    assert list(table.note) == ["Wrong at 3 of 4 indices: (0, 1), (1, 0), (1, 1)."]


def test_a_right_formula_that_loses_its_digits_is_not_failed():
    table = hd.verify(one_way(), THETA, {"C": lambda m: (m.C + 1e7) - 1e7})
    assert list(table.verdict) == ["inconclusive"]


def test_a_zero_variance_skips_only_the_formulas_in_the_inverse_of_G():
    table = hd.verify(one_way(), [0, 0.7])
    assert set(table.verdict) == {"pass", "skipped"}
    assert table.note[table.verdict == "skipped"].str.contains("G is singular").all()
    assert (table.verdict[table.index.str.contains("property|second form|loglik|traces")] == "pass").all()
    naive = hd.verify(one_way(), [0, 0.7], {"C^(i)": lambda m, i: m.C @ m.Delta(i) @ m.C / m.theta[i] ** 2})
    assert list(naive.verdict) == ["inconclusive"]


@pytest.mark.parametrize("ratio", [1e-30, 1e-8, 1e-5, 1e-3, 1e3, 1e6, 1e9, 1e11])
def test_no_false_verdict_at_an_extreme_ratio_of_variances(ratio):
    table = hd.verify(one_way(), [0.7 * ratio, 0.7])
    assert table[table.unexpected].to_dict("index") == {}
    assert (table.verdict == "pass").sum() >= 4


@pytest.mark.parametrize("ratio", [1e7, 1e9, 1e11])
def test_no_false_verdict_where_the_traces_of_the_information_lose_every_digit(ratio):
    model = hd.Model(*matrices(0, 1), weights=np.linspace(0.5, 2, 30))
    table = hd.verify(model, [0.7 * ratio, 0.7])
    assert table[table.unexpected].to_dict("index") == {}
    assert table.verdict["Sigma: of the tables"] == "inconclusive"


def test_a_misprint_that_makes_no_difference_is_inconclusive():
    y, X, _ = matrices(0, 1)
    Z = np.eye(5)[np.arange(30) // 6]
    balanced = hd.Model(y, np.column_stack([X[:, 0], np.arange(30) % 2]), [Z])
    table = hd.verify(balanced, THETA, functions=[[0, 1]])
    assert table.verdict["adjusted_mse: explicit, as printed"] == "inconclusive"
    assert not table.unexpected.any()


def test_aliased_columns():
    y, X, Zs = matrices(0, 1)
    model = hd.Model(y, np.column_stack([X[:, 0], 3 * X[:, 0], X[:, 1]]), Zs)
    as_expected(hd.verify(model, THETA))
    with pytest.raises(hd.NotEstimableError, match="not estimable"):
        hd.verify(model, THETA, functions=[[1, 0, 0]])


@pytest.mark.parametrize(
    ("formula", "options", "theta", "linear"),
    [
        ("y ~ x + (1 | g)", {"residual": "ar1(t | g)", "weights": "w"}, [1.3, 0.6, 0.4], False),
        ("y ~ x + (x | g)", {"known_variance": "w"}, [1.3, 0.2, 0.8], True),
    ],
)
@pytest.mark.slow
def test_other_models_are_checked_through_the_operators(formula, options, theta, linear):
    rng, row = np.random.default_rng(5), np.arange(24)
    data = pd.DataFrame({"g": row // 4, "t": row % 4, "w": rng.uniform(0.5, 2, 24)})
    data[["x", "y"]] = rng.normal(size=(24, 2))
    table = on_the_paper(hd.verify(hd.Model.from_formula(formula, data.drop([2, 7]), **options), theta))
    assert (table.verdict[table.expected == "pass"] == "pass").all()
    assert not table.unexpected.any()
    assert table.verdict["C^(i,j,k): operator D, as printed"] == "fail"
    assert "Delta_i" not in table.index
    assert ("M_delta: from M^(i,j)" in table.index) == linear


def test_a_fault_in_the_engine_is_found(monkeypatch):
    true = hd.Model.C
    monkeypatch.setattr(
        hd.Model, "C", lambda self, theta: true(self, theta) * (1 + 1e-6 * (theta[0] - THETA[0]))
    )
    table = hd.verify(one_way(), THETA)
    assert table.verdict["C: second form of the MME"] == "pass"
    assert table.unexpected["C^(i): explicit"]


def test_a_fault_in_the_chosen_solver_fails_against_the_reference_alone(monkeypatch):
    true = hd.Model.loglik

    def loglik(self, theta, method):
        return true(self, theta, method) + 1e-5 * (self.solver == "nested" and method == "ml")

    monkeypatch.setattr(hd.Model, "loglik", loglik)
    table = hd.verify(one_way(), THETA)
    assert list(table.index[table.unexpected]) == ["loglik_ML: nested solver"]
    assert table.against["loglik_ML: nested solver"] == "reference"


def of_the_tables(model, theta, **options):
    return hd.verify(model, theta, **options).query("against == 'tables'")


@cache
def sound():
    """Running this first also keeps a corrupted function out of the programs that later tests share."""
    return of_the_tables(one_way(), THETA)


def failures():
    table = hd.verify(one_way(), THETA)
    return set(table.index[table.unexpected])


def rows(pattern):
    found = set(sound().index[sound().index.str.contains(pattern)])
    assert found
    return found


def test_every_route_of_the_tables_has_its_rows():
    expected = {"Sigma: of the tables"}
    for effects in ("b", "(b, u)"):
        expected |= {f"{name}: table of {effects}" for name in ("M_delta", "se", "df")}
        expected |= {
            f"{name}: test of {effects}" for name in ("M_delta", "adjusted_mse", "A1", "A2", "kappa", "nu")
        }
    assert expected <= set(sound().index)
    assert set(sound().verdict) == {"pass"}
    assert not of_the_tables(one_way(), THETA, functions=np.eye(2)).index.str.contains("b, u").any()
    assert hd.verify(one_way(), THETA).against["H"] == "definition"


def test_corrupted_parts_of_the_mse_fail(monkeypatch):
    expected = rows("^(?:M_delta|adjusted_mse|A1|A2|df|nu)")
    true_parts, true_answer = mme.mse_parts, estimator.answer

    def corrupted(*arguments):
        parts = true_parts(*arguments)
        return parts._replace(slopes=3 * parts.slopes, kackar_harville=1.001 * parts.kackar_harville)

    monkeypatch.setattr(mme, "mse_parts", corrupted)
    # Programs are kept by their function, so a new one is compiled anew.
    monkeypatch.setattr(estimator, "answer", lambda *arguments: true_answer(*arguments))
    assert expected <= failures()


@pytest.mark.parametrize(
    ("route", "place"),
    [("fixed_mse", "of b"), ("each_mse", r"table of \(b, u"), ("joint_mse", r"(?:test of \(b, u|form, of)")],
)
def test_a_corrupted_route_fails_in_its_own_rows(monkeypatch, route, place):
    expected, true = rows(f"^(?:M_delta|adjusted_mse|se).*{place}"), getattr(EliminatedEquations, route)
    monkeypatch.setattr(EliminatedEquations, route, lambda *arguments: 1.0001 * true(*arguments))
    true_answer = estimator.answer
    monkeypatch.setattr(estimator, "answer", lambda *arguments: true_answer(*arguments))
    assert failures() == expected


def test_a_corrupted_root_of_Sigma_fails(monkeypatch):
    expected, true = rows("") - rows("^se.*Satterthwaite"), theta_covariance.expected_root
    monkeypatch.setattr(theta_covariance, "expected_root", lambda *arguments: 1.001 * true(*arguments))
    assert failures() == expected


@pytest.mark.parametrize(
    ("ddf", "pattern"),
    [
        ("kenward-roger", r"^(?:df|nu).*[b)]$"),
        ("kenward-roger-moments", "^nu.*moment"),
        ("satterthwaite", "^df.*Satterthwaite|Fai"),
    ],
)
@pytest.mark.parametrize("factor", [1.000001, np.nan])
def test_a_corrupted_df_rule_fails_though_it_claims_a_fallback(monkeypatch, ddf, pattern, factor):
    expected, method = rows(pattern), methods.METHODS[ddf]

    def corrupted(N):
        law = method.rule.for_fixed(N)
        return df.Law(law.scale, factor * law.df, ~law.fallback)

    rule = method.rule._replace(for_fixed=corrupted, for_random=corrupted)
    monkeypatch.setitem(methods.METHODS, ddf, method._replace(rule=rule))
    assert failures() == expected


def test_the_floor_and_the_cap_for_random_effects_are_skipped_with_their_reason():
    table = of_the_tables(one_way(), [0.01, 0.7], functions=np.eye(7)[2:4])
    assert set(table.verdict) == {"pass", "skipped"}
    assert "ν = 1" in table.note["df: table of (b, u)"]
    assert "A₂ ≥ q" in table.note["nu: test of (b, u)"]
    assert table.verdict["A2: test of (b, u)"] == table.verdict["se: table of (b, u)"] == "pass"


def test_the_rows_that_need_Sigma_are_skipped_where_it_is_not_defined():
    y, X, _ = matrices(0, 1)
    absorbed = np.column_stack([X, X, X[:, 1]])
    table = of_the_tables(hd.Model(y, X, [absorbed]), THETA)
    # Only REML knows nothing of a variance whose effects X absorbs.
    assert list(table.index[table.verdict != "skipped"]) == ["Sigma: of the tables, ML"]
    assert "Σ is not defined" in table.note["Sigma: of the tables"]


@pytest.mark.slow
def test_a_fold_of_the_coordinates_is_skipped():
    row = np.arange(24)
    data = pd.DataFrame({"g": row // 6, "t": row % 3, "y": np.random.default_rng(2).normal(size=24)})
    model = hd.Model.from_formula("y ~ 1 + toep(0 + C(t) | g)", data)
    table = of_the_tables(model, [0, 0, 0, 0.7])
    assert set(table.verdict) == {"skipped"}
    assert "fold" in table.note["Sigma: of the tables"]


def test_a_large_model_is_refused_with_the_limit():
    rng = np.random.default_rng(0)
    model = hd.Model(rng.normal(size=1600), np.ones((1600, 1)), [np.eye(4)[np.arange(1600) % 4]])
    with pytest.raises(hd.InputError, match=r"limit is 1500 rows and 669 effects.*has 1600 and 5"):
        hd.verify(model, THETA)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": None}, "takes a Model"),
        ({"formulas": {"C": lambda m: np.linalg.inv(m.X)}}, "could not be computed"),
        ({"theta": [1.0]}, "parameters are"),
        ({"theta": [-1.0, 1.0]}, "G is not positive semi-definite"),
        ({"theta": [1.0, 0.0]}, "R is not positive definite"),
        ({"theta": [1.0, np.nan]}, "NaN"),
        ({"tolerance": np.nan}, "tolerance"),
        ({"functions": [[1, 2, 3]]}, "functions must have"),
        ({"formulas": {}}, "must map quantities"),
        ({"formulas": {"dC": lambda m: 0}}, "no quantity 'dC'"),
        ({"formulas": {"CC_ij": lambda m, i, j: 0}}, r"function of \(m, functions, i, j\)"),
        ({"formulas": {"C": np.eye(7)}}, r"function of \(m\)"),
        ({"formulas": {"C": lambda m: m.G}}, r"shape \(7, 7\)"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(hd.InputError, match=message):
        hd.verify(**{"model": one_way(), "theta": THETA, **arguments})
