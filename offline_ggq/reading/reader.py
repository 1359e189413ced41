"""The one reader of visit tables."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from offline_ggq.base.errors import DataWarning, InputError
from offline_ggq.base.parallel import Workers
from offline_ggq.data.options import MADE_UP, NO_ID, NO_TIME, Reading
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions, VisitParts
from offline_ggq.reading.assembly import assemble
from offline_ggq.reading.data_checks import data_warnings
from offline_ggq.reading.draft import RewardFunction
from offline_ggq.reading.parts import StoredCohort, is_folder, read_parts
from offline_ggq.tables.columns import ActionLabel, Label
from offline_ggq.tables.headers import header_key
from offline_ggq.tables.opening import Dialect, Table, open_table

Names = Sequence[str] | str
Bins = int | Sequence[float]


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
        probability: A column with the logging policy's chance of the logged action. It is checked
            against the logged shares.
        probability_of: With two actions, the one whose chance `probability` holds in every row,
            whichever was taken. Trial files often hold the chance of treatment in this way.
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
    if isinstance(reward, int | float) and math.isfinite(reward):
        reward = np.format_float_positional(float(reward), trim="-")
    if not (isinstance(reward, str) or callable(reward)):
        raise InputError(
            f"reward must be a column's name, arithmetic or a function; got {reward!r}"
        )
    options.update(
        id=NO_ID if id is None else id,
        time=NO_TIME if time is None else time,
        action=_one_or_several(action),
        reward=reward if isinstance(reward, str) else None,
        state=as_names(state),
        terminal=dict(terminal) if isinstance(terminal, Mapping) else terminal,
        reference=None if reference is None else _as_text(reference),
        categorical=as_names(categorical),
        probability_of=None if probability_of is None else str(probability_of),
        interval=interval / timedelta(days=1) if isinstance(interval, timedelta) else interval,
        lags=dict(lags) if isinstance(lags, Mapping) else dict.fromkeys(as_names(lags), 1),
        blanks=as_names(blanks),
    )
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
        raise InputError(
            f"the id column {reading.id!r} cannot be part of the state: a rule could not serve "
            "anyone new, and the model and the report would name patients"
        )
    data: Trajectories | StoredCohort
    if is_folder(source):
        data, sample = read_parts(Path(source), reading, dialect, function, Workers(client=client))
    else:
        wanted = [x for x in (reading.id, reading.time, *reading.measured) if x not in MADE_UP]
        table = open_table(source, wanted, dialect)
        keep_text = isinstance(source, pd.DataFrame)
        data = sample = assemble(table, reading, function, keep_text=keep_text)
    data.for_discount(0)
    doubts = [*data.source.warnings, *data_warnings(sample, data.totals.accounting)]
    for doubt in doubts:
        warnings.warn(DataWarning(doubt), stacklevel=3)
    data.source = replace(data.source, warnings=tuple(doubts))
    return Transitions(data) if isinstance(data, Trajectories) else VisitParts(data)


def reading_like(schema: Schema, changes: dict[str, Any]) -> Reading:
    """The options that read a table as a model's own was read, with some changes."""
    options: dict[str, Any] = {"state": [*schema.state_names]}
    options["action"] = [*schema.action_columns] or schema.action_name
    options |= vars(schema.reading) if schema.reading else {}
    if "action" in changes:
        changes = changes | {"action": _one_or_several(changes["action"])}
    options |= {"mean_weight": None}
    options |= {"probability_of": None} if "probability" in changes else {}
    options |= ({"categorical": []} if "state" in changes else {}) | changes
    if lacking := [name for name in ("id", "time", "reward") if options.get(name) is None]:
        raise InputError(f"the model does not say which column is the {lacking[0]}; set it")
    return _reading(**options)


def _reading(action_bins: Any = None, stays_on: Any = False, **options: Any) -> Reading:
    """These two options may name their treatment columns, or else apply to all of them."""
    treatments = as_names(options["action"])
    if not isinstance(action_bins, Mapping):
        action_bins = {} if action_bins is None else dict.fromkeys(treatments, action_bins)
    bins = {name: np.asarray(cuts).tolist() for name, cuts in action_bins.items()}
    lasting = treatments * stays_on if isinstance(stays_on, bool) else as_names(stays_on)
    return Reading(action_bins=bins, stays_on=lasting, **options)


def _one_or_several(names: Names) -> str | list[str]:
    return listed[0] if len(listed := as_names(names)) == 1 else listed


def _as_text(label: object) -> str | list[str]:
    return [*map(str, label)] if isinstance(label, tuple | list) else str(label)


def as_names(names: Any) -> list[str]:
    """A name, several or none, as a list of texts."""
    if names is None:
        return []
    return [str(names)] if isinstance(names, str | Real) else [str(x) for x in names]
