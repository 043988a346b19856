"""The fitted errors that the error of a new row is correlated with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from henderson.design.labels import locate
from henderson.errors import InputError, listing
from henderson.formula.coding import CodedDesign
from henderson.formula.new_rows import ResidualRows
from henderson.formula.rows import Rows
from henderson.formula.syntax import Interaction
from henderson.formula.table import Table


def correlated_errors(design: CodedDesign, data: object, new_levels: bool, with_known: bool) -> ResidualRows:
    """The errors of new rows, each with its `block`. A new subject must be allowed by `new_levels`."""
    coding, residual = design.coding, design.residual
    group = coding.correlated_within
    assert group is not None and residual.block is not None
    errors, rows = coding.residual_rows(data, with_known=with_known), coding.read(data, group, {})
    block = np.full(len(rows.kept), -1)
    if rows.count:
        fitted_codes, fitted = coding.fitted_rows(group).factor(group)
        codes, labels = rows.factor(group)
        places = locate(labels, fitted, residual.group)
        if (places < 0).any() and not new_levels:
            _refuse_strangers(design, group, labels[places < 0])
        of_level = np.empty(len(fitted), np.intp)
        of_level[fitted_codes] = residual.block
        block[rows.kept] = np.where(places < 0, -1, of_level[places])[codes]
    return replace(errors, complete=errors.complete & rows.kept, block=block)


def _refuse_strangers(design: CodedDesign, group: Interaction, labels: pd.Index) -> None:
    """A subject whose rows were all dropped is no stranger: it missed every visit."""
    given = Rows(Table(design.source.frame()), group, None, design.coding.expressions).factor(group)[1]
    name = design.residual.group
    if (strange := locate(labels, given, name) < 0).any():
        raise InputError(
            f"The fit has no level {listing(labels[strange])} of {name!r}, and so no errors to predict from. "
            "Allow it with new_levels=True."
        )
