"""`henderson verify`."""

from __future__ import annotations

from argparse import Namespace

import numpy as np

from henderson.api.model import Model
from henderson.cli import inputs
from henderson.cli.output import Output, deliver
from henderson.report.document import Document, Section
from henderson.verification.verify import verify

_OF_A_FILE = ("residual", "weights", "offset", "known_variance", "kernel", "pedigree", "start", "fixed")
_COMPANIONS = dict.fromkeys((*_OF_A_FILE, "encoding", "delimiter", "decimal", "sheet"), ("file",))


def _simulated() -> tuple[Model, list[float]]:
    """Two crossed factors and a covariate on 40 rows, and the variances that y is drawn with."""
    rng, n, theta = np.random.default_rng(2012), 40, [2.0, 0.5, 1.0]
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    Zs = [np.eye(levels)[rng.permutation(n) % levels] for levels in (6, 4)]
    parts = zip([*Zs, np.eye(n)], theta, strict=True)
    y = X @ [10, 1] + sum(Z @ rng.normal(0, np.sqrt(variance), Z.shape[1]) for Z, variance in parts)
    return Model(y, X, Zs), theta


def run(given: Namespace) -> bool:
    """Whether every verdict is as expected."""
    inputs.check_companions(given, {"file": ("formula",), **_COMPANIONS})
    if given.file is None:
        model, theta = _simulated()
    else:
        model = inputs.model(given, given.formula, inputs.data(given), inputs.read_kernels(given))
        theta = given.theta or inputs.fit(given, model).theta.tolist()
    theta, name = given.theta or theta, given.formula or "a simulated crossed design"
    table = verify(model, theta, tolerance=given.tolerance)
    at = dict(zip(model.parameter_names, theta, strict=True))

    def remark(row: tuple) -> str:
        verdict, expected, unexpected = row
        return "UNEXPECTED" if unexpected else "misprint" if verdict == expected == "fail" else ""

    remarks = map(remark, table[["verdict", "expected", "unexpected"]].to_numpy())
    rows = [
        [str(formula), row.source, row.against, f"{row.error:.0e}".replace("nan", ""), row.verdict, text]
        for (formula, row), text in zip(table.iterrows(), remarks, strict=True)
    ]
    notes = table.note[table.unexpected | table.verdict.isin(["skipped", "inconclusive"])]
    counts = ", ".join(f"{count} {verdict}" for verdict, count in table.verdict.value_counts().items())
    wrong = int(table.unexpected.sum())
    sections = [
        Section(f"Verification of {name}", [[key, f"{value:.6g}"] for key, value in at.items()]),
        Section("Formulas", rows, ["", "source", "against", "error", "verdict", ""], 6),
        Section("Notes", [[note] for note in dict.fromkeys(notes) if note]),
        Section("Result", [[f"{counts}: {f'{wrong} unexpected' if wrong else 'none unexpected'}"]]),
    ]
    facts = {"model": name, "theta": at, "unexpected": wrong}
    deliver(given, Document.of(sections), facts, [Output("verification", None, table)])
    return not wrong
