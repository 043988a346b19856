"""A column of dates, as visits in their order or as a coordinate in days."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from henderson.errors import InputError
from henderson.files import dates
from henderson.formula.rows import Rows
from henderson.formula.table import Column

_EPOCH = np.datetime64("1970-01-01")
_DAY = np.timedelta64(1, "D")
# What the change to or from summer time adds to a step of whole days.
_CLOCK_CHANGE = np.timedelta64(1, "h")
# Steps count as equal to this share of their length, which allows for times that were rounded.
STEP_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Schedule:
    """The `visit` of each label that is used, the label of each visit, and whether their steps are `even`."""

    visit: np.ndarray
    levels: pd.Index
    even: bool


def learn_dates(column: Column, rows: Rows) -> dates.Dates | None:
    """The dates of the levels used, followed by those of dropped rows, which can show the order too.

    None if the column holds no dates. A slip among dates is an error.
    """
    if column.levels is None:
        return None
    codes, used = column.factor()
    strays = dates.not_dates(used)
    if strays.any():
        if dates.mostly_dates(used):
            label = str(used[codes[strays[codes].argmax()]])
            rows.refuse(strays[codes], f"Column {column.name!r} holds dates, but {label!r} is none")
        return None
    dropped = recorded_labels(column, rows).difference(used, sort=False)
    dropped = dropped[~dates.not_dates(dropped)]
    return dates.read_dates(column.name, used.append(dropped) if len(dropped) else used)


def recorded_labels(column: Column, rows: Rows) -> pd.Index:
    """The labels of a column in all rows of the data, the dropped ones too."""
    whole = rows.whole.get(column.name, column)
    gaps = whole.missing
    return (whole if gaps is None else whole.take(~gaps)).factor()[1]


def schedule(found: dates.Dates, used: int, lags: bool) -> Schedule:
    """The visits of the first `used` labels. A doubt about day and month matters only if it moves one."""
    first, *others = (_schedule(found.labels, reading, used, lags) for reading in found.readings)
    if not all(np.array_equal(first.visit, other.visit) for other in others):
        raise found.ambiguous()
    return next((other for other in others if other.even), first)


def _schedule(labels: pd.Index, timestamps: pd.DatetimeIndex, used: int, lags: bool) -> Schedule:
    """Spellings of one date are one visit. Where `lags` are uneven, a visit of dropped rows keeps its own."""
    moments = timestamps.to_numpy()
    visits, example = np.unique(moments[:used], return_index=True)
    if lags and not _evenly_spaced(visits):
        recorded, example = np.unique(moments, return_index=True)
        within = (recorded >= visits[0]) & (recorded <= visits[-1])
        visits, example = recorded[within], example[within]
    return Schedule(np.searchsorted(visits, moments[:used]), labels[example], _evenly_spaced(visits))


def _evenly_spaced(moments: np.ndarray) -> bool:
    """By the clock, in whole days, or in whole months: on one day of the month, or on its last if shorter."""
    steps = np.diff(moments)
    if not len(steps) or np.allclose(steps / steps[0], 1, rtol=STEP_TOLERANCE, atol=0):
        return True
    whole_days = round(steps[0] / _DAY) * _DAY
    drift = moments - moments[0] - whole_days * np.arange(len(moments))
    if whole_days and abs(drift).max() <= _CLOCK_CHANGE:
        return True
    calendar = pd.DatetimeIndex(moments)
    months = np.diff(12 * calendar.year + calendar.month)
    same_day = _on_day(calendar, max(calendar.day))
    return bool(months[0] > 0 and (months == months[0]).all() and same_day.all())


def date_lags(name: str, labels: pd.Index, visits: pd.Index) -> np.ndarray | None:
    """The steps from the first of the `visits` to each label, or NaN. None unless the visits are dates."""
    fitted = dates.read_dates(name, visits)
    if fitted is None:
        return None
    known, further = fitted.timestamps(), dates.read_further_dates(name, labels, fitted.orders)
    lags = np.full(len(labels), np.nan)
    if further is None or not _evenly_spaced(known.to_numpy()):
        return lags
    last = len(known) - 1
    by_clock = np.round((further - known[0]) / ((known[-1] - known[0]) / last)).to_numpy()
    lags = np.where(_at_equal_steps(known, further, by_clock), by_clock, lags)
    months, further_months = (12 * each.year.to_numpy() + each.month.to_numpy() for each in (known, further))
    step, day = months[1] - months[0], max(known.day)
    if step > 0 and (np.diff(months) == step).all() and _on_day(known, day).all():
        by_months, left = np.divmod(further_months - months[0], step)
        lags = np.where(
            (left == 0) & _on_day(further, day, or_later=known.is_month_end.all()), by_months, lags
        )
    return lags


def _at_equal_steps(known: pd.DatetimeIndex, further: pd.DatetimeIndex, lags: np.ndarray) -> np.ndarray:
    """Whether each of the `further` moments is that many steps on, by the clock or in whole days."""
    known_days, further_days = ((each - known[0]).to_numpy() / _DAY for each in (known, further))
    step = known_days[-1] / (len(known) - 1)
    days, drift = round(step), _CLOCK_CHANGE / _DAY * (1 + STEP_TOLERANCE)
    if days and np.allclose(known_days, days * np.arange(len(known)), rtol=0, atol=drift):
        in_days = np.isclose(further_days, days * lags, rtol=0, atol=drift)
    else:
        in_days = np.zeros(len(further), bool)
    even = np.allclose(np.diff(known_days), step, rtol=STEP_TOLERANCE, atol=0)
    return in_days | (even & np.isclose(further_days / step, lags, rtol=STEP_TOLERANCE, atol=STEP_TOLERANCE))


def _on_day(calendar: pd.DatetimeIndex, day: int, or_later: bool | np.bool_ = False) -> np.ndarray:
    """Whether each date is on that day of its month, or on the last of a shorter one."""
    wanted = np.minimum(day, calendar.days_in_month)
    return np.asarray(calendar.day >= wanted if or_later else calendar.day == wanted)


def read_days(column: Column, rows: Rows, orders: dates.Orders) -> np.ndarray:
    """The days since 1970-01-01 in each row, (n,), for a column whose `orders` were learnt."""
    if not rows.count:
        return np.empty(0)
    codes, labels = column.factor()
    timestamps = dates.read_further_dates(column.name, labels, orders)
    if timestamps is None:
        label = str(labels[dates.not_dates(labels).argmax()])
        raise InputError(f"The fit has dates in {column.name!r}, but {label!r} is none.")
    return ((timestamps.to_numpy() - _EPOCH) / _DAY)[codes]


def date_label(days: float) -> str:
    """Such as 2024-01-22 or 2024-01-22 09:30:00, from the days since 1970-01-01."""
    milliseconds = np.timedelta64(round(days * (_DAY / np.timedelta64(1, "ms"))), "ms")
    return str(pd.Timestamp(_EPOCH + milliseconds)).removesuffix(" 00:00:00")


def respelt(name: str, labels: pd.Index, levels: pd.Index) -> pd.Index:
    """The labels, with each date that is among the `levels` in another spelling written as it is there."""
    known = set(levels)
    strange = labels[[label not in known for label in labels]]
    fitted = dates.read_dates(name, levels) if len(strange) else None
    if fitted is None or dates.not_dates(strange).any():
        return labels
    level_at = dict(zip(fitted.timestamps(), levels, strict=True))
    # All labels are read, since one in the fit's spelling is in doubt beside one in the opposite order.
    timestamps = dates.read_further_dates(name, labels, fitted.orders)
    if timestamps is None:
        return labels
    pairs = zip(labels, timestamps, strict=True)
    found = [label if label in known else level_at.get(at, label) for label, at in pairs]
    return pd.Index(found, dtype=object)
