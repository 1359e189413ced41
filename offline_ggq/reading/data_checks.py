"""Signs that a table was read as its owner did not mean."""

import re
from collections.abc import Iterator
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from offline_ggq.base.arrays import binned
from offline_ggq.base.errors import listing
from offline_ggq.data.schema import Treatment
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.visits import FINISHED, USED
from offline_ggq.reading.draft import AFTER, IDLE, Draft
from offline_ggq.reading.expressions import columns_in
from offline_ggq.reading.records import EXCLUDED, REPEATED
from offline_ggq.tables.columns import Label
from offline_ggq.tables.headers import columns_among, header_key, header_keys, matching
from offline_ggq.tables.opening import LONG
from offline_ggq.tables.value_labels import ValueLabels, labels_of

# These bound the time of the checks, which look for gross faults only.
_MOST_ROWS = 200_000
_ROWS_IN_A_BIN, _MOST_BINS = 20, 100
# A column gives the action away if it leaves less than this share of a blind guess's mistakes.
_MISTAKES_LEFT = 0.1
# A label in more rows than this is likelier to be meant.
_TYPED_WRONG = 3
# Terminal rows may lack a state or an action this much more often than other rows.
_MORE_ENDS_LOST = 0.15
# A numeric action with this many values, most of them rare, is a measurement.
_MANY_DOSES, _RARE_DOSE = 20, 10
_CODES_FOR_MISSING = (-9999, -999, -99, -9, 99, 999, 9999)


def data_warnings(data: Trajectories, accounting: dict[str, int]) -> Iterator[str]:
    """`accounting` is the whole cohort's, of which `data` may be a sample."""
    yield from _losses(accounting)
    for check in (_lost_ends, _giveaways, _codes):
        yield from check(data)
    yield from doubts_on_ids(data.ids)
    schema, visits = data.schema, data.visits
    for treatment in schema.treatments:
        codes = np.append(treatment.codes, -1)[visits.action]
        yield from _typos(treatment.name, treatment.levels, codes)
        yield from _unbinned(treatment, codes)
    for name, labels in schema.levels.items():
        yield from _typos(name, labels, visits.states.values[:, schema.state_position(name)])


def _losses(accounting: dict[str, int]) -> Iterator[str]:
    meant = (USED, FINISHED, "burn-in", EXCLUDED, REPEATED, AFTER, IDLE)
    lost = {why: n for why, n in accounting.items() if why not in meant}
    if sum(lost.values()) <= accounting[USED]:
        return
    why = max(lost, key=lambda x: lost[x])
    advice = "set interval, or gaps='discount'" if "gap" in why else "check the columns"
    advice = "see the option missing" if "state" in why else advice
    if "reward" in why:
        advice = "if the outcome comes only at the end of a trial, set complete=True"
    yield (
        f"Most rows are lost: {accounting[USED]:,} of {sum(accounting.values()):,} became "
        f"transitions. The main reason is '{why}' ({lost[why]:,}); {advice}."
    )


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
    visits = data.visits[:_MOST_ROWS]
    rows = visits.states.has_choice & (visits.action >= 0)
    names = []
    for name, column in zip(data.state_names, visits.states.values.T, strict=True):
        known = rows & ~np.isnan(column)
        bins = min(int(known.sum()) // _ROWS_IN_A_BIN, _MOST_BINS)
        if bins > 1:
            codes = binned(column[known], bins, labelled=name in data.schema.levels)
            counts = np.zeros((bins, len(data.action_labels)))
            np.add.at(counts, (codes, visits.action[known]), 1)
            blind = counts.sum() - counts.sum(axis=0).max()
            if blind >= 10 and counts.sum() - counts.max(axis=1).sum() < _MISTAKES_LEFT * blind:
                names.append(name)
    if names:
        yield (
            f"The state column {listing(names)} gives the action away. If it is measured after the "
            "action, remove it. If practice follows it strictly, the actions cannot be compared."
        )


def _codes(data: Trajectories) -> Iterator[str]:
    visits = data.visits[:_MOST_ROWS]
    numeric = dict(zip(data.state_names, visits.states.values.T, strict=True))
    for name, values in [*numeric.items(), ("the reward", visits.reward[~visits.terminal])]:
        values = values[~np.isnan(values)]
        for code in {values.min(initial=0), values.max(initial=0)} & {*_CODES_FOR_MISSING}:
            rest = values[values != code]
            measured = name not in data.schema.levels and len(np.unique(rest)) > 2
            if measured and np.abs(rest - code).min() > 2 * np.ptp(rest):
                yield (
                    f"In {name}, {code:g} lies far from all other values. If it means missing, "
                    "list it under blanks."
                )
                return


def _typos(name: str, labels: tuple[Label, ...], codes: NDArray[Any]) -> Iterator[str]:
    counts = np.bincount(codes[codes >= 0].astype(np.intp), minlength=len(labels))
    texts = [re.sub(r"\d", "", str(label)) for label in labels]
    for rare in np.flatnonzero((counts > 0) & (counts <= _TYPED_WRONG))[:_MOST_BINS]:
        for common in np.flatnonzero(counts >= 10 * counts[rare])[:_MOST_BINS]:
            one, other = texts[rare], texts[common]
            alike = other in one or SequenceMatcher(None, one, other).ratio() > 0.7
            if alike and one != other and len(other) > 2:
                yield (
                    f"Column {name!r} has the rare label {labels[rare]!r}, which counts as "
                    f"different from {labels[common]!r}. If it is a typing error, correct it."
                )
                return


def _unbinned(treatment: Treatment, codes: NDArray[Any]) -> Iterator[str]:
    counts = np.bincount(codes[codes >= 0], minlength=len(treatment.levels))
    are_rare = len(counts) >= _MANY_DOSES and np.median(counts) < _RARE_DOSE
    if are_rare and treatment.doses is not None:
        yield (
            f"Column {treatment.name!r} has {len(counts)} different values, most of them rare, and "
            "each counts as an action of its own. If it is a dose, set action_bins."
        )


def doubts_on_ids(ids: NDArray[Any]) -> Iterator[str]:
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
        if (labels := labels_of(column)) is None:
            continue
        name = column.name
        is_state, is_counted = (header_key(name) in x for x in (states, header_keys(in_rewards)))
        if labels.blank and column.isna().any():
            draft.notes.append(f"In {name!r}, no answer is a blank: {listing(labels.blank)}.")
        if labels.codes and (is_counted or (is_state and labels.is_scale)):
            by_code = f"its code: {labels.legend()}"
            how = "1 for yes and 0 for no" if labels.is_yes_or_no else by_code
            draft.notes.append(f"Where {name!r} counts as a number, that is {how}.")
            draft.doubts += _far_codes(column, labels) if labels.is_scale else []
        if is_state and not labels.is_scale:
            draft.doubts += _unlabelled_codes(column, labels)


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


def _unlabelled_codes(column: pd.Series, labels: ValueLabels) -> Iterator[str]:
    if (count := len({*column.dropna().unique()} - {*labels.codes})) > len(labels.codes):
        yield (
            f"Column {column.name!r} was read as categories, because of its value labels, but "
            f"{count:,} of its codes have no label. If it is a measurement, remove its labels; if "
            "not, list it under categorical."
        )
