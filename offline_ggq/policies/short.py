"""Finds the short rule that loses least, within the limits that the user sets."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np

from offline_ggq.base.arithmetic import as_typed, equal_as_typed
from offline_ggq.base.arrays import Floats, Ints, count_patients, ranked
from offline_ggq.base.errors import InputError, checked_count, unknown
from offline_ggq.data.kinds import MOST_VALUES_OF_A_CATEGORY, own_order
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.q_function import QFunction
from offline_ggq.model.short_rule import (
    Group,
    Limits,
    Question,
    ShortQFunction,
    actions_taken,
    answers_to,
    with_groups,
)
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.policies.policy_tree import best_tree
from offline_ggq.tables.columns import position_of

# A measurement is cut near this many quantiles, at the roundest number that moves under this share
# of the visits.
_CUTS, _NEAR = 40, 0.012
# Only the commonest labels are named. Up to the smaller number, every group of them is tried.
_MOST_LABELS, _FEW_LABELS = 40, 6
# A smaller group would not be worth remembering. Set by judgement.
_LEAST_SHARE, _LEAST_VISITS = 0.03, 30
# The search looks at this many visits, spread evenly, which keeps it to about a second.
_MOST_VISITS = 5_000


def questions_for(schema: Schema, states: States, patients: Ints, losses: Floats) -> list[Question]:
    """They name no label that only a few patients have. `losses` has a column for each action."""
    questions = []
    for j in own_order(states.values):
        name, values = schema.state_names[j], states.values[:, j]
        levels, codes = np.unique(values, return_inverse=True)
        if name not in schema.levels and len(levels) > 2:
            questions += [Question("above", j, cut) for cut in _round_cuts(np.sort(values))]
            continue
        counts = count_patients(codes, patients, len(levels))
        means = np.array([np.bincount(codes, x) for x in losses.T]).T / np.bincount(codes)[:, None]
        shown = np.lexsort([means.sum(axis=1), -counts])[:_MOST_LABELS]
        shown = shown[counts[shown] >= LEAST_PATIENTS]
        if name not in schema.levels:
            questions += [Question("is", j, float(as_typed(x))) for x in levels[shown]]
        elif name in schema.orders and len(levels) > 2:
            ranks = np.array([*map(schema.orders[name].index, schema.levels[name])])
            for label in levels[shown].astype(np.intp).tolist():
                later = np.flatnonzero(ranks > ranks[label]).tolist()
                questions.append(Question("after", j, label, later))
        else:
            labels = levels[shown].astype(np.intp)
            groups = [sorted(labels[[*x]].tolist()) for x in _groups_of(means[shown])]
            if len(shown) == len(levels):
                # A group and the other labels ask the same, and the shorter reads better.
                groups = [min(x, sorted({*labels.tolist()} - {*x}), key=len) for x in groups]
            distinct = dict.fromkeys(map(tuple, sorted(groups, key=len)))
            questions += [Question("among", j, members=x) for x in distinct if x]
    restricted = np.flatnonzero(~states.feasible.all(axis=0))
    return questions + [Question("feasible", int(a)) for a in restricted]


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


def shortened(model: QFunction, data: Trajectories, limits: Limits) -> ShortQFunction:
    """The groups that lose the least Q, summed over the logged visits that had a choice."""
    if not len(rows := _searched_rows(data)):
        raise InputError("no visit had a choice of actions, so there is no rule to simplify")
    taken = actions_taken(model, states := data.current[rows])
    q = np.take_along_axis(model.q(states), taken, axis=1)
    # An action whose Q is not known counts as the worst of the others.
    q = np.nan_to_num(np.where(np.isnan(q), np.fmin.reduce(q, axis=1, keepdims=True), q))
    losses = q.max(axis=1, keepdims=True) - q
    losses *= (losses > data.totals.rounding(model.gamma)) * data.weights[rows, None]
    # Among equal choices, a group should name an action that its visits can take.
    losses += 1e-6 * (losses.mean() or 1) * (taken != np.arange(q.shape[1]))
    return with_groups(model, _best_groups(data, rows, losses, limits), limits)


def _searched_rows(data: Trajectories) -> Ints:
    """Some of the transitions with a choice, whatever the order of the table."""
    rows = np.flatnonzero(data.current.has_choice & (data.weights > 0))
    return rows[np.argsort(data.keys()[rows], kind="stable")][:: 1 + len(rows) // _MOST_VISITS]


def _best_groups(data: Trajectories, rows: Ints, losses: Floats, limits: Limits) -> list[Group]:
    states, least = data.current[rows], max(round(_LEAST_SHARE * len(rows)), _LEAST_VISITS)
    questions = questions_for(data.schema, states, data.patients[rows], losses)
    if (columns := limits.columns) is not None:
        questions = [x for x in questions if x.kind != "feasible" and x.position in columns]
    topics = [-1 - x.position if x.kind == "feasible" else x.position for x in questions]
    answers = answers_to(questions, states)
    paths = best_tree(answers, np.array(topics, np.intp), losses, limits.groups, least).paths()
    free = data.current.has_choice
    asked = {
        j: with_logged(questions[j], data.current[free], data.patients[free])
        for j in {j for path, _ in paths for j, _ in path}
    }
    return [Group([(asked[j], x) for j, x in path], action) for path, action in paths]


def limits_of(schema: Schema, groups: Any, columns: Any, costs: Any) -> Limits:
    """From the arguments of `simplify`."""
    groups = checked_count("groups", groups)
    return Limits(groups, _positions(schema, columns), _by_action(schema, costs))


def _positions(schema: Schema, columns: Any) -> list[int] | None:
    if columns is None:
        return None
    is_one = isinstance(columns, str) or not isinstance(columns, Iterable)
    names = [columns] if is_one else [*columns]
    if not names:
        raise InputError("columns must name at least one state column; for all of them, omit it")
    return sorted({*map(schema.state_position, names)})


def _by_action(schema: Schema, costs: Any) -> list[float] | None:
    if costs is None:
        return None
    if not isinstance(costs, Mapping):
        raise InputError(f"costs must be a dict from actions to numbers; got {costs!r}")
    totals, treatments = np.zeros(len(schema.actions)), {x.name: x for x in schema.treatments}
    for key, cost in costs.items():
        if isinstance(cost, bool) or not isinstance(cost, Real) or not math.isfinite(cost):
            raise InputError(f"the cost of {key!r} must be a number; got {cost!r}")
        if (position := position_of(key, schema.actions)) >= 0:
            totals[position] += float(cost)
        elif key in treatments:
            codes = treatments[key].codes
            totals[codes != codes[schema.reference]] += float(cost)
        else:
            raise unknown("action or treatment column", key, [*schema.actions, *treatments])
    return totals.tolist() if totals.any() else None
