"""Puts a table's rows in order by patient and time, and tells steps from gaps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from offline_ggq.base.arrays import Bools, Floats, Ints, places_within
from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import ROUNDING
from offline_ggq.data.options import NO_TIME, Reading
from offline_ggq.reading.draft import Draft
from offline_ggq.tables import columns, dates

# Past this many intervals, a spacing is nearer to two steps than to one.
GAP = 1.5
# A spacing is common if it has this share of them all. Set by judgement.
_COMMON_SHARE = 0.2
# Under half an interval, a spacing is nearer to no step than to one, and gets a note. It gets a
# warning if more than a few are so short that they are likelier to be one visit.
_CLOSE, _ONE_VISIT, _FEW = 0.5, 0.25, 0.05
# Letter case counts here, since Nan may be a name.
_NO_ID = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "\\N")


class Timeline:
    """A table's rows in order of patient and time. Patients are numbered cluster by cluster.

    Attributes:
        order: It sorts the table's rows. Every other array is for the sorted rows.
        has_later: Whether the next row is the same patient's.
        followed: Whether that row also counts as the next state.
        elapsed: The steps that each row lasts, if rows differ in that.
        cluster: Each row's, if there are any.
    """

    def __init__(self, draft: Draft, times: Floats) -> None:
        reading = draft.reading
        who, when = draft.column(reading.id), draft.column(reading.time)
        patient, self.ids = _numbered(who, "names no patient; leave such rows out with where")
        cluster = None
        if reading.cluster is not None:
            cluster = _clusters(draft.column(reading.cluster), patient, len(self.ids))
            order = np.argsort(cluster, kind="stable")
            patient, self.ids, cluster = np.argsort(order)[patient], self.ids[order], cluster[order]
        self.order: Ints = np.lexsort((times, patient))
        self.patient, self.times = patient[self.order], times[self.order]
        self.cluster = None if cluster is None else cluster[self.patient]
        self.has_later: Bools = np.append(self.patient[1:] == self.patient[:-1], False)
        spacings = np.where(self.has_later, np.diff(self.times, append=np.nan), np.inf)
        if (twice := spacings == 0).any():
            one, other = self.order[twice.argmax() :][:2]
            raise InputError(
                f"duplicate visits: rows {who.index[one]} and {who.index[other]} both have "
                f"{reading.id} {who.iloc[one]} and {reading.time} {when.iloc[one]}. Rows that "
                f"repeat a visit: {twice.sum():,}. To keep one of each, set "
                "duplicates='first' or 'last'"
            )
        if reading.stop is None:
            self.interval = reading.interval or _usual_interval(spacings[self.has_later])
            joins = bool(reading.gaps != "break" or reading.complete)
            self.followed: Bools = self.has_later & (joins | (spacings <= GAP * self.interval))
            lengths = np.where(self.followed, spacings, self.interval)
        else:
            stop = draft.column(reading.stop).iloc[self.order]
            lengths = times_of(stop, draft.date_order) - self.times
            _check_lengths(stop, reading, lengths, spacings)
            self.interval = reading.interval or float(np.quantile(lengths, 0.5, method="lower"))
            self.followed = self.has_later & (spacings <= lengths * (1 + ROUNDING))
        is_uneven = reading.gaps != "break" or reading.stop is not None
        self.elapsed: Floats | None = lengths / self.interval if is_uneven else None

    @property
    def place(self) -> Ints:
        """How many visits the patient had before."""
        return places_within(self.patient)


def note_close_visits(draft: Draft, line: Timeline) -> None:
    """Adds a note, or else a doubt, if some steps are far shorter than the one they count as."""
    spacings = np.diff(line.times)[line.followed[:-1]]
    if line.elapsed is not None or not (count := np.sum(spacings < _CLOSE * line.interval)):
        return
    are_many = np.mean(spacings < _ONE_VISIT * line.interval) > _FEW
    (draft.doubts if are_many else draft.notes).append(
        f"{count:,} of {len(spacings):,} steps are shorter than half the interval of "
        f"{line.interval:g} in {draft.reading.time!r}, yet each counts as a full step. Put the "
        "visits on a regular grid with from_events, or count steps by their length with "
        "gaps='time'."
    )


def _check_lengths(stop: pd.Series, reading: Reading, lengths: Floats, room: Floats) -> None:
    if reading.time == NO_TIME and stop.dtype.kind != "m" and not columns.mostly_numbers(stop):
        raise InputError(f"stop={reading.stop!r} holds no lengths of time, so time must be given")
    start = "0" if reading.time == NO_TIME else _in_a_condition(reading.time)
    way_out = f'To leave such rows out, set where="{_in_a_condition(stop.name)} > {start}"'
    columns.refuse(stop, ~(lengths > 0), f"does not come after the row's start. {way_out}")
    problem = "lies within the next row. Mend the overlap, or leave such rows out with where"
    columns.refuse(stop, lengths * (1 - ROUNDING) > room, problem)


def _in_a_condition(name: object) -> str:
    return str(name) if str(name).isidentifier() else f"`{name}`"


def extreme_times(patient: Ints, times: Floats, size: int, *, last: bool = False) -> Floats:
    """For each of `size` patients, the first of their times, or the `last`; else NaN."""
    extreme = np.full(size, np.nan)
    (np.fmax if last else np.fmin).at(extreme, patient, times)
    return extreme


def id_texts(cells: pd.Series) -> pd.Series:
    """A workbook may hold one id as text in some rows and as a number in others.

    A column of whole numbers that once had a blank is often written as 7.0, 8.0 and so on.
    """
    if not types.is_string_dtype(cells) or cells.dtype == object:
        # Straight to text, since whole numbers beside a blank would be rounded to floats.
        cells = cells.astype(object).map(
            lambda x: str(int(x) if type(x) is float and x % 1 == 0 else x), na_action="ignore"
        )
    texts = columns.normalised(cells.astype(str).str.strip())
    were_floats = texts[cells.notna() & ~texts.isin(_NO_ID)].str.fullmatch(r"-?\d+\.0").all()
    return texts.str.removesuffix(".0") if were_floats else texts


def numbered_ids(column: pd.Series, blanks: Sequence[str] = _NO_ID) -> tuple[Ints, NDArray[Any]]:
    """Each row's position among the sorted ids, or -1 for a blank; and those ids."""
    places, cells = pd.factorize(column)
    ids = pd.Series(cells)
    if not types.is_numeric_dtype(column.dtype):
        ids = id_texts(ids).mask(lambda texts: texts.isin(blanks))
    codes, distinct = pd.factorize(ids, sort=True)
    # A text file's ids then come in the order that they have in any other format.
    if (numbers := columns.plain_numbers(pd.Series(distinct))) is not None:
        order = np.argsort(numbers, kind="stable")
        codes, distinct = np.append(np.argsort(order), -1)[codes], distinct[order]
    return np.append(codes, -1)[places], distinct.to_numpy()


def _numbered(column: pd.Series, problem: str) -> tuple[Ints, NDArray[Any]]:
    codes, ids = numbered_ids(column)
    columns.refuse(column, codes < 0, problem)
    return codes, ids


def _clusters(column: pd.Series, patient: Ints, size: int) -> Ints:
    """The number of the cluster of each of `size` patients."""
    of_row, of_patient = _numbered(column, "names no cluster")[0], np.empty(size, np.intp)
    of_patient[patient] = of_row
    problem = (
        "is not the cluster of the patient's other rows. If ids recur between clusters, make "
        "them unique; if patients move, give each their first cluster"
    )
    columns.refuse(column, of_row != of_patient[patient], problem)
    return of_patient


def times_of(column: pd.Series, date_order: str | None) -> Floats:
    """Numbers as they are, dates as days, and NaN for blanks."""
    if (days := dates.plain_days(column)) is not None:
        return days
    if types.is_timedelta64_dtype(column.dtype):
        return dates.days_lasting(column)
    if (labelled := dates.labelled_times(column, date_order)) is not None:
        return labelled
    if columns.mostly_numbers(column) or columns.plain_numbers(column.astype(str)) is not None:
        times = columns.numbers(column, ", as the other visits' times are")
        return times if (days := dates.packed_days(times, column)) is None else days
    times, filled = np.full(len(column), np.nan), ~columns.blanks(column, labelled=True)
    if filled.any():
        times[filled] = _spelt_times(column[filled], date_order)
    return times


def _spelt_times(column: pd.Series, date_order: str | None) -> Floats:
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    if (times := dates.named_times(column, with_outer_visits=not is_ordered)) is None:
        times = dates.parsed_days(column, date_order)
    if is_ordered and np.isnan(times).any():
        return np.asarray(column.cat.codes, np.float64)
    problem = (
        "is no visit number, nor a name such as 'Week 4', nor a date that fits the others, such "
        "as 2024-03-31. Leave such rows out with where, or make the column an ordered category"
    )
    columns.refuse(column, np.isnan(times), problem)
    return times


def _usual_interval(spacings: Floats) -> float:
    """The median, unless missed visits have made a double step as common as the single one."""
    if not len(spacings):
        return 1.0
    values, counts = np.unique(spacings.round(6), return_counts=True)
    frequent = 2 * counts >= counts.max()
    common = frequent & (counts >= _COMMON_SHARE * len(spacings))
    if frequent[0] and np.allclose(values / values[0] % 1, 0):
        common[0] = counts[0] >= _COMMON_SHARE / 2 * len(spacings)
    return float(values[common][0] if common.any() else np.quantile(spacings, 0.5, method="lower"))
