"""`influence`, against lme4 and against single fits without each group."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from designs import case, close

import henderson as hd
from henderson.analysis.influence import Deletions, check
from henderson.api.model import systems_of
from henderson.api.result import fitted_of
from henderson.inference.fitted import Fitted


@pytest.mark.parametrize("name", ["sleep", "teeth"])
def test_against_lme4(name, fits, reference):
    table, expected = fits(name).influence("Subject"), reference["lme4"][name]
    close(table.cooks_distance, expected["cooks"], 1e-4)
    close(table[list(fits(name).model.fixed_names)], expected["changes"], 1e-4)
    assert table.index.name == "Subject"


def test_against_single_fits_with_weights_and_an_offset(fits, sleep):
    data = sleep.assign(w=1 + sleep.index % 3, o=sleep.Days**2)
    fit = fits("sleep").update(data=data, weights="w", offset="o")
    change = fit.update(data=data[data.Subject != 309]).b - fit.b
    distance = change @ np.linalg.solve(fit.vcov("asymptotic"), change) / 2 * 16 / 18
    close(fit.influence("Subject").loc[309], [distance, *change], 1e-6)


def test_each_row_of_an_equal_effects_analysis(fits, bcg):
    weights, fit = 1 / bcg.v, fits("equal")
    table = fit.influence()
    close(table.Intercept, weights * (fit.b[0] - bcg.y) / (weights.sum() - weights))
    assert table.index.equals(bcg.index)


def test_every_way_to_name_the_groups(sleep):
    gapped = sleep.assign(Reaction=sleep.Reaction.where(sleep.index % 50 != 1)).sample(frac=1, random_state=1)
    design = systems_of(hd.Model.from_formula("Reaction ~ Days + (1 | Subject)", gapped)).design
    used = gapped.dropna().Subject
    for group in ("Subject", gapped.Subject, used, gapped.Subject.tolist(), used.astype("category")):
        deletions = Deletions.of(design, group)
        assert deletions.groups[deletions.group].tolist() == used.tolist()
    assert Deletions.of(design, "Days").group.tolist() == gapped.dropna().Days.tolist()
    assert Deletions.of(design, "Subject:Days").groups[:2].tolist() == ["308:0", "308:2"]


def test_levels_without_records_are_no_groups():
    assert len(Deletions.of(systems_of(case("kernel").model).design, "a").groups) == 30


def test_neither_units_nor_origins_matter(fits, sleep):
    moved = sleep.assign(Reaction=-1e-6 * sleep.Reaction, day=sleep.Days + 1e6)
    fit = hd.fit("Reaction ~ day + (Days | Subject)", moved)
    close(fit.influence("Subject").cooks_distance, fits("sleep").influence("Subject").cooks_distance, 1e-6)


def test_what_only_one_group_estimates_is_nan(fits, bcg):
    data = bcg.assign(first=1.0 * (bcg.Study == 1), one=1)
    with pytest.warns(hd.HendersonWarning, match="one"):
        fit = fits("equal").update(". ~ . + one + first", data)
    with pytest.warns(hd.HendersonWarning, match="'1'"):
        table = fit.influence(bcg.Study)
    assert table.columns[table.loc[1].isna()].tolist() == ["cooks_distance", "one", "first"]
    assert table.isna().sum().tolist() == [1, 0, 13, 1]


def test_fewer_groups_than_effects(fits, sleep):
    fit = fits("sleep")
    with pytest.warns(hd.HendersonWarning, match="With 2 groups and 2 fixed effects"):
        table = fit.influence(sleep.Subject < 335)
    change = table.iloc[0, 1:]
    close(table.cooks_distance.iloc[0], change @ np.linalg.solve(fit.vcov("asymptotic"), change) / 2)


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ("subject", r"Did you mean 'Subject'.*give the values"),
        ([1, 2], "group has 2 rows"),
        ([1] * 180, "All rows are in one group"),
        ([None, *range(179)], "missing in row 0"),
        (3, "one label for each row"),
        (pd.Series(range(180))[::-1], "another order"),
    ],
)
def test_bad_groups(group, message, fits):
    with pytest.raises(hd.InputError, match=message):
        fits("sleep").influence(group)


def test_fits_that_are_refused(fits, simulated):
    fitted = fitted_of(fits("bcg"), "the test")
    with pytest.raises(hd.InputError, match="this fit is by 'minqe-ui'"):
        check(Fitted(replace(fitted.problem, method="minqe-ui"), fitted.estimates))
    with pytest.raises(hd.InputError, match="fixed effects, and this model has none"):
        simulated("matrices").influence("Z1")
    with pytest.raises(hd.InputError, match="do not each belong to one level of 'Z1'"):
        Deletions.of(systems_of(case("matrices").model).design, "Z1")
