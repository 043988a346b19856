"""Pedigrees and precisions: reading them, and the matrices that they stand for."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from designs import close
from hypothesis import given, settings
from hypothesis import strategies as st
from pedigrees import random_pedigree, tabular
from scipy import sparse

import henderson as hd
from henderson.design.precision import kernel_of
from henderson.inference import relationships


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 80))
def test_the_inverse_and_the_inbreeding_are_those_of_the_tabular_method(seed, size):
    frame = random_pedigree(seed, size)
    A, pedigree = tabular(frame).to_numpy(), hd.Pedigree(frame.sample(frac=1, random_state=seed))
    assert list(pedigree.labels) == list(frame.id)
    close(pedigree.matrix @ A, np.eye(size))
    close(pedigree.inbreeding + 1, np.diag(A))
    root = kernel_of(pedigree).correlate(np.eye(size))
    close(root @ root.T, A)
    close(kernel_of(pedigree).toarray(), A)


def test_selfing_halves_the_heterozygosity_in_each_generation():
    line = hd.Pedigree({"id": range(1, 9), "sire": range(8), "dam": range(8)})
    close(line.inbreeding, 1 - 0.5 ** np.arange(8))


@pytest.mark.parametrize(
    "written",
    [
        lambda d: d.replace(0, np.nan),
        lambda d: d.astype("Int64").replace(0, pd.NA),
        lambda d: d.astype(str),
        lambda d: d.astype(str).replace("0", ""),
        lambda d: d.astype("category"),
        lambda d: d.assign(sire=d.sire.astype(float), dam=d.dam.astype(str)),
        lambda d: d[["id", "dam", "sire"]],
        lambda d: pd.concat([d, d.iloc[:9]]),
        lambda d: d[(d.sire > 0) | (d.dam > 0) | ~d.id.isin([*d.sire, *d.dam])],
        pl.from_pandas,
    ],
)
def test_every_way_to_write_a_pedigree_gives_the_same_one(written):
    frame = random_pedigree(3, 40)
    pedigree = hd.Pedigree(written(frame))
    order = np.argsort([float(label) for label in pedigree.labels])
    close(np.linalg.inv(pedigree.matrix.toarray())[np.ix_(order, order)], tabular(frame))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            [("a", "b", ""), ("b", "c", ""), ("c", "a", ""), ("d", "a", "")],
            "'a' is its own ancestor, by way of 'b'",
        ),
        ([(1, 0, 0), (2, 2, 1)], "2.* is its own parent"),
        ([(3, 1, 2), (3, 1, 0)], "lists .?3.? more than once"),
        ([(0, 1, 2), (0, 1, 3)], "missing or 0, .* in row 0 of the pedigree. .* first column, 'c0'"),
        *(
            ([(3, 1, code), (4, code, 2)], "code for an unknown")
            for code in ("?", "#REF!", -9, np.inf, "UNK")
        ),
        ([(1, 0, 0, 1999)], "three columns"),
        ([(i + 1, i, i) for i in range(40)], "wholly inbred"),
    ],
)
def test_a_faulty_pedigree_is_refused_by_name(rows, message):
    with pytest.raises(hd.InputError, match=message):
        hd.Pedigree(pd.DataFrame(rows).add_prefix("c"))


@pytest.mark.parametrize(
    ("name", "slip", "doubt"),
    [
        *(("Anton", slip, "'Anton' is spelt almost") for slip in ("ANTON", "Anton.", "Ａｎｔｏｎ", "Anton ")),
        ("007", "7", "'007' is spelt almost"),
        ("7", "about 7", "are numbers, but the parent 'about 7' is not"),
    ],
)
def test_a_misspelt_parent_is_named_until_it_has_a_row(name, slip, doubt):
    rows = pd.DataFrame([(name, "", ""), ("20", name, ""), ("21", slip, "")]).add_prefix("c")
    with pytest.warns(hd.HendersonWarning, match=doubt):
        doubted = hd.Pedigree(rows)
    rows.loc[3] = slip, "", ""
    close(doubted.matrix.toarray(), hd.Pedigree(rows).matrix.toarray())


@pytest.mark.parametrize("sire", ["S1", "11-2", -1])
def test_founders_of_their_own_are_not_doubted(sire):
    assert len(hd.Pedigree({"id": [1, 2], "sire": [sire, "1-12"], "dam": ["D1", "D1"]}).labels) == 5


@pytest.mark.parametrize(
    "written",
    [
        lambda d: d.to_string(index=False),
        lambda d: d.to_csv(sep=" ", index=False),
        lambda d: d.to_string(index=False).replace("0\n", "0  \n"),
        lambda d: d.to_csv(),
        lambda d: d.iloc[:, ::-1].rename(columns=str.upper).to_csv(index=False),
        lambda d: d.assign(role="sire")[["id", "role", "sire", "dam"]].to_csv(index=False),
        lambda d: (
            d.set_axis(["Tier", "Vater", "Mutter"], axis=1).replace(0, ".").to_csv(sep=";", index=False)
        ),
    ],
)
def test_every_way_to_write_a_file_gives_the_same_pedigree(written, tmp_path):
    frame = random_pedigree(3, 40)
    (path := tmp_path / "herd.ped").write_text(written(frame))
    close(np.linalg.inv(hd.Pedigree(path).matrix.toarray()), tabular(frame))


def test_further_columns_in_a_file_need_the_usual_names(tmp_path):
    (path := tmp_path / "herd.csv").write_text("Tier,Vater,Mutter,Jahr\n3,1,2,1999\n")
    with pytest.raises(hd.InputError, match="parents id, sire and dam, or remove"):
        hd.Pedigree(path)


def test_a_record_without_a_place_in_the_pedigree_is_named():
    data = pd.DataFrame({"id": [1, 2, 77], "y": [1.0, 2, 4]})
    with pytest.raises(hd.InputError, match=r"pedigree of 'id' lacks the individual .?77"):
        hd.fit("y ~ (1 | id)", data, kernels={"id": hd.Pedigree(random_pedigree(1, 9))})


def lattice(side, nugget=0.1):
    line = sparse.diags_array([-1.0, -1], offsets=[-1, 1], shape=(side, side))
    links = sparse.kronsum(line, line)
    return sparse.csr_array(links + sparse.diags_array(nugget - links.sum(axis=1)))


@pytest.mark.parametrize(
    ("matrix", "labels", "message"),
    [
        (lattice(5, 0), range(25), "not positive definite"),
        (-lattice(5), range(25), "not positive definite"),
        (sparse.triu(lattice(5)), range(25), "not symmetric"),
        (lattice(5) * np.nan, range(25), "finite"),
        (lattice(5), range(24), "shape"),
        (np.eye(2), ["a", "a"], "repeats the level 'a'"),
    ],
)
def test_a_faulty_precision_is_refused(matrix, labels, message):
    with pytest.raises(hd.InputError, match=message):
        hd.Precision(matrix, labels)


@pytest.mark.parametrize("few", [0, 2000])
def test_entries_of_a_kernel_by_solves_and_by_the_selected_inverse(few, monkeypatch, in_rounds):
    monkeypatch.setattr(relationships, "FEW_LEVELS", few)
    Q, (first, second) = lattice(12), np.random.default_rng(0).integers(144, size=(2, 60))
    found = relationships.relationships(kernel_of(hd.Precision(Q, range(144))), first, second)
    close(found, np.linalg.inv(Q.toarray())[first, second])
