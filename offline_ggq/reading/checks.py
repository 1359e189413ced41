"""Signs that a table was read as its owner did not mean. All are our own heuristics."""

import re
from collections.abc import Iterator
from difflib import SequenceMatcher

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import binned
from offline_ggq.base.errors import listing
from offline_ggq.base.settings import NOTABLE_SHARE, ROWS_FOR_A_TERM
from offline_ggq.data.schema import Treatment
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.visits import AFTER, BURN_IN, EXCLUDED, FINISHED, IDLE, REPEATED, USED
from offline_ggq.reading.draft import Draft, Timeline
from offline_ggq.reading.expressions import columns_in
from offline_ggq.tables.columns import Label
from offline_ggq.tables.headers import columns_among, header_key, header_keys, matching
from offline_ggq.tables.opening import LONG
from offline_ggq.tables.value_labels import ValueLabels, labels_of

# Enough rows to show a gross fault, and to settle a folder's interval and stand-ins for blanks.
ROWS_SURVEYED = 200_000
# This bounds the time of the checks that go through a column's bins or labels.
_MOST_BINS = 100
# A label in more rows than this is likelier to be meant.
_TYPED_WRONG = 3
# Terminal rows may lack a state or an action this much more often than other rows.
_MORE_ENDS_LOST = 0.15
# A numeric action with this many values, most of them rare, is a measurement.
_MANY_DOSES, _RARE_DOSE = 20, 10
# The numbers that tables most often use for a blank.
_CODES_FOR_MISSING = (-9999, -999, -99, -9, 99, 999, 9999)
# Under half an interval, a spacing is nearer to no step than to one, and gets a note. It gets a
# warning if more than a few are so short that they are likelier to be one visit.
_CLOSE, _ONE_VISIT, _FEW = 0.5, 0.25, 0.05


def data_warnings(data: Trajectories, accounting: dict[str, int]) -> Iterator[str]:
    """`accounting` is the whole cohort's, of which `data` may be a sample."""
    yield from _losses(accounting)
    for check in (_lost_ends, _giveaways, _codes):
        yield from check(data)
    yield from doubts_on_ids(data.ids)
    schema, visits = data.schema, data.visits
    for treatment in schema.treatments:
        codes = treatment.codes_at(visits.action)
        yield from _typos(treatment.name, treatment.levels, codes)
        yield from _unbinned(treatment, codes)
    for name, labels in schema.levels.items():
        yield from _typos(name, labels, visits.states.values[:, schema.state_position(name)])


def survey_notes(sample: Trajectories, enrolled: int) -> Iterator[str]:
    """Says so if `ROWS_SURVEYED` left some rows of a cohort of `enrolled` patients unseen."""
    if sample.enrolled < enrolled:
        who = f"{sample.enrolled:,} of the {enrolled:,} patients"
        yield f"The checks of the table, its interval, and any bins or stand-ins come from {who}."
    elif len(sample.visits.patient) > ROWS_SURVEYED:
        yield f"Only the first {ROWS_SURVEYED:,} rows were checked for suspicious state columns."


def _losses(accounting: dict[str, int]) -> Iterator[str]:
    meant = (USED, FINISHED, BURN_IN, EXCLUDED, REPEATED, AFTER, IDLE)
    lost = {why: n for why, n in accounting.items() if why not in meant}
    if sum(lost.values()) > accounting[USED]:
        why = max(lost, key=lambda x: lost[x])
        advice = "set interval, or gaps='discount'" if "gap" in why else "check the columns"
        advice = "see the option missing" if "state" in why else advice
        if "reward" in why:
            advice = "if the outcome comes only at the end of a trial, set complete=True"
        used = f"{accounting[USED]:,} of {sum(accounting.values()):,} became transitions"
        yield f"Most rows are lost: {used}. The main reason is '{why}' ({lost[why]:,}); {advice}."


def _lost_ends(data: Trajectories) -> Iterator[str]:
    """Weights make up for deaths with a blank reward, but not for those with no state or action."""
    visits = data.visits
    ends, kept = int(visits.terminal.sum()), int(data.terminal.sum())
    undecided = ~data.is_decision
    usual = undecided[visits.followed].mean() if visits.followed.any() else 0.0
    excess = np.count_nonzero(undecided & visits.terminal) - usual * ends
    if 2 * kept >= ends and excess <= max(_MORE_ENDS_LOST * ends, 2 * np.sqrt(ends)):
        return
    if data.schema.reading is not None and data.schema.reading.complete:
        yield (
            f"{ends - kept:,} of {ends:,} records have a blank state, action or reward at their "
            "last stage, so the fit will not see how they ended. If such patients died, say so "
            "with terminal and terminal_reward."
        )
    else:
        yield (
            f"{ends - kept:,} of {ends:,} terminal rows lack a state, an action or a reward, so "
            "the fit will not see those deaths. If a death has a row of its own, give its date as "
            "terminal. If it has no reward, set terminal_reward."
        )


def _giveaways(data: Trajectories) -> Iterator[str]:
    """A column gives the action away if it leaves few of a blind guess's mistakes."""
    visits = data.visits[:ROWS_SURVEYED]
    rows = visits.states.has_choice & (visits.action >= 0)
    names = []
    for name, column in zip(data.state_names, visits.states.values.T, strict=True):
        known = rows & ~np.isnan(column)
        bins = min(int(known.sum()) // ROWS_FOR_A_TERM, _MOST_BINS)
        if bins > 1:
            codes = binned(column[known], bins, labelled=name in data.schema.levels)
            counts = np.zeros((bins, len(data.action_labels)))
            np.add.at(counts, (codes, visits.action[known]), 1)
            blind = counts.sum() - counts.sum(axis=0).max()
            if blind >= 10 and counts.sum() - counts.max(axis=1).sum() < NOTABLE_SHARE * blind:
                names.append(name)
    if names:
        yield (
            f"The state column {listing(names)} gives the action away. If it is measured after the "
            "action, remove it. If practice follows it strictly, the actions cannot be compared."
        )


def _codes(data: Trajectories) -> Iterator[str]:
    visits = data.visits[:ROWS_SURVEYED]
    numeric = dict(zip(data.state_names, visits.states.values.T, strict=True))
    for name, values in [*numeric.items(), ("the reward", visits.reward[~visits.terminal])]:
        values = values[~np.isnan(values)]
        for code in {values.min(initial=0), values.max(initial=0)} & {*_CODES_FOR_MISSING}:
            rest = values[values != code]
            measured = name not in data.schema.levels and len(np.unique(rest)) > 2
            if measured and np.abs(rest - code).min() > 2 * np.ptp(rest):
                advice = "If it means missing, list it under blanks."
                yield f"In {name}, {code:g} lies far from all other values. {advice}"
                return


def _typos(name: str, labels: tuple[Label, ...], codes: np.ndarray) -> Iterator[str]:
    counts = np.bincount(codes[codes >= 0].astype(np.intp), minlength=len(labels))
    texts = [re.sub(r"\d", "", str(label)) for label in labels]
    for rare in np.flatnonzero((counts > 0) & (counts <= _TYPED_WRONG))[:_MOST_BINS]:
        for common in np.flatnonzero(counts >= 10 * counts[rare])[:_MOST_BINS]:
            one, other = texts[rare], texts[common]
            alike = other in one or SequenceMatcher(None, one, other).ratio() > 0.7
            if alike and one != other and len(other) > 2:
                problem = f"Column {name!r} has the rare label {labels[rare]!r}"
                advice = "If it is a typing error, correct it"
                yield f"{problem}, which counts as different from {labels[common]!r}. {advice}."
                return


def _unbinned(treatment: Treatment, codes: np.ndarray) -> Iterator[str]:
    counts = np.bincount(codes[codes >= 0], minlength=len(treatment.levels))
    are_rare = len(counts) >= _MANY_DOSES and np.median(counts) < _RARE_DOSE
    if are_rare and treatment.doses is not None:
        yield (
            f"Column {treatment.name!r} has {len(counts)} different values, most of them rare, and "
            "each counts as an action of its own. If it is a dose, set action_bins."
        )


def doubts_on_ids(ids: np.ndarray) -> Iterator[str]:
    """The texts go into reports and model files, so they name no id."""
    texts = pd.Series(ids if ids.dtype == object else [], dtype=str).str.casefold()
    if twins := texts.duplicated(keep=False).sum():
        yield f"{twins:,} ids differ only in letter case, and count as different patients."
    is_long = ids.dtype.kind == "f" and (np.abs(ids) >= LONG).any()
    if is_long or texts.str.fullmatch(r"\d[.,]\d+e\+\d+").any():
        yield (
            "The ids are too long for the floating-point numbers that hold them, so their last "
            "digits are lost and several patients may count as one. Export the ids again, as text."
        )


def remark_on_labels(draft: Draft) -> None:
    """Adds notes on how value labels were read, and doubts where the rows speak against that."""
    frame, reading = draft.frame, draft.reading
    in_rewards = columns_in(frame, reading.reward or "")
    states = header_keys(reading.state) - header_keys(reading.categorical)
    used = [x for x in (*reading.measured, *in_rewards) if len(matching(frame, x)) == 1]
    for column in columns_among(frame, used):
        name, labels = column.name, labels_of(column)
        if labels is None:
            continue
        is_state, is_counted = (header_key(name) in x for x in (states, header_keys(in_rewards)))
        if labels.blank and column.isna().any():
            draft.notes.append(f"In {name!r}, no answer is a blank: {listing(labels.blank)}.")
        if labels.codes and (is_counted or (is_state and labels.is_scale)):
            by_code = f"its code: {labels.legend()}"
            meaning = "1 for yes and 0 for no" if labels.is_yes_or_no else by_code
            draft.notes.append(f"Where {name!r} counts as a number, that is {meaning}.")
            draft.doubts += _far_codes(column, labels) if labels.is_scale else []
        unlabelled = len({*column.dropna().unique()} - {*labels.codes})
        if is_state and not labels.is_scale and unlabelled > len(labels.codes):
            draft.doubts.append(
                f"Column {name!r} was read as categories, because of its value labels, but "
                f"{unlabelled:,} of its codes have no label. If it is a measurement, remove its "
                "labels; if not, list it under categorical."
            )


def _far_codes(column: pd.Series, labels: ValueLabels) -> Iterator[str]:
    """A code such as 99 for "Too ill" is no point on a scale from 0 to 10."""
    values, codes = pd.to_numeric(column, errors="coerce"), [*map(float, labels.codes.values())]
    if (plain := values[~values.isin(codes)]).nunique() < 2:
        return
    low, high = plain.min(), plain.max()
    reach = max(high - low, 1)
    # Among values that are never negative, a negative one with a word is a code.
    lowest = low - reach if low < 0 else 0
    far_codes = {x for x in codes if not lowest <= x <= high + reach and (values == x).any()}
    if far := [word for word, code in labels.codes.items() if float(code) in far_codes]:
        yield (
            f"In column {column.name!r}, the codes of {listing(far)} lie far from the other "
            "values, and count as numbers. If they are no measurements, list them under blanks."
        )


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
