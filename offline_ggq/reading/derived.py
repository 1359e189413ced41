"""Columns that come from other cells: carried values, lags, indicators and bins of doses."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arithmetic import as_typed
from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.data.options import NO_ID, NO_TIME, Reading
from offline_ggq.reading.draft import IDLE, Draft
from offline_ggq.reading.timing import Timeline, times_of
from offline_ggq.tables import columns, dates
from offline_ggq.tables.headers import column_of, columns_among, header_key, matching
from offline_ggq.tables.opening import Sheet
from offline_ggq.tables.value_labels import with_carried_labels

REWARD, NONE = "reward", "none"


def tidied(sheet: Sheet, names: Sequence[str], blanks: Sequence[str]) -> pd.DataFrame:
    """Those columns with plain numbers, and with the user's own codes for missing made blank."""

    def without_blanks(frame: pd.DataFrame) -> pd.DataFrame:
        used = columns_among(frame, names if blanks else ())
        return frame.assign(**{str(x.name): blanked(x, blanks) for x in used})

    # A word must be blank before the numbers are read, and -999,0 is seen to be -999 only after.
    frame, decimal = without_blanks(sheet.frame), sheet.dialect.decimal
    plain = columns.with_plain_numbers(frame, names, decimal, sheet.delimiter)
    return frame if plain is frame else without_blanks(plain)


def blanked(column: pd.Series, blanks: Sequence[str]) -> pd.Series:
    """Without the user's codes for missing, which may be dates."""
    if blanks and (days := dates.plain_days(column)) is not None:
        return column.mask(np.isin(days, dates.parsed_days(pd.Series(blanks, name="blanks"), None)))
    return column.mask(columns.among(column, blanks)) if blanks else column


def with_dates_as_days(draft: Draft) -> pd.DataFrame:
    """If the time is in the state and holds dates, it counts there as days since 1970."""
    frame, reading = draft.frame, draft.reading
    is_used = reading.has_time_in_state and matching(frame, reading.time)
    if not is_used or is_labelled(reading.time, reading):
        return frame
    when = draft.column(reading.time)
    if when.dtype.kind not in "mM" and reading.last_time is None:
        if columns.mostly_numbers(when):
            return frame
        if draft.settling and columns.may_be_labels(when, columns.labels(when)[1]):
            return frame
    frame = frame.copy(deep=False)
    frame[when.name] = capped(times_of(when, draft.date_order), reading)
    return frame


def capped(times: Floats, reading: Reading) -> Floats:
    """The times as the state counts them."""
    return times if reading.last_time is None else times.clip(max=reading.last_time)


def with_history(
    frame: pd.DataFrame, reading: Reading, line: Timeline, rewards: Floats | None
) -> pd.DataFrame:
    """Carry values forward and add the lags, in a table that is sorted as `line` is."""
    frame, rows = frame.copy(deep=False), np.arange(len(frame))
    if rewards is not None and lags_the_reward(frame, reading):
        frame[REWARD] = rewards
    if reading.missing == "carry":
        for name in reading.state:
            column = column_of(frame, name)
            known = ~columns.blanks(column, labelled=is_labelled(name, reading)) | (line.place == 0)
            frame[column.name] = _taken(column, np.maximum.accumulate(rows * known))
    for name, (origin, steps) in reading.lagged.items():
        unbroken = np.maximum.accumulate(rows * ~np.roll(line.followed, 1))
        earlier = np.where(rows - steps >= unbroken, rows - steps, -1)
        frame[name] = _taken(column_of(frame, origin), earlier)
        frame = with_carried_labels(frame, name, [column_of(frame, origin)])
        if reading.complete and reading.has_time_in_state:
            if header_key(origin) in map(header_key, reading.action_columns):
                skipped = columns.blanks(frame[name], labelled=True)
                frame[name] = frame[name].astype(object).mask(skipped, IDLE)
            # Nothing precedes the first stage, which is still fitted. The stage tells it apart.
            lag, too_early = frame[name], line.place < steps
            if lag.dtype.kind in "iuf" and not is_labelled(name, reading):
                frame[name] = lag.mask(too_early, 0)
            else:
                frame[name] = columns.filled(lag, too_early, "start")
    return frame


def lags_the_reward(frame: pd.DataFrame, reading: Reading) -> bool:
    """Among the lags, "reward" means the reward itself, unless a column has that name."""
    return REWARD in reading.lags and not matching(frame, REWARD)


def filled_in(draft: Draft, line: Timeline) -> Bools | None:
    """Which of the state's own values are no measurements. Call it before any is filled in.

    Those are the blanks, and what a column `<name>_missing` or `<name>_age` shows to be stand-ins.
    """
    frame, reading, marks = draft.frame, draft.reading, {}
    for j, name in enumerate(reading.state):
        if reading.missing != "drop":
            marks[j] = columns.blanks(draft.column(name), labelled=is_labelled(name, reading))
        with suppress(InputError):
            if matching(frame, f"{name}_missing"):
                is_marked = columns.flags(draft.column(f"{name}_missing")) == 1
                marks[j] = marks.get(j, False) | is_marked
            if matching(frame, f"{name}_age"):
                ages = columns.numbers(draft.column(f"{name}_age"))
                # A value that is carried ages by a whole step, and months differ by a tenth.
                step = 0.9 * np.nanmax(np.diff(ages)[line.followed[:-1]], initial=0)
                marks[j] = marks.get(j, False) | (ages >= step) & (ages < step).any()
    by_column = [marks.get(j, np.zeros(len(frame), bool)) for j in range(len(reading.state))]
    return np.column_stack(by_column) if marks else None


def usual_values(frame: pd.DataFrame, reading: Reading) -> dict[str, columns.Label]:
    """The median, or the commonest label, of each state column that has blanks."""
    fills: dict[str, columns.Label] = {}
    for name in [*reading.state, *reading.lagged]:
        values, levels = columns.state_values(column_of(frame, name), is_labelled(name, reading))
        if 0 < len(known := values[~np.isnan(values)]) < len(values):
            if matching(frame, f"{name}_missing"):
                raise InputError(f"the indicator {name}_missing is already a column; rename that")
            middle = float(np.quantile(known, 0.5, method="lower"))
            fills[name] = levels[np.bincount(known.astype(np.intp)).argmax()] if levels else middle
    return fills


def with_indicators(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Fills in the blanks of the columns that have a stand-in, and marks where they were."""
    frame = frame.copy(deep=False)
    for name, fill in (reading.fills or {}).items():
        column = column_of(frame, name)
        blank = columns.blanks(column, labelled=is_labelled(name, reading))
        if not matching(frame, f"{name}_missing"):
            frame[f"{name}_missing"] = blank.astype(np.int64)
        frame[column.name] = columns.filled(column, blank, fill)
    return frame


def is_labelled(name: str, reading: Reading) -> bool:
    """Whether the user's options say that a state column, or its lag, holds labels."""
    origin = reading.lagged.get(name, (name,))[0]
    return header_key(origin) in map(header_key, [*reading.categorical, *reading.action_columns])


def with_id_and_time(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """They may be in the index, or be left out of a table with one row a patient."""
    names = [x for x in (reading.id, reading.time) if x in frame.index.names and x not in frame]
    added: dict[str, Any] = {name: frame.index.get_level_values(name) for name in names}
    for name, cells in ((NO_ID, np.arange(len(frame))), (NO_TIME, 0)):
        if name in (reading.id, reading.time) and name not in frame:
            added[name] = cells
    return frame.assign(**added)


def _taken(column: pd.Series, rows: Ints) -> pd.Series:
    return column.iloc[rows].set_axis(column.index).mask(rows < 0)


def with_cuts(frame: pd.DataFrame, reading: Reading) -> Reading:
    """Replaces each number of bins by its cuts, so that later tables get the same ones."""
    settled: dict[str, int | list[float]] = {}
    for name, bins in reading.action_bins.items():
        if isinstance(bins, int):
            doses = as_typed(columns.numbers(column_of(frame, name)))
            given = doses[~np.isnan(doses) & (doses != 0)]
            if not len(given):
                raise InputError(f"column {name!r} has no dose other than 0 to put in bins")
            cuts = np.quantile(given, np.arange(1, bins) / bins, method="lower")
            bins = [float(f"{x:.3g}") if _moves_few(given, x) else float(x) for x in cuts]
        settled[name] = sorted({*bins})
    return replace(reading, action_bins=settled)


def with_bins(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """A cut belongs to the bin below it. A dose of 0 is a bin of its own."""
    for name, cuts in reading.action_bins.items():
        if not matching(frame, name):
            continue
        column, edges = column_of(frame, name), np.unique(as_typed(np.append(cuts, 0.0)))
        doses, zero = as_typed(columns.numbers(column)), int(np.searchsorted(edges, 0))
        names = [_bin_name(*x) for x in pairwise([-np.inf, *edges, np.inf])]
        names.insert(zero + 1, NONE)
        codes = np.where(np.isnan(doses), -1, np.searchsorted(edges, doses) + (doses >= 0))
        bins = pd.Categorical.from_codes(codes, pd.Index(names), ordered=True)
        frame = frame.assign(**{str(column.name): bins})
    return frame


def upper_end(name: str) -> str | None:
    """The greatest dose in the bin of that name, if it has one."""
    found = re.fullmatch(r"(?:up|over \S+) to (\S+)|(\S+) or less", name)
    return "0" if name == NONE else found and (found[1] or found[2])


def _moves_few(doses: Floats, cut: float) -> bool:
    """Whether rounding the cut leaves nearly every dose in its bin."""
    return bool(np.mean((doses <= cut) != (doses <= float(f"{cut:.3g}"))) < 0.02)


def _bin_name(low: float, high: float) -> str:
    if high == np.inf:
        return f"over {low:.10g}"
    if low == -np.inf:
        return "under 0" if high == 0 else f"{high:.10g} or less"
    return f"up to {high:.10g}" if low == 0 else f"over {low:.10g} to {high:.10g}"
