"""Sums, products and strata, nested at random, against definitions in NumPy, on simulated designs."""

import re
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import henderson as hd
from henderson.cov.base import generic_theta
from henderson.cov.scales import Reduced
from henderson.design import check_identifiable
from henderson.estimation.options import by_number
from henderson.formula.build import from_formula

SIZES = {"a": 3, "b": 3, "c": 2}
DATA = pd.MultiIndex.from_product(map(range, (4, *SIZES.values())), names=["s", *SIZES]).to_frame(index=False)
DATA = DATA.sample(frac=1, random_state=0).reset_index(drop=True)
DATA = DATA.assign(y=np.random.default_rng(0).normal(size=len(DATA)))
# Crossed strata, and one that is nested in `arm`.
DATA = DATA.assign(arm=DATA.s // 2, sex=DATA.s % 2, site=DATA.s.clip(upper=2))


def same(*names):
    return np.all([np.equal.outer(*[DATA[name].to_numpy()] * 2) for name in names], axis=0)


def family_matrix(family, size, take):
    """The matrix over `size` levels. `take(k)` gives the next k parameters."""
    lag = abs(np.subtract.outer(range(size), range(size)))
    if family == "diag":
        return np.diag(take(size))
    if family == "us":
        lower = np.zeros((size, size))
        lower[np.tril_indices(size)] = take(size * (size + 1) // 2)
        return lower + np.tril(lower, -1).T
    if family == "ar1h":
        variances = take(size)
        return np.sqrt(np.outer(variances, variances)) * take(1) ** lag
    first, second = take(2)
    if family == "cs":
        return first * np.eye(size) + second
    return first * (second**lag if family == "ar1" else np.exp(-lag / second))


def text(tree):
    if tree[0] in "+*":
        return f"({f' {tree[0]} '.join(map(text, tree[1:]))})"
    return "nugget" if tree[0] == "nugget" else f"{tree[0]}({tree[1]}{f', by={tree[2]}' if tree[2] else ''})"


def part_matrix(tree, take):
    """(n, n). A nugget is the identity over the variables that it lists."""
    if tree[0] == "nugget":
        return take(1) * same(*tree[1:])
    family, name, by = tree
    strata, i = DATA[by or "s"].to_numpy() * bool(by), DATA[name].to_numpy()
    return sum(
        np.outer(strata == k, strata == k) * family_matrix(family, SIZES[name], take)[np.ix_(i, i)]
        for k in range(strata.max() + 1)
    )


def defined(tree, theta):
    """From a θ that lacks the first parameter of each later factor, which is 1."""
    left, pending = list(theta), []

    def take(k):
        one = [1.0] * bool(pending)
        pending.clear()
        return np.array(one + [left.pop(0) for _ in range(k - len(one))])

    def walk(tree):
        if tree[0] not in "+*":
            return part_matrix(tree, take)
        parts = []
        for k, part in enumerate(tree[1:]):
            pending.extend([True] * (k > 0 and tree[0] == "*"))
            parts.append(walk(part))
        return reduce(np.add if tree[0] == "+" else np.multiply, parts)

    matrix = same("s") * walk(tree)
    assert not left
    return matrix


@st.composite
def trees(draw, names=("a", "b", "c"), depth=3):
    """Any nesting in which each variable occurs in one factor of a product."""
    kind = draw(st.sampled_from(["part", "nugget"] if len(names) == 1 else ["*", "*", "*", "nugget", "+"]))
    if len(names) == 1 and (kind == "part" or depth <= 0):
        family = draw(st.sampled_from(["ar1", "us", "diag", "cs", "ar1h", "sp_exp"]))
        return family, names[0], draw(st.sampled_from(["arm", "", "sex", "site"]))
    if kind == "*" or depth <= 0:
        names = draw(st.permutations(names))
        cut = draw(st.integers(1, len(names) - 1))
        return "*", draw(trees(names[:cut], depth - 1)), draw(trees(names[cut:], depth - 1))
    first = draw(trees(names, depth - 1))
    return "+", first, ("nugget", *names) if kind == "nugget" else draw(trees(names, 0))


def rank(function, theta):
    slopes = np.array(
        [(function(theta + step) - function(theta - step)).ravel() for step in 1e-5 * np.eye(len(theta))]
    )
    values = np.linalg.svd(slopes, compute_uv=False)
    return int(np.sum(values > 1e-8 * values[0]))


def matrix_of(design, theta):
    """Also through the coordinates of the search."""
    structure = design.components[0].structure
    chart = structure.search((False,) * structure.count)
    term = design.terms[0] if design.terms else None
    at = design.residual.positions
    if term:
        at = np.broadcast_to(term.positions, (*term.shape, structure.dims)).reshape(-1, structure.dims)
        at = at[term.Z.indices]
    block = term.level if term else design.residual.block
    with jax.enable_x64(True):
        both = jax.jit(lambda t: (structure.covariance(t, at), chart.covariance(chart.coordinates(t), at)))(
            theta
        )
    assert_allclose(*both, atol=1e-10)
    return np.equal.outer(block, block) * np.asarray(both[0])


A, B, C = ("ar1", "a", "arm"), ("us", "b", "arm"), ("diag", "c", "")


@settings(max_examples=6, deadline=None, derandomize=True, phases=[Phase.explicit, Phase.generate])
@given(tree=trees(), as_term=st.booleans())
@example(("*", A, B, C), False)
@example(("*", ("ar1", "a", "sex"), ("cs", "b", "arm"), ("us", "c", "site")), True)
@example(("*", ("us", "c", ""), ("+", ("*", A, B), ("nugget", "a", "b"))), False)
@example(("*", ("us", "c", "arm"), ("+", ("*", ("ar1", "b", ""), A), ("*", B, A))), False)
@example(("*", ("ar1", "b", ""), ("*", A, ("us", "c", "arm"))), True)
@example(("+", ("*", A, B, C), ("*", ("us", "c", ""), ("nugget", "a", "b"))), False)
@pytest.mark.slow
def test_a_composition_is_its_definition_less_the_scales_that_change_nothing(tree, as_term):
    written = f"{text(tree)} | s"
    design = (
        from_formula(f"y ~ ({written})", DATA) if as_term else from_formula("y ~ 1", DATA, residual=written)
    )
    name, structure, axes, _ = design.components[0]
    whole = structure.structure if isinstance(structure, Reduced) else structure
    values = generic_theta(whole.parameters(axes))
    values = np.where([p.name.startswith("cov") for p in whole.parameters(axes)], values / 8, values)
    given = {f"{name}.{p.name}": value for p, value in zip(whole.parameters(axes), values, strict=True)}
    theta = np.array(list(by_number(design, "start", given).values()))
    assert_allclose(matrix_of(design, theta), defined(tree, values), atol=1e-12)

    # Nothing was lost with the scales; and what overlaps in another way, as a nugget beside `us`, is refused.
    dimension = rank(lambda t: defined(tree, t), values)
    free = structure.free if isinstance(structure, Reduced) else np.arange(whole.count)
    filled = np.eye(whole.count)[free]
    assert rank(lambda t: defined(tree, 1 + (t - 1) @ filled), theta) == dimension
    if "+" not in written:
        assert len(theta) == dimension
    elif len(theta) > dimension:
        with pytest.raises(hd.NotEstimableError, match=f"hold {len(theta) - dimension} of"):
            check_identifiable(design)
    else:
        check_identifiable(design)


def residual(written, data=DATA, **options):
    return from_formula("y ~ 1", data, residual=written, **options)


def test_names_keep_their_spelling_and_a_scale_that_is_gone_can_still_be_given():
    design = residual("ar1(a, by=arm) * ar1(b, by=arm) | s:c")
    names = [name.removeprefix("Residual.") for name in design.parameter_names]
    assert names == [
        "var[0]",
        "rho[0](a:arm)",
        "var[1](a:arm)",
        "rho[1](a:arm)",
        "rho[0](b:arm)",
        "rho[1](b:arm)",
    ]
    gone = "Residual.var[1](b:arm)"
    assert by_number(design, "fixed", {gone: 1}) == {}
    assert by_number(design, "fixed", {gone: 2, "Residual.var[1](a:arm)": 3}) == {2: pytest.approx(6)}
    whole = by_number(design, "start", [1, 0.1, 3, 0.2, 0.3, 2, 0.4])
    assert_allclose(list(whole.values()), [1, 0.1, 6, 0.2, 0.3, 0.4])
    with pytest.raises(hd.InputError, match="must be positive"):
        by_number(design, "fixed", {gone: 0})


@pytest.mark.parametrize(
    ("written", "held"),
    [
        ("cs(a) + nugget | s:b:c", "var(nugget)"),
        ("ar1(c) + nugget | s:a:b", "var(nugget)"),
        ("mine(a) * ar1(b) | s:c", "var"),
    ],
)
def test_parts_that_overlap_are_refused_unless_one_is_held(written, held):
    mine = hd.cov.Custom(lambda t: jnp.exp(t[0]) * (np.eye(3) + t[1]), [0, 0.5])
    design = residual(written, covariances={"mine": mine})
    with pytest.raises(hd.NotEstimableError, match=rf"overlap.*'Residual\.{re.escape(held)}'.*hold 1 "):
        check_identifiable(design)
    check_identifiable(design, {f"Residual.{held}"})


def test_repeated_rows_tell_a_nugget_from_the_rest():
    check_identifiable(residual("cs(a) + nugget | s:b"))
    R = residual("diag(c) * (ar1(a) + nugget) | s").residual
    with jax.enable_x64(True):
        found = R.structure.covariance(jnp.array([1.0, 1, 0, 3]), R.positions)
    assert_allclose(found, same("a", "c") + 3 * np.eye(len(DATA)))
    with pytest.raises(hd.InputError, match=r"is repeated.*outside any product"):
        residual("us(c) * (ar1(a) + nugget) | s")


def test_like_parts_of_a_sum_do_not_overlap():
    rows = {"y": np.ones(40), "x": np.sqrt(np.arange(40))}
    check_identifiable(residual("sp_exp(x) + sp_exp(x) + sp_exp(x) + sp_exp(x) + nugget", rows))


def test_a_parameter_without_effect_is_named():
    with pytest.warns(hd.HendersonWarning, match=r"depends on 'Residual\.cov\(1,0\)'"):
        check_identifiable(residual("ar1(a) * us(arm) | s:b:c"))


def test_a_product_of_variances_has_independent_rows_however_many():
    many = DATA.sample(30_000, replace=True, random_state=0)
    design = residual("diag(arm) * diag(a) * diag(site)", many)
    assert np.bincount(design.residual.block).max() == 1
    assert len(design.parameters) == 5
    check_identifiable(design)
    with pytest.raises(hd.InputError, match="is repeated"):
        residual("diag(arm) * diag(a) + nugget")
