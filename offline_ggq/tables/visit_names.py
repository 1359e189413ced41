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


def named_times(column: pd.Series, *, with_outer_visits: bool = False) -> Floats | None:
    """In the names' own unit, or in days if they have several. None unless most cells are names.

    A cell whose name gives no time gets NaN. `with_outer_visits` puts a screening one step before
    the other visits, and a final visit one step after.
    """
    codes, cells = pd.factorize(column.astype(str), use_na_sentinel=False)
    names = [re.sub(r" arm \d+$", "", folded(str(cell).replace("_", " "))) for cell in cells]
    parsed = [*map(_parsed, names)]
    times, units = np.array([x for x, _ in parsed]), [unit for _, unit in parsed]
    is_first, is_last = ([bool(x.fullmatch(name)) for name in names] for x in (_FIRST, _LAST))
    if np.isnan(times).all() or np.mean((~np.isnan(times) | is_first | is_last)[codes]) < 0.5:
        return None
    if len(used := {*units} - {None}) > 1:
        if not used <= {*dates.DAYS}:
            usual = (None, next(filter(None, units)))
            is_odd = np.array([unit not in usual for unit in units])
            columns.refuse(column, is_odd[codes], "is in another unit")
        times = times * [dates.DAYS[unit] if unit else 1 for unit in units]
    if with_outer_visits:
        known = np.unique(times[~np.isnan(times)])
        before, after = np.diff(known)[[0, -1]] if len(known) > 1 else (1, 1)
        times[is_first], times[is_last] = known[0] - before, known[-1] + after
    return np.asarray(times[codes])


def _parsed(name: str) -> tuple[float, str | None]:
    if numbered := _NUMBERED.fullmatch(name):
        word = numbered["before"] or numbered["after"]
        unit = next(x for x, spellings in _SPELLINGS.items() if re.fullmatch(spellings, word))
        return float(numbered["first"] or numbered["second"]), unit
    return (0.0 if _START.fullmatch(name) else np.nan), None


def labelled_times(column: pd.Series, date_order: str | None) -> Floats | None:
    """By the labels if each is a visit's name or a date, and otherwise by the codes.

    None if the column holds no words, or if neither gives a time.
    """
    if (labels := labels_of(column)) is None or labels.is_scale:
        return None
    words, codes = (
        pd.Series([*labels.codes], name=column.name),
        [*map(number_in, labels.codes.values())],
    )
    times = None
    # Names in different units, such as "Visit 1" and "Week 4", give no times.
    with suppress(InputError):
        times = named_times(words)
    times = dates.parsed_days(words, date_order) if times is None else times
    if np.isnan(times).any() or times.tolist() == codes:
        return None if None in codes else columns.numbers(column)
    problem = "has no value label, and the other visits' times come from theirs"
    return columns.parsed(column, dict(zip(words, times, strict=True)).get, problem)
