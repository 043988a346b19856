"""Labels → the dates that they spell, in every order of day, month and year that they leave open.

A general parser guesses cell by cell, and so would read 05/02/2024 and 22/01/2024 in different orders.
Here the labels of a column share an order, and a doubt that they do not settle is handed to the caller.
"""

from __future__ import annotations

import datetime as dt
import itertools
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from henderson.errors import InputError

# For each separator of all-numeric dates, the orders that are possible: "dmy", "mdy" or "ymd".
Orders = Mapping[str, tuple[str, ...]]

# As in POSIX, the two-digit years are 1969 to 2068.
_FIRST_YEAR = 1969
# Dates with two-digit years that lie further apart than this are nearer in other centuries.
_HALF_CENTURY = dt.timedelta(days=50 * 365.25)

# The kinds of dtype of numbers, truth values and durations.
_NEVER_DATES = "fiubm"

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: k for k, name in enumerate(_MONTH_NAMES.split(), start=1) for n in (3, 4, 9)}

_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_TIME = re.compile(
    r"(?:,? (?:at )?|[t:])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?$"
)
_DAY, _MONTH, _YEAR = r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<m>[a-z]{3,9})\.?", r"(?P<y>\d{4}|\d\d)"
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?")
_PLAIN_DAYS = [
    re.compile(r"(?P<y>\d{4})([-/.]) ?(?P<m>\d\d?)\2 ?(?P<d>\d\d?)\.?"),
    re.compile(rf"{_DAY}(?:[-/ ]|\. ?| of )?{_MONTH}(?:[-/ ]|, )?{_YEAR}"),
    re.compile(rf"{_MONTH}[-/ ]?{_DAY}(?:[-/ ]|, ?){_YEAR}"),
    re.compile(rf"(?P<y>\d{{4}})[-/ ]?{_MONTH}[-/ ]?{_DAY}"),
]
# Codes and seasons, such as 2011-12, look like these too: they are dates only if all the labels are.
_LOOKALIKES = [
    re.compile(r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)"),
    re.compile(r"(?P<y>\d{4})[-/m](?P<m>\d\d?)"),
    re.compile(r"(?P<m>\d\d?)[-/.](?P<y>(?:19|20)\d\d)"),
    re.compile(rf"{_MONTH}(?:[-/ ]|, )?(?P<y>\d{{4}})"),
    re.compile(r"(?P<y>\d{4})[- ]?q(?P<q>[1-4])"),
    re.compile(r"q(?P<q>[1-4])[-/ ](?P<y>\d{4})"),
]


@dataclass(frozen=True)
class _Spelling:
    """What one label can mean, by order. One that has a `separator` takes its order from its column."""

    label: str
    meanings: dict[str, dt.datetime]
    separator: str = ""
    short_year: bool = False
    lookalike: bool = False

    def meaning(self, order: Mapping[str, str]) -> dt.datetime:
        return self.meanings[order.get(self.separator, "")]


@dataclass(frozen=True, eq=False)
class Dates:
    """The `readings` of the labels of a column: one for each choice among the `orders` that they allow."""

    name: str
    labels: pd.Index
    readings: tuple[pd.DatetimeIndex, ...]
    orders: Orders

    def require_certain(self) -> None:
        """Refuse labels of which one has a date that depends on the order."""
        if not all(reading.equals(self.readings[0]) for reading in self.readings[1:]):
            raise self.ambiguous()

    def timestamps(self) -> pd.DatetimeIndex:
        """The date of each label, or an error if that depends on the order."""
        self.require_certain()
        return self.readings[0]

    def ambiguous(self) -> InputError:
        """The error for readings that differ, with a label that shows it."""
        first = self.readings[0]
        other = next(reading for reading in self.readings if not reading.equals(first))
        k = int(np.argmax(first != other))
        return _ambiguous(self.name, str(self.labels[k]), first[k], other[k])


def read_dates(name: str, labels: pd.Index) -> Dates | None:
    """The distinct labels of the column `name` as dates, or None unless all of them are dates.

    A period is its first moment, and a time with a zone is taken in UTC.
    """
    if (held := _held_as_dates(labels)) is not None:
        return Dates(name, labels, (held,), {})
    spellings = _spell_all(labels)
    if spellings is None:
        return None
    orders = {
        separator: _shared_orders(name, [each for each in spellings if each.separator == separator])
        for separator in sorted({each.separator for each in spellings} - {""})
    }
    choices = [dict(zip(orders, choice, strict=True)) for choice in itertools.product(*orders.values())]
    for choice in choices:
        _check_century(name, [each for each in spellings if each.short_year], choice)
    readings = tuple(_index([each.meaning(choice) for each in spellings]) for choice in choices)
    return Dates(name, labels, readings, orders)


def read_further_dates(name: str, labels: pd.Index, orders: Orders) -> pd.DatetimeIndex | None:
    """More labels of a column whose `orders` are known, or None unless all of them are dates.

    Each is read by itself, so that its date never depends on the labels that come with it.
    """
    if (held := _held_as_dates(labels)) is not None:
        return held
    spellings = _spell_all(labels)
    if spellings is None:
        return None
    dates, contrary, reliant = [], {}, {}
    for each in spellings:
        own = _shared_orders(name, [each])
        known = [order for order in orders.get(each.separator, ()) if order in each.meanings]
        date, *others = dict.fromkeys(each.meanings[order] for order in known or own)
        if others:
            raise _ambiguous(name, each.label, date, others[0])
        if each.separator in orders and not known:
            contrary[each.separator] = each
        elif len(set(each.meanings.values())) > 1:
            reliant[each.separator] = each
        dates.append(date)
    if doubtful := contrary.keys() & reliant.keys():
        separator = min(doubtful)
        raise InputError(
            f"{contrary[separator].label!r} in {name!r} has its day and month in another order than the "
            f"fit had, so {reliant[separator].label!r} is ambiguous. {_remedy(name)}"
        )
    return _index(dates)


def are_packed_dates(numbers: np.ndarray) -> bool:
    """Whether all these numbers are dates in digits, such as 20240122."""
    if not len(numbers) or numbers.min() < 19000101 or numbers.max() > 20991231 or (numbers % 1).any():
        return False
    return all(_spell(int(number)) for number in np.unique(numbers))


def not_dates(labels: pd.Index) -> np.ndarray:
    """Which labels are no dates."""
    if _held_as_dates(labels) is not None:
        return np.zeros(len(labels), bool)
    if labels.dtype.kind in _NEVER_DATES:
        return np.ones(len(labels), bool)
    return np.array([_spell(label) is None for label in labels], dtype=bool)


def mostly_dates(labels: pd.Index) -> bool:
    """Whether at least half of the labels are beyond doubt meant as dates."""
    return 2 * sum(each is not None and not each.lookalike for each in map(_spell, labels)) >= len(labels)


def _held_as_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        return labels if labels.tz is None else labels.tz_convert(None)
    return None


def _index(dates: list[dt.datetime]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.array(dates, dtype="datetime64[us]"))


def _spell_all(labels: pd.Index) -> list[_Spelling] | None:
    if labels.dtype.kind in _NEVER_DATES:
        return None
    spellings = []
    for label in labels:
        if (spelling := _spell(label)) is None:
            return None
        spellings.append(spelling)
    return spellings


def _spell(label: object) -> _Spelling | None:
    """None for a label that is no date in any order. Objects that hold a date print it as ISO 8601 does."""
    written = str(label.start_time if isinstance(label, pd.Period) else label)
    text = _WEEKDAY.sub("", " ".join(unicodedata.normalize("NFKC", written).lower().split()))
    time = dt.timedelta()
    if clock := _TIME.search(text):
        if (elapsed := _since_midnight(clock)) is None:
            return None
        text, time = text[: clock.start()], elapsed
    if numeric := _YEAR_LAST.fullmatch(text):
        a, separator, b, c = numeric.groups()
        fields = {"dmy": (c, b, a), "mdy": (c, a, b)} | ({"ymd": (a, b, c)} if len(a) == len(c) else {})
        meanings = {order: date for order, each in fields.items() if (date := _moment(*each, time))}
        return _Spelling(written, meanings, separator, short_year=len(c) == 2) if meanings else None
    for pattern in (*_PLAIN_DAYS, *_LOOKALIKES):
        if match := pattern.fullmatch(text):
            part = match.groupdict()
            month = str(3 * int(part["q"]) - 2) if "q" in part else part["m"]
            if date := _moment(part["y"], month, part.get("d", "1"), time):
                short_year = len(part["y"]) == 2
                return _Spelling(written, {"": date}, "", short_year, lookalike=pattern in _LOOKALIKES)
    return None


def _since_midnight(clock: re.Match[str]) -> dt.timedelta | None:
    """The time in UTC, counted from the midnight of the date that is written. None if there is no such."""
    hour, minute = int(clock["hour"]), int(clock["minute"])
    second = float((clock["second"] or "0").replace(",", "."))
    if hour > (12 if clock["half"] else 24) or minute >= 60 or second >= 61:
        return None
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    zone = dt.timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
    local = dt.timedelta(hours=hour, minutes=minute, seconds=second)
    return local + zone if clock["sign"] == "-" else local - zone


def _moment(year: str, month: str, day: str, time: dt.timedelta) -> dt.datetime | None:
    full_year = int(year) if len(year) == 4 else _FIRST_YEAR + (int(year) - _FIRST_YEAR) % 100
    try:
        return dt.datetime(full_year, _MONTHS.get(month) or int(month), int(day)) + time
    except (ValueError, OverflowError):
        return None


def _shared_orders(name: str, spellings: list[_Spelling]) -> tuple[str, ...]:
    """The orders in which all these labels, which have one separator, are dates and may be meant."""
    orders = list(spellings[0].meanings)
    for each in spellings:
        if each.meanings.keys().isdisjoint(orders):
            order = next(iter(each.meanings))
            other = next(other for other in spellings if order not in other.meanings)
            raise InputError(
                f"The dates in {name!r} have their day and month in different orders, as in {other.label!r} "
                f"and {each.label!r}. Write them all as year-month-day, such as 2024-01-22."
            )
        orders = [order for order in orders if order in each.meanings]
    if spellings[0].separator == "." and "dmy" in orders:
        return ("dmy",)
    # Nearly every 22/01/24 could begin with its year, but that scatters a study over thirty years.
    spans = {order: _span([each.meanings[order] for each in spellings]) for order in orders}
    year_last = [order for order in orders if order != "ymd"]
    if year_last and "ymd" in spans and spans["ymd"] >= min(spans[order] for order in year_last):
        return tuple(year_last)
    return tuple(orders)


def _span(dates: list[dt.datetime]) -> dt.timedelta:
    return max(dates) - min(dates)


def _check_century(name: str, spellings: list[_Spelling], order: Mapping[str, str]) -> None:
    labels = {each.meaning(order): each.label for each in spellings}
    if labels and _span(list(labels)) > _HALF_CENTURY:
        first, last = min(labels), max(labels)
        raise InputError(
            f"The century of the dates in {name!r} is ambiguous: {labels[first]!r} would be in {first.year} "
            f"and {labels[last]!r} in {last.year}. Write the years with four digits."
        )


def _ambiguous(name: str, label: str, one: dt.datetime, other: dt.datetime) -> InputError:
    return InputError(
        f"The order of day and month in {name!r} is ambiguous: {label!r} may be {one.day} {one:%B %Y} or "
        f"{other.day} {other:%B %Y}. {_remedy(name)}"
    )


def _remedy(name: str) -> str:
    return (
        "Write the dates as year-month-day, such as 2024-01-22, or convert them, as in "
        f"pd.to_datetime(data[{name!r}], dayfirst=True) or with format='%m/%d/%Y'."
    )
