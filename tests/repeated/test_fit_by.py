"""`fit_by` against the single fit of each data set, and `many[name]` against that of each response."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import henderson as hd
from henderson.design.ragged import Ragged
from henderson.formula.data_sets import DataSets
from henderson.runtime import devices

pytestmark = pytest.mark.filterwarnings("ignore::henderson.HendersonWarning")


@pytest.fixture(scope="module", autouse=True)
def few_lanes():
    """A few data sets would leave nearly all the usual lanes to search in vain."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "CPU_LANES", 4)
        yield


def studies(count=4, seed=0):
    """Simulated and unbalanced, in no order, with the same names for the subjects of every study."""
    rng, frames = np.random.default_rng(seed), []
    for study in range(count):
        subjects = rng.integers(18, 25)
        subject, visit = np.divmod(np.arange(4 * subjects), 4)
        rater, site, x = rng.integers(0, 4 + study % 2, len(visit)), subject % 5, rng.normal(size=len(visit))
        u, slope = rng.normal(size=(2, subjects))
        y = 2 * u[subject] + 0.7 * slope[subject] * visit + 3 * rng.normal(size=5)[site] + x
        y += 2 * rng.normal(size=5)[rater] + rng.normal(size=len(x))
        columns = {
            "subject": subject,
            "visit": visit,
            "rater": rater,
            "site": site,
            "x": x,
            "y": y * (1 + study),
        }
        frame = pd.DataFrame(columns).assign(study=f"s{study}", arm=np.array(["a", "b"])[subject % 2])
        frame["time"], frame["w"] = visit + rng.uniform(0, 0.8, len(x)), rng.uniform(0.5, 2, len(x))
        frame.loc[rng.random(len(x)) < 0.15, "y"] = np.nan
        frames.append(frame)
    return pd.concat(frames, ignore_index=True).sample(frac=1, random_state=seed)


def assert_as_singles(many, formula, data, rtol=2e-6, **options):
    table = many.coefficients()
    for j, (name, rows) in enumerate(data.groupby("study")):
        one = hd.fit(formula, rows, **options)
        assert many.nobs[j] == one.nobs
        assert_allclose(many.loglik[j], one.loglik, atol=1e-8)
        assert_allclose(many.theta[j], one.theta, rtol=rtol, atol=1e-7)
        assert_allclose(table.loc[name], one.coefficients(), rtol=10 * rtol, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ arm + visit + (visit | subject)", {"weights": "w", "offset": "x"}),
        ("y ~ x + (1 | site) + (1 | subject) + (1 | rater)", {}),
        ("y ~ arm + x + (1 | site)", {"residual": "ar1(visit | subject)"}),
        ("y ~ x + (1 | subject)", {"known_variance": "w", "residual": "nugget"}),
        ("y ~ x + sp_exp(time | subject)", {}),
    ],
)
def test_each_data_set_has_its_single_fit_from_a_batch(formula, options, monkeypatch):
    data, read_alone, alone = studies(), [], DataSets.alone
    monkeypatch.setattr(DataSets, "alone", lambda sets, j: read_alone.append(j) or alone(sets, j))
    many = hd.fit_by(formula, data, "study", **options)
    assert_as_singles(many, formula, data, **options)
    # The first is read for `many.model`. A range that runs off is left to a single fit.
    assert read_alone == ([2, 0] if "sp_exp" in formula else [0])


SLOPES, OPTIONS = "y ~ arm + visit + (visit | subject)", {"weights": "w", "offset": "x"}


@pytest.fixture(scope="module")
def many():
    return hd.fit_by(SLOPES, studies(), "study", **OPTIONS)


@pytest.fixture(scope="module")
def second():
    return hd.fit(SLOPES, studies().query("study == 's1'"), **OPTIONS)


def test_the_tables_are_those_of_single_fits(many, second):
    assert_allclose(many.anova().loc["s1"], second.anova(), rtol=1e-5)
    assert_allclose(many.test(["visit", "arm[T.b]"]).p[1], second.test(["visit", "arm[T.b]"]).p, rtol=1e-5)
    assert_allclose(many.means("arm").loc["s1"], second.means("arm"), rtol=1e-5)
    assert_allclose(many["s1"].random_effects(), second.random_effects(), rtol=1e-5, atol=1e-7)
    with pytest.raises(hd.InputError, match=r"many\[name\]"):
        many.random_effects()


def test_it_is_saved_and_pickled_whole(many, tmp_path):
    many.save(tmp_path / "many.fit")
    for loaded in (hd.load(tmp_path / "many.fit"), pickle.loads(pickle.dumps(many))):
        pd.testing.assert_frame_equal(loaded.to_frame(), many.to_frame())
        pd.testing.assert_frame_equal(loaded.coefficients(), many.coefficients())
    assert pickle.loads(pickle.dumps(many["s2"])).loglik == many.loglik[2]


def test_a_worker_gets_all_that_it_needs(many):
    job = pickle.loads(pickle.dumps(many._run.job))
    assert_allclose(job.fit([np.arange(4)], []).estimates.theta, many.theta, rtol=1e-12)


def test_a_data_set_that_fails_spoils_no_other(many):
    good = studies()
    first = good.query("study == 's0'")
    faulty = {
        "t: one arm": (first.query("arm == 'a'"), "aliased"),
        "u: infinite": (first.assign(y=first["y"].mask(first["visit"] == 0, np.inf)), "infinite"),
        "v: no rows": (first.assign(y=np.nan), "not estimable"),
        "w: two rows": (first.dropna().groupby("arm").head(1), "not estimable"),
        "x: constant": (first.assign(y=first["x"]), "constant"),
    }
    data = pd.concat([good, *(rows.assign(study=name) for name, (rows, _) in faulty.items())])
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        found = hd.fit_by(SLOPES, data, "study", chunk=3, **OPTIONS)
    assert found.status.tolist() == ["converged"] * 4 + [status for _, status in faulty.values()]
    assert "'y' is infinite" in str(seen[0].message) and "Of 9 data sets" in str(seen[-1].message)
    assert_allclose(found.theta[:4], many.theta, rtol=1e-6)
    assert found.coefficients().loc["t: one arm"].isna().all(axis=None)
    with pytest.raises(hd.NotEstimableError, match="'aliased'"):
        found["t: one arm"]


def test_a_transformation_learns_from_each_data_set_alone():
    formula, data = "y ~ scale(x) + (1 | subject)", studies(2)
    assert_as_singles(hd.fit_by(formula, data, "study"), formula, data)


@pytest.mark.parametrize(
    ("formula", "by", "options", "message"),
    [
        ("y ~ z + (1 | subject)", "study", {}, "no column 'z'"),
        (SLOPES, "trial", {}, "no column 'trial'"),
        (SLOPES, ["study"], {}, "one column"),
        (SLOPES, "study", {"ddf": "cr2"}, "no option 'ddf'"),
        (SLOPES, "study", {"weights": [1, 2]}, "one for each row"),
        ("y ~ x + (1 | study)", "study", {}, "only the level"),
    ],
)
def test_a_fault_of_the_call_is_named(formula, by, options, message):
    with pytest.raises(hd.HendersonError, match=message):
        hd.fit_by(formula, studies(2), by, **options)


@settings(max_examples=30)
@given(st.lists(st.integers(0, 4), min_size=1, max_size=30))
def test_ragged_lists_each_item_at_its_place(owner):
    ragged, present = Ragged.of(np.array(owner), 5), np.unique(owner)
    index, real = ragged.padded(present, len(owner))
    for row, j in enumerate(present):
        assert index[row, real[row]].tolist() == [i for i, each in enumerate(owner) if each == j]
        assert ragged.place[ragged.members(j)].tolist() == list(range(owner.count(j)))


@pytest.mark.parametrize("options", [{"weights": "w"}, {"known_variance": "w", "residual": "nugget"}])
def test_a_response_of_many_is_its_whole_fit(options):
    rows, formula = studies(1).dropna(), "y ~ arm + x + (1 | subject)"
    Y = pd.DataFrame({"whole": rows["y"] + rows["time"], "gapped": rows["y"].where(rows["visit"] != 1)})
    many = hd.Model.from_formula(formula, rows, **options).fit_many(Y)
    assert list(many) == ["whole", "gapped"]
    for name in Y:
        fit, one = pickle.loads(pickle.dumps(many[name])), hd.fit(formula, rows.assign(y=Y[name]), **options)
        assert np.array_equal(fit.theta, many.to_frame().loc[name].iloc[:2].astype(float))
        assert_allclose(fit.means("arm"), one.means("arm"), rtol=1e-6)
        assert_allclose(fit.residuals(), one.residuals(), atol=1e-6)
    with pytest.raises(KeyError, match="'whole', 'gapped'"):
        many["other"]


def test_a_marker_of_a_scan_is_its_whole_fit():
    rows = studies(1).dropna()
    S = pd.DataFrame({"m": rows["time"].where(rows["rater"] > 0)})
    fit = hd.Model.from_formula("y ~ arm * x + (1 | subject)", rows).scan(S)["m"]
    one = hd.fit("y ~ arm * x + scan + (1 | subject)", rows.assign(scan=S["m"]))
    assert_allclose(fit.coefficients(), one.coefficients(), rtol=1e-6)
