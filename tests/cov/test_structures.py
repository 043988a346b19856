"""Each structure against a loop over its definition, and each set of search coordinates against it."""

import math
from functools import cache, partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from henderson.cov.base import Axis
from henderson.cov.catalogue import catalogue
from henderson.cov.linear import Identity
from henderson.errors import InputError

SIZE = 4
AXIS = Axis(("a", "b", "c", "d"), distances=(0.5, 1.5, 3.0))
LEVELS = np.arange(SIZE, dtype=float)[:, None]
# Out of order, with a gap and with a repeat, as padding has.
VISITS = np.array([[3.0], [0.0], [1.0], [0.0]])
PLACES = np.array([[0.0, 0.0], [0.3, 0.4], [3.0, 0.0], [0.0, 0.0]])
VARIANCES = [1.0, 2.5, 0.7, 4.0]


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


def heterogeneous(r):
    return lambda th, i, j: math.sqrt(th[i] * th[j]) * (1 if i == j else r(th[SIZE:], min(i, j), max(i, j)))


def matern(nu):
    """SAS's SP(MATERN), by the Bessel function."""

    def entry(th, d):
        u = d / th[1]
        return th[0] * (2 * (u / 2) ** nu * special.kv(nu, u) / special.gamma(nu) if d else 1)

    return entry


def unstructured(th, i, j):
    pairs = [(row, column) for row in range(SIZE) for column in range(row + 1)]
    return th[pairs.index((max(i, j), min(i, j)))]


def two_factors(th, i, j):
    loadings = [(th[4], 0), th[5:7], th[7:9], th[9:11]]
    return np.dot(loadings[i], loadings[j]) + th[i] * (i == j)


DEFINITIONS = {
    "us": ([4, 1, 3, -0.5, 0.2, 2, 0.1, -0.3, 0.4, 5], unstructured),
    "diag": (VARIANCES, lambda th, i, j: th[i] * (i == j)),
    "cs": ([2, -0.4], lambda th, i, j: th[0] * (i == j) + th[1]),
    "toep": ([3, -1, 0.5, 0.2], lambda th, i, j: th[abs(i - j)]),
    "ar1": ([2, -0.6], lambda th, i, j: th[0] * th[1] ** abs(i - j)),
    "csh": ([*VARIANCES, -0.2], heterogeneous(lambda rho, i, j: rho[0])),
    "ar1h": ([*VARIANCES, -0.6], heterogeneous(lambda rho, i, j: rho[0] ** (j - i))),
    "toeph": ([*VARIANCES, 0.5, -0.1, -0.3], heterogeneous(lambda rho, i, j: rho[j - i - 1])),
    "adh": ([*VARIANCES, 0.5, -0.8, 0.3], heterogeneous(lambda rho, i, j: math.prod(rho[i:j]))),
    "fa": ([*VARIANCES, 1, -0.5, 0.8, 0.3, 0.2, -0.7, 1.1], two_factors),
    "sp_exp": ([2, 1.3], lambda th, d: th[0] * math.exp(-d / th[1])),
    "sp_gau": ([2, 1.3], lambda th, d: th[0] * math.exp(-(d**2) / th[1] ** 2)),
    "matern12": ([2, 1.3], matern(0.5)),
    "matern32": ([2, 1.3], matern(1.5)),
    "matern52": ([2, 1.3], matern(2.5)),
}
every_structure = pytest.mark.parametrize("name", DEFINITIONS)


def build(name):
    family = catalogue(None)[name]
    return family.build(2 if family.coordinates else SIZE, None, **({"rank": 2} if name == "fa" else {}))


def search(structure):
    return structure.search((False,) * structure.count)


def positions(structure, indices=VISITS):
    return PLACES if structure.dims == 2 else indices


def defined(name, theta, at):
    entry = DEFINITIONS[name][1]
    if at is PLACES:
        return np.array([[entry(theta, math.dist(p, q)) for q in at] for p in at])
    return np.array([[entry(theta, int(i), int(j)) for j in at[:, 0]] for i in at[:, 0]])


def field(structure, name, axis=AXIS):
    return np.array([getattr(p, name) for p in structure.parameters([axis])])


@partial(jax.jit, static_argnums=0)
def matrices(structure, theta, at):
    return structure.covariance(theta, at), structure.whole(theta, positions(structure, LEVELS))


@partial(jax.jit, static_argnums=0)
def charted(chart, x, at):
    theta = chart.natural(x)
    return chart.covariance(x, at), theta, chart.coordinates(theta)


@cache
def third_derivative(structure):
    """The gradient of the second derivative along (1, …, 1), so that both modes of autodiff are used."""

    def along(f):
        return lambda theta: jax.jvp(f, (theta,), (np.ones(structure.count),))[1]

    return jax.jit(jax.grad(along(along(lambda th: structure.covariance(th, positions(structure)).sum()))))


@every_structure
def test_matches_its_definition(name):
    structure, theta = build(name), np.array(DEFINITIONS[name][0], dtype=float)
    some, whole = matrices(structure, theta, positions(structure))
    np.testing.assert_allclose(some, defined(name, theta, positions(structure)), rtol=1e-13)
    np.testing.assert_allclose(whole, defined(name, theta, positions(structure, LEVELS)), rtol=1e-13)
    assert len(set(field(structure, "name"))) == structure.count == len(theta)
    assert structure.linear == (name in ("us", "diag", "cs", "toep"))


@every_structure
def test_is_equal_to_a_second_one_and_to_no_other(name):
    same = {other for other in DEFINITIONS if build(other) == build(name)}
    assert same == ({"sp_exp", "matern12"} if name in ("sp_exp", "matern12") else {name})
    assert len({search(build(name)), search(build(name))}) == 1


@every_structure
def test_starts_at_the_same_definite_matrix_in_both_coordinates(name):
    structure, axis = build(name), Axis(AXIS.labels, np.full(SIZE, 25.0), AXIS.distances)
    chart, at = search(structure), positions(structure, LEVELS)
    theta, x = (field(s, "start", axis) * 9 ** field(s, "power", axis) for s in (structure, chart))
    matrix, natural, _ = charted(chart, x, at)
    np.testing.assert_allclose(natural, theta, rtol=1e-13)
    np.testing.assert_allclose(np.diag(matrix), 9 / 25, rtol=1e-13)
    assert np.linalg.eigvalsh(matrix[:3, :3])[0] > 1e-3


@pytest.mark.parametrize("name", [name for name in DEFINITIONS if name != "us"])
@settings(max_examples=25)
@given(st.lists(st.integers(0, 8), min_size=11, max_size=11))
def test_the_search_box_holds_only_semidefinite_members(name, eighths):
    chart = search(build(name))
    lower, upper = (np.nan_to_num(field(chart, end), neginf=-3, posinf=3) for end in ("lower", "upper"))
    share, at = np.array(eighths[: chart.count]) / 8, positions(chart, LEVELS)
    x = lower + share * (upper - lower)
    matrix, theta, back = charted(chart, x, at)
    assert chart.definite
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12
    np.testing.assert_allclose(matrix, defined(name, np.asarray(theta), at), atol=1e-12)
    np.testing.assert_allclose(charted(chart, back, at)[0], matrix, atol=1e-11)
    if np.all((share > 0) & (share < 1)):
        np.testing.assert_allclose(back, x, atol=1e-11)


@pytest.mark.parametrize(
    ("name", "x"), [("cs", [1, 0]), ("csh", [1, 1, 1, 1, -1 / 3]), ("toep", [1, 0.5, 0, 1])]
)
def test_the_search_box_reaches_the_singular_members(name, x):
    chart = search(build(name))
    assert x[-1] in (field(chart, "lower")[-1], field(chart, "upper")[-1])
    assert abs(np.linalg.eigvalsh(charted(chart, np.array(x, dtype=float), LEVELS)[0])[0]) < 1e-14


@pytest.mark.parametrize("name", ["cs", "toep", "csh", "toeph", "adh", "sp_exp"])
def test_a_held_parameter_stays_a_coordinate_of_its_own(name):
    structure, theta = build(name), np.array(DEFINITIONS[name][0], dtype=float)
    for k in (0, structure.count - 1):
        chart = structure.search(tuple(j == k for j in range(structure.count)))
        x = jax.jit(chart.coordinates)(theta)
        moved = np.where(np.arange(len(x)) == k, x, 0.9 * np.asarray(x))
        assert jax.jit(chart.natural)(moved)[k] == pytest.approx(theta[k], rel=1e-14)
        assert chart.definite == (k == 0 or name in ("csh", "adh", "sp_exp"))


def test_unstructured_is_a_cone_unless_its_held_entries_have_no_chart():
    us = build("us")
    assert list(field(us, "name")[:4]) == ["var(a)", "cov(b,a)", "var(b)", "cov(c,a)"]
    assert (search(us).cones, search(us).definite) == (((0, SIZE),), True)
    held = us.search(tuple(k in (1, 8) for k in range(10)))
    assert (held.cones, held.definite) == ((), False)


@pytest.mark.parametrize("name", ["ar1", "ar1h", "adh", "sp_exp", "sp_gau", "matern52"])
def test_third_derivatives_at_zero_correlation_and_zero_distance(name):
    structure = build(name)
    rho = np.char.startswith(field(structure, "name"), "rho")
    theta, h = np.where(rho, 0.0, DEFINITIONS[name][0]), 2e-3

    def total(shift):
        return defined(name, theta + shift, positions(structure)).sum()

    def second(shift):
        return (total(shift + h) - 2 * total(shift) + total(shift - h)) / h**2

    expected = [(second(step) - second(-step)) / (2 * h) for step in h * np.eye(len(theta))]
    np.testing.assert_allclose(third_derivative(structure)(theta), expected, rtol=1e-3, atol=1e-4)


def test_a_zero_variance_has_finite_derivatives():
    csh, theta = build("csh"), np.array([0, 4, 1, 9, 0.5])
    np.testing.assert_allclose(matrices(csh, theta, LEVELS)[0], defined("csh", theta, LEVELS))
    assert np.isfinite(third_derivative(csh)(theta)).all()
    # In the standard deviations the slope is exact: ∂/∂σ_a of 2ρσ_a(σ_b + σ_c + σ_d).
    slope = jax.jit(jax.grad(lambda x: search(csh).covariance(x, LEVELS).sum()))(np.array([0, 2, 1, 3, 0.5]))
    assert slope[0] == 6


@pytest.mark.parametrize("name", ["sp_gau", "matern52"])
def test_a_smooth_field_on_a_fine_grid_starts_well_conditioned(name):
    grid = np.argwhere(np.ones((20, 20))).astype(float)
    structure = catalogue(None)[name].build(2, grid[:30])
    start = field(structure, "start", Axis(("x", "y"), distances=(1.0, 10.0, 27.0)))
    assert np.linalg.cond(jax.jit(structure.covariance)(start, grid)) < 1e8
    assert structure == build(name)


def test_identity_needs_no_axis_and_ignores_positions():
    assert [(p.name, p.start, p.lower) for p in Identity(1).parameters(())] == [("var", 1, 0)]
    np.testing.assert_array_equal(matrices(Identity(SIZE), np.array([3.0]), VISITS)[0], 3 * np.eye(SIZE))


@pytest.mark.parametrize(
    ("name", "size", "options", "message"),
    [
        ("ar1", 1, {}, "at least 2"),
        ("us", 3, {"rank": 1}, "no option 'rank'"),
        ("fa", 3, {"rank": 3}, "from 1 to 2"),
        ("fa", 3, {"rank": 1.5}, "not 1.5"),
    ],
)
def test_refuses_what_cannot_be_built(name, size, options, message):
    with pytest.raises(InputError, match=message):
        catalogue(None)[name].build(size, None, **options)
