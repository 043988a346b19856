import jax
import numpy as np
import pytest
from scipy import linalg

from henderson.cov.base import Axis
from henderson.cov.compose import Nugget, Product, Stratified, Sum
from henderson.cov.linear import CompoundSymmetry, Diagonal, Toeplitz, Unstructured
from henderson.cov.serial import Autoregressive, HeterogeneousSymmetry
from henderson.cov.spatial import Exponential

ROW, COLUMN = Axis(("1", "2"), name="row"), Axis(("1", "2", "3"), name="column")
SEX = Axis(("F", "M"), name="sex")
GRID = np.array([[i, j] for i in range(2) for j in range(3)], dtype=float)
FIELD = Product((Autoregressive(), Autoregressive()))


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


def ar1(rho, size):
    return linalg.toeplitz(rho ** np.arange(size))


def names(structure, axes):
    return [p.name for p in structure.parameters(axes)]


def check(structure, theta, at, expected, held=()):
    """Both the structure and its search coordinates give `expected`."""
    chart = structure.search(tuple(k in held for k in range(structure.count)))

    @jax.jit
    def evaluate(theta, at):
        x = chart.coordinates(theta)
        return structure.covariance(theta, at), chart.covariance(x, at), chart.natural(x)

    natural, searched, back = evaluate(np.array(theta, dtype=float), at)
    assert (structure.count, structure.dims) == (chart.count, chart.dims) == (len(theta), at.shape[1])
    np.testing.assert_allclose(natural, expected, atol=1e-14)
    np.testing.assert_allclose(searched, expected, atol=1e-14)
    np.testing.assert_allclose(back, theta, atol=1e-14)
    return chart


def test_a_field_trial_has_one_variance_and_a_nugget():
    trial = Sum((FIELD, Nugget()))
    assert names(trial, [ROW, COLUMN, Axis(())]) == ["var", "rho(row)", "rho(column)", "var(nugget)"]
    check(trial, [2, 0.5, -0.4, 0.3], GRID, 2 * np.kron(ar1(0.5, 2), ar1(-0.4, 3)) + 0.3 * np.eye(6))
    assert [p.start for p in trial.parameters([ROW, COLUMN, Axis(())])] == [0.5, 0.3, 0.3, 0.5]


def test_a_nugget_is_not_shared_by_points_that_coincide():
    near = 2 * np.exp(-0.5)
    expected = [[2.5, 2, near], [2, 2.5, near], [near, near, 2.5]]
    check(Sum((Exponential(1), Nugget())), [2, 4, 0.5], np.array([[1.0], [1.0], [3.0]]), expected)


@pytest.mark.parametrize(
    ("later", "theta", "matrix", "cones"),
    [
        (Diagonal(3), [2, 3], np.diag([1, 2, 3]), []),
        (CompoundSymmetry(3), [-0.2], np.eye(3) - 0.2, []),
        (Toeplitz(3), [0.5, -0.1], linalg.toeplitz([1, 0.5, -0.1]), []),
        (HeterogeneousSymmetry(3), [4, 9, 0.5], [[1, 1, 1.5], [1, 4, 3], [1.5, 3, 9]], []),
        (Unstructured(3), [1, 4, 0, 3, 9], [[1, 1, 0], [1, 4, 3], [0, 3, 9]], [(5, 2)]),
    ],
)
def test_a_later_factor_has_its_first_variance_pinned(later, theta, matrix, cones):
    product = Product((Unstructured(2), later))
    chart = check(product, [2, -1, 3, *theta], GRID, np.kron([[2, -1], [-1, 3]], matrix))
    assert chart.definite
    assert chart.cones == ((0, 2), *cones)
    starts, searched = (np.array([p.start for p in s.parameters([ROW, COLUMN])]) for s in (product, chart))
    np.testing.assert_allclose(jax.jit(chart.natural)(searched), starts, atol=1e-14)
    assert [p.power for p in chart.parameters([ROW, COLUMN])] == [1] * 3 + [0] * len(theta)


def test_names_are_unique_with_or_without_named_axes():
    assert names(FIELD, [Axis(ROW.labels)] * 2) == ["var", "rho(1)", "rho(2)"]
    both = Sum((Diagonal(2), Diagonal(2)))
    assert names(both, [ROW, Axis(("2", "3"), name="x")]) == ["var(1)", "var(row:2)", "var(x:2)", "var(3)"]
    assert len(set(names(both, [ROW, ROW]))) == 4


@pytest.mark.parametrize("held", [(), (3,)])
def test_strata_have_their_own_parameters_and_no_covariance(held):
    structure = Stratified(CompoundSymmetry(3), 2)
    assert names(structure, [COLUMN, SEX]) == ["var[F]", "cov[F]", "var[M]", "cov[M]"]
    order = np.array([4, 0, 2, 5, 1, 3])
    expected = linalg.block_diag(2 * np.eye(3) + 0.5, np.eye(3) - 0.2)[np.ix_(order, order)]
    chart = check(structure, [2, 0.5, 1, -0.2], GRID[order, ::-1], expected, held)
    assert chart.definite == (not held)


def test_cones_follow_their_parts():
    structure = Stratified(Sum((Autoregressive(), Unstructured(2))), 2)
    assert structure.cones == ((2, 2), (7, 2))
    assert structure.search(tuple(k == 3 for k in range(10))).cones == ((4, 1), (7, 2))
    assert len({structure, Stratified(Sum([Autoregressive(), Unstructured(2)]), 2)}) == 1
    assert Sum(FIELD.parts) != FIELD
