"""`influence`, against lme4 and against single fits without each group."""

import numpy as np
import pandas as pd
import pytest
from designs import case, close

import henderson as hd


@pytest.mark.parametrize("name", ["sleep", "teeth"])
def test_against_lme4(name, fits, reference):
    table, expected = fits(name).influence("Subject"), reference["lme4"][name]
    close(table.cooks_distance, expected["cooks"], 1e-4)
    close(table[list(fits(name).model.fixed_names)], expected["changes"], 1e-4)
    assert table.index.name == "Subject"


@pytest.mark.parametrize(("name", "group"), [("nested", "a"), ("kernel", "b")])
def test_against_single_fits(name, group, simulated):
    fit, data = simulated(name), case(name).data
    table = fit.influence(group)
    for level in table.index[:2]:
        change = fit.update(data=data[data[group] != level]).b - fit.b
        distance = change @ np.linalg.solve(fit.vcov("asymptotic"), change) / 2 * (1 - 2 / len(table))
        close(table.loc[level], [distance, *change], 1e-5)


def test_each_row_of_an_equal_effects_analysis(fits, bcg):
    weights, fit = 1 / bcg.v, fits("equal")
    table = fit.influence()
    close(table.Intercept, weights * (fit.b[0] - bcg.y) / (weights.sum() - weights))
    assert table.index.equals(bcg.index)


def test_every_way_to_name_the_groups(fits, sleep):
    gapped = sleep.assign(Reaction=sleep.Reaction.where(sleep.index % 50 != 1)).sample(frac=1, random_state=1)
    fit = fits("sleep").update(data=gapped)
    expected = fit.influence("Subject")
    used = gapped.dropna().Subject
    for group in (gapped.Subject, used, gapped.Subject.tolist(), used.astype(str).to_numpy()):
        close(fit.influence(group), expected)
    close(fit.influence("Days"), fit.influence(gapped.Days.astype("category")))
    assert fit.influence("Subject:Days").index[:2].tolist() == ["308:0", "308:2"]


def test_neither_units_nor_origins_matter(fits, sleep):
    moved = sleep.assign(Reaction=-1e-6 * sleep.Reaction, day=sleep.Days + 1e6)
    fit = hd.fit("Reaction ~ day + (Days | Subject)", moved)
    close(fit.influence("Subject").cooks_distance, fits("sleep").influence("Subject").cooks_distance, 1e-6)


def test_what_only_one_group_estimates_is_nan(fits, sleep):
    data = sleep.assign(first=1.0 * (sleep.Subject == 308), twice=2 * sleep.Days)
    with pytest.warns(hd.HendersonWarning, match="twice"):
        fit = fits("sleep").update(". ~ . + twice + first", data)
    with pytest.warns(hd.HendersonWarning, match="'308'"):
        table = fit.influence("Subject")
    assert table.columns[table.loc[308].isna()].tolist() == ["cooks_distance", "twice", "first"]
    assert table.isna().sum().tolist() == [1, 0, 0, 18, 1]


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
    with pytest.raises(hd.InputError, match="this fit is by 'minqe-ui'"):
        fits("bcg").update(method="minqe-ui").influence()
    with pytest.raises(hd.InputError, match="fixed effects, and this model has none"):
        simulated("matrices").influence("Z1")
