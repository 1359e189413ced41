"""Finds the short rule that loses least, within the limits that the user sets.

It is a policy tree π (Zhou, Athey and Wager, Operations Research 71:148, 2023), which minimises

    Σ [max Q(s, a) - Q(s, π(s))]   over the logged visits that had a choice

One split is chosen exactly. For up to four groups, a short list of first splits is followed through
in full. Larger trees then grow one split at a time.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np

from offline_ggq.base.arithmetic import as_typed, equal_as_typed
from offline_ggq.base.arrays import Bools, Floats, Ints, count_patients, ranked
from offline_ggq.base.errors import InputError, checked_count, unknown
from offline_ggq.base.settings import FEW_LABELS, LEAST_PATIENTS, SMALL_SAMPLE, VISITS_FOR_A_TREE
from offline_ggq.data.schema import Schema, States, canonical_order
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model import short_rule
from offline_ggq.model.q_function import QFunction
from offline_ggq.model.short_rule import Group, Limits, Question, ShortQFunction
from offline_ggq.tables.columns import position_of

# A measurement is cut near this many quantiles, at the roundest number that moves under this share
# of the visits.
_CUTS, _NEAR = 40, 0.012
# Only the commonest labels are named. Up to the smaller number, every group of them is tried.
_MOST_LABELS, _FULLY_GROUPED = 40, 6
# A smaller group would not be worth remembering. Set by judgement.
_LEAST_SHARE = 0.03
# Up to this many groups, a short list of splits is followed through. These also bound the time.
_FULLY_SEARCHED, _SHORT_LIST = 4, 12
# A split must save this share of the loss that one group has. Less is not worth a sentence.
_WORTH_A_SPLIT = 0.002

# The position of each question that is asked, with its answer.
_Path = list[tuple[int, bool]]
# A group of a tree: its rows, the path to it, and its action.
Leaf = tuple[Ints, _Path, int]


def _questions_for(
    schema: Schema, states: States, patients: Ints, losses: Floats, columns: list[int] | None
) -> tuple[list[Question], list[str]]:
    """About those `columns`, or all, with a note for each that has too many labels.

    They name no label that only a few patients have. `losses` has a column for each action.
    """
    questions, notes = [], []
    for j in (j for j in canonical_order(states.values) if columns is None or j in columns):
        name, values = schema.state_names[j], states.values[:, j]
        levels, codes = np.unique(values, return_inverse=True)
        if name not in schema.levels and len(levels) > 2:
            questions += [Question("above", j, cut) for cut in _round_cuts(np.sort(values))]
            continue
        counts = count_patients(codes, patients, len(levels))
        means = np.array([np.bincount(codes, x) for x in losses.T]).T / np.bincount(codes)[:, None]
        common = np.sum(counts >= LEAST_PATIENTS)
        shown = np.lexsort([means.sum(axis=1), -counts])[: min(common, _MOST_LABELS)]
        if common > _MOST_LABELS:
            notes.append(f"The short rule saw only the {_MOST_LABELS} commonest labels of {name}.")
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
    restricted = np.flatnonzero(~states.feasible.all(axis=0)) if columns is None else ()
    return questions + [Question("feasible", int(a)) for a in restricted], notes


def _with_logged(question: Question, states: States, patients: Ints) -> Question:
    """The same question, which knows its column's values if they are few, and none is rare."""
    if question.kind == "feasible":
        return question
    levels, codes = ranked(states.values[:, question.position])
    if len(levels) > FEW_LABELS:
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
    for size in range(1, count + 1 if count <= _FULLY_GROUPED else 2):
        yield from combinations(range(count), size)
    for action in range(losses.shape[1] if count > _FULLY_GROUPED else 0):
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


def best_tree(answers: Bools, topics: Ints, losses: Floats, groups: int, least: int) -> list[Leaf]:
    """`answers` has a column for each question, and `topics` says which are about one thing.

    Each of at most that many `groups` gets at least `least` rows.
    """
    price = _WORTH_A_SPLIT * losses.sum(axis=0).min() + 1e-12 * losses.sum()
    with_counts = np.column_stack([losses, np.ones(len(losses))]).astype(np.float32)

    # A search meets the same rows once for each number of groups that they may get.
    @cache
    def ranking(rows_as_bytes: bytes) -> list[int]:
        """The best single split of each topic, and then the next best of any."""
        rows = np.frombuffer(rows_as_bytes, np.intp)
        yes = answers[rows].T.astype(np.float32) @ with_counts[rows]
        no = with_counts[rows].sum(axis=0) - yes
        left = yes[:, :-1].min(axis=1) + no[:, :-1].min(axis=1)
        allowed = np.flatnonzero(np.minimum(yes, no)[:, -1] >= least)
        order = allowed[np.argsort(left[allowed], kind="stable")]
        leaders = order[np.sort(np.unique(topics[order], return_index=True)[1])]
        return [*dict.fromkeys([*leaders.tolist(), *order.tolist()])]

    def search(rows: Ints, path: _Path, most: int) -> tuple[float, list[Leaf]]:
        """For the rows that `path` leads to: the loss, with the splits' price, and the leaves."""
        totals = losses[rows].sum(axis=0)
        best = float(totals.min()), [(rows, path, int(totals.argmin()))]
        if most == 1 or best[0] <= price or not answers.shape[1]:
            return best
        for question in ranking(rows.tobytes())[: 1 if most == 2 else _SHORT_LIST]:
            says = answers[rows, question]
            for count in range(1, most):
                low, no = search(rows[~says], [*path, (question, False)], count)
                high, yes = search(rows[says], [*path, (question, True)], most - count)
                if low + high + price < best[0]:
                    best = low + high + price, no + yes
        return best

    tree = search(np.arange(len(losses)), [], min(groups, _FULLY_SEARCHED))[1]
    for _ in range(groups - _FULLY_SEARCHED):
        splits = [search(rows, path, 2) for rows, path, _ in tree]
        before = [losses[rows, action].sum() for rows, _, action in tree]
        place = int(np.argmin(np.subtract([loss for loss, _ in splits], before)))
        tree[place : place + 1] = splits[place][1]
    return tree


def short_rule_of(
    model: QFunction, data: Trajectories, limits: Limits
) -> tuple[ShortQFunction, list[str]]:
    """The groups that lose the least Q, with a note for each cap that the search reached."""
    free = data.current.has_choice
    if not len(choices := np.flatnonzero(free & (data.weights > 0))):
        raise InputError("no visit had a choice of actions, so there is no rule to simplify")
    # The same visits are searched, whatever the order of the table.
    stride = 1 + len(choices) // VISITS_FOR_A_TREE
    rows = choices[np.argsort(data.hashes[choices], kind="stable")][::stride]
    states, patients, losses = data.current[rows], data.patients[rows], _losses(model, data, rows)
    columns = limits.columns if limits.groups > 1 else []
    questions, notes = _questions_for(data.schema, states, patients, losses, columns)
    topics = np.array([-1 - x.position if x.kind == "feasible" else x.position for x in questions])
    if stride > 1:
        notes.append(f"The short rule rests on {len(rows):,} of the {len(choices):,} choices.")
    if limits.groups > 2 and len({*topics}) > _SHORT_LIST:
        notes.append(f"The short rule tried only the {_SHORT_LIST} best columns as first splits.")
    least = max(round(_LEAST_SHARE * len(rows)), SMALL_SAMPLE)
    tree = best_tree(short_rule.answers_to(questions, states), topics, losses, limits.groups, least)
    used = {j for _, path, _ in tree for j, _ in path}
    asked = {j: _with_logged(questions[j], data.current[free], data.patients[free]) for j in used}
    groups = [Group([(asked[j], x) for j, x in path], action) for _, path, action in tree]
    return short_rule.with_groups(model, groups, limits), notes


def _losses(model: QFunction, data: Trajectories, rows: Ints) -> Floats:
    """For those transitions, the Q that is lost if their group names each action."""
    taken = short_rule.actions_taken(model, states := data.current[rows])
    q = np.take_along_axis(model.after_deference(states), taken, axis=1)
    # An action whose Q is not known counts as the worst of the others.
    q = np.nan_to_num(np.where(np.isnan(q), np.fmin.reduce(q, axis=1, keepdims=True), q))
    losses = q.max(axis=1, keepdims=True) - q
    losses *= (losses > data.totals.rounding(model.gamma)) * data.weights[rows, None]
    # Among equal choices, a group should name an action that its visits can take.
    return np.asarray(losses + 1e-6 * (losses.mean() or 1) * (taken != np.arange(q.shape[1])))


def limits_of(schema: Schema, groups: Any, columns: Any, costs: Any) -> Limits:
    """From the arguments of `simplify`."""
    groups = checked_count("groups", groups)
    is_one = isinstance(columns, str) or not isinstance(columns, Iterable)
    names = [columns] if is_one else [*columns]
    if not names:
        raise InputError("columns must name at least one state column; for all of them, omit it")
    positions = None if columns is None else sorted({*map(schema.state_position, names)})
    return Limits(groups, positions, None if costs is None else _by_action(schema, costs))


def _by_action(schema: Schema, costs: Any) -> list[float] | None:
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
