"""The yes-or-no questions that a short rule may ask of a state."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from offline_ggq.base.arithmetic import as_typed, equal_as_typed
from offline_ggq.base.arrays import Floats, Ints, count_patients, ranked
from offline_ggq.data.kinds import MOST_VALUES_OF_A_CATEGORY, own_order
from offline_ggq.data.schema import Schema, States
from offline_ggq.model.short_rule import Question
from offline_ggq.model.support import LEAST_PATIENTS

# A measurement is cut near this many quantiles, at the roundest number that moves under this share
# of the visits.
_CUTS, _NEAR = 40, 0.012
# Only the commonest labels are named. Up to the smaller number, every group of them is tried.
_MOST_LABELS, _FEW_LABELS = 40, 6


def questions_for(schema: Schema, states: States, patients: Ints, losses: Floats) -> list[Question]:
    """They name no label that only a few patients have. `losses` has a column for each action."""
    found = []
    for j in own_order(states.values):
        name, values = schema.state_names[j], states.values[:, j]
        levels, codes = np.unique(values, return_inverse=True)
        if name not in schema.levels and len(levels) > 2:
            found += [Question("above", j, cut) for cut in _round_cuts(np.sort(values))]
            continue
        counts = count_patients(codes, patients, len(levels))
        means = np.array([np.bincount(codes, x) for x in losses.T]).T / np.bincount(codes)[:, None]
        shown = np.lexsort([means.sum(axis=1), -counts])[:_MOST_LABELS]
        shown = shown[counts[shown] >= LEAST_PATIENTS]
        if name not in schema.levels:
            found += [Question("is", j, float(as_typed(x))) for x in levels[shown]]
        elif name in schema.orders and len(levels) > 2:
            ranks = np.array([*map(schema.orders[name].index, schema.levels[name])])
            for label in levels[shown].astype(np.intp).tolist():
                found.append(
                    Question("after", j, label, np.flatnonzero(ranks > ranks[label]).tolist())
                )
        else:
            labels = levels[shown].astype(np.intp)
            groups = [sorted(labels[[*x]].tolist()) for x in _groups_of(means[shown])]
            if len(shown) == len(levels):
                # A group and the other labels ask the same, and the shorter reads better.
                groups = [min(x, sorted({*labels.tolist()} - {*x}), key=len) for x in groups]
            distinct = dict.fromkeys(map(tuple, sorted(groups, key=len)))
            found += [Question("among", j, members=x) for x in distinct if x]
    restricted = np.flatnonzero(~states.feasible.all(axis=0))
    return found + [Question("feasible", int(a)) for a in restricted]


def with_logged(question: Question, states: States, patients: Ints) -> Question:
    """The same question, which knows its column's values if they are few, and none is rare."""
    if question.kind == "feasible":
        return question
    levels, codes = ranked(states.values[:, question.position])
    if len(levels) > MOST_VALUES_OF_A_CATEGORY:
        return question
    is_common = count_patients(codes, patients, len(levels)).min() >= LEAST_PATIENTS
    # A range is named by its value only if that makes up a whole group.
    is_safe = is_common or question.kind == "above"
    return question._replace(logged=as_typed(levels).tolist()) if is_safe else question


def _groups_of(losses: Floats) -> Iterator[tuple[int, ...]]:
    """Groups of labels, by their rows in a table of mean losses.

    With two actions, the best group holds the labels in which one of them leads most (Fisher, JASA
    53:789, 1958).
    """
    count = len(losses)
    for size in range(1, count + 1 if count <= _FEW_LABELS else 2):
        yield from combinations(range(count), size)
    for action in range(losses.shape[1] if count > _FEW_LABELS else 0):
        leads = np.delete(losses, action, axis=1).min(axis=1) - losses[:, action]
        order = np.argsort(-leads, kind="stable").tolist()
        yield from (tuple(sorted(order[:size])) for size in range(2, count + 1))


def _round_cuts(values: Floats) -> list[float]:
    """For sorted values. Of cuts that part them alike, only the first is kept."""
    cuts: dict[int, float] = {}
    for value in np.unique(np.quantile(values, np.arange(1, _CUTS) / _CUTS, method="lower")):
        wanted = np.searchsorted(values, value, "right")
        for cut in (float(f"{value:.{digits}g}") for digits in range(1, 18)):
            below = int(np.count_nonzero((values <= cut) | equal_as_typed(values, cut)))
            if abs(below - wanted) <= _NEAR * len(values):
                cuts.setdefault(below, cut + 0.0)
                break
    return [cut for below, cut in cuts.items() if 0 < below < len(values)]
