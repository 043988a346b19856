"""The paper's κ and ν against exact tests, and against the rules of the tables wherever they apply."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from henderson.closed_form import laws
from henderson.closed_form.validation import UndefinedError
from henderson.core import df


@pytest.mark.parametrize("off", [0, 1e-7])
def test_the_modified_form_gives_the_exact_tests(off):
    """`off` moves the traces out of the exact case, so that the general formula is used."""
    q, m = 3, 11
    anova = laws.kenward_roger(2 * q**2 / m * (1 - off), 2 * q / m, q, False)
    hotelling = laws.kenward_roger(2 * q / m * (1 + off), q * (q + 1) / m, q, False)
    assert anova == pytest.approx((1, m), rel=1e-12 + 10 * off)
    assert hotelling == pytest.approx(((m - q + 1) / m, m - q + 1), rel=1e-12 + 10 * off)


@settings(max_examples=300)
@given(seed=st.integers(0, 10**6), q=st.integers(1, 4), random=st.booleans())
def test_a_formula_agrees_with_the_tables_or_says_that_they_leave_it(seed, q, random):
    rng = np.random.default_rng(seed)
    N = rng.normal(size=(2, q, q)) * rng.uniform() + rng.normal(size=(2, 1, 1)) * np.eye(q)
    N = (N + N.transpose(0, 2, 1)) * 10 ** rng.uniform(-1.5, 0)
    A1, A2 = np.einsum("iaa,ibb->", N, N), np.einsum("iab,iba->", N, N)
    each = 2 / np.einsum("iaa,iaa->a", N, N)
    for rule, formula in [
        (df.KENWARD_ROGER, lambda: laws.kenward_roger(A1, A2, q, random)),
        (df.MOMENTS, lambda: laws.moments(A1, A2, q, random)),
        (df.FAI_CORNELIUS, lambda: (1, laws.fai_cornelius(each))),
    ]:
        law = rule.law(N, random)
        try:
            assert formula() == pytest.approx((float(law.scale), float(law.df)), rel=1e-9)
        except UndefinedError as reason:
            assert "The tables leave" in str(reason)
            assert random or law.fallback or law.df <= 2
