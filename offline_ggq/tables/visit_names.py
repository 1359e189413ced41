"""Times from the names of visits, such as `Baseline`, `Week 4` or REDCap's `month_3_arm_1`."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError
from offline_ggq.tables import columns, dates
from offline_ggq.tables.headers import folded
from offline_ggq.tables.value_labels import labels_of, number_in

_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 30.4375, "year": 365.25}
_SPELLINGS = {
    "hour": "hours?|hrs?|h",
    "day": "days?|d",
    "week": "weeks?|wks?|w",
    "month": "months?|mos?|m",
    "year": "years?|yrs?|y",
    "visit": "visit|v",
    "cycle": "cycle",
    "wave": "wave",
    "stage": "stage",
    "time": "time|t",
    "follow-up": "follow ?-?up|fu",
}
_UNIT = "|".join(_SPELLINGS.values())
_NUMBERED = re.compile(
    rf"(?:(?P<before>{_UNIT})(?: (?=-)|[ #-]*)(?P<first>-?\d+(?:\.\d+)?)"
    rf"|(?P<second>\d+(?:\.\d+)?)[ -]?(?P<after>{_UNIT}))(?: (?:visit|follow ?-?up|fu))?"
)
_START = re.compile(r"(baseline|bl|randomi[sz]ation|enrol?lment)( visit)?")
_FIRST = re.compile(r"screening( visit)?")
_LAST = re.compile(r"(final|last|exit|close ?-?out|end of (study|trial)|study (end|exit))( visit)?")


def named_times(column: pd.Series) -> Floats | None:
    """In the names' own unit, or in days if they have several. None unless most cells are names.

    A cell whose name gives no time gets NaN.
    """
    codes, cells = pd.factorize(column.astype(str), use_na_sentinel=False)
    found = [_parsed(str(cell)) for cell in cells]
    numbers, units = np.array([x for x, _ in found]), [unit for _, unit in found]
    outer = [any(x.fullmatch(_plain(str(cell))) for x in (_FIRST, _LAST)) for cell in cells]
    if np.isnan(numbers).all() or np.mean((~np.isnan(numbers) | outer)[codes]) < 0.5:
        return None
    if len(used := {*units} - {None}) > 1:
        if not used <= {*_DAYS}:
            first = next(unit for unit in units if unit)
            columns.refuse(
                column,
                np.array([x not in (None, first) for x in units])[codes],
                "is in another unit",
            )
        numbers = numbers * [_DAYS[unit] if unit else 1 for unit in units]
    return np.asarray(numbers[codes])


def with_outer_visits(column: pd.Series, times: Floats) -> Floats:
    """Puts a screening one step before the other visits, and a final visit one step after."""
    known = np.unique(times[~np.isnan(times)])
    first, last = np.diff(known)[[0, -1]] if len(known) > 1 else (1, 1)
    codes, cells = pd.factorize(column.astype(str), use_na_sentinel=False)
    for pattern, time in ((_FIRST, known[0] - first), (_LAST, known[-1] + last)):
        named = np.array([bool(pattern.fullmatch(_plain(str(cell)))) for cell in cells])
        times = np.where(named[codes], time, times)
    return times


def _plain(name: str) -> str:
    return re.sub(r" arm \d+$", "", folded(name.replace("_", " ")))


def _parsed(name: str) -> tuple[float, str | None]:
    name = _plain(name)
    if found := _NUMBERED.fullmatch(name):
        word = found["before"] or found["after"]
        unit = next(x for x, spellings in _SPELLINGS.items() if re.fullmatch(spellings, word))
        return float(found["first"] or found["second"]), unit
    return (0.0 if _START.fullmatch(name) else np.nan), None


def labelled_times(column: pd.Series, date_order: str | None) -> Floats | None:
    """By the labels if each is a visit's name or a date, and otherwise by the codes.

    None if the column holds no words, or if neither gives a time.
    """
    if (own := labels_of(column)) is None or own.is_scale:
        return None
    words, codes = pd.Series([*own.codes], name=column.name), [*map(number_in, own.codes.values())]
    times = None
    # Names in different units, such as "Visit 1" and "Week 4", give no times.
    with suppress(InputError):
        times = named_times(words)
    times = dates.parsed_days(words, date_order) if times is None else times
    if np.isnan(times).any() or times.tolist() == codes:
        return None if None in codes else columns.numbers(column)
    problem = "has no value label, and the other visits' times come from theirs"
    return columns.parsed(column, dict(zip(words, times, strict=True)).get, problem)
