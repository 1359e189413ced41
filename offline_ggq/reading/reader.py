"""The one reader of visit tables: a whole table at once, or a folder of Parquet files in parts."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import ArrowException, dataset, parquet

from offline_ggq.base.arrays import Ints
from offline_ggq.base.errors import DataWarning, InputError, listing
from offline_ggq.base.parallel import Workers, counted
from offline_ggq.data.options import MADE_UP, NO_ID, NO_TIME, Reading
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Cohort, Trajectories, joined
from offline_ggq.data.transitions import Transitions, VisitParts
from offline_ggq.data.visits import Hashes, Totals
from offline_ggq.reading.assembly import MOST_CATEGORIES, assemble
from offline_ggq.reading.checks import ROWS_SURVEYED, data_warnings, survey_notes
from offline_ggq.reading.draft import Draft, RewardFunction, id_texts
from offline_ggq.reading.expressions import columns_in
from offline_ggq.reading.records import meets_where
from offline_ggq.tables.columns import ActionLabel, Label
from offline_ggq.tables.headers import column_of, columns_among, header_key, matching
from offline_ggq.tables.opening import Dialect, Sheet, Table, kind_of, open_table

Names = Sequence[str] | str
Bins = int | Sequence[float]
# How a folder's name says that its rows are blank in the column that they were split by.
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


def read_visits(
    source: Table,
    *,
    id: str | None = None,
    time: str | None = None,
    action: Names,
    reward: str | float | RewardFunction,
    state: Names,
    terminal: str | Mapping[str, float | None] | None = None,
    censored: str | None = None,
    complete: bool = False,
    stop: str | None = None,
    where: str | None = None,
    weight: str | None = None,
    cluster: str | None = None,
    action_bins: Bins | Mapping[str, Bins] | None = None,
    stays_on: bool | Names = False,
    infeasible: Literal["error", "drop"] = "error",
    duplicates: Literal["error", "first", "last"] = "error",
    last_row: Literal["survived", "censored"] = "survived",
    available: str | None = None,
    reference: ActionLabel | None = None,
    categorical: Names = (),
    probability: str | None = None,
    probability_of: Label | None = None,
    interval: float | timedelta | None = None,
    gaps: Literal["break", "discount", "time"] = "break",
    reward_at: Literal["auto", "same", "next", "last", "throughout", "stop"] = "auto",
    terminal_reward: float | None = None,
    burn_in: int = 0,
    lags: Names | Mapping[str, int] = (),
    missing: Literal["drop", "carry", "indicator"] = "drop",
    blanks: Sequence[Label] | Label = (),
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    client: Any = None,
) -> Transitions | VisitParts:
    """Read a visit table: each row has a state, the action then taken, and the reward after it.

    The next state is the same patient's next row. Columns `allowed_<action>` give the feasible
    actions. A row with a blank is left out and counted: see `Transitions.accounting`.

    Args:
        source: A CSV, TSV, xlsx, Parquet, R, SPSS, Stata or SAS file, or a pandas or polars
            DataFrame, for `Transitions`.
            Or a folder of Parquet files, for `VisitParts`.
        id: The column that names the patient. A table with one row a patient needs none.
        time: The column of visit numbers, dates, or names such as "Week 4". With one row a patient
            it may be left out: each row then starts at 0, and lasts until its `stop`.
        action: The column of actions, or a list of treatment columns. An action's label is then a
            tuple, and the actions are the combinations that were logged.
        reward: A column; a number; arithmetic such as `"a1c - next(a1c)"`; or a function of two
            DataFrames, the rows and the rows that follow them.
        state: The columns that were known before the action was chosen.
        terminal: A column or a condition, such as `"status == 2"`, that is true where the patient
            died, or left for good, after the row; or a column with the date of death. For several
            kinds of end, a dict from each condition to a reward, which is added to the row's own.
        censored: A column or a condition that is true where the row's step was not seen to its
            end. The row then shows no survival. With `stop`, its time until then still counts.
        complete: Whether each patient's last row ends the process, as in a trial with stages.
        stop: The column with the time at which each row ends. `time` is then its start, and its
            length enters its discount.
        where: A column or a condition, such as `"flag == 'Y'"`. Only rows that meet it are read.
        weight: A column of sampling or censoring weights. Only their ratios matter.
        cluster: A column, such as the site, within which patients may not be independent.
        action_bins: For a continuous dose, a number of equally filled bins, or the cuts between
            bins. A dose of 0 is an action of its own. With several treatments, a dict by column.
        stays_on: Whether treatment goes on once it is started, so that no treatment is then no
            longer feasible. With several treatments, the columns for which that holds.
        duplicates: Of rows with the same patient and time, keep the `"first"` or the `"last"`.
        infeasible: `"drop"` sets aside a row whose action breaks its own feasible set.
        last_row: What a last row means if it has an action and is marked as not terminal.
            `"survived"`: the patient lived through that step, as a death would have been
            recorded. `"censored"`: follow-up ended at the visit itself.
        available: A column that is false where only the reference action was feasible.
        reference: The action that means no treatment. By default it is the one logged where
            `available` is false, else False, 0 or "none", else the commonest.
        categorical: State columns whose numbers are labels.
        probability: A column with the logging policy's probability of the logged action, checked
            against the logged shares.
        probability_of: With two actions, the one that `probability` speaks of in every row,
            whichever was taken. Trial files often hold the probability of treatment in this way.
        interval: The time of one step, in days for dates. By default, the usual spacing.
        gaps: `"break"` ends a trajectory where visits are over 1.5 intervals apart.
            `"discount"` keeps every step, discounted by gamma ** (time elapsed / interval).
            `"time"` does so too, and takes the reward as a rate that lasts for the whole step.
        reward_at: `"same"` pays each row its own reward, at its start. `"next"` takes it from the
            following visit. `"last"` pays one outcome at the end of each record. `"throughout"`
            spreads it from the row's start to its `stop`, and `"stop"` pays it there, as for an
            event that ends the row. `"auto"` is `"same"`, unless the table plainly calls for one
            of the last three; the summary then says so.
        terminal_reward: The reward of a terminal row that has none.
        burn_in: Visits to drop from the start of each patient.
        lags: Columns whose previous value joins the state, as `<name>_lag1`; or, for each such
            column, how many previous values. The action's column and `"reward"` may be among them.
        missing: For a blank state, `"drop"` the transition, `"carry"` the patient's last
            value forward, or fill in the median and add an `"indicator"`, `<name>_missing`.
        blanks: Your own codes for missing, such as -999.
        decimal: The decimal mark, `"."` or `","`, if the file cannot tell.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, if the dates cannot tell.
        encoding: That of a text file, such as `"cp1250"`, if the guess is wrong.
        sheet: The name of a workbook's sheet, or of an R file's data frame, if
            several have the columns.
        client: A Dask client, whose workers then read the files of a folder.

    Returns:
        The transitions. For a folder they stay on disk, as `VisitParts`.

    Raises:
        InputError: If the table cannot be read as asked. The message names the column and the row.

    Warns:
        DataWarning: If the table may not mean what it was read to mean.

    Examples:
        >>> import pandas as pd, offline_ggq as ggq
        >>> table = pd.DataFrame(
        ...     {"mrn": 7, "week": [0, 4, 8], "sbp": [150, 141, 132], "dose": ["up", "same", None]}
        ... )
        >>> data = ggq.read_visits(
        ...     table, id="mrn", time="week", action="dose", state="sbp", reward="sbp - next(sbp)"
        ... )
        >>> data.rewards
        array([9., 9.])
    """
    # Most arguments go into the reading as they are. The others are put in its form below.
    options = {name: x for name, x in locals().items() if name in Reading.__dataclass_fields__}
    if isinstance(reward, int | float) and np.isfinite(float(reward)):
        reward = np.format_float_positional(float(reward), trim="-")
    if not (isinstance(reward, str) or callable(reward)):
        kinds = "a column's name, arithmetic or a function"
        raise InputError(f"reward must be {kinds}; got {reward!r}")
    options.update(
        id=NO_ID if id is None else id,
        time=NO_TIME if time is None else time,
        reward=reward if isinstance(reward, str) else None,
        terminal=dict(terminal) if isinstance(terminal, Mapping) else terminal,
        reference=None if reference is None else _as_text(reference),
        probability_of=None if probability_of is None else str(probability_of),
        interval=interval / timedelta(days=1) if isinstance(interval, timedelta) else interval,
        lags=dict(lags) if isinstance(lags, Mapping) else dict.fromkeys(as_names(lags), 1),
    )
    options |= {name: as_names(options[name]) for name in ("state", "categorical", "blanks")}
    reading = _reading(**options)
    function = None if isinstance(reward, str) else reward
    return read_as(source, reading, Dialect(encoding, sheet, decimal, date_order), function, client)


def read_as(
    source: Table,
    reading: Reading,
    dialect: Dialect,
    function: RewardFunction | None = None,
    client: Any = None,
) -> Transitions | VisitParts:
    """Read a table with options that are checked already, such as those that a model kept."""
    if header_key(reading.id) in map(header_key, [*reading.state, *reading.lags]):
        why = "a rule could not serve anyone new, and the model and the report would name patients"
        raise InputError(f"the id column {reading.id!r} cannot be part of the state: {why}")
    data: Cohort
    if is_folder(source):
        data, sample = _read_folder(_Part(Path(source), reading, dialect, function), client)
    else:
        wanted = [x for x in (reading.id, reading.time, *reading.measured) if x not in MADE_UP]
        draft = Draft.of(open_table(source, wanted, dialect), reading, function)
        draft.keep_text = isinstance(source, pd.DataFrame)
        data = sample = assemble(draft)
    data.for_discount(0)
    doubts = [*data.source.warnings, *data_warnings(sample, data.totals.accounting)]
    for doubt in doubts:
        warnings.warn(DataWarning(doubt), stacklevel=3)
    notes = (*data.source.notes, *survey_notes(sample, data.enrolled))
    data.source = replace(data.source, notes=notes, warnings=tuple(doubts))
    return Transitions(data) if isinstance(data, Trajectories) else VisitParts(data)


def reading_like(schema: Schema, changes: dict[str, Any]) -> Reading:
    """The options that read a table as a model's own was read, with some changes."""
    options: dict[str, Any] = {"state": [*schema.state_names]}
    options["action"] = [*schema.action_columns] or schema.action_name
    options |= vars(schema.reading) | {"mean_weight": None} if schema.reading else {}
    options |= {"probability_of": None} if "probability" in changes else {}
    options |= ({"categorical": []} if "state" in changes else {}) | changes
    if lacking := [name for name in ("id", "time", "reward") if options.get(name) is None]:
        raise InputError(f"the model does not say which column is the {lacking[0]}; set it")
    return _reading(**options)


def _reading(action_bins: Any = None, stays_on: Any = False, **options: Any) -> Reading:
    """These two options may name their treatment columns, or else apply to all of them."""
    treatments = as_names(options["action"])
    options["action"] = treatments[0] if len(treatments) == 1 else treatments
    if not isinstance(action_bins, Mapping):
        action_bins = {} if action_bins is None else dict.fromkeys(treatments, action_bins)
    bins = {name: np.asarray(cuts).tolist() for name, cuts in action_bins.items()}
    if isinstance(stays_on, bool):
        stays_on = treatments if stays_on else []
    return Reading(action_bins=bins, stays_on=as_names(stays_on), **options)


def _as_text(label: object) -> str | list[str]:
    return [*map(str, label)] if isinstance(label, tuple | list) else str(label)


def as_names(names: Any) -> list[str]:
    """A name, several or none, as a list of texts."""
    if isinstance(names, str | Real):
        return [str(names)]
    return [] if names is None else [str(name) for name in names]


@dataclass(frozen=True, eq=False)
class _Part:
    """One file, and how to read it. `totals` are keyed by the need for a next state."""

    path: Path
    reading: Reading
    dialect: Dialect
    function: RewardFunction | None
    # Without one, the part is read in its own labels.
    schema: Schema | None = None
    totals: dict[bool, Totals] = field(default_factory=dict)

    def read(self) -> Trajectories:
        try:
            draft = Draft.of(_opened(self.path, self.dialect), self.reading, self.function)
            return assemble(draft, self.schema)
        except InputError as error:
            raise InputError(f"{self.path.name}: {error}") from error

    def census(self) -> tuple[Self, Hashes]:
        """The part with its totals, and its ids, hashed."""
        data = self.read()
        totals = {needs: data.needing_next(needs).totals for needs in (False, True)}
        return replace(self, totals=totals), _hashed(id_texts(pd.Series(data.ids)))


@dataclass(eq=False, repr=False)
class _StoredCohort(Cohort):
    """A cohort whose patients stay on disk."""

    parts: Sequence[_Part]

    @property
    def totals(self) -> Totals:
        first, *others = (part.totals[self.needs_next] for part in self.parts)
        return sum(others, first)

    def pieces(self) -> list[Cohort]:
        files = (self.replace(parts=[part]) for part in self.parts)
        return [file for file in files if file.cluster_count]

    def chunks(self) -> Iterator[Trajectories]:
        for part in self.parts:
            for piece in self._loaded(part).pieces():
                yield from piece.chunks()

    def sample(self, most: int, workers: Workers | None = None) -> Trajectories:
        # A worker is sent the settings, and not the totals of every other part.
        share, load = self.share_for(most), self.replace(parts=[])._loaded
        samples = (workers or Workers()).map(lambda part: load(part).thinned(share), self.parts)
        return joined([sample for sample in samples if sample.enrolled])

    def _loaded(self, part: _Part) -> Trajectories:
        data = part.read().replace(needs_next=self.needs_next, weigher=self.weigher)
        return data.accruing(self.accrual or 0.0)


def _read_folder(folder: _Part, client: Any) -> tuple[Cohort, Trajectories]:
    """The cohort, and the digest: the few of its patients that settled its labels and interval."""
    reading, workers = folder.reading, Workers(client=client)
    if reading.id == NO_ID or reading.time == NO_TIME:
        raise InputError("a folder of parts needs both id and time")
    rows = _rows_by_file(folder.path)
    unread = [replace(folder, path=path) for path in rows]
    digests = workers.map(partial(_digest, ROWS_SURVEYED / sum(rows.values())), unread)
    table = _stacked([*counted(digests, "Surveying parts", len(rows))], reading)
    try:
        digest = assemble(Draft.of(Sheet(table, dialect=folder.dialect), reading, folder.function))
    except InputError:
        # The digest's rows are renumbered; a faulty part can name its own.
        _refuse_split([*rows], reading.id, "patient")
        for part in unread:
            part.read()
        raise
    schema, source = digest.schema, digest.source
    unread = [replace(part, reading=schema.reading or reading, schema=schema) for part in unread]
    census = workers.map(_Part.census, unread)
    parts, ids = zip(*counted(census, "Counting parts", len(rows)), strict=True)
    _refuse_split([*rows], reading.id, "patient", ids)
    if reading.cluster is not None:
        _refuse_split([*rows], reading.cluster, "cluster")
    enrolled = sum(map(len, ids))
    return _StoredCohort(schema, parts, enrolled=enrolled, source=source, accrual=0.0), digest


def _rows_by_file(folder: Path) -> dict[Path, int]:
    rows, names = {}, None
    for path in parts_in(folder.resolve()):
        try:
            metadata = parquet.read_metadata(path)
        except (ArrowException, OSError) as error:
            raise InputError(f"cannot read {path}: {error}") from error
        keys = {header_key(x) for x in metadata.schema.names if not x.startswith("__index")}
        if keys != (names := names or keys):
            raise InputError(f"{path.name} and the parts before differ in {listing(keys ^ names)}")
        if metadata.num_rows:
            rows[path] = metadata.num_rows
    if not rows:
        raise InputError(f"the folder {folder} holds no Parquet file with any rows")
    return rows


def parts_in(folder: Path) -> list[Path]:
    """The files that pyarrow would read, less any that are plainly something else."""
    files = dataset.dataset(folder, schema=pyarrow.schema([]), format="parquet").files
    paths = sorted(map(Path, files))
    return [x for x in paths if x.suffix.lower() in (".parquet", ".pq") or kind_of(x) == "parquet"]


def _opened(path: Path, dialect: Dialect) -> Sheet:
    """Folders named as `site=east` hold a column that the file itself lacks."""
    sheet = open_table(path, dialect=dialect)
    keys = dict(unquote(name).split("=", 1) for name in path.parent.parts if "=" in name)
    lacking = {k: x.replace(_NO_KEY, "") for k, x in keys.items() if k not in sheet.frame}
    return sheet._replace(frame=sheet.frame.assign(**lacking))


def _digest(share: float, part: _Part) -> pd.DataFrame:
    """That share of a part's patients, and those needed to show each label and blank once."""
    frame, reading = _opened(part.path, part.dialect).frame, part.reading
    patient = pd.factorize(column_of(frame, reading.id), use_na_sentinel=False)[0]
    kept = np.diff(np.floor(np.arange(patient.max() + 2) * min(share, 1))) > 0

    def keep_each_kind(cells: pd.Series | pd.DataFrame, owners: Ints) -> None:
        kept[owners[np.flatnonzero(~cells.duplicated())[: MOST_CATEGORIES + 1]]] = True

    # Only rows that will be read can show a label, but a condition's own labels are in the others.
    for column in columns_among(frame, columns_in(frame, *reading.computed)):
        if column.dtype.kind not in "fiu":
            keep_each_kind(column, patient)
    wanted = meets_where(Draft(frame, reading, part.dialect.date_order))
    for name in (x for x in reading.measured if matching(frame, x)):
        column = column_of(frame, name)[wanted]
        labelled = name in reading.categorical or column.dtype.kind not in "fiu"
        keep_each_kind(column if labelled else column.isna(), patient[wanted])
    names = [*reading.action_columns, reading.time] if reading.complete else reading.action_columns
    keep_each_kind(pd.concat([column_of(frame, x) for x in names], axis=1)[wanted], patient[wanted])
    return frame[kept[patient]]


def _stacked(digests: list[pd.DataFrame], reading: Reading) -> pd.DataFrame:
    """Parts may differ in the type of their ids, and pandas would then round them all to floats."""
    for key in map(header_key, filter(None, [reading.id, reading.cluster])):
        types = [{k: x for k, x in one.dtypes.items() if header_key(k) == key} for one in digests]
        if any(x != types[0] for x in types):
            pairs = zip(digests, types, strict=True)
            digests = [digest.astype(dict.fromkeys(names, object)) for digest, names in pairs]
    return pd.concat(digests, ignore_index=True)


def _ids(path: Path, name: str) -> pd.Series:
    return id_texts(column_of(_opened(path, Dialect()).frame, name).drop_duplicates())


def _hashed(ids: pd.Series) -> Hashes:
    return pd.util.hash_array(ids.to_numpy(object), categorize=False)


def _refuse_split(paths: list[Path], name: str, what: str, hashes: Sequence[Hashes] = ()) -> None:
    """Each value of that column must be in one file. The `hashes` of each file's may be known."""
    hashes = hashes or [_hashed(_ids(path, name)) for path in paths]
    everyone = np.sort(np.concatenate(hashes))
    repeated = everyone[1:][everyone[1:] == everyone[:-1]][:10]
    homes: dict[str, Path] = {}
    # NumPy 2.0's own choice of method overflows on large unsigned numbers.
    is_repeated = partial(np.isin, test_elements=repeated, kind="sort")
    for path in [x for x, held in zip(paths, hashes, strict=True) if is_repeated(held).any()]:
        ids = _ids(path, name)
        for patient in ids[is_repeated(_hashed(ids))]:
            if homes.setdefault(patient, path) != path:
                files = f"{homes[patient].name} and {path.name}"
                advice = f"write the parts so that each {what}'s visits are in one file"
                raise InputError(f"{what} {patient} is split between {files}; {advice}")


def is_folder(source: object) -> bool:
    """Whether a user's table is the path of a folder."""
    return isinstance(source, str | os.PathLike) and Path(source).is_dir()
