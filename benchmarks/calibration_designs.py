"""The designs of the calibration study. All data are simulated, with b = 0 and σ² = 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import henderson as hd


class Study(NamedTuple):
    """A model, its true θ at a variance ratio, and what is asked of it.

    `intervals` and `regions` are matrices with one function of (b, u) a row. `tests` names true hypotheses:
    coefficients that are 0. A design that is `dear` gets that many times fewer draws.
    """

    name: str
    formula: str
    data: pd.DataFrame
    theta: Callable[[float], list[float]]
    intervals: dict[str, np.ndarray]
    regions: list[np.ndarray]
    tests: list[list[str]]
    options: dict[str, str] | None = None
    dear: int = 1

    def model(self, y=None):
        """The model. By default its response only holds the place."""
        y = np.cos(np.arange(len(self.data)) ** 2) if y is None else y
        return hd.Model.from_formula(self.formula, self.data.assign(y=y), **self.options or {})


def one_way(sizes=(2, 2, 3, 3, 4, 4, 5, 5, 6, 6), name="one-way"):
    """Groups of unequal sizes."""
    groups = len(sizes)
    effects = np.eye(groups, 1 + groups, 1)
    means = effects + np.eye(1, 1 + groups)
    return Study(
        name,
        "y ~ 1 + (1 | g)",
        pd.DataFrame({"g": np.repeat(np.arange(groups), sizes)}),
        lambda ratio: [ratio, 1],
        {"u": effects, "mean": means},
        [means[[0, -1]], effects[:: -(-groups // 10)]],
        [["Intercept"]],
    )


def split_plot():
    """Three treatments A on 3, 3 and 4 plots; four treatments B within each plot; 9 of 40 rows are lost."""
    A = np.repeat([0, 1, 2], [3, 3, 4])
    plot, B = np.divmod(np.delete(np.arange(40), [1, 2, 7, 12, 17, 19, 26, 28, 35]), 4)
    effects = np.eye(10, 16, 6)
    # The mean of a plot, over the four levels of B.
    means = np.hstack([np.ones((10, 1)), np.eye(3)[A, 1:], np.full((10, 3), 1 / 4), np.eye(10)])
    return Study(
        "split-plot",
        "y ~ A + B + (1 | plot)",
        pd.DataFrame({"plot": plot, "A": [f"a{i}" for i in A[plot]], "B": [f"b{i}" for i in B]}),
        lambda ratio: [ratio, 1],
        {"u": effects, "mean": means},
        [means[[0, -1]], effects],
        [["A[T.a1]", "A[T.a2]"], ["B[T.b1]", "B[T.b2]", "B[T.b3]"]],
    )


def random_slope():
    """Ten subjects with the first 3 to 7 of 7 visits. Intercepts and slopes have the correlation 0.3."""
    visits = [3, 3, 4, 4, 5, 5, 6, 6, 7, 7]
    t = (np.concatenate([np.arange(count) for count in visits]) - 2) / 2
    effects = np.eye(20, 22, 2)
    # The mean of a subject at the fifth visit, t = 1.
    means = np.hstack([np.ones((10, 2)), np.kron(np.eye(10), [1, 1])])
    lines = np.hstack([np.eye(2), effects[:2, 2:]])
    return Study(
        "random slope",
        "y ~ t + (t | g)",
        pd.DataFrame({"g": np.repeat(np.arange(10), visits), "t": t}),
        lambda ratio: [ratio, 0.3 * ratio, ratio, 1],
        {"u": effects, "mean": means},
        [lines, effects],
        [["t"]],
    )


def crossed():
    """Twelve rows crossed with six columns, with 48 of the 72 cells observed once."""
    row, column = np.divmod(np.sort(np.random.default_rng(0).permutation(72)[:48]), 6)
    effects = np.eye(18, 19, 1)
    means = effects + np.eye(1, 19)
    return Study(
        "crossed",
        "y ~ 1 + (1 | row) + (1 | column)",
        pd.DataFrame({"row": row, "column": column}),
        lambda ratio: [ratio, ratio, 1],
        {"u": effects, "mean": means},
        [means[[0, -1]], effects],
        [["Intercept"]],
    )


def serial():
    """Twelve subjects with the first 3 to 8 of 8 visits, and errors with the autocorrelation 0.5."""
    visits = np.repeat(np.arange(3, 9), 2)
    visit = np.concatenate([np.arange(count) for count in visits])
    effects = np.eye(12, 14, 2)
    means = effects + np.eye(1, 14)
    return Study(
        "ar1",
        "y ~ t + (1 | g)",
        pd.DataFrame({"g": np.repeat(np.arange(12), visits), "visit": visit, "t": (visit - 2) / 2}),
        lambda ratio: [ratio, 1, 0.5],
        {"u": effects, "mean": means},
        [means[[0, -1]], effects],
        [["t"]],
        {"residual": "ar1(visit | g)"},
    )


def factor_analytic():
    """Sixteen varieties on two plots at each of four sites. One factor has 30% to 80% of their variance."""
    variety, site = np.divmod(np.arange(128) // 2, 4)
    common = np.array([0.8, 0.6, 0.5, 0.3])
    # The first two varieties at each site: the design is balanced, so the others are like them.
    effects = np.eye(8, 68, 4)
    means = effects + np.hstack([np.tile(np.eye(4), (2, 1)), np.zeros((8, 64))])
    return Study(
        "factor-analytic",
        "y ~ 0 + site + fa(site | variety, rank=1)",
        pd.DataFrame({"variety": variety, "site": [f"s{i}" for i in site]}),
        lambda ratio: [*ratio * (1 - common), *np.sqrt(ratio * common), 1],
        {"u": effects, "mean": means},
        [means[[0, -1]], effects[:4]],
        [["site[s0]"]],
        dear=4,
    )


def fay_herriot():
    """Fifteen areas with one estimate each, whose known variances run from 0.25 to 4, and a covariate."""
    x = np.tile([-1.0, 0, 1], 5)
    effects = np.eye(15, 17, 2)
    means = np.column_stack([np.ones(15), x, np.eye(15)])
    return Study(
        "Fay–Herriot",
        "y ~ x + (1 | area)",
        pd.DataFrame({"area": np.arange(15), "x": x, "known": np.repeat([0.25, 0.5, 1, 2, 4], 3)}),
        lambda ratio: [ratio],
        {"u": effects, "mean": means},
        [means[[0, -1]], effects],
        [["x"]],
        {"known_variance": "known"},
    )


STUDIES = [
    one_way(),
    one_way((2, 3, 5, 8), "4 groups"),
    one_way((1, 2, 3, 4, 5) * 10, "50 groups"),
    split_plot(),
    crossed(),
    random_slope(),
    serial(),
    factor_analytic(),
    fay_herriot(),
]
