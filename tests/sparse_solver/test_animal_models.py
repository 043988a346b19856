"""Maternal effects, wide factors and lattices, each against the n × n definitions."""

import numpy as np
import pandas as pd
import pytest
from designs import close, us
from oracle import Dense
from pedigrees import herd, tabular
from scipy import sparse

import henderson as hd
from henderson.formula import columns
from henderson.mme.prepare import system


def agrees(table, fit, dense, functions):
    Sigma = fit.theta_cov
    close(table.estimate, dense.estimate(fit.theta, functions), 1e-7)
    close(table.se**2, np.diag(dense.adjusted_mse(fit.theta, functions, Sigma)), 1e-7)
    close(table.df, np.maximum(dense.satterthwaite(fit.theta, functions, Sigma), 1), 1e-6)


@pytest.fixture(scope="module")
def maternal():
    pedigree, data = herd(4)
    A = tabular(pedigree).to_numpy()
    own = np.linalg.cholesky(A) @ np.random.default_rng(0).normal(size=60)
    return pedigree, data.assign(y=data.y + 1.5 * own[data.dam - 1]), A


@pytest.mark.slow
def test_direct_and_maternal_effects_are_correlated(maternal, in_rounds, tmp_path):
    pedigree, data, A = maternal
    fit = hd.fit("y ~ x + (1 | shared(id, dam))", data, kernels={"id": hd.Pedigree(pedigree)}, weights="w")
    assert fit.model.parameter_names[:3] == ("id.var(id)", "id.cov(dam,id)", "id.var(dam)")
    X = np.column_stack([np.ones(len(data)), data.x])
    Z = np.eye(120)[2 * (data.id - 1)] + np.eye(120)[2 * data.dam - 1]
    dense = Dense(data.y, X, Z, lambda at: np.kron(A, us(at[:3])), lambda at: np.diag(at[3] / data.w))
    close(fit.loglik, dense.loglik(fit.theta), 1e-11)
    assert not fit.boundary and np.abs(dense.score(fit.theta)).max() < 1e-5
    agrees(fit.random_effects(), fit, dense, np.eye(122)[2:])
    fit.save(tmp_path / "maternal.fit")
    agrees(hd.load(tmp_path / "maternal.fit").predict(data), fit, dense, np.hstack([X, Z]))
    marginal = data.y - X @ fit.b
    scaled = fit.residuals(random=False, kind="pearson")
    close(scaled, marginal / np.sqrt(np.diag(dense.V(fit.theta))))
    for factor, random in (("id", None), ("x", True)):
        with pytest.raises(hd.InputError, match="several roles, so they have no one mean"):
            fit.means(factor, random=random)


def test_shared_levels_without_a_kernel_are_those_of_either_column():
    data = pd.DataFrame(
        {"a": list("xyzxy"), "b": list("wxyzw"), "t": [1.0, 2, 3, 4, 5], "y": [1.0, 0, 2, 5, 3]}
    )
    model = hd.Model.from_formula("y ~ (t | shared(a, b))", data)
    first = pd.Series(model.Z.toarray()[1], model.effect_names)
    assert first[first != 0].to_dict() == {
        "a[x]:b:Intercept": 1,
        "a[x]:b:t": 2,
        "a[y]:a:Intercept": 1,
        "a[y]:a:t": 2,
    }
    assert model.Z.shape == (5, 16)


@pytest.mark.parametrize(
    ("formula", "residual", "message"),
    [
        ("y ~ (1 | shared(id))", None, "two or more different columns"),
        ("y ~ (1 | shared(id, id))", None, "two or more different columns"),
        ("y ~ ar1(year | shared(id, dam))", None, "need columns to the left"),
        ("y ~ x", "cs(year | shared(id, dam))", "one grouping"),
    ],
)
def test_what_shared_levels_cannot_do_is_refused(maternal, formula, residual, message):
    with pytest.raises(hd.InputError, match=message):
        hd.Model.from_formula(formula, maternal[1], residual=residual)


@pytest.mark.slow
def test_a_wide_factor_leaves_X_sparse(in_rounds, monkeypatch, tmp_path):
    pedigree, data = herd(5, 90)
    data, formula = data.assign(cell=data.herd * 5 + data.year), "y ~ C(herd) + x * C(r) + C(cell) + (1 | id)"
    with pytest.warns(hd.HendersonWarning, match="aliased|depend"):
        narrow = hd.Model.from_formula(formula, data, kernels={"id": tabular(pedigree)})
        monkeypatch.setattr(columns, "WIDE_COLUMNS", 20)
        monkeypatch.setattr(columns, "WIDE_NUMBERS", 0)
        monkeypatch.setattr(system, "WIDE_X", 20)
        fit = hd.fit(formula, data, kernels={"id": hd.Pedigree(pedigree)}, weights="w", offset="o")
    assert sparse.issparse(fit.model._design.X) and fit.model.fixed_names == narrow.fixed_names
    np.testing.assert_array_equal(fit.model.X, narrow.X)
    # The last cell of each herd but the first is what the herd and the other cells leave.
    assert fit.aliased == tuple(f"C(cell)[T.{cell}]" for cell in data.groupby("herd").cell.max()[1:])

    kept, A = ~np.isin(narrow.fixed_names, fit.aliased), tabular(pedigree).to_numpy()
    X, Z = narrow.X[:, kept], narrow.Z.toarray()
    dense = Dense(data.y - data.o, X, Z, lambda at: at[0] * A, lambda at: np.diag(at[1] / data.w))
    close(fit.loglik, dense.loglik(fit.theta), 1e-11)
    fit.save(tmp_path / "wide.fit")
    fit = hd.load(tmp_path / "wide.fit")
    agrees(fit.coefficients()[kept], fit, dense, np.eye(dense.p))
    predicted = fit.predict(data)
    agrees(predicted.assign(estimate=predicted.estimate - data.o), fit, dense, np.hstack([X, Z]))
    slopes = np.eye(dense.p)[["x" in name for name in np.array(narrow.fixed_names)[kept]]]
    test = fit.test([name for name in narrow.fixed_names if "x" in name])
    expected = dense.test(fit.theta, slopes, fit.theta_cov)
    close([test.F, test.den_df], [expected.F, expected.den_df], 1e-7)


@pytest.mark.slow
def test_a_missing_trait_is_predicted_through_the_residual_as_with_a_dense_kernel(in_rounds_later):
    pedigree, data = herd(6, traits=2, records=1)
    alone = data[~data.id.duplicated(keep=False)]
    held = {"id.var(0)": 2, "id.cov(1,0)": 0.5, "id.var(1)": 1.5}

    def predicted(kernel):
        fit = hd.fit("y ~ C(t) + us(t | id)", data, residual="us(t | id)", kernels={"id": kernel}, fixed=held)
        return fit.predict(alone.assign(t=1 - alone.t), conditional=True, ddf="asymptotic")

    expected = predicted(tabular(pedigree))
    with in_rounds_later():
        found = predicted(hd.Pedigree(pedigree))
    close(found[["estimate", "se"]], expected[["estimate", "se"]], 1e-6)
