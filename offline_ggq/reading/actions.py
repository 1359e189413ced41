"""A table's actions: their labels and chances, the reference, and the two that are compared."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints, follows, group
from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.base.settings import ROWS_FOR_A_TERM
from offline_ggq.data.schema import Schema, States, Treatment, allowed_label
from offline_ggq.reading.derived import tidied, with_bins
from offline_ggq.reading.draft import Draft
from offline_ggq.tables import columns
from offline_ggq.tables.columns import ActionLabel, Label, position_of, positions_of, refuse
from offline_ggq.tables.headers import column_of, matching
from offline_ggq.tables.opening import Sheet
from offline_ggq.tables.value_labels import holds_words

MOST_ACTIONS = 200
# An action's label, or the values of some treatment columns by name.
Compared = ActionLabel | Mapping[str, Any]
# A share contradicts the column if it is off by this many standard errors, which chance alone
# does in about one table of a thousand, and also by this factor, which rounding does not.
_STANDARD_ERRORS, _FACTOR = 4.0, 1.08


def action_labels(draft: Draft, *, keep_text: bool) -> tuple[ActionLabel, ...]:
    """Those with an `allowed_` column come in the order of the columns, logged or not."""
    frame, reading = draft.frame, draft.reading
    # Actions with value labels keep their codes, if the user names them by those.
    named = [*map(allowed_label, frame.columns), reading.reference, reading.probability_of]
    known = [x for x in named if isinstance(x, Label)]
    treatments = dict.fromkeys(reading.action_columns, known)
    logged: tuple[Any, ...] = _coded(frame, treatments, keep_text=keep_text)[1]
    if not logged:
        raise InputError(f"column {reading.action!r} holds only blanks or NaN")
    if len(logged) > MOST_ACTIONS:
        raise InputError(
            f"column {reading.action!r} has {len(logged):,} different actions, and the limit is "
            f"{MOST_ACTIONS}; group them into a few choices, or for a dose set action_bins"
        )
    if len(reading.action_columns) > 1:
        return logged
    listed: list[Label] = []
    for column in frame.columns:
        if (suffix := allowed_label(column)) is not None:
            if (position := position_of(suffix, logged)) >= 0:
                listed.append(logged[position])
            elif column not in reading.measured and _holds_flags(column_of(frame, column)):
                listed.append(suffix if isinstance(logged[0], str) else columns.typed_label(suffix))
    unlisted = [x for x in logged if x not in listed]
    for idle in (x for x in listed if isinstance(x, str) and x not in logged):
        if near := get_close_matches(idle, [x for x in map(str, unlisted) if x.isalpha()], 1, 0.8):
            raise InputError(f"nobody took {idle!r}; is 'allowed_{idle}' meant for {near[0]!r}?")
    return tuple(dict.fromkeys([*unlisted, *listed]))


def logged_actions(frame: pd.DataFrame, schema: Schema) -> Ints:
    """The position of each row's action, or -1."""
    codes, labels = _coded(frame, {x.name: x.levels for x in schema.treatments}, keep_text=True)
    return np.array([*map(schema.action_position, labels), -1])[codes]


def has_action(draft: Draft) -> Bools:
    """The rows in which no treatment is blank."""
    each = [columns.labels(_cells(draft.frame, x))[0] >= 0 for x in draft.reading.action_columns]
    return np.asarray(np.all(each, axis=0))


def with_starts(frame: pd.DataFrame, schema: Schema, logged: Ints, patient: Ints) -> pd.DataFrame:
    """For each treatment that stays on, adds whether it had not begun before the row.

    The rows are in order of patient and time. A column that the table has already is kept.
    """
    names, added = schema.reading.start_columns if schema.reading else {}, {}
    for x in (x for x in schema.treatments if x.name in names):
        if not matching(frame, names[x.name]):
            is_on = np.append(x.codes != x.codes[schema.reference], False)[logged]
            added[names[x.name]] = ~follows(is_on, patient)
    return frame.assign(**added) if added else frame


def reference_action(frame: pd.DataFrame, schema: Schema, given: object) -> int:
    """The position of the action that stands for no treatment: see `read_visits`."""
    if given is not None:
        if schema.action_columns and isinstance(given, str) and not given.startswith("("):
            given = given.split(",")
        return schema.action_position(given)
    logged = logged_actions(frame, schema)
    telling, unavailable = logged >= 0, np.zeros(len(frame), bool)
    if schema.available is not None:
        unavailable = telling & (columns.flags(column_of(frame, schema.available)) == 0)
    # The actions in which every column says False, 0 or none.
    is_off = [np.isin(x.codes, positions_of([False, "none"], x.levels)) for x in schema.treatments]
    for nothing in map(int, np.flatnonzero(np.all(is_off, axis=0))):
        if not unavailable.any() or (logged[unavailable] == nothing).any():
            return nothing
    return int(np.bincount(logged[unavailable if unavailable.any() else telling]).argmax())


def forbidden_rows(draft: Draft, schema: Schema, logged: Ints, feasible: Bools) -> Bools:
    """Those whose action breaks their own feasible set. They are refused unless the user says."""
    forbidden: Bools = (logged >= 0) & ~feasible[np.arange(len(logged)), logged]
    if forbidden.any() and draft.reading.infeasible == "error":
        action, governed = logged[forbidden.argmax()], schema.feasibility_columns(draft.frame)
        rules = [name for name in governed if action in governed[name]]
        if {*rules} & {*draft.reading.start_columns.values()}:
            rules.append("stays_on")
        problem = f"was logged, but is not feasible there according to {listing(rules)}"
        problem += "; to set such rows aside, set infeasible='drop'"
        refuse(draft.column(schema.treatments[0].name), forbidden, problem)
    return forbidden


def _coded(
    frame: pd.DataFrame, known: Mapping[str, Sequence[Label]], *, keep_text: bool
) -> tuple[Ints, tuple[ActionLabel, ...]]:
    """Each row's position among the labels, or -1 if any treatment is blank; and those labels."""
    each = [columns.labels(_cells(frame, x), keep_text=keep_text, known=known[x]) for x in known]
    if len(each) == 1:
        return each[0]
    places, levels = zip(*each, strict=True)
    whole, codes = np.min(places, axis=0) >= 0, np.full(len(frame), -1)
    combinations, codes[whole] = group([x[whole] for x in places])
    return codes, tuple(tuple(map(getitem, levels, x)) for x in combinations.astype(int))


def _cells(frame: pd.DataFrame, name: str) -> pd.Series:
    """A lone dash is a blank here, unless it stands against a plus."""
    column = column_of(frame, name)
    is_answer = holds_words(column) or column.isin(["+"]).any()
    return column if is_answer else column.mask(column.isin(["-"]))


def _holds_flags(column: pd.Series) -> bool:
    try:
        return not np.isnan(columns.flags(column)).all()
    except InputError:
        return False


def compared_actions(sheet: Sheet, schema: Schema, action: Compared, versus: Compared) -> Ints:
    """A row of positions for each of the two. A combination that is no action gets -1."""
    if isinstance(action, Mapping) and isinstance(versus, Mapping) and {*action} != {*versus}:
        raise InputError("action and versus must name the same treatment columns")
    return np.array([_positions(sheet, schema, x) for x in (action, versus)])


def _positions(sheet: Sheet, schema: Schema, asked: Compared) -> Ints:
    count = len(sheet.frame)
    if not isinstance(asked, Mapping):
        return np.full(count, schema.action_position(asked))
    names = [x.name for x in schema.treatments]
    if not asked:
        raise InputError(f"an action that is a dict must name one of {listing(names)}")
    for name in (x for x in asked if x not in names):
        raise unknown("treatment column", name, names)
    agrees = np.ones((count, len(schema.actions)), bool)
    for treatment in schema.treatments:
        if treatment.name not in asked:
            codes = _as_logged(sheet, schema, treatment)
        elif (code := position_of(asked[treatment.name], treatment.levels)) >= 0:
            codes = np.full(count, code)
        else:
            raise unknown(f"value of {treatment.name!r}", asked[treatment.name], treatment.levels)
        agrees &= codes[:, None] == treatment.codes
    return np.where(agrees.any(axis=1), agrees.argmax(axis=1), -1)


def _as_logged(sheet: Sheet, schema: Schema, treatment: Treatment) -> Ints:
    """Where the table says nothing of a treatment, it is as in the reference action."""
    usual = treatment.codes[schema.reference]
    if not matching(sheet.frame, treatment.name):
        return np.full(len(sheet.frame), usual)
    reading = schema.reading
    doses = [*reading.action_bins] if reading else []
    frame = tidied(sheet, [treatment.name, *doses], reading.blanks if reading else ())
    column = _cells(with_bins(frame, reading) if reading else frame, treatment.name)
    codes, labels = columns.labels(column, keep_text=True, known=treatment.levels)
    if -1 in (places := positions_of(labels, treatment.levels)):
        raise unknown(f"value of {treatment.name!r}", labels[places.index(-1)], treatment.levels)
    return np.array([*places, usual])[codes]


def logged_chances(draft: Draft, schema: Schema, logged: Ints, states: States) -> Floats | None:
    """The chance that each logged action had, if the table gives it. A forced action had 1."""
    reading = draft.reading
    if reading.probability is None:
        return None
    column = draft.column(reading.probability)
    chances = columns.numbers(column)
    problem = "is no chance in (0, 1]"
    if reading.probability_of is not None:
        if len(schema.actions) != 2:
            raise InputError(
                f"probability_of needs two actions, and there are {len(schema.actions)}; give the "
                "chance of the logged action instead"
            )
        taken = logged == schema.action_position(reading.probability_of)
        chances, problem = np.where(taken, chances, 1 - chances), "leaves the action no chance"
    chances = np.where(states.has_choice, chances, 1.0)
    refuse(column, (logged >= 0) & ~((chances > 0) & (chances <= 1)), problem)
    return chances


def check_chances(draft: Draft, schema: Schema, logged: Ints, states: States) -> None:
    """Gives the draft a reading of its column of chances that the log bears out, or none."""
    reading, name = draft.reading, repr(draft.reading.probability)
    given = columns.numbers(draft.column(reading.probability))
    rows = states.has_choice & (logged >= 0) & (given >= 0) & (given <= 1)
    given, logged = given[rows], logged[rows]
    if len(schema.actions) != 2:
        excess, shortfall = _imbalances(given, logged, states.feasible[rows])
        if shortfall and not excess:
            draft.doubts.append(
                f"Some actions were logged less often than the chances in column {name} imply. If "
                "they had no chance at some visits, mark them as infeasible there."
            )
        fits = not excess
    elif reading.probability_of is not None:
        fits = _calibrated(given, logged == schema.action_position(reading.probability_of))
    elif not (fits := _calibrated(np.where(logged == 1, given, 1 - given), logged == 1)):
        # The treatment comes first, since with chances near a half both actions would fit.
        for action in (1 - schema.reference, schema.reference):
            if _calibrated(given, logged == action):
                label = schema.actions[action]
                label = str(label) if isinstance(label, tuple) else label
                draft.reading = replace(reading, probability_of=label)
                draft.doubts.append(
                    f"Column {name} does not fit as the chance of the logged action, but does as "
                    f"the chance of {label!r}, so it was read that way. Set probability_of to "
                    "confirm it."
                )
                return
    if not fits:
        draft.reading = replace(reading, probability=None, probability_of=None)
        draft.doubts.append(
            f"The chances in column {name} contradict how often the actions were logged. They are "
            "ignored, and estimated from the state instead."
        )


def _calibrated(chances: Floats, happened: Bools) -> bool:
    """Whether something happened as often as its chances say, all along those chances.

    The weights are smooth in the chance. Bands would part 0.1 from 1 - 0.9, and so by outcome.
    """
    if ((chances == 0) & happened).any() or ((chances == 1) & ~happened).any():
        return False
    weights, variances = np.vander(2 * chances - 1, 4).T, chances * (1 - chances)
    excess = np.abs(weights @ (happened - chances))
    # Adding a few keeps a table with hardly any events from being judged as normal.
    surprising = excess > _STANDARD_ERRORS * np.sqrt(weights**2 @ variances + 2)
    return not (surprising & (excess > (_FACTOR - 1) * 2 * variances.sum())).any()


def _imbalances(chances: Floats, logged: Ints, feasible: Bools) -> tuple[bool, bool]:
    """Whether some action was logged too often for its chances, and whether too seldom.

    Weighted by 1 / chance, the rows with an action add up to the rows in which it had a chance.
    """
    excess = shortfall = False
    for action in np.flatnonzero(np.bincount(logged) >= ROWS_FOR_A_TERM):
        rows = feasible[:, action] & (chances > 0) & (chances < 1)
        terms = (logged[rows] == action) / chances[rows]
        if len(terms) >= ROWS_FOR_A_TERM:
            reach = max(_STANDARD_ERRORS * terms.std() / np.sqrt(len(terms)), _FACTOR - 1)
            excess |= bool(terms.mean() > 1 + reach)
            shortfall |= bool(terms.mean() < 1 - reach)
    return excess, shortfall
