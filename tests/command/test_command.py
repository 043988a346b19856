"""`henderson fit` and `henderson verify`, called in this process."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pedigrees import herd, tabular

import henderson as hd
from henderson.cli import arguments

SLOPES = "Reaction ~ Days + (Days | Subject)"
PHASES = "Reaction ~ phase + (1 | Subject)"


def as_json(run, *arguments):
    status, out, err = run("fit", *arguments, "--json", "-")
    assert (status, err) == (0, "")
    return json.loads(out)


def column(records, name):
    return [record[name] for record in records]


def test_the_summary_has_lme4s_numbers(run, sleep):
    status, out, err = run("fit", sleep, SLOPES)
    assert (status, err) == (0, "")
    assert all(text in out for text in ("1743.63", "251.405", "10.467", "17.0", "kenward-roger"))


def test_each_table_is_the_librarys(run, sleep, tmp_path):
    new = pd.DataFrame({"phase": ["late", "early"], "Subject": [308, 1]})
    new.to_csv(tmp_path / "new.csv", index=False)
    options = "--anova 2 --means phase --pairwise phase --adjust holm --random-effects --profile --level 0.9"
    predict = ["--predict", tmp_path / "new.csv", "--new-levels", "--interval", "observation"]
    files = ["--csv", tmp_path / "out", "--json", tmp_path / "all.json"]
    status, out, err = run("fit", sleep, PHASES, *options.split(), *predict, *files)
    assert (status, err) == (0, "")
    assert all(title in out for title in ("Type 2 tests", "marginal means", "holm", "Profile", "Predictions"))
    fit, written = hd.fit(PHASES, sleep), json.loads((tmp_path / "all.json").read_text())
    expected = {
        "coefficients": fit.coefficients(level=0.9),
        "variance_components": fit.variance_components(),
        "anova": fit.anova(2),
        "means": fit.means("phase", level=0.9),
        "pairwise": fit.pairwise("phase", level=0.9, adjust="holm"),
        "random_effects": fit.random_effects(level=0.9),
        "profile": fit.profile(level=0.9).intervals,
        "predictions": fit.predict(new, level=0.9, interval="observation", new_levels=True),
    }
    for name, table in expected.items():
        for found in (pd.read_csv(tmp_path / "out" / f"{name}.csv"), pd.DataFrame(written[name])):
            assert_allclose(found[table.columns].astype(float), table.astype(float), rtol=1e-12)
    assert (written["loglik"], written["nobs"], written["converged"]) == (fit.loglik, 180, True)


def same_tables(found, **expected):
    for name, table in expected.items():
        assert_allclose(pd.DataFrame(found[name])[table.columns], table, rtol=1e-9, err_msg=name)


def test_the_diagnostics_are_the_librarys(run, sleep):
    data = pd.read_csv(sleep)
    data = data.assign(Reaction=data.Reaction.mask(data.index == 1), site=data.Subject // 10)
    data.to_csv(sleep, index=False)
    options = "--vcov --covariance Subject --covariance Residual --correlation --r2 --icc --no-random"
    rows = "--residuals normalized --leverage --influence site"
    found, fit = as_json(run, sleep, SLOPES, *options.split(), *rows.split()), hd.fit(SLOPES, data)
    same_tables(
        found,
        vcov=fit.vcov(correlation=True),
        covariance_Subject=fit.covariance("Subject", correlation=True),
        covariance_Residual=pd.DataFrame({"Residual": [1]}),
        r2=fit.r2().to_frame("estimate"),
        icc=pd.DataFrame({"estimate": [fit.icc()]}),
        residuals=fit.residuals(False, kind="normalized").to_frame().join(fit.fitted(False)),
        leverage=fit.leverage(False).to_frame(),
        influence=fit.influence(data.site),
    )
    assert column(found["residuals"], "line of the file")[:2] == [2, 4]


def test_a_meta_analysis_prints_its_heterogeneity_and_each_studys_influence(run, tmp_path):
    (tmp_path / "studies.csv").write_text("y,v\n0.1,0.1\n0.9,0.1\n0.4,0.1\n1.4,0.1\n")
    options = "--known-variance v --heterogeneity --influence"
    found = as_json(run, tmp_path / "studies.csv", "y ~ 1", *options.split())
    assert_allclose(column(found["heterogeneity"], "value")[:2], [9.8, 3])
    assert_allclose(column(found["influence"], "Intercept"), (0.7 - np.array([0.1, 0.9, 0.4, 1.4])) / 3)


def test_the_comparisons_are_the_librarys(run, sleep):
    data = pd.read_csv(sleep).assign(arm=lambda frame: np.where(frame.Subject < 333, "a", "b"))
    data.to_csv(sleep, index=False)
    formula = "log(Reaction) ~ arm * (phase + Days) + (1 | Subject)"
    fit = hd.fit(formula, data)

    def tables(options):
        return as_json(run, sleep, formula, *options.split())

    same_tables(
        tables("--means phase --contrasts phase --control late --margins proportional --scale response"),
        means=fit.means("phase", weights="proportional", scale="response"),
        contrasts=fit.contrasts("phase", "control", control="late", weights="proportional", scale="response"),
    )
    same_tables(
        tables(
            "--trends Days --by arm --contrasts phase --contrast-weights a=-1,1,0 --adjust holm --family all"
        ),
        trends=fit.trends("Days", "arm"),
        contrasts=fit.contrasts("phase", [-1, 1, 0], "arm", adjust="holm", family="all"),
    )
    same_tables(
        tables("--contrasts arm:phase --kind pairwise,control --control ,middle"),
        contrasts=fit.contrasts("arm:phase", ["pairwise", "control"], control=[None, "middle"]),
    )
    same_tables(tables("--pairwise arm --trend Days"), pairwise=fit.pairwise("arm", trend="Days"))


def test_conditional_predictions(run, sleep, tmp_path):
    data, residual = pd.read_csv(sleep), "ar1(Days | Subject)"
    data.drop(index=4).to_csv(sleep, index=False)
    data.iloc[[4]].to_csv(tmp_path / "new.csv", index=False)
    options = "--residual", residual, "--predict", tmp_path / "new.csv", "--conditional"
    fit = hd.fit("Reaction ~ Days", sleep, residual=residual)
    found = as_json(run, sleep, "Reaction ~ Days", *options)
    same_tables(found, predictions=fit.predict(data.iloc[[4]], conditional=True))


def test_means_at_a_covariate_value(run, sleep):
    found = as_json(run, sleep, SLOPES, "--means", "Days", "--at", "Days=0,10")
    assert_allclose(column(found["means"], "estimate"), [251.4051, 356.0780], atol=1e-4)


def test_the_options_of_the_model_and_the_reader_arrive(run, sleep):
    data = pd.read_csv(sleep).assign(w=lambda frame: 1 + frame.Days / 2)
    data.to_csv(sleep, sep="\t", decimal=",", encoding="utf-16", index=False)
    options = r"--weights w --offset Days --method ml --information observed --delimiter \t --decimal ,"
    found = as_json(run, sleep, PHASES, *options.split(), "--fixed", "Subject.var=900")
    fit = hd.fit(
        PHASES,
        data,
        weights="w",
        offset="Days",
        method="ml",
        information="observed",
        fixed={"Subject.var": 900},
    )
    assert found["ddf"] == "satterthwaite"
    assert_allclose(pd.DataFrame(found["coefficients"]).iloc[:, 1:], fit.coefficients(), rtol=1e-9)


def test_a_kernel_of_twice_the_identity_halves_the_variance(run, sleep, tmp_path):
    levels = pd.Index(pd.read_csv(sleep).Subject.unique(), name="Subject")
    pd.DataFrame(2 * np.eye(18), levels, levels).to_csv(tmp_path / "K.csv")
    found = as_json(run, sleep, PHASES, "--kernel", f"Subject={tmp_path / 'K.csv'}")
    assert_allclose(column(found["variance_components"], "estimate"), hd.fit(PHASES, sleep).theta / [2, 1])


def test_a_pedigree_gives_what_its_relationship_matrix_does(run, tmp_path):
    pedigree, data = herd(4, 30)
    path, records = tmp_path / "pedigree.csv", tmp_path / "records.csv"
    pedigree.replace(0, np.nan).to_csv(path, sep=";", index=False, float_format="%d")
    data.to_csv(records, index=False)
    formula, A = "y ~ x + (1 | id) + (1 | id)", tabular(pedigree)
    options = ["--kernel", "id.1=none", "--random-effects", "--reliability", "--ddf", "asymptotic"]
    found = as_json(
        run, records, formula, "--pedigree", f"id={path}", *options, "--compare", "y ~ x + (1 | id)"
    )
    fit = hd.fit(formula, data, kernels={"id": A, "id.1": None})
    table, expected = pd.DataFrame(found["random_effects"]), fit.random_effects(ddf="asymptotic")
    assert_allclose(table.estimate, expected.estimate, atol=1e-6)
    assert_allclose(table.reliability[:30], 1 - expected.se[:30] ** 2 / np.diag(A) / fit.theta[0], atol=1e-6)
    small = hd.fit("y ~ x + (1 | id)", data, kernels={"id": A})
    assert_allclose(column(found["comparison"], "loglik"), [small.loglik, fit.loglik], rtol=1e-9)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("c,a,b\nd,a,b\ne,c,d\n", [], "the header has 'c', 'a', 'b', as the rows below it do"),
        ("3,1,2\n4,1,2\n", [], "no header"),
        ("id,sire,dam\n308,1,2\n,1,2\n", [], "in line 3 of the pedigree"),
        ("id,sire,dam\n308,*,*\n309,1,*\n", [], "'*' has no row in the pedigree"),
        ("id,sire,dam\n308,-9,2\n309,1,-9\n", [], "'-9' has no row in the pedigree"),
        ("id,sire,dam\n308,1,2\n", [], "lacks the individual '309'"),
        ("id,sire,dam\n308,1,2\n", ["--kernel", "Subject=none"], "both a --kernel and a --pedigree"),
    ],
)
def test_a_bad_pedigree(run, sleep, tmp_path, text, options, cause):
    (path := tmp_path / "pedigree.csv").write_text(text)
    status, _, err = run("fit", sleep, PHASES, "--pedigree", f"Subject={path}", *options)
    assert status == 2 and cause in err


def test_a_pedigree_is_not_overwritten(run, sleep, tmp_path):
    (path := tmp_path / "pedigree.csv").write_text("id,sire,dam\n308,1,2\n")
    assert "not overwritten" in run("fit", sleep, PHASES, "--pedigree", f"Subject={path}", "--save", path)[2]


def test_a_smaller_model_is_tested_on_the_same_rows(run, sleep):
    data = pd.read_csv(sleep)
    data.assign(phase=data.phase.mask(data.index == 7)).to_csv(sleep, index=False)
    found = as_json(run, sleep, PHASES, "--compare", "Reaction ~ 1 + (1 | Subject)", "--anova")
    assert found["dropped"] == 1
    assert found["comparison"][1]["F"] == pytest.approx(found["anova"][-1]["F"])
    small, large = as_json(run, sleep, PHASES, "--compare", "Reaction ~ phase")["comparison"]
    assert large["chisq"] == pytest.approx(2 * (large["loglik"] - small["loglik"])) and large["df"] == 1


def test_a_fit_that_does_not_converge_warns_on_one_line_and_fails(run, sleep):
    status, out, err = run("fit", sleep, PHASES, "--algorithm", "fixed-point", "--start", "Subject.var=0")
    assert status == 1 and "NOT CONVERGED" in out
    assert err.startswith("henderson: warning: The fit did not converge") and err.count("\n") == 1


def test_a_negative_minqe_is_printed(run, sleep):
    data = pd.read_csv(sleep)
    data["Reaction"] -= 0.95 * data.groupby("Subject").Reaction.transform("mean")
    data.to_csv(sleep, index=False)
    status, out, err = run("fit", sleep, PHASES, "--method", "minqe-ui", "--json", sleep.with_name("a.json"))
    assert status == 0 and "negative variance" in err and "negative variance" in out
    assert json.loads(sleep.with_name("a.json").read_text())["variance_components"][0]["estimate"] < 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "COMMAND"),
        (["fit", "FILE"], "FORMULA"),
        (["fit", "absent.csv", SLOPES], "no such file"),
        (["fit", "FILE", "Reactoin ~ Days"], "Reaction"),
        (["fit", "FILE", "Reaction ~ (Days |\n"], "("),
        (["fit", "FILE", SLOPES, "--levl", "1"], "--levl"),
        (["fit", "FILE", SLOPES, "--level", "95"], "between 0 and 1"),
        (["fit", "FILE", SLOPES, "--method", "gls"], "'reml'"),
        (["fit", "FILE", SLOPES, "--method", "ml", "--ddf", "kenward-roger"], "defined for REML"),
        (["fit", "FILE", SLOPES, "--fixed", "Residual.var"], "NAME=VALUE"),
        (["fit", "FILE", SLOPES, "--fixed", "Residual.var=much"], "not a number"),
        (["fit", "FILE", SLOPES, "--start", "a=1", "--start", "a=2"], "twice"),
        (["fit", "FILE", SLOPES, "--by", "phase"], "--by needs --means or --pairwise"),
        (["fit", "FILE", SLOPES, "--reliability"], "--reliability needs --random-effects"),
        (["fit", "FILE", SLOPES, "--trend", "Days"], "--trend needs --pairwise or --contrasts"),
        (["fit", "FILE", SLOPES, "--residuals", "ar1(Days | Subject)"], "normalized"),
        (["fit", "FILE", SLOPES, "--kind", "poly", "--contrast-weights", "a=1,-1"], "not allowed with"),
        (["fit", "FILE", PHASES, "--contrasts", "phase", "--contrast-weights", "a=1,x,0"], "finite weights"),
        (["fit", "FILE", SLOPES, "--influence", "Subjct"], "Did you mean 'Subject'"),
        (["fit", "FILE", SLOPES, "--heterogeneity"], "known_variance"),
        (["fit", "FILE", SLOPES, "--means", "Days", "--at", "Days=soon"], "finite numbers"),
        (["fit", "FILE", SLOPES, "--residual", "ar2(Days | Subject)"], "ar2"),
        (["fit", "FILE", SLOPES, "--known-variance", "v"], "'v'"),
        (["fit", "FILE", SLOPES, "--kernel", "Subject=FILE"], "a kernel is square"),
        (["fit", "FILE", SLOPES, "--json", "FILE"], "not overwritten"),
        (["fit", "FILE", SLOPES, "--csv", "FILE"], "cannot be written"),
        (["verify", "FILE"], "FILE needs FORMULA"),
        (["verify", "--weights", "w"], "--weights needs FILE"),
        (["verify", "--theta", "1,2"], "theta has 2 values"),
        (["verify", "--theta", "one"], "list of numbers"),
    ],
)
def test_bad_input_is_one_line(run, sleep, arguments, cause):
    status, out, err = run(*(text.replace("FILE", str(sleep)) for text in arguments))
    assert (status, out) == (2, "")
    assert err.startswith("henderson: error: ") and err.count("\n") == 1 and cause in err


@given(
    st.lists(st.sampled_from(["fit", "verify", "--at", "--anova", "--theta", "a=1", "-"]) | st.text("ab=,1"))
)
def test_any_arguments_are_parsed_or_refused(words):
    try:
        assert arguments.parse(words).command == words[0]
    except hd.InputError as error:
        assert "--help" in str(error)


def test_verify_reports_its_verdicts_in_its_status(run, monkeypatch):
    """The paper's formulas are slow to check and have their own tests, so one of ours stands in for them."""
    for error in (0, 1):
        formulas = {"H": lambda m, error=error: m.H + error}
        monkeypatch.setattr("henderson.cli.verify_command.verify", partial(hd.verify, formulas=formulas))
        status, out, _ = run("verify")
        assert status == error and "simulated" in out and ("UNEXPECTED" in out) == error


def test_verify_works_at_the_estimate_or_at_a_given_theta(run, sleep, monkeypatch):
    def echo(model, theta, tolerance):
        raise hd.InputError(f"{model.parameter_names} {theta} {tolerance}")

    monkeypatch.setattr("henderson.cli.verify_command.verify", echo)
    assert f"{hd.fit(PHASES, sleep).theta.tolist()} 1e-09" in run("verify", sleep, PHASES)[2]
    err = run("verify", sleep, PHASES, "--theta", "3,4", "--tolerance", "0.1")[2]
    assert "('Subject.var', 'Residual.var') [3.0, 4.0] 0.1" in err


def test_sides_margins_tolerance_limits_and_inversion(run, sleep):
    formula = "Reaction ~ Days"
    fit = hd.fit(formula, pd.read_csv(sleep))

    def table(name, *options):
        status, out, _ = run("fit", sleep, formula, "--json", "-", *options)
        assert status == 0
        return pd.DataFrame(json.loads(out)[name])

    assert np.allclose(table("tests", "--equivalence", -12, 12).p, fit.coefficients(equivalence=(-12, 12)).p)
    found = table("trends", "--trends", "Days", "--alternative", "greater", "--value", 9)
    assert np.allclose(
        found[["p", "lower"]], fit.trends("Days", alternative="greater", value=9)[["p", "lower"]]
    )
    found = table("predictions", "--predict", sleep, "--interval", "tolerance", "--content", 0.99)
    assert np.allclose(found.upper, fit.predict(interval="tolerance", content=0.99).upper)
    assert np.allclose(
        table("inversion", "--invert", "Days=280,300").lower, fit.invert("Days", [280, 300]).lower
    )
    assert run("fit", sleep, formula, "--equivalence", 1, -1)[0] == 2
