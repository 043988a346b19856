"""Text is read as it was written, or refused with its cause: it is never garbled."""

import codecs
import warnings

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from henderson.errors import HendersonWarning, InputError
from henderson.files.decode import decode

WESTERN = ["a", "é", "Zürich", "Größe", "cœur", "España", "Tromsø", "ÉTÉ", "µg", "20°C", "€5", "“a”", "m²"]
LABELS = [*WESTERN, "北京", "おおさか", "서울", "Αθήνα", "Москва", "Łódź", "😀"]
MARKED = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
UNMARKED = ["utf-8", "utf-16-le", "utf-16-be"]


def table(labels, delimiter=","):
    rows = [f"{label}{delimiter}{row * 0.37:.2f}\n" for row, label in enumerate(labels)]
    return f"site{delimiter}y\n" + "".join(rows)


def tables(labels):
    return st.builds(
        table, st.lists(st.sampled_from(labels), min_size=1, max_size=12), st.sampled_from(",;\t")
    )


@settings(max_examples=300)
@given(st.tuples(tables(LABELS), st.sampled_from(UNMARKED)) | st.tuples(tables(WESTERN), st.just("cp1252")))
@example(("site,y\né,0.91\n", "cp1252"))
@example(("g\n20°C\n5°C\n20°C\n", "utf-8"))
@example(("g\n€5\n£3\n€5\n", "utf-8"))
@example(("g,v,w\nÆ,3,0\nÅrhus,8,1\n", "cp1252"))
@example(("g\n±\n½\nm²\n", "utf-8"))
def test_a_small_table_is_read_as_written(saved):
    text, encoding = saved
    content = text.encode(encoding)
    assert decode(content, encoding) == text
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert decode(content, None) == text
    assert len(caught) == (encoding == "cp1252" and not text.isascii())


def test_a_reading_that_the_library_groups_with_another():
    with pytest.warns(HendersonWarning, match="Windows-1252"):
        assert decode(b"g,v,w\r\xc6,3,0\r\xc5rhus,8,1\r", None) == "g,v,w\nÆ,3,0\nÅrhus,8,1\n"


@given(tables(LABELS), st.sampled_from(MARKED), st.sampled_from([None, "cp1250", "utf-8"]))
def test_a_mark_settles_the_encoding(text, encoding, named):
    assert decode(("\ufeff" + text).encode(encoding), named) == text


@pytest.mark.parametrize("encoding", UNMARKED)
def test_unicode_needs_no_mark(encoding):
    for label in [*LABELS, "coding: cp1252"]:
        text = table([label, "b"] * 10)
        assert decode(text.encode(encoding), None) == text


@pytest.mark.parametrize("last", ["Zürich", "Zürichs"], ids=["one length", "a byte longer"])
def test_one_accent_at_the_end_of_a_long_file(last):
    text = table(["a"] * 50_000 + [last])
    assert decode(text.encode(), None) == text
    with pytest.warns(HendersonWarning, match="Windows-1252.*Zürich.*line 50002"):
        assert decode(text.encode("cp1252"), None) == text


@pytest.mark.parametrize(
    ("content", "encoding", "message"),
    [
        (codecs.BOM_UTF8 + b"x,y\n\xe9,1\n", None, "line 2 is not UTF-8"),
        (b"x,y\n\xe9,1\n", "utf-8", "line 2 is not valid utf-8"),
        (b"x,y\n\x81,1\n", None, "line 2 is not UTF-8, nor is the whole file Windows-1252"),
        (b"x,y\n\x81a,1\n", None, "line 2 is not UTF-8, nor is the whole file Windows-1252"),
        ("x,y\n\ufffd,1\n".encode() + b"\xe9,1\n", None, "line 3 is not UTF-8"),
        (b"x,y\na,\0\nb,2\n", None, "NUL"),
        (b"g\tv\tw\n\0\x1b[0m\t6\t4\n\r", None, "NUL"),
        (table("ab").encode("utf-32-le"), None, "NUL"),
        (table("ab").encode("utf-16-le"), "cp1252", "NUL"),
        (b"x,y\na,1\n", "hex", "not the name of a text encoding"),
    ],
)
def test_names_the_cause(content, encoding, message):
    with pytest.raises(InputError, match=message):
        decode(content, encoding)
