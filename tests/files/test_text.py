"""A text file gives the frame of the clean file, or an error that names the cause."""

import warnings
from contextlib import suppress
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from henderson.errors import HendersonError, HendersonWarning, InputError
from henderson.files import delimited, read_table, stray_cell
from henderson.files.read import read_numbered, row_names
from henderson.formula.build import from_formula

CLEAN = "site,day,größe cm\nZürich,1,1.5\nBern,2,-20.25\nZürich,3,\nBern,4,1234.5\n"
FRAME = pd.DataFrame(
    {"site": ["Zürich", "Bern"] * 2, "day": [1, 2, 3, 4], "größe cm": [1.5, -20.25, np.nan, 1234.5]}
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "data.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows lines": CLEAN.replace("\n", "\r\n") + "\x1a",
    "mac lines": CLEAN.replace("\n", "\r"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308", 1),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "german thousands": GERMAN.replace("1234", "1.234"),
    "french thousands": GERMAN.replace("1234", "1\u202f234"),
    "typeset minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("-20.25", "－２０．２５"),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Heights, by site\n\n" + CLEAN,
    "title with a comma above semicolons": "Heights, by site, 2020\n" + GERMAN,
    "padded title": "Heights,,\nYear,2020,\n,,\n" + CLEAN,
    "comment": "# site, day and height, in cm\n" + CLEAN,
    "notes": CLEAN + ",,\nSource: simulated,,\n",
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "empty columns": "," + CLEAN.replace("\n", ",,\n,")[:-1],
    "trailing delimiter": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "spaces": CLEAN.replace(",", " ,\xa0").replace("Bern", ' "Bern"'),
    **{f"missing as {mark}": CLEAN.replace("3,", f"3,{mark}") for mark in ("NA", ".", " . ", "#N/A", "NULL")},
}


@pytest.mark.parametrize("name", SAVED)
def test_gives_the_clean_frame(read, name):
    pd.testing.assert_frame_equal(read(SAVED[name]), FRAME, check_exact=True)


def test_a_code_page_is_not_guessed_silently(read):
    with pytest.warns(HendersonWarning, match="Windows-1252.*größe.*line 1"):
        pd.testing.assert_frame_equal(read(GERMAN.encode("cp1252")), FRAME)
    assert read("x,y\nŁódź,1\n".encode("cp1250"), encoding="cp1250")["x"][0] == "Łódź"


@pytest.mark.parametrize(
    "labels",
    [
        ["007", "7"],
        ["9007199254740993", "9007199254740992"],
        ["null", "None"],
        ["=1+1", "@a"],
        ["1,5", "2.345"],
    ],
)
def test_labels_stay_as_written(read, labels):
    assert read('id,y\n"{}",1\n"{}",2\n'.format(*labels))["id"].tolist() == labels


@pytest.mark.parametrize(
    ("text", "lines"), [("x,y\n1,2\n3,4\n", [2, 3]), ('Title\n\nx;y\n"a\nb";2\n\nc;4\n', [4, 7])]
)
def test_rows_know_their_lines(tmp_path, text, lines):
    (tmp_path / "a.csv").write_text(text)
    index = read_numbered(tmp_path / "a.csv").index
    assert row_names(index) == f"lines {lines[0]} and {lines[1]}"
    assert row_names(read_table(tmp_path / "a.csv").index[1:]) == "row 1"


def test_row_names_are_a_column(read):
    assert read('"","y"\n"1",2.5\n"2",3\n').to_dict("list") == {"Unnamed: 0": [1, 2], "y": [2.5, 3]}
    assert read(",g,y\na,b,NA\nc,d,3\n")["g"].tolist() == ["b", "d"]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("x,y\n1,1.234\n2,987", {}, 1.234),
        ('x,y\n"1,2",1.234\n2,987', {}, 1.234),
        ("x;y\n1;1,234\n2;987", {}, 1.234),
        ("x;y\n1,5;1.234\n2;987", {}, 1234),
        ("x;y\n1.5;1.234\n2;987", {}, 1.234),
        ("x\ty\n1\t1.234\n2\t9.870", {}, 1.234),
        ("x;y\n1;1.234\n2;987", {"decimal": "."}, 1.234),
        ("x;y\n1;1.234\n2;987", {"decimal": ","}, 1234),
        ("x y\n1  1.5\n2 3", {"delimiter": " "}, 1.5),
    ],
)
def test_the_file_or_an_option_settles_the_decimal_mark(read, text, options, expected):
    assert read(text, **options)["y"][0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y\n1;987\n2;1.234", "'1.234' in column 'y' on line 3"),
        ("x\ty\n1\t987\n2\t1.234", "decimal="),
        ('x,y\n1,"1,234"', "may be 1234"),
        (CLEAN.replace("1.5", "1,5"), "line 2 has 4 cells"),
        (CLEAN.replace("3,", "3,5,"), "line 4 has 4 cells"),
        (CLEAN.replace("Bern,2", "Bern"), "line 3 has 2 cells"),
        ("x,y\n1,2,5\n2,3,5\n", "line 2 has 3 cells"),
        (CLEAN.replace("1.5", '"1.5'), "quote on line 2"),
        (CLEAN.replace("day", "site"), "2 columns named 'site'"),
        (CLEAN + CLEAN, "line 6 repeats the header"),
        (CLEAN + "Total,10,1215.75\n", "line 6 is a summary"),
        (CLEAN.partition("\n")[2], "no header"),
        ("x,y\n", "no rows"),
        (" \n,,\n", "empty"),
        (CLEAN.encode() + "Zürich,5,1\n".encode("cp1252"), "line 6 is not UTF-8"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", "neither text"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
        ("<html><table>", "HTML"),
    ],
)
def test_names_the_cause(read, content, message):
    with pytest.raises(InputError, match=rf"data\.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    "options", [{"encoding": "latin-99"}, {"delimiter": ", "}, {"decimal": ";"}, {"sheet": "Data"}]
)
def test_refuses_a_faulty_option(read, options):
    with pytest.raises(InputError, match=next(iter(options))):
        read(CLEAN, **options)


def test_reads_local_files_only(tmp_path):
    with pytest.raises(InputError, match="only local files"):
        read_table((tmp_path / "data.csv").as_uri())
    with pytest.raises(InputError, match="no such file"):
        read_table(tmp_path / "data.csv")
    with pytest.raises(InputError, match="not a file"):
        read_table(tmp_path)


PIECES = [*',;\t"\n\r .-e017aé#', "NA", "sep=", "1,234", "Total", "\ufeff", "TRUE", "x,y\n", "1,2\n"]
SIGNATURES = [b"", b"\xff\xfe", b"\xef\xbb\xbf", b"PK\x03\x04", b"PAR1\x15", b"HEADER RECORD*******LIBRARY"]


@settings(max_examples=500)
@given(
    st.lists(st.sampled_from(PIECES), max_size=30).map("".join)
    | st.builds(bytes.__add__, st.sampled_from(SIGNATURES), st.binary())
)
def test_any_content_gives_a_frame_or_our_error(read, content):
    with suppress(HendersonError), warnings.catch_warnings():
        warnings.simplefilter("ignore", HendersonWarning)
        frame = read(content)
        assert len(frame) and frame.columns.is_unique
        assert all(cell is None or cell[0] in frame.index for cell in (stray_cell(frame[c]) for c in frame))


CELLS = [
    "1",
    "-2",
    "+3",
    " 4 ",
    "0.1",
    "1.234",
    "1e3",
    "5.",
    "007",
    "",
    "NA",
    ".",
    "nan",
    "inf",
    "a",
    '"b"',
    "TRUE",
]
CELLS += ['"1,5"', "1 000", "9007199254740993", "Total", "x", " ", "1_0", '""']


@settings(max_examples=400)
@given(st.lists(st.lists(st.sampled_from(CELLS), min_size=2, max_size=2), min_size=1, max_size=3))
def test_the_fast_parser_changes_nothing(read, rows):
    def outcome():
        try:
            frame = read("x,y\n" + "\n".join(map(",".join, rows)))
        except InputError as error:
            return str(error)
        return repr((frame.dtypes.to_dict(), frame.to_dict()))

    fast = outcome()
    with mock.patch.object(delimited, "_read_plain", return_value=None):
        assert outcome() == fast


def test_a_plain_file_takes_the_fast_parser_and_keeps_every_digit(read):
    y = np.random.default_rng(0).normal(size=200) * 10.0 ** np.arange(-190, 10)
    with mock.patch.object(delimited, "_rows", side_effect=AssertionError):
        frame = read("g,y\n" + "".join(f"PT0{k},{value}\n" for k, value in enumerate(y)))
    np.testing.assert_array_equal(frame["y"], y)


MEASURED = [f"{k}.5" for k in range(30)]


@pytest.mark.parametrize(
    ("cells", "stray"),
    [
        ([*MEASURED, None, "oops"], "oops"),
        ([1.5, 2, "?"], "?"),
        (["0", "1"] * 20 + ["x", "y"], "x"),
        (MEASURED + ["<0.1"] * 40, "<0.1"),
        ([*MEASURED, "2,5"], "2,5"),
        ([cell.replace(".", ",") for cell in MEASURED] + ["n.d."], "n.d."),
        ([f"{cell}%" for cell in MEASURED], "0.5%"),
        ([*map(str, range(30)), "07"], "07"),
        (["1.5", "(2.5)", "(0.5)"], "(2.5)"),
        (["1,5", "2,5-", "0,5-"], "2,5-"),
        (["1", "1-", "2", "2-"], None),
        (["0", "10", "20", "control"] * 5, None),
        (["5%", "10%"] * 5, None),
        ([f"{k:02}" for k in range(1, 100)], None),
        (["308", "309"], None),
        (["a", "b", "1"], None),
        (pd.Categorical([*MEASURED, "other"]), None),
        ([1.5, 2.5], None),
        ([None], None),
    ],
)
def test_tells_a_stray_cell_from_a_level(cells, stray):
    column = pd.Series(cells, index=range(100, 100 + len(cells)))
    assert stray_cell(column) == (stray and (100 + list(cells).index(stray), stray))


def test_truth_values_with_a_gap_are_text_and_no_condition(read):
    table = read("y,t\n1,TRUE\n2,FALSE\n3,NA\n4,\n5,TRUE\n")
    assert from_formula("y ~ t", table).fixed_names == ("Intercept", "t[T.TRUE]")
    assert from_formula("y ~ 0 + np.where(t == 'TRUE', 7, 3)", table).X[:, 0].tolist() == [7, 3, 7]
    with pytest.raises(InputError, match="the condition is text"):
        from_formula("y ~ 0 + np.where(t, 7, 3)", table)
