"""Finds the short rule that loses least, within the limits that the user sets."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.errors import InputError, checked_count, unknown
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.q_function import QFunction
from offline_ggq.model.short_rule import (
    Group,
    Limits,
    ShortQFunction,
    actions_taken,
    answers_to,
    with_groups,
)
from offline_ggq.policies.policy_tree import best_tree
from offline_ggq.policies.questions import questions_for, with_logged
from offline_ggq.tables.columns import position_of

# A smaller group would not be worth remembering. Set by judgement.
_LEAST_SHARE, _LEAST_VISITS = 0.03, 30
# The search looks at this many visits, spread evenly, which keeps it to about a second.
_MOST_VISITS = 5_000


def shortened(model: QFunction, data: Trajectories, limits: Limits) -> ShortQFunction:
    """The groups that lose the least Q, summed over the logged visits that had a choice."""
    if not len(rows := _searched_rows(data)):
        raise InputError("no visit had a choice of actions, so there is no rule to simplify")
    states = data.current[rows]
    q = np.take_along_axis(model.q(states), actions_taken(model, states), axis=1)
    # An action whose Q is not known counts as the worst of the others.
    q = np.nan_to_num(np.where(np.isnan(q), np.fmin.reduce(q, axis=1, keepdims=True), q))
    losses = q.max(axis=1, keepdims=True) - q
    losses *= (losses > data.totals.rounding(model.gamma)) * data.weights[rows, None]
    # Among equal choices, a group should name an action that its visits can take.
    idle = actions_taken(model, states) != np.arange(q.shape[1])
    losses += 1e-6 * (losses.mean() or 1) * idle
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
    topics = np.array(
        [-1 - x.position if x.kind == "feasible" else x.position for x in questions], np.intp
    )
    paths = best_tree(answers_to(questions, states), topics, losses, limits.groups, least).paths()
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
    names = (
        [*columns] if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    )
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
