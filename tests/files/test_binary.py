import datetime
import re
import struct
import sys
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from henderson.errors import HendersonWarning, InputError
from henderson.files import read_table

FRAME = pd.DataFrame({"id": ["007", "007", "7"], "day": [0, 1, 2], "y": [1.234, np.nan, 987.0]})


def workbook(path, merge=None, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
    book.save(path)
    return path


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_worksheet_with_a_title_and_a_merged_label(tmp_path, decimal):
    rows = [["Simulated"], [], ["id", "day ", "y"], ["007", 0, 1.234], [None, "1", "NA"], [], [7, 2, 987]]
    path = workbook(tmp_path / "a.xlsx", merge="A4:A5", Data=rows)
    pd.testing.assert_frame_equal(read_table(path, decimal=decimal), FRAME, check_exact=True)


def test_one_of_several_sheets_must_be_chosen(tmp_path):
    day = datetime.date(2020, 2, 1)
    path = workbook(tmp_path / "a.xlsx", A=[["x", "y"], [1, 2]], B=[["x", "y"], [day, 4]])
    with pytest.raises(InputError, match=r"several sheets.*'A', 'B'"):
        read_table(path)
    with pytest.raises(InputError, match="no sheet 'C'"):
        read_table(path, sheet="C")
    assert read_table(path, sheet="B").to_dict("list") == {"x": ["2020-02-01"], "y": [4]}
    assert read_table(path, sheet=1).to_dict("list") == {"x": [1], "y": [2]}


def test_a_point_in_a_text_cell_may_mark_thousands(tmp_path):
    path = workbook(tmp_path / "a.xlsx", A=[["x", "y"], [1.5, "930"], [2.125, "2.241"]])
    with pytest.raises(InputError, match=r"'2\.241' in cell B3 may be 2241"):
        read_table(path)
    assert read_table(path, decimal=",").to_dict("list") == {"x": [1.5, 2.125], "y": [930, 2241]}


def test_parquet_keeps_its_types_and_gives_up_its_index(tmp_path):
    stored = FRAME.assign(y=[Decimal("1.234"), None, Decimal(987)]).set_index("id")
    stored.to_parquet(tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.parquet"), FRAME)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", A=[["x", "y"], [1, 2]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"pip install openpyxl"):
        read_table(path)


def transport(rows):
    """A SAS transport file of version 5, with a number Y and a text ARM of 8 bytes each."""

    def cards(content):
        return content.ljust(-(-len(content) // 80) * 80)

    def header(kind, digits=b"0" * 30):
        return cards(b"HEADER RECORD*******" + kind.ljust(8) + b"HEADER RECORD!!!!!!!" + digits)

    def stamp(name, kind):
        date = b"01JAN20:00:00:00"
        return (b"SAS     " + name + kind + b"9.4     Linux").ljust(64) + date + cards(date)

    def variable(k, name):
        return struct.pack(">hhhh8s56s12xl52x", k, 0, 8, k, name.ljust(8), b" " * 48, 8 * (k - 1))

    return b"".join(
        [
            header(b"LIBRARY"),
            stamp(b"SAS     ", b"SASLIB  "),
            header(b"MEMBER", b"000000000000000001600000000140"),
            header(b"DSCRPTR"),
            stamp(b"TRIAL   ", b"SASDATA "),
            header(b"NAMESTR", b"0000000002" + b"0" * 20),
            cards(variable(1, b"Y") + variable(2, b"ARM")),
            header(b"OBS"),
            cards(b"".join(y.ljust(8, b"\0") + arm.ljust(8) for y, arm in rows)),
        ]
    )


def test_sas_transport_keeps_zeros_and_rows_that_end_in_blanks(tmp_path):
    # IBM floats: 41 18 is 16 × 0x0.18, and 2E is SAS's missing value.
    rows = [(b"\x41\x18", "é".encode()), (b"\0", b"B"), (b".", b""), (b"\xc1\x20", b"")]
    (tmp_path / "a.xpt").write_bytes(transport(rows))
    expected = pd.DataFrame({"Y": [1.5, 0, np.nan, -2], "ARM": ["é", "B", np.nan, np.nan]})
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.xpt"), expected, check_exact=True)


def test_a_transport_file_that_was_cut_off_is_refused(tmp_path):
    (tmp_path / "a.xpt").write_bytes(transport([(b"\x41\x18", b"A")] * 5)[:-10])
    with pytest.raises(InputError, match="cut off"):
        read_table(tmp_path / "a.xpt")


def test_a_damaged_file_is_named_for_what_it_should_be(tmp_path):
    (tmp_path / "a").write_bytes(bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011"))
    with pytest.raises(InputError, match="cannot be read as a SAS file"):
        read_table(tmp_path / "a")


def test_a_formula_with_no_saved_value_is_not_a_missing_value(tmp_path):
    rows = [["x", "y"], [1, 2.5], [2, "=A3*2"], [3, 1.5], ["=SUM(A2:A4)", None]]
    with pytest.warns(HendersonWarning, match="no saved value in 'B3', 'A5'"):
        frame = read_table(workbook(tmp_path / "a.xlsx", A=rows))
    assert frame.to_dict("list") == {"x": [1, 2, 3], "y": ["2.5", "#formula with no saved value", "1.5"]}


def test_a_formula_gives_its_saved_value_even_if_that_is_empty_text(tmp_path):
    path = workbook(tmp_path / "a.xlsx", A=[["x", "y"], [1, "=A2*2"], [2, "=T(1)"]])
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as saved:
        for name in source.namelist():
            part = re.sub(rb"(A2\*2</f>)<v\s*(/>|></v>)", rb"\1<v>2</v>", source.read(name))
            saved.writestr(name, part.replace(b'<c r="B3"', b'<c r="B3" t="str"'))
    np.testing.assert_array_equal(read_table(tmp_path / "b.xlsx")["y"], [2, np.nan])


@pytest.mark.parametrize("labels", [["20°C", "5°C"], ["€5", "£3"], ["±", "½", "m²"]])
def test_sas_transport_with_symbols_in_utf8(tmp_path, labels):
    pyreadstat.write_xport(pd.DataFrame({"G": labels, "Y": 0.5}), tmp_path / "a.xpt")
    assert list(read_table(tmp_path / "a.xpt")["G"]) == labels


@pytest.mark.parametrize("version", [5, 8])
def test_sas_transport_in_a_code_page(tmp_path, version):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(pd.DataFrame({"SITE": ["Ko?ice"], "Y": [0.1]}), path, file_format_version=version)
    path.write_bytes(path.read_bytes().replace(b"Ko?ice", "Košice".encode("iso8859_2")))
    assert read_table(path, encoding="iso8859_2").to_dict("list") == {"SITE": ["Košice"], "Y": [0.1]}
    with pytest.warns(HendersonWarning, match="Windows-1252"):
        read_table(path)


def data_set(rows, shown_as, deleted=()):
    """A 32-bit .sas7bdat file with one number, D: a header, a page that describes D, and a page of rows."""
    size = 1024

    def block(length, fields):
        content = bytearray(length)
        for at, value in fields.items():
            packed = value if isinstance(value, bytes) else struct.pack("<i", value)
            content[at : at + len(packed)] = packed
        return bytes(content)

    magic = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
    about = {32: b"\x22\x22\0\x22\x22\x01\x021", 70: b"\x14", 84: b"SAS FILE", 156: b"DATA    "}
    header = block(size, {0: magic, **about, 196: size, 200: size, 204: 2, 216: b"9.0401M0"})
    parts = [
        block(480, {0: b"\xf7" * 4, 20: 8, 24: len(rows), 28: len(deleted), 36: 1, 52: size}),
        block(12, {0: b"\xf6" * 4, 4: 1}),
        block(64, {0: b"\xfd\xff\xff\xff", 4: 52, 40: b"D", 44: shown_as}),
        block(28, {0: b"\xff" * 4, 4: 16, 12: struct.pack("<3h", 0, 36, 1)}),
        block(32, {0: b"\xfc\xff\xff\xff", 4: 20, 16: 8, 22: b"\1"}),
        block(52, {0: b"\xfe\xfb\xff\xff", 34: struct.pack("<3h", 0, 40, len(shown_as))}),
    ]
    description, end = {16: struct.pack("<3h", 0, len(parts), len(parts))}, size
    for k, part in enumerate(parts):
        end -= len(part)
        description |= {24 + 12 * k: struct.pack("<2i", end, len(part)), end: part}
    # A page of rows with deletions has a type of its own, and after its rows a bit for each.
    flags = bytes([sum(0x80 >> k for k in deleted)])
    kind = struct.pack("<2h", 0x180 if deleted else 0x100, len(rows))
    page = {16: kind, 24: struct.pack(f"<{len(rows)}d", *rows) + flags}
    return header + block(size, description) + block(size, page)


def test_rows_that_were_deleted_in_sas_are_left_out(tmp_path):
    (tmp_path / "a.sas7bdat").write_bytes(data_set([1.5, 2.5, 3.5, 4.5], b"BEST", deleted=[1, 3]))
    assert read_table(tmp_path / "a.sas7bdat").to_dict("list") == {"D": [1.5, 3.5]}


@pytest.mark.parametrize(
    ("shown_as", "number", "expected"),
    [
        (b"DATE", 23397, pd.Timestamp("2024-01-22")),
        (b"MONYY", -1, pd.Timestamp("1959-12-31")),
        (b"E8601DT", 23397 * 86400 + 1.5, pd.Timestamp("2024-01-22 00:00:01.5")),
        (b"TIME", 3600, 3600),
    ],
)
def test_sas_formats_tell_dates_from_numbers(tmp_path, shown_as, number, expected):
    (tmp_path / "a.sas7bdat").write_bytes(data_set([number, np.nan], shown_as))
    value, gap = read_table(tmp_path / "a.sas7bdat")["D"]
    assert value == expected and pd.isna(gap)


def test_a_sas_column_may_be_named_self(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"self": ["a", "b"]}), tmp_path / "a.xpt", file_format_version=8)
    assert read_table(tmp_path / "a.xpt").to_dict("list") == {"self": ["a", "b"]}
