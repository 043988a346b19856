import csv
import io
import json

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from henderson.report.export import to_csv, to_json

TABLE = pd.DataFrame(
    {"estimate": [-0.1 - 0.2, np.nan], "df": [np.inf, -np.inf], "n": [-3, 4]},
    index=pd.MultiIndex.from_tuples([("=SUM(A1)", "-1"), ("a, b", "-x")], names=["@site", "n"]),
)


def test_csv_disarms_labels_and_keeps_numbers():
    assert to_csv(TABLE).splitlines() == [
        "'@site,n_,estimate,df,n",
        "'=SUM(A1),-1,-0.30000000000000004,inf,-3",
        '"a, b",\'-x,,-inf,4',
    ]


@given(st.text('=+-@;,"\t\r\n a', min_size=1, max_size=8))
def test_no_cell_begins_a_formula_under_any_delimiter(label):
    text = to_csv(pd.DataFrame({label: pd.Categorical([label])}, index=[label]))
    for delimiter in ",;\t":
        cells = [
            cell for row in csv.reader(io.StringIO(text, newline=""), delimiter=delimiter) for cell in row
        ]
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
    cells = [cell.replace("'", "") for row in csv.reader(io.StringIO(text, newline="")) for cell in row]
    assert cells == ["index", label, label, label]


def test_json_is_valid_with_infinities_and_missing_values():
    text = to_json({"table": TABLE, "converged": np.True_, "theta": np.array([1.5, np.nan])})
    assert json.loads(text) == {
        "table": [
            {"@site": "=SUM(A1)", "n_": "-1", "estimate": -0.1 - 0.2, "df": "Infinity", "n": -3},
            {"@site": "a, b", "n_": "-x", "estimate": None, "df": "-Infinity", "n": 4},
        ],
        "converged": True,
        "theta": [1.5, None],
    }
