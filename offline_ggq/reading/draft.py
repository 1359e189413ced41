"""A table while it is read: its tidied cells, and the order of its rows by patient and time.

Every step of reading is given the `Draft`, and adds its notes and doubts to it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints, places_within
from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import ROUNDING
from offline_ggq.data.options import NO_ID, NO_TIME, REWARD, Reading
from offline_ggq.data.visits import OBSERVED
from offline_ggq.reading.expressions import Evaluator, columns_in, expression_in
from offline_ggq.tables import columns, dates, headers
from offline_ggq.tables.headers import column_of, columns_among, header_key, header_keys
from offline_ggq.tables.opening import Sheet

RewardFunction = Callable[[pd.DataFrame, pd.DataFrame], Any]

# Past this many intervals, a spacing is nearer to two steps than to one.
GAP = 1.5
# A spacing is common if it has this share of them all. Set by judgement.
_COMMON_SHARE = 0.2
# Letter case counts here, since Nan may be a name.
_NOBODY = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "\\N")


@dataclass
class Draft:
    """A table and its options. Steps replace `frame` and `reading`, and never change those.

    Attributes:
        function: The reward, if the user gave it as a function.
        settling: Whether this table decides what the reading leaves open. It must then hold every
            label that a condition names, which one part of a cohort need not.
        doubts: The warnings for the user, where `notes` are only remarks.
        set_aside: How many rows became no visit, for each reason.
        encoding_doubts: Those that apply only if some label has more than ASCII.
        keep_text: Whether an action such as "1" stays text, as it does in a DataFrame.
        filled: Marks the state values that are no measurements.
    """

    frame: pd.DataFrame
    reading: Reading
    date_order: str | None
    function: RewardFunction | None = None
    settling: bool = False
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    set_aside: dict[str, int] = field(default_factory=dict)
    encoding_doubts: tuple[str, ...] = ()
    keep_text: bool = False
    filled: Bools | None = None

    @classmethod
    def of(cls, sheet: Sheet, reading: Reading, function: RewardFunction | None) -> "Draft":
        """Without rows of units or totals, and with plain numbers in the columns that it uses."""
        frame = with_id_and_time(sheet.frame, reading)
        if not len(frame):
            raise InputError("the table is empty: it has no rows")
        for name in (reading.id, reading.time, *reading.measured):
            if name not in reading.computed and not (name == REWARD and name in reading.lags):
                column_of(frame, name)
        if column_of(frame, reading.id).isna().any():
            frame = frame.dropna(how="all")
        draft = cls(frame, reading, sheet.dialect.date_order, function)
        ids = [] if reading.time == NO_TIME else [reading.id]
        frame, notes = headers.without_captions(frame, ids, [reading.time])
        names = [reading.time, *reading.measured, *draft.reward_columns()]
        names += [*columns_in(frame, *reading.computed), OBSERVED]
        names = [name for name in names if name != reading.id]
        frame = tidied(sheet._replace(frame=frame), names, reading.blanks)
        notes = [*sheet.notes, *notes]
        return replace(draft, frame=frame, notes=notes, encoding_doubts=sheet.doubts)

    def settle(self, **options: Any) -> None:
        """Changes some options of the reading, for this table and for later ones."""
        self.reading = replace(self.reading, **options)

    def column(self, name: str | None) -> pd.Series:
        """The one column of that name."""
        return column_of(self.frame, name)

    def times(self) -> Floats:
        """Each row's time, with dates as days."""
        return dates.times_of(self.column(self.reading.time), self.date_order)

    def flags(self, role: str, condition: Any) -> Floats:
        """For an option that is a column or a condition: 1, 0, or NaN where that is blank."""
        if (tree := expression_in(self.frame, condition)) is None:
            return columns.flags(self.column(condition))
        return Evaluator(self.frame, role, None, self.settling, self.date_order).truth(tree)

    def reward_columns(self) -> list[str]:
        """The columns that the reward may draw on. A function gets all whose names are unique."""
        if self.reading.reward is None:
            return [*self.frame.columns.drop_duplicates(keep=False)]
        return columns_in(self.frame, self.reading.reward)

    def status_columns(self) -> list[str]:
        """The columns that the ends are read from, other than the row's own times."""
        times = header_keys([self.reading.time, self.reading.stop])
        names = columns_in(self.frame, *self.reading.ends)
        others = columns_among(self.frame, [x for x in names if header_key(x) not in times])
        return [str(column.name) for column in others]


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


def with_id_and_time(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """They may be in the index, or be left out of a table with one row a patient."""
    lacking = [name for name in (reading.id, reading.time) if name not in frame]
    cells: dict[str, Any] = {NO_ID: np.arange(len(frame)), NO_TIME: 0}
    cells |= {x: frame.index.get_level_values(x) for x in lacking if x in frame.index.names}
    return frame.assign(**{name: cells[name] for name in lacking if name in cells})


class Timeline:
    """A table's rows in order of patient and time. Patients are numbered cluster by cluster.

    Attributes:
        order: It sorts the table's rows. Every other array is for the sorted rows.
        place: How many visits the patient had before.
        has_later: Whether the next row is the same patient's.
        followed: Whether that row also counts as the next state.
        lengths: The intervals that each row lasts.
        elapsed: The same, or None where every step counts as one whatever its length.
        cluster: Each row's, if there are any.
    """

    def __init__(self, draft: Draft, times: Floats) -> None:
        reading = draft.reading
        who, when = draft.column(reading.id), draft.column(reading.time)
        patient, self.ids = numbered_ids(who)
        columns.refuse(who, patient < 0, "names no patient; leave such rows out with where")
        cluster = None
        if reading.cluster is not None:
            cluster = _clusters(draft.column(reading.cluster), patient, len(self.ids))
            order = np.argsort(cluster, kind="stable")
            patient, self.ids, cluster = np.argsort(order)[patient], self.ids[order], cluster[order]
        self.order: Ints = np.lexsort((times, patient))
        self.patient, self.times = patient[self.order], times[self.order]
        self.cluster = None if cluster is None else cluster[self.patient]
        self.place = places_within(self.patient)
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
            lengths = dates.times_of(stop, draft.date_order) - self.times
            _check_lengths(stop, reading, lengths, spacings)
            self.interval = reading.interval or float(np.quantile(lengths, 0.5, method="lower"))
            self.followed = self.has_later & (spacings <= lengths * (1 + ROUNDING))
        self.lengths: Floats = lengths / self.interval
        self.elapsed = self.lengths if reading.gaps != "break" or reading.stop is not None else None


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
    if not pd.api.types.is_string_dtype(cells) or cells.dtype == object:
        # Straight to text, since whole numbers beside a blank would be rounded to floats.
        cells = cells.astype(object).map(_as_text, na_action="ignore")
    texts = columns.normalised(cells.astype(str).str.strip())
    were_floats = texts[cells.notna() & ~texts.isin(_NOBODY)].str.fullmatch(r"-?\d+\.0").all()
    return texts.str.removesuffix(".0") if were_floats else texts


def _as_text(cell: object) -> str:
    return str(int(cell) if type(cell) is float and cell % 1 == 0 else cell)


def numbered_ids(column: pd.Series, blanks: Sequence[str] = _NOBODY) -> tuple[Ints, np.ndarray]:
    """Each row's position among the sorted ids, or -1 for a blank; and those ids."""
    places, cells = pd.factorize(column)
    ids = pd.Series(cells)
    if not pd.api.types.is_numeric_dtype(column.dtype):
        ids = id_texts(ids).mask(lambda texts: texts.isin(blanks))
    codes, distinct = pd.factorize(ids, sort=True)
    # A text file's ids then come in the order that they have in any other format.
    if (numbers := columns.plain_numbers(pd.Series(distinct))) is not None:
        order = np.argsort(numbers, kind="stable")
        codes, distinct = np.append(np.argsort(order), -1)[codes], distinct[order]
    return np.append(codes, -1)[places], distinct.to_numpy()


def _clusters(column: pd.Series, patient: Ints, size: int) -> Ints:
    """The number of the cluster of each of `size` patients."""
    of_row, of_patient = numbered_ids(column)[0], np.empty(size, np.intp)
    columns.refuse(column, of_row < 0, "names no cluster")
    of_patient[patient] = of_row
    problem = "is not the cluster of the patient's other rows. If ids recur between clusters"
    advice = "make them unique; if patients move, give each their first cluster"
    columns.refuse(column, of_row != of_patient[patient], f"{problem}, {advice}")
    return of_patient


def _usual_interval(spacings: Floats) -> float:
    """The shortest common spacing, or else the median. Missed visits make longer ones common too.

    If all the others are its multiples, the shortest needs a notable share. Any other needs twice
    that.
    """
    if not len(spacings):
        return 1.0
    values, counts = np.unique(spacings.round(6), return_counts=True)
    frequent = 2 * counts >= counts.max()
    common = frequent & (counts >= _COMMON_SHARE * len(spacings))
    if frequent[0] and np.allclose(values / values[0] % 1, 0):
        common[0] = counts[0] >= _COMMON_SHARE / 2 * len(spacings)
    return float(values[common][0] if common.any() else np.quantile(spacings, 0.5, method="lower"))
