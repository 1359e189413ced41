"""The public entry: from a health record's events to a visit table."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from datetime import date, timedelta
from functools import partial
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.errors import DataWarning, InputError, listing
from offline_ggq.reading.events.follow_up import Bounds, FollowUp
from offline_ggq.reading.events.log import EventLog
from offline_ggq.reading.events.sources import MEDS, Roles, sources_of
from offline_ggq.reading.events.table import VisitTable
from offline_ggq.reading.reader import Names, as_names
from offline_ggq.tables.columns import Label
from offline_ggq.tables.dates import DAYS
from offline_ggq.tables.opening import Dialect, Table

Length = str | float | timedelta
Moment = str | float | date
Windows = Names | Mapping[str, Length]
_MEDS_PREFIXES = _MEDS_BIRTH, _MEDS_DEATH = "MEDS_BIRTH", "MEDS_DEATH"
_DEATH = re.compile(r"(date.of.)?(death|died|dead|deceased|dod)(.date(time)?)?", re.IGNORECASE)
_SHORT_UNITS = {"min": "minute", "h": "hour", "d": "day", "w": "week", "mo": "month", "y": "year"}


def from_events(
    events: Table | Sequence[Table] | Mapping[str, Table],
    *,
    every: Length,
    id: Names | None = None,
    time: Names | None = None,
    code: Names | None = None,
    value: Names | None = None,
    unit: Names | None = None,
    start: Moment | None = None,
    end: Moment | Sequence[Moment] | None = None,
    death: str | None = None,
    birth: str | None = None,
    measurements: Names = (),
    treatments: Names | Mapping[str, Length | None] = (),
    diagnoses: Names = (),
    counts: Windows = (),
    means: Windows = (),
    outcomes: Names = (),
    traits: Table | Sequence[Table] | None = None,
    codes: Mapping[str, Any] | None = None,
    blanks: Sequence[Label] | Label = (),
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Turn dated events, as a health record keeps them, into visits on a regular grid.

    Each patient has a visit at the start of follow-up, and another after each step. A visit holds
    only what was known at its time. Its step runs from just after it up to the next visit. A date
    with no time is a whole day, and a death on the first or the last day always counts.

    Args:
        events: A file or a DataFrame with a row for each event; a list or a dict of such; or a
            MEDS folder. A table with no code column takes its key or its file's name as the code,
            or has a column for each measurement. One with no time column holds traits.
        every: The length of a step, such as `"90D"` or `"6 months"`. If times are numbers, a
            number.
        id: The column that names the patient. This and the next four may list several names, for
            tables that differ. By default they are the names that MEDS uses.
        time: The column of dates, or of numbers.
        code: The column that says what happened.
        value: The column with a measurement's result. One such as "<5" counts as 5. For any other
            event, a value of 0 or "no" says that it did not happen.
        unit: The column with the result's unit, by default `unit`, `units` or `unit_concept_id`.
            A measurement that comes in several units gives a warning.
        start: When follow-up starts: a code, a column of `traits`, or one date for all. By
            default, at the patient's first event.
        end: The last time at which a death would have been recorded, given in the same ways. Of a
            list, the earliest counts. By default, the patient's last event. If a patient has
            several periods, follow-up ends at the first gap between them.
        death: The code of a death, or a column of `traits` with its date. A column of yes and no
            dates each death at the patient's own `end`. It gives `died`.
        birth: The code of a birth, or a column of `traits` with its date. It gives `age`, in years.
        measurements: Each gives `<name>`, the last value, and `<name>_age`, the days since then.
        treatments: For each, how long a prescription lasts: a length, a column with its days or
            its last day, or None for good. In a list, each lasts one step. Each gives `<name>`,
            which is 1 if the visit is covered, and `<name>_before`, the same a step earlier.
        diagnoses: Each gives `<name>`, which is 1 from its first event on.
        counts: For each, a window that ends at the visit; in a list, one step. Each gives
            `<name>_count`, the number of events in it.
        means: As `counts`. Each gives `<name>_mean`, the mean value in the window.
        outcomes: Each gives `<name>_during`, the number of events in the step after the visit.
            That is for rewards, and never for the state.
        traits: A table with one row a patient, or a list of such. Its columns are repeated on
            each visit, so they must have been known at the start.
        codes: Names of your own for one or more codes, such as `{"diabetes": "E11*"}`. A `*` stands
            for any text. Letter case counts in codes such as `bd3..`, and not in words.
        blanks: Your own codes for missing, such as -999.
        decimal: The decimal mark, `"."` or `","`, if a file cannot tell.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, if the dates cannot tell.
        encoding: That of text files, if the guess is wrong.
        sheet: The name of a workbook's sheet, or of an R file's data frame, if several have the
            columns.

    Returns:
        A table for `read_visits`, with the id, `visit`, `date`, the columns above, and
            `step_observed`: the share of the step before follow-up ended. Its `attrs` hold the
            audit. `"accounting"` counts every event by what became of it, and `"deaths"` every
            death. `"codes"` has a row for each name, code and unit, with the number of events and
            their range. `"supplies"` says how long prescriptions last, and `"notes"` has remarks.

    Raises:
        InputError: If a table cannot be read as asked, if a code seems to be misspelt, or if the
            visits would not fit in memory.

    Warns:
        DataWarning: If a code is absent, if values or deaths are lost, if units are mixed, if a
            date or an age cannot be, or if the follow-up would misstate the risk of death.

    Examples:
        >>> import pandas as pd, offline_ggq as ggq
        >>> rows = [(0, "ldl", 4.1), (20, "statin", None), (45, "ldl", 2.9), (70, "died", None)]
        >>> events = pd.DataFrame(rows, columns=["day", "what", "result"]).assign(mrn=7)
        >>> ggq.from_events(
        ...     events, id="mrn", time="day", code="what", value="result", every=30,
        ...     death="died", measurements=["ldl"], treatments={"statin": 30},
        ... )[["visit", "ldl", "ldl_age", "statin", "died"]]
           visit  ldl  ldl_age  statin  died
        0      0  4.1      0.0       0   0.0
        1      1  4.1     30.0       1   0.0
        2      2  2.9     15.0       0   1.0
    """
    # The options are checked, and each becomes a list of names.
    step, dialect = _checked_length("every", every), Dialect(encoding, sheet, decimal, date_order)
    given = Roles(*map(as_names, (id, time, code, value, unit)))
    roles = Roles(*(names or usual for names, usual in zip(given, MEDS, strict=True)))
    supplies = _lengths(treatments, step, _supply)
    counted, averaged = _lengths(counts, step, _window), _lengths(means, step, _window)
    if any(isinstance(x, Mapping) for x in (measurements, diagnoses, outcomes)):
        raise InputError("measurements, diagnoses and outcomes are lists; see codes and means")
    measured, diagnosed, outcomes = map(as_names, (measurements, diagnoses, outcomes))
    tests = [*measured, *averaged]
    names = [*tests, *supplies, *diagnosed, *counted, *outcomes]
    if not isinstance(codes, Mapping | None):
        raise InputError("codes must be a dict from names to codes, such as {'diabetes': 'E11*'}")
    ends = as_names(end if isinstance(end, list | tuple | None) else [end])
    start, death, birth = (None if x is None else str(x) for x in (start, death, birth))
    moments = [x for x in (start, *ends, death, birth) if x]
    asked = [*names, *moments, *_MEDS_PREFIXES]
    groups = {name: [f"{name}*" if name in _MEDS_PREFIXES else name] for name in asked}
    groups |= {str(name): as_names(patterns) for name, patterns in (codes or {}).items()}

    # The tables become one log of events.
    opened = partial(sources_of, dialect=dialect, blanks=as_names(blanks))
    fixed = [] if traits is None else opened(traits, Roles(roles.id), moments)
    lengths = [x for x in supplies.values() if isinstance(x, str)]
    log = EventLog(chain(opened(events, roles, [*tests, *lengths]), fixed), groups, tests, lengths)
    for role, column in zip(Roles._fields[2:], given[2:], strict=True):
        if column and not {*column} & log.roles_seen:
            raise InputError(f"no table of events has {listing(column)}, which was given as {role}")

    # Each patient gets a follow-up, and visits within it.
    birth = birth or (_MEDS_BIRTH if log.has(_MEDS_BIRTH) else None)
    death = death or (_MEDS_DEATH if log.has(_MEDS_DEATH) else None)
    follow_up = FollowUp(log, Bounds(start, ends, death, birth), step, date_order)
    width = len([*names, *measured, *supplies]) + sum(x.sheet.frame.shape[1] for x, _ in log.traits)
    table = VisitTable(log, follow_up, step, width)
    if birth is not None:
        table.age()
    code_doubts = log.doubts_on([*follow_up.absent, *names], asked)
    if death is None:
        unasked = [*log.codes[~log.codes_of(*asked)[:-1]]]
        unasked += [str(name) for x, _ in log.traits for name in x.sheet.frame if name not in asked]
        deadly = [*filter(_DEATH.fullmatch, unasked)]
        log.say(deadly, f"names such as {listing(deadly)} tell of deaths. Set death.", warn=True)

    # Each name that was asked for adds its columns.
    table.traits()
    table.undated_traits(log.codes_of(*asked))
    for name in measured:
        table.measurement(name, log.events(name))
    for name in diagnosed:
        table.diagnosis(name)
    for name, window in averaged.items():
        table.mean(name, window)
    for name, window in counted.items():
        table.count(name, window)
    for name, length in supplies.items():
        table.treatment(name, length)
    for name in outcomes:
        table.outcome(name)
    visits = table.finished(with_deaths=death is not None)
    for doubt in dict.fromkeys(code_doubts + log.doubts):
        warnings.warn(DataWarning(doubt), stacklevel=2)
    return visits


def _lengths(given: Any, step: float, read: Callable[[str, Any], Any]) -> dict[str, Any]:
    """The length of time for each name: as `read` from a dict, or one step for each in a list."""
    if isinstance(given, Mapping):
        return {str(name): read(str(name), length) for name, length in given.items()}
    return dict.fromkeys(as_names(given), step)


def _window(name: str, length: object) -> float:
    return _checked_length(f"the window of {name!r}", length)


def _supply(name: str, length: object) -> float | str:
    """How long a treatment's prescriptions last, or the name of the column that says so."""
    if isinstance(length, str) and _parsed_length(length) is None:
        return length
    return np.inf if length is None else _checked_length(f"the length of {name!r}", length)


def _parsed_length(length: object) -> float | None:
    """In days, or as it is if it has no unit. Months and years are rounded to whole days."""
    if isinstance(length, timedelta | np.timedelta64):
        return float(pd.Timedelta(length) / pd.Timedelta(days=1))
    if isinstance(length, Real) and not isinstance(length, bool):
        return float(length)
    if written := re.fullmatch(r"(\d+\.?\d*) ?([A-Za-z]*)", str(length).strip()):
        # As in pandas, a capital M is a month.
        word = "month" if written[2] == "M" else written[2].lower() or "day"
        if (unit := _SHORT_UNITS.get(word, word.removesuffix("s"))) in DAYS:
            days = float(written[1]) * DAYS[unit]
            return float(round(days)) if unit in ("month", "year") else days
    return None


def _checked_length(name: str, length: object) -> float:
    days = _parsed_length(length)
    if days is None or not 0 < days < np.inf:
        examples = "such as '90D', '12 weeks' or '6 months'"
        raise InputError(f"{name} must be a positive length of time, {examples}; got {length!r}")
    return days
