"""Turns a table with a row for each visit into transitions."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from offline_ggq.arrays import Bools, Floats, Ints
from offline_ggq.data import columns
from offline_ggq.data.columns import Label, column_of, refuse
from offline_ggq.data.schema import ALLOWED, Schema, States
from offline_ggq.data.tables import Table, open_table
from offline_ggq.data.timing import one_step_apart, visit_times
from offline_ggq.data.transitions import Transitions, Visits, usable
from offline_ggq.errors import InputError, listing, unknown

MOST_ACTIONS = 200


def read_visits(
    source: Table,
    *,
    id: str,
    time: str,
    action: str,
    reward: str,
    state: Sequence[str] | str,
    terminal: str | None = None,
    available: str | None = None,
    reference: Label | None = None,
    categorical: Sequence[str] | str = (),
    probability: str | None = None,
    interval: float | None = None,
) -> Transitions:
    """Read a visit table: each row has a state, the action then taken, and the reward after it.

    The next state is the same patient's next row. Columns ``allowed_<action>`` give the feasible
    actions. A row with a blank is left out and counted: see :meth:`Transitions.accounting`.

    Args:
        source: A CSV or Parquet file, or a DataFrame.
        id, time, action, reward: The columns with those roles.
        state: The columns that were known before the action was chosen.
        terminal: A column that is true where the patient died, or left for good, after the row.
        available: A column that is false where only the reference action was feasible.
        reference: The action that means no treatment. By default it is the one logged where
            ``available`` is false, else False or 0, else the commonest.
        categorical: State columns whose numbers are labels.
        probability: A column with the logging policy's chance of the logged action.
        interval: The time of one step, in days for dates. Visits more than 1.5 intervals apart
            are a gap. By default it is the shortest common spacing.
    """
    frame = open_table(source)
    state, categorical = _names(state), _names(categorical)
    _check_roles(frame, state, categorical, id=id, time=time, action=action, reward=reward)
    patient, ids = _patients(column_of(frame, id))
    times = visit_times(column_of(frame, time))
    order = np.lexsort((times, patient))
    frame, patient, times = frame.iloc[order], patient[order], times[order]
    followed = np.append(patient[1:] == patient[:-1], False)
    ends = _terminal(frame, terminal, followed)
    _refuse_repeats(frame, id, time, followed[:-1] & (np.diff(times) == 0))
    followed[followed] = one_step_apart(np.diff(times)[followed[:-1]], interval)

    read = {name: columns.state_values(frame[name], name in categorical) for name in state}
    logged, labels = _actions(
        frame, action, [*state, available], keep_text=isinstance(source, pd.DataFrame)
    )
    levels = {name: found for name, (_, found) in read.items() if found is not None}
    schema = Schema(tuple(state), labels, levels, action_name=action, available=available)
    schema = replace(schema, reference=_reference(frame, schema, logged, reference))
    feasible, unknown_set = schema.feasible_sets(frame, blanks_allowed=True)
    _refuse_forbidden(frame, schema, logged, feasible)
    values = np.column_stack([values for values, _ in read.values()])
    values[unknown_set] = np.nan

    visits = Visits(
        patient=patient,
        time=times.astype(np.int64) if (times % 1 == 0).all() else times,
        states=States(values, feasible),
        action=logged,
        reward=columns.numbers(frame[reward]),
        terminal=ends,
        followed=followed,
        probability=_probabilities(frame, probability, logged),
    )
    for name, cells in {reward: visits.reward, **{k: v for k, (v, _) in read.items()}}.items():
        if np.isnan(cells).all():
            raise InputError(f"column {name!r} holds only blanks or NaN")
    data = Transitions(schema, visits, ids)
    usable(data, gamma=0)
    return data


def _names(names: Sequence[str] | str) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _check_roles(
    frame: pd.DataFrame, state: list[str], categorical: list[str], **roles: str
) -> None:
    if not len(frame):
        raise InputError("the table is empty: it has no rows")
    if not state:
        raise InputError("state must name at least one column")
    for name in [*roles.values(), *state]:
        column_of(frame, name)
    # Time may well be part of the state; the action and the reward come after it.
    for names in ([*roles.values()], [roles["action"], roles["reward"], *state]):
        name, uses = Counter(names).most_common(1)[0]
        if uses > 1:
            raise InputError(f"column {name!r} is given twice among {', '.join(roles)} and state")
    for name in categorical:
        if name not in state:
            raise unknown("state column, for categorical,", name, state)


def _patients(column: pd.Series) -> tuple[Ints, NDArray[Any]]:
    ids = column if types.is_numeric_dtype(column.dtype) else column.astype(str).str.strip()
    refuse(column, (column.isna() | ids.isin(["", "NA"])).to_numpy(), "names no patient")
    codes, distinct = pd.factorize(ids, sort=True)
    return codes, distinct.to_numpy()


def _terminal(frame: pd.DataFrame, name: str | None, has_later_row: Bools) -> Bools:
    if name is None:
        return np.zeros(len(frame), bool)
    column = column_of(frame, name)
    ends: Bools = columns.flags(column) == 1
    refuse(column, ends & has_later_row, "marks the visit terminal, yet the patient has later ones")
    return ends


def _refuse_repeats(frame: pd.DataFrame, id: str, time: str, repeated: Bools) -> None:
    if repeated.any():
        i = int(repeated.argmax())
        raise InputError(
            f"duplicate visits: rows {frame.index[i]} and {frame.index[i + 1]} both have "
            f"{id} {frame[id].iloc[i]} and {time} {frame[time].iloc[i]}"
        )


def _actions(
    frame: pd.DataFrame, name: str, other_roles: list[str | None], *, keep_text: bool
) -> tuple[Ints, tuple[Label, ...]]:
    """The logged actions. Those with an ``allowed_`` column come in the order of the columns."""
    codes, logged = columns.labels(frame[name], keep_text=keep_text)
    if not logged:
        raise InputError(f"column {name!r} holds only blanks or NaN")
    if len(logged) > MOST_ACTIONS:
        raise InputError(
            f"column {name!r} has {len(logged):,} different actions, and the limit is "
            f"{MOST_ACTIONS}; group them into a few choices"
        )
    listed: list[Label] = []
    for column in frame.columns:
        if column.startswith(ALLOWED):
            suffix = column.removeprefix(ALLOWED)
            if (position := columns.position_of(suffix, logged)) >= 0:
                listed.append(logged[position])
            elif column not in other_roles and _holds_flags(column_of(frame, column)):
                listed.append(suffix if isinstance(logged[0], str) else columns.typed_label(suffix))
    labels = tuple(dict.fromkeys([*(x for x in logged if x not in listed), *listed]))
    return np.array([labels.index(x) for x in logged] + [-1])[codes], labels


def _holds_flags(column: pd.Series) -> bool:
    try:
        return not np.isnan(columns.flags(column)).all()
    except InputError:
        return False


def _reference(frame: pd.DataFrame, schema: Schema, logged: Ints, given: Label | None) -> int:
    telling = logged >= 0
    unavailable = np.zeros(len(frame), bool)
    if schema.available is not None:
        unavailable = telling & (columns.flags(column_of(frame, schema.available)) == 0)
    if given is not None:
        return schema.action_position(given)
    if 0 in schema.actions:
        nothing = schema.actions.index(0)
        if not unavailable.any() or (logged[unavailable] == nothing).any():
            return nothing
    return int(np.bincount(logged[unavailable if unavailable.any() else telling]).argmax())


def _refuse_forbidden(frame: pd.DataFrame, schema: Schema, logged: Ints, feasible: Bools) -> None:
    forbidden = (logged >= 0) & ~feasible[np.arange(len(logged)), logged]
    if forbidden.any():
        action = logged[forbidden.argmax()]
        rules = [name for name, of in schema.feasibility_columns(frame).items() if action in of]
        problem = f"was logged, but is not feasible there according to {listing(rules)}"
        refuse(frame[schema.action_name], forbidden, problem)


def _probabilities(frame: pd.DataFrame, name: str | None, logged: Ints) -> Floats | None:
    if name is None:
        return None
    column = column_of(frame, name)
    chances = columns.numbers(column)
    refuse(column, (logged >= 0) & ~((chances > 0) & (chances <= 1)), "is no chance in (0, 1]")
    return chances
