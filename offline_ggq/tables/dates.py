"""Times from text: dates in the usual spellings, and names of visits such as `Week 4`.

The order of day and month is never guessed. Names include `Baseline` and REDCap's `month_3_arm_1`.
"""

import re
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute
from dateutil import parser

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError
from offline_ggq.tables import columns
from offline_ggq.tables.columns import refuse
from offline_ggq.tables.headers import folded
from offline_ggq.tables.value_labels import labels_of, number_in

# The length of each unit in days. A year is the Julian one, and a month is a twelfth of that.
DAYS = {"minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7, "month": 30.4375, "year": 365.25}
ORDERS = ("dmy", "mdy", "ymd")
_IN_FIGURES = re.compile(r"(\d{1,4})([./-]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:,?[ T]+(.*))?")
_ISO = r"\d{4}-\d\d(-\d\d.*)?|(19|20)\d{6}"
_MONTH = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_NO_DATE = "is no date that fits the others; if it means missing, list it under blanks"
_QUARTER = re.compile(r"(\d{4})[ -]?q([1-4])", re.IGNORECASE)
# The spellings of each unit that a visit's name may count in. The first five are lengths of time.
_UNITS = ["hours?|hrs?|h", "days?|d", "weeks?|wks?|w", "months?|mos?|m", "years?|yrs?|y"]
_UNITS += ["visit|v", "cycle", "wave", "stage", "time|t", "follow ?-?up|fu"]
_UNIT = "|".join(_UNITS)
_NUMBERED = re.compile(
    rf"(?:(?P<before>{_UNIT})(?: (?=-)|[ #-]*)(?P<first>-?\d+(?:\.\d+)?)"
    rf"|(?P<second>\d+(?:\.\d+)?)[ -]?(?P<after>{_UNIT}))(?: (?:visit|follow ?-?up|fu))?"
)
_START = re.compile(r"(baseline|bl|randomi[sz]ation|enrol?lment)( visit)?")
_FIRST = re.compile(r"screening( visit)?")
_LAST = re.compile(r"(final|last|exit|close ?-?out|end of (study|trial)|study (end|exit))( visit)?")


class _Calendar(parser.parserinfo):
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """Two digits stand for 1969 to 2068, as in POSIX. dateutil would go by today's date."""
        return year if year >= 100 else 1969 + (year - 69) % 100


_CALENDAR = _Calendar(dayfirst=True)


def times_of(column: pd.Series, date_order: str | None) -> Floats:
    """The times of visits: numbers as they are, dates as days, and NaN for blanks."""
    if (days := plain_days(column)) is not None:
        return days
    if column.dtype.kind == "m":
        return days_lasting(column)
    if (labelled := _labelled_times(column, date_order)) is not None:
        return labelled
    if columns.mostly_numbers(column) or columns.plain_numbers(column.astype(str)) is not None:
        times = columns.numbers(column, ", as the other visits' times are")
        return times if (days := packed_days(times, column)) is None else days
    times, filled = np.full(len(column), np.nan), ~columns.blanks(column, labelled=True)
    times[filled] = _spelt_times(column[filled], date_order)
    return times


def _spelt_times(column: pd.Series, date_order: str | None) -> Floats:
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    if (times := _named_times(column, with_outer_visits=not is_ordered)) is None:
        times = parsed_days(column, date_order)
    if is_ordered and np.isnan(times).any():
        return np.asarray(column.cat.codes, np.float64)
    problem = "is no visit number, nor a name such as 'Week 4', nor a date that fits the others"
    advice = "Leave such rows out with where, or make the column an ordered category"
    refuse(column, np.isnan(times), f"{problem}, such as 2024-03-31. {advice}")
    return times


def dates_in(column: pd.Series, order: str | None) -> Floats | None:
    """Days since 1970, with NaN for blanks. None unless most of the filled cells are dates."""
    if (plain := plain_days(column)) is not None:
        return plain
    if column.dtype.kind in "bm" or columns.mostly_numbers(column):
        return None
    days, filled = np.full(len(column), np.nan), ~columns.blanks(column, labelled=True)
    days[filled] = parsed_days(column[filled], order)
    if 2 * np.count_nonzero(~np.isnan(days)) <= filled.sum():
        return None
    refuse(column, filled & np.isnan(days), _NO_DATE)
    return days


def plain_days(column: pd.Series) -> Floats | None:
    """A fast path for timestamps, and for texts that are all blank or like 2024-03-31 09:30."""
    if pd.api.types.is_datetime64_any_dtype(column.dtype):
        return days_of(column)
    if column.dtype.kind != "O" or pd.api.types.infer_dtype(column) not in ("string", "date"):
        return None
    cells = pyarrow.array(column, from_pandas=True)
    with suppress(pyarrow.ArrowException):
        if not pyarrow.types.is_date(cells.type):
            cells = pyarrow.compute.if_else(pyarrow.compute.equal(cells, ""), None, cells)
        stamps = cells.cast(pyarrow.timestamp("us"))
        days = np.asarray(stamps.cast(pyarrow.int64()), np.float64) / 86_400e6
        return None if np.isnan(days).all() else days
    return None


def packed_days(values: Floats, column: pd.Series | None = None) -> Floats | None:
    """Days since 1970, if every number that is not NaN is a date such as 20240331.

    In a `column` of times 202403 is a date too, and a stray number among dates is refused.
    """
    if column is not None and np.nanmax(values, initial=0) < 1e6 and not (values % 1 > 0).any():
        values = values * 100 + 1
    days, filled = np.full(len(values), np.nan), ~np.isnan(values)
    fit = (values >= 19000101) & (values <= 20991231) | (values == 99991231)
    if 2 * fit.sum() > filled.sum():
        days[fit] = parsed_days(pd.Series(values[fit].astype(np.int64)), None)
    faulty = filled & np.isnan(days)
    if column is not None and 2 * faulty.sum() < filled.sum():
        refuse(column, faulty, _NO_DATE)
    return days if filled.any() and not faulty.any() else None


def days_lasting(lengths: pd.Series) -> Floats:
    """Lengths of time, in days."""
    return np.asarray(pd.to_timedelta(lengths).dt.total_seconds() / 86_400, np.float64)


def days_of(dates: Any) -> Floats:
    """Days since 1970, with NaN for blanks. Nanoseconds could not reach 9999-12-31."""
    utc = pd.to_datetime(pd.Series(dates), utc=True, errors="coerce").dt.tz_localize(None)
    return np.asarray((utc.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D"))


def parsed_days(column: pd.Series, order: str | None) -> Floats:
    """Days since 1970, or NaN where a cell is no date."""
    codes, cells = pd.factorize(column.astype(str).str.strip(), use_na_sentinel=False)
    text = pd.Series(cells).fillna("")
    iso = text.where(text.str.fullmatch(_ISO))
    days = days_of(pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)).copy()
    # The calendar's last day, which stands for an open end, is beyond older versions of pandas.
    days[text.str.match(r"9999-?12-?31|(31.12|12.31).9999")] = np.datetime64("9999-12-31").view(int)
    rest = np.flatnonzero(np.isnan(days))
    figures = {i: match for i in rest if (match := _IN_FIGURES.fullmatch(text[i]))}
    worded = [i for i in rest if i not in figures]
    days[worded] = days_of([_in_words(text[i]) for i in worded])
    year_first = any(len(x[1]) == 4 or x[2] == "-" for x in figures.values())
    orders = [order] if order else ORDERS[: 2 + year_first]
    readings = {x: days_of([_in_figures(cell, x) for cell in figures.values()]) for x in orders}
    whole = {name: reading for name, reading in readings.items() if not np.isnan(reading).any()}
    best = min(readings.values(), key=lambda reading: np.isnan(reading).sum())
    for reading in whole.values():
        unsure = np.isin(codes, np.array([*figures])[reading != best])
        options = " or ".join(map(repr, whole))
        refuse(column, unsure, f"does not tell the day from the month; set date_order to {options}")
    days[[*figures]] = best
    return days[codes]


def _in_figures(match: re.Match[str], order: str) -> datetime | None:
    parts = dict(zip("ymd" if len(match[1]) == 4 else order, match.group(1, 3, 4), strict=True))
    year, month, day = (int(parts[key]) for key in "ymd")
    year = _CALENDAR.convertyear(year) if len(parts["y"]) == 2 else year
    with suppress(ValueError, OverflowError):
        date = datetime(year, month, day)
        return None if year < 1000 else parser.parse(match[5], default=date) if match[5] else date
    return None


def _in_words(text: str) -> datetime | None:
    if quarter := _QUARTER.fullmatch(text):
        return datetime(int(quarter[1]), 3 * int(quarter[2]) - 2, 1)
    if _MONTH.search(text):
        # SAS joins the date and the time with a colon.
        text = re.sub(r"^(\d+[A-Za-z]{3}\d+):", r"\1 ", text)
        with suppress(ValueError, OverflowError):
            # A text that lacks its year is no date, and gives two under two defaults.
            defaults = (datetime(year, 1, 1) for year in (2000, 2004))
            one, other = (parser.parse(text, _CALENDAR, default=x) for x in defaults)
            return one if one == other else None
    return None


def _named_times(column: pd.Series, *, with_outer_visits: bool = False) -> Floats | None:
    """In the names' own unit, or in days if they have several. None unless most cells are names.

    A cell whose name gives no time gets NaN. `with_outer_visits` puts a screening one step before
    the other visits, and a final visit one step after.
    """
    codes, cells = pd.factorize(column.astype(str), use_na_sentinel=False)
    names = [re.sub(r" arm \d+$", "", folded(str(cell).replace("_", " "))) for cell in cells]
    visits = [*map(_numbered_visit, names)]
    times, units = np.array([x for x, _ in visits]), [unit for _, unit in visits]
    is_first, is_last = ([bool(x.fullmatch(name)) for name in names] for x in (_FIRST, _LAST))
    if np.isnan(times).all() or np.mean((~np.isnan(times) | is_first | is_last)[codes]) < 0.5:
        return None
    if len(used := {*units} - {None}) > 1:
        if not used <= {*DAYS}:
            usual = (None, next(filter(None, units)))
            refuse(column, np.array([x not in usual for x in units])[codes], "is in another unit")
        times = times * [DAYS[unit] if unit else 1 for unit in units]
    if with_outer_visits:
        known = np.unique(times[~np.isnan(times)])
        before, after = np.diff(known)[[0, -1]] if len(known) > 1 else (1, 1)
        times[is_first], times[is_last] = known[0] - before, known[-1] + after
    return np.asarray(times[codes])


def _numbered_visit(name: str) -> tuple[float, str | None]:
    if numbered := _NUMBERED.fullmatch(name):
        word = numbered["before"] or numbered["after"]
        spellings = next(x for x in _UNITS if re.fullmatch(x, word))
        # The unit is named by its first spelling, in the singular.
        return float(numbered["first"] or numbered["second"]), spellings.partition("s?")[0]
    return (0.0 if _START.fullmatch(name) else np.nan), None


def _labelled_times(column: pd.Series, date_order: str | None) -> Floats | None:
    """By the labels if each is a visit's name or a date, and otherwise by the codes.

    None if the column holds no words, or if neither gives a time.
    """
    if (labels := labels_of(column)) is None or labels.is_scale:
        return None
    words = pd.Series([*labels.codes], name=column.name)
    codes = [*map(number_in, labels.codes.values())]
    times = None
    # Names in different units, such as "Visit 1" and "Week 4", give no times.
    with suppress(InputError):
        times = _named_times(words)
    times = parsed_days(words, date_order) if times is None else times
    if np.isnan(times).any() or times.tolist() == codes:
        return None if None in codes else columns.numbers(column)
    problem = "has no value label, and the other visits' times come from theirs"
    return columns.parsed(column, dict(zip(words, times, strict=True)).get, problem)
