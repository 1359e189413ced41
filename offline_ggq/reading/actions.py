"""A table's actions: labels, bins of doses, the reference, and the logged propensities."""

import re
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from itertools import pairwise
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arithmetic import as_typed
from offline_ggq.base.arrays import Bools, Floats, Ints, follows, group
from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.base.settings import FAR_BEYOND_NOISE, NEGLIGIBLE_SHARE, ROWS_FOR_A_TERM
from offline_ggq.data.options import Reading
from offline_ggq.data.schema import Schema, States, Treatment, allowed_label
from offline_ggq.reading.draft import Draft, tidied
from offline_ggq.tables import columns
from offline_ggq.tables.columns import ActionLabel, Label, position_of, positions_of, refuse
from offline_ggq.tables.headers import column_of, matching
from offline_ggq.tables.opening import Sheet
from offline_ggq.tables.value_labels import holds_words

# Memory goes with rows times actions, and a column with more labels is likelier a measurement.
MOST_ACTIONS = 200
# An action's label, or the values of some treatment columns by name.
Compared = ActionLabel | Mapping[str, Any]
# A share contradicts a column of propensities if it is off by far more than noise, and also by
# this factor, which a column that was merely rounded is not.
_BEYOND_ROUNDING = 1.08
NONE = "none"


def action_labels(draft: Draft) -> tuple[ActionLabel, ...]:
    """Those with an `allowed_` column come in the order of the columns, logged or not."""
    frame, reading = draft.frame, draft.reading
    # Actions with value labels keep their codes, if the user names them by those.
    named = [*map(allowed_label, frame.columns), reading.reference, reading.probability_of]
    known = [x for x in named if isinstance(x, Label)]
    treatments = dict.fromkeys(reading.action_columns, known)
    logged: tuple[Any, ...] = _coded(frame, treatments, keep_text=draft.keep_text)[1]
    if not logged:
        raise InputError(f"column {reading.action!r} holds only blanks or NaN")
    if len(logged) > MOST_ACTIONS:
        problem = f"column {reading.action!r} has {len(logged):,} different actions"
        advice = "group them into a few choices, or for a dose set action_bins"
        raise InputError(f"{problem}, and the limit is {MOST_ACTIONS}; {advice}")
    if len(reading.action_columns) > 1:
        return logged
    listed: list[Label] = []
    for column in filter(allowed_label, frame.columns):
        suffix = str(allowed_label(column))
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
    names = schema.reading.start_columns if schema.reading else {}
    for x in schema.treatments:
        if x.name in names and not matching(frame, names[x.name]):
            is_on = np.append(x.codes != x.codes[schema.reference], False)[logged]
            frame = frame.assign(**{names[x.name]: ~follows(is_on, patient)})
    return frame


def reference_action(frame: pd.DataFrame, schema: Schema, given: object) -> int:
    """The position of the action that stands for no treatment: see `read_visits`."""
    if schema.action_columns and isinstance(given, str) and not given.startswith("("):
        given = given.split(",")
    if given is not None:
        return schema.action_position(given)
    logged = logged_actions(frame, schema)
    forced = logged[:0]
    if schema.available is not None:
        forced = logged[(logged >= 0) & (columns.flags(column_of(frame, schema.available)) == 0)]
    # The actions in which every column says False, 0 or none.
    is_off = [np.isin(x.codes, positions_of([False, "none"], x.levels)) for x in schema.treatments]
    for nothing in map(int, np.flatnonzero(np.all(is_off, axis=0))):
        if not len(forced) or nothing in forced:
            return nothing
    return int(np.bincount(forced if len(forced) else logged[logged >= 0]).argmax())


def forbidden_rows(draft: Draft, schema: Schema, logged: Ints, feasible: Bools) -> Bools:
    """Those whose action breaks their own feasible set. They are refused unless the user says."""
    forbidden: Bools = (logged >= 0) & ~feasible[np.arange(len(logged)), logged]
    if forbidden.any() and draft.reading.infeasible == "error":
        action, governed = logged[forbidden.argmax()], schema.feasibility_columns(draft.frame)
        rules = [name for name in governed if action in governed[name]]
        if {*rules} & {*draft.reading.start_columns.values()}:
            rules.append("stays_on")
        problem = f"was logged, but is not feasible there according to {listing(rules)}"
        advice = "to set such rows aside, set infeasible='drop'"
        refuse(draft.column(schema.treatments[0].name), forbidden, f"{problem}; {advice}")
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
    if not isinstance(asked, Mapping):
        return np.full(len(sheet.frame), schema.action_position(asked))
    names = [x.name for x in schema.treatments]
    if not asked:
        raise InputError(f"an action that is a dict must name one of {listing(names)}")
    for name in (x for x in asked if x not in names):
        raise unknown("treatment column", name, names)
    agrees = np.ones((len(sheet.frame), len(schema.actions)), bool)
    for treatment in schema.treatments:
        if treatment.name in asked:
            agrees &= treatment.codes == _code_of(asked[treatment.name], treatment)
        else:
            agrees &= treatment.codes == _as_logged(sheet, schema, treatment)[:, None]
    return np.where(agrees.any(axis=1), agrees.argmax(axis=1), -1)


def _as_logged(sheet: Sheet, schema: Schema, treatment: Treatment) -> Ints:
    """Where the table says nothing of a treatment, it is as in the reference action."""
    usual, frame = treatment.codes[schema.reference], sheet.frame
    if not matching(frame, treatment.name):
        return np.full(len(frame), usual)
    reading = schema.reading
    doses = [*reading.action_bins] if reading else []
    frame = tidied(sheet, [treatment.name, *doses], reading.blanks if reading else ())
    column = _cells(with_bins(frame, reading) if reading else frame, treatment.name)
    codes, labels = columns.labels(column, keep_text=True, known=treatment.levels)
    return np.array([*(_code_of(label, treatment) for label in labels), usual])[codes]


def _code_of(label: object, treatment: Treatment) -> int:
    if (code := position_of(label, treatment.levels)) < 0:
        raise unknown(f"value of {treatment.name!r}", label, treatment.levels)
    return code


def propensities_of(draft: Draft, schema: Schema, logged: Ints, states: States) -> Floats | None:
    """The probability that each logged action had, if the table gives it. A forced one had 1."""
    if draft.settling and draft.reading.probability is not None:
        _check_propensities(draft, schema, logged, states)
    if draft.reading.probability is None:
        return None
    column, named = draft.column(draft.reading.probability), draft.reading.probability_of
    given, problem = columns.numbers(column), "is no chance in (0, 1]"
    if named is not None:
        if (count := len(schema.actions)) != 2:
            advice = "give the chance of the logged action instead"
            raise InputError(f"probability_of needs two actions, and there are {count}; {advice}")
        taken = logged == schema.action_position(named)
        given, problem = np.where(taken, given, 1 - given), "leaves the action no chance"
    propensities = np.where(states.has_choice, given, 1.0)
    refuse(column, (logged >= 0) & ~((propensities > 0) & (propensities <= 1)), problem)
    return propensities


def _check_propensities(draft: Draft, schema: Schema, logged: Ints, states: States) -> None:
    """Gives the draft a reading of its column of propensities that the log bears out, or none."""
    reading, name = draft.reading, repr(draft.reading.probability)
    given = columns.numbers(draft.column(reading.probability))
    rows = states.has_choice & (logged >= 0) & (given >= 0) & (given <= 1)
    given, logged = given[rows], logged[rows]
    if len(schema.actions) != 2:
        imbalances = set(_imbalances(given, logged, states.feasible[rows]))
        if imbalances == {-1}:
            problem = f"Some actions were logged less often than the chances in column {name} imply"
            advice = "If they had no chance at some visits, mark them as infeasible there"
            draft.doubts.append(f"{problem}. {advice}.")
        fits = 1 not in imbalances
    elif reading.probability_of is not None:
        fits = _calibrated(given, logged == schema.action_position(reading.probability_of))
    elif not (fits := _calibrated(np.where(logged == 1, given, 1 - given), logged == 1)):
        # The treatment comes first, since with probabilities near a half both actions would fit.
        for action in (1 - schema.reference, schema.reference):
            if _calibrated(given, logged == action):
                label = schema.actions[action]
                label = str(label) if isinstance(label, tuple) else label
                draft.settle(probability_of=label)
                problem = f"Column {name} does not fit as the chance of the logged action"
                remedy = f"does as the chance of {label!r}, so it was read that way"
                draft.doubts.append(f"{problem}, but {remedy}. Set probability_of to confirm it.")
                return
    if not fits:
        draft.settle(probability=None, probability_of=None)
        problem = f"The chances in column {name} contradict how often the actions were logged"
        draft.doubts.append(f"{problem}. They are ignored, and estimated from the state instead.")


def _calibrated(predicted: Floats, happened: Bools) -> bool:
    """Whether something happened as often as predicted, all along those probabilities.

    The weights are smooth in the probability. Bands would part 0.1 from 1 - 0.9, and so by outcome.
    """
    weights, variances = np.vander(2 * predicted - 1, 4).T, predicted * (1 - predicted)
    excess = np.abs(weights @ (happened - predicted))
    # Adding a few keeps a table with hardly any events from being judged as normal.
    surprising = excess > FAR_BEYOND_NOISE * np.sqrt(weights**2 @ variances + 2)
    surprising &= excess > (_BEYOND_ROUNDING - 1) * 2 * variances.sum()
    was_ruled_out = predicted == np.where(happened, 0, 1)
    return not (surprising.any() or was_ruled_out.any())


def _imbalances(propensities: Floats, logged: Ints, feasible: Bools) -> Iterator[float]:
    """1 for each action that was logged too often for its propensities, and -1 for too seldom.

    Weighted by 1 / propensity, the rows with an action add up to the rows in which it was possible.
    """
    for action in np.flatnonzero(np.bincount(logged) >= ROWS_FOR_A_TERM):
        rows = feasible[:, action] & (propensities > 0) & (propensities < 1)
        terms = (logged[rows] == action) / propensities[rows]
        if len(terms) >= ROWS_FOR_A_TERM:
            noise = FAR_BEYOND_NOISE * terms.std() / np.sqrt(len(terms))
            if abs(terms.mean() - 1) > max(noise, _BEYOND_ROUNDING - 1):
                yield np.sign(terms.mean() - 1)


def cuts_of(frame: pd.DataFrame, name: str, bins: int | list[float]) -> list[float]:
    """A number of bins becomes its cuts, so that later tables get the same ones."""
    if isinstance(bins, list):
        return sorted({*bins})
    doses = as_typed(columns.numbers(column_of(frame, name)))
    if not len(doses := doses[~np.isnan(doses) & (doses != 0)]):
        raise InputError(f"column {name!r} has no dose other than 0 to put in bins")
    cuts = np.quantile(doses, np.arange(1, bins) / bins, method="lower")
    return sorted({_rounded(float(cut), doses) for cut in cuts})


def with_bins(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """A cut belongs to the bin below it. A dose of 0 is a bin of its own."""
    for name in [x for x in reading.action_bins if matching(frame, x)]:
        column = column_of(frame, name)
        edges = np.unique(as_typed(np.append(reading.action_bins[name], 0.0)))
        doses, zero = as_typed(columns.numbers(column)), int(np.searchsorted(edges, 0))
        names = [_bin_name(*x) for x in pairwise([-np.inf, *edges, np.inf])]
        names.insert(zero + 1, NONE)
        codes = np.where(np.isnan(doses), -1, np.searchsorted(edges, doses) + (doses >= 0))
        bins = pd.Categorical.from_codes(codes, pd.Index(names), ordered=True)
        frame = frame.assign(**{str(column.name): bins})
    return frame


def upper_end(name: str) -> str | None:
    """The greatest dose in the bin of that name, if it has one."""
    match = re.fullmatch(r"(?:up|over \S+) to (\S+)|(\S+) or less", name)
    return "0" if name == NONE else match and (match[1] or match[2])


def _rounded(cut: float, doses: Floats) -> float:
    """To three digits, if that leaves nearly every dose in its bin."""
    short = float(f"{cut:.3g}")
    return short if np.mean((doses <= cut) != (doses <= short)) < NEGLIGIBLE_SHARE else cut


def _bin_name(low: float, high: float) -> str:
    if high == np.inf:
        return f"over {low:.10g}"
    if low == -np.inf:
        return "under 0" if high == 0 else f"{high:.10g} or less"
    return f"up to {high:.10g}" if low == 0 else f"over {low:.10g} to {high:.10g}"
