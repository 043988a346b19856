"""The levels that a structure is laid over, in their true order and with their true lags."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from henderson.cov.catalogue import Family
from henderson.cov.custom.structure import matrix_size
from henderson.design.labels import locate, recast
from henderson.errors import InputError, listing, warn
from henderson.formula.rows import Rows
from henderson.formula.syntax import Interaction, written_name
from henderson.formula.table import Column
from henderson.formula.timeline import STEP_TOLERANCE, date_lags, learn_dates, recorded_labels, schedule

# A hyphen is a sign in "Day -7", but not in "V-2".
_NUMBER = re.compile(r"((?:(?<!\S)-)?[0-9]+(?:\.[0-9]+)?)")
# The points of "22.01." or "Visit 22.01.2024" are no decimal marks.
_DOTTED = re.compile(r"[0-9]+\.[0-9]+\.[0-9.]*")


def is_serial(family: Family) -> bool:
    """Whether the levels are visits in time. A user's own matrix may as well be over traits."""
    return family.ordered and family.custom is None


def learn_visits(atoms: Interaction, rows: Rows, family: Family) -> tuple[np.ndarray, pd.Index]:
    """The index of each row, and the levels. For lags these can include a visit that nobody attended."""
    serial = is_serial(family)
    name = written_name(atoms)
    if len(atoms) > 1:
        if serial:
            raise InputError(f"{family.name}() needs one column of visits, not {name}.")
        return rows.factor(atoms)
    column = rows.column(atoms[0])
    codes, attended = column.factor()
    if column.ordered and column.levels is not None:
        first, last = column.levels.get_indexer(attended[[0, -1]])
        levels = column.levels[first : last + 1] if family.lags else attended
    elif family.ordered and (dates := learn_dates(column, rows)) is not None:
        visits = schedule(dates, len(attended), family.lags)
        if family.lags and not visits.even:
            _warn_uneven(name, visits.levels, family)
        return visits.visit[codes], visits.levels
    elif (times := _times(_undotted(attended) if serial else attended)) is not None:
        levels = attended[np.argsort(times)]
        if family.lags and not _even(np.sort(times)):
            levels = _with_unattended(name, levels, recorded_labels(column, rows), family)
    elif serial:
        rows.refuse_stray(name)
        raise InputError(
            f"{family.name}() needs the order of {name!r}, which {listing(attended)} do not show. "
            "Make it a number, a date or an ordered categorical."
        )
    else:
        levels = attended if column.categorical else pd.Index(sorted(attended, key=_natural_key))
    return locate(attended, levels)[codes], levels


def among_own_levels(
    atoms: Interaction, rows: Rows, family: Family, codes: np.ndarray, levels: pd.Index
) -> tuple[np.ndarray, pd.Index]:
    """The `codes` and `levels` of the rows used, among the levels that a `Custom` has its matrix for.

    Those are its labels. Without any, they include the levels that have no response if its size says so.
    """
    assert family.custom is not None
    name, labels = written_name(atoms), family.custom.labels
    if labels is not None:
        places = locate(levels, labels, name)
        if (places < 0).any():
            raise InputError(
                f"The labels of {family.name!r} lack the level {listing(levels[places < 0])} of {name!r}."
            )
        if len(set(places)) < len(places):
            raise InputError(
                f"{family.name!r} has one label for several levels of {name!r}. Label it as the data do."
            )
        return places[codes], labels
    size = matrix_size(family.custom)
    if size != len(levels) and len(atoms) == 1:
        column = rows.column(atoms[0])
        for wider in (recorded_labels(column, rows), column.levels):
            if wider is not None and len(wider) == size:
                wider = _in_order(wider, column)
                places = locate(levels, wider)
                if np.all(np.diff(places, prepend=-1) > 0):
                    return places[codes], wider
    return codes, levels


def _in_order(labels: pd.Index, column: Column) -> pd.Index:
    """As `learn_visits` has them for a `Custom`."""
    if not column.ordered and (times := _times(labels)) is not None:
        return labels[np.argsort(times)]
    return labels if column.categorical else pd.Index(sorted(labels, key=_natural_key))


def further_lags(name: str, labels: pd.Index, visits: pd.Index) -> np.ndarray:
    """The steps from the first of some equally spaced `visits` to each label; NaN where it is at none."""
    if (lags := date_lags(name, labels, visits)) is not None:
        return lags
    times = times_of(pd.Index([*visits, *recast(labels, visits, name)]))
    if times is None or not _even(times[: len(visits)]):
        return np.full(len(labels), np.nan)
    step = (times[len(visits) - 1] - times[0]) / (len(visits) - 1)
    lags = (times[len(visits) :] - times[0]) / step
    whole = np.isclose(lags, np.round(lags), rtol=STEP_TOLERANCE, atol=STEP_TOLERANCE)
    return np.where(whole, np.round(lags), np.nan)


def _with_unattended(name: str, attended: pd.Index, recorded: pd.Index, family: Family) -> pd.Index:
    """Adds the visits whose rows were all dropped, and warns if the spacing is still uneven."""
    if recorded.inferred_type == "string":
        recorded = recorded[[_wording(label) == _wording(attended[0]) for label in recorded]]
    levels = attended
    if (times := times_of(recorded)) is not None:
        order = np.argsort(times)
        first, last = locate(attended[[0, -1]], recorded[order])
        span = order[first : last + 1]
        levels = recorded[span]
        if _even(times[span]):
            return levels
    _warn_uneven(name, levels, family)
    return levels


def _warn_uneven(name: str, levels: pd.Index, family: Family) -> None:
    warn(
        f"{family.name}() takes the visits {listing(levels)} of {name!r} as equally spaced, one lag "
        "apart, and they are not. Use sp_exp() for distances in time, or an ordered categorical that lists "
        "every planned visit."
    )


def _even(times: np.ndarray) -> bool:
    steps = np.diff(times)
    return bool(np.allclose(steps, steps[:1], rtol=STEP_TOLERANCE, atol=0))


def times_of(labels: pd.Index) -> np.ndarray | None:
    """Where the labels lie in time, or on any other scale; None if they do not show it."""
    return _times(_undotted(labels))


def _times(labels: pd.Index) -> np.ndarray | None:
    """A distinct number for each label: itself, or the one thing that differs between V2 and V10."""
    if labels.dtype.kind in "fiub":
        return labels.to_numpy(float)
    if labels.dtype.kind in "mM" or labels.inferred_type == "date":
        moments = labels if labels.dtype.kind in "mM" else pd.to_datetime(labels)
        return (moments - moments[0]).total_seconds().to_numpy()
    if len(set(map(_wording, labels))) > 1:
        return None
    if len(labels) == 1:
        return np.zeros(1)
    numbers = np.array([_NUMBER.findall(str(label)) for label in labels], float)
    varying = numbers[:, (numbers != numbers[0]).any(axis=0)]
    return varying[:, 0] if varying.shape[1] == 1 and len(np.unique(varying)) == len(labels) else None


def _undotted(labels: pd.Index) -> pd.Index:
    if labels.inferred_type != "string":
        return labels
    return pd.Index([_DOTTED.sub(lambda run: run[0].replace(".", "/"), label) for label in labels])


def _wording(label: object) -> tuple[str, ...]:
    return tuple(_NUMBER.split(str(label))[::2])


def _natural_key(label: object) -> list[str | float]:
    return [float(piece) if i % 2 else piece for i, piece in enumerate(_NUMBER.split(str(label)))]
