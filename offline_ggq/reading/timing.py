"""Puts a table's rows in order by patient and time, and tells steps from gaps."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.data.options import Reading
from offline_ggq.tables import columns, dates
from offline_ggq.tables.headers import column_of

# Past this many intervals, a spacing is nearer to two steps than to one.
_GAP = 1.5
# A spacing is common if it has this share of them all. Set by judgement.
_COMMON_SHARE = 0.2
_NUMBERED = r"(?i)^((?:visit|v|week|wk|w|month|m|day|d|cycle|t)[ _#-]?)(\d+)$"


class Timeline(NamedTuple):
    """`order` sorts the table's rows; every other array is for the sorted rows."""

    order: Ints
    ids: NDArray[Any]
    patient: Ints
    times: Floats
    # Whether the next row is the same patient's; and whether it also counts as the next state.
    has_later: Bools
    followed: Bools
    interval: float

    @property
    def place(self) -> Ints:
        """How many visits the patient had before."""
        return np.arange(len(self.patient)) - np.searchsorted(self.patient, self.patient)


def timeline(frame: pd.DataFrame, reading: Reading, date_order: str | None) -> Timeline:
    who, when = column_of(frame, reading.id), column_of(frame, reading.time)
    patient, ids = _patients(who)
    times = _times(when, date_order)
    order = np.lexsort((times, patient))
    patient, times = patient[order], times[order]
    has_later = np.append(patient[1:] == patient[:-1], False)
    spacings = np.diff(times)[has_later[:-1]]
    if not spacings.all():
        i = np.flatnonzero(has_later)[spacings.argmin()]
        raise InputError(
            f"duplicate visits: rows {frame.index[order[i]]} and {frame.index[order[i + 1]]} both "
            f"have {reading.id} {who.iloc[order[i]]} and {reading.time} {when.iloc[order[i]]}"
        )
    interval, followed = reading.interval or _usual_interval(spacings), has_later.copy()
    if reading.gaps == "break":
        followed[has_later] = spacings <= _GAP * interval
    return Timeline(order, ids, patient, times, has_later, followed, interval)


def id_texts(cells: pd.Series) -> pd.Series:
    """A workbook may hold one id as text in some rows and as a number in others."""
    if not types.is_string_dtype(cells) or cells.dtype == object:
        cells = cells.astype(object).map(lambda x: int(x) if type(x) is float and x % 1 == 0 else x)
    return cells.astype(str).str.strip()


def _patients(column: pd.Series) -> tuple[Ints, NDArray[Any]]:
    ids = column if types.is_numeric_dtype(column.dtype) else id_texts(column)
    columns.refuse(column, (column.isna() | ids.isin(["", "NA"])).to_numpy(), "names no patient")
    codes, distinct = pd.factorize(ids, sort=True)
    return codes, distinct.to_numpy()


def _times(column: pd.Series, date_order: str | None) -> Floats:
    """Numbers as they are, and dates as days."""
    problem = "gives the visit no time"
    if types.is_datetime64_any_dtype(column.dtype):
        times = dates.days_of(column)
    elif types.is_timedelta64_dtype(column.dtype):
        times = np.asarray(pd.to_timedelta(column).dt.total_seconds() / 86_400, np.float64)
    elif columns.mostly_numbers(column):
        times = columns.numbers(column, ", as the other visits' times are")
        if ((times >= 19000101) & (times <= 20991231)).all():
            days = dates.parsed_days(pd.Series(times.astype(np.int64)), None)
            times = times if np.isnan(days).any() else days
        elif ((times >= 190001) & (times <= 209912) & np.isin(times % 100, range(1, 13))).all():
            times = dates.parsed_days(pd.Series(times.astype(np.int64) * 100 + 1), None)
    elif (parts := column.astype(str).str.strip().str.extract(_NUMBERED))[1].notna().all():
        prefixes = parts[0].str.casefold().str.strip(" _#-")
        columns.refuse(column, (prefixes != prefixes.iloc[0]).to_numpy(), "is in another unit")
        times = parts[1].to_numpy(np.float64)
    else:
        times = dates.parsed_days(column, date_order)
        problem = "is no visit number, nor a date that fits the others, such as 2024-03-31"
    columns.refuse(column, np.isnan(times), problem)
    return times


def _usual_interval(spacings: Floats) -> float:
    """The shortest common spacing, since missed visits can make a double step commoner still."""
    if not len(spacings):
        return 1.0
    values, counts = np.unique(spacings.round(6), return_counts=True)
    common = counts >= _COMMON_SHARE * len(spacings)
    common[0] |= 2 * counts[0] >= counts.max() and np.allclose(values / values[0] % 1, 0)
    quartile = np.quantile(spacings, 0.25, method="lower")
    return float(values[common][0] if common.any() else quartile)
