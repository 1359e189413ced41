"""A rule in plain words: a few groups of visits, each with the action that the rule gives it."""

from typing import NamedTuple

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from offline_ggq.base.arrays import Bools, Floats, Ints, count_patients
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.evaluation.protocols import Fit
from offline_ggq.inference.advice import CLEAR, CLOSE, UNSUPPORTED
from offline_ggq.inference.requirements import LEAST_PATIENTS

# More groups, or smaller ones, follow the rule more closely but are harder to keep in mind. Set by
# judgement.
_MOST_GROUPS = 6
_LEAST_SHARE, _LEAST_VISITS = 0.03, 30
_MOST_LEVELS = 12
_MOST_PAIRS = 200_000


class Group(NamedTuple):
    """`share` is of all choices. The other shares are of the group's own.

    `action` is None where the data mostly give no support.
    """

    conditions: list[str]
    action: str | None
    share: float
    agreement: float
    clear: float
    practice: float


class PlainRule(NamedTuple):
    """`fidelity` is how often the groups give the rule's own answer.

    `set_aside` has, for some actions, the share of the comparisons that had to leave them out.
    """

    groups: list[Group]
    fidelity: float
    verdicts: dict[str, float]
    set_aside: dict[str, float]


class _Variable(NamedTuple):
    """A measurement, or else a yes-or-no fact with a `predicate`, such as "east"."""

    name: str
    values: Floats
    predicate: str | None = None


def plain_rule(fit: Fit, data: Trajectories, names: list[str]) -> PlainRule:
    """`names` are those to show for the actions."""
    rows = np.flatnonzero(data.current.has_choice)
    rows = rows[:: 1 + int(data.current.feasible[rows].sum()) // _MOST_PAIRS]
    states, logged, schema = data.current[rows], data.actions[rows], fit.schema
    advice = fit.advise(states, 0.95)
    # Having no support is an answer of its own, after the actions.
    answers = np.where(advice.verdict == UNSUPPORTED, len(names), advice.best)
    variables = _variables(schema, states, data.patients[rows], names)
    # Ranks, since the tree works in single precision.
    ranks = np.column_stack([np.unique(x.values, return_inverse=True)[1] for x in variables])
    least = max(round(_LEAST_SHARE * len(rows)), _LEAST_VISITS)
    tree = DecisionTreeClassifier(
        max_leaf_nodes=_MOST_GROUPS, min_samples_leaf=least, random_state=0
    )
    nodes = tree.fit(ranks, answers).tree_

    def leaves(node: int, inside: Bools, bounds: list[tuple[int, bool, float]]) -> list[Group]:
        votes = np.bincount(answers[inside], minlength=len(names) + 1)
        action = len(names) if 2 * votes[-1] >= votes.sum() else int(votes[:-1].argmax())
        if nodes.children_left[node] >= 0:
            j = nodes.feature[node]
            left, values = ranks[:, j] <= nodes.threshold[node], variables[j].values
            cut = _round_cut(values, values[inside & left].max(), values[inside & ~left].min())
            below = leaves(
                nodes.children_left[node], inside & (values <= cut), [*bounds, (j, False, cut)]
            )
            above = leaves(
                nodes.children_right[node], inside & (values > cut), [*bounds, (j, True, cut)]
            )
            if len({group.action for group in below + above}) > 1:
                return below + above
        return [_group(inside, action, _conditions(variables, bounds))]

    def _group(inside: Bools, action: int, conditions: list[str]) -> Group:
        same = answers[inside] == action
        clear = same & (advice.verdict[inside] == CLEAR)
        shares = (x.mean() for x in (inside, same, clear, logged[inside] == action))
        return Group(conditions, [*names, None][action], *map(float, shares))

    groups = leaves(0, np.ones(len(rows), bool), [])
    verdicts = {x: float(np.mean(advice.verdict == x)) for x in (CLEAR, CLOSE, UNSUPPORTED)}
    aside = (states.feasible & ~advice.choice.compared)[advice.verdict != UNSUPPORTED]
    shares = {name: float(x.mean()) for name, x in zip(names, aside.T, strict=True) if x.any()}
    return PlainRule(groups, sum(x.share * x.agreement for x in groups), verdicts, shares)


def _variables(
    schema: Schema, states: States, patients: Ints, actions: list[str]
) -> list[_Variable]:
    found = []
    for j, (name, values) in enumerate(zip(schema.state_names, states.values.T, strict=True)):
        levels, codes = np.unique(values, return_inverse=True)
        if name in schema.levels or len(levels) == 2:
            counts = count_patients(codes, patients, len(levels))
            commonest: Ints = np.argsort(-counts)[:_MOST_LEVELS]
            commonest = commonest[counts[commonest] >= LEAST_PATIENTS]
            found += [
                _Variable(name, (values == x).astype(np.float64), schema.value_label(j, x))
                for x in levels[commonest]
            ]
        else:
            found.append(_Variable(name, values))
    for action, allowed in zip(actions, states.feasible.T, strict=True):
        found.append(_Variable(action, allowed.astype(np.float64), "feasible"))
    return found


def _round_cut(values: Floats, below: float, above: float) -> float:
    """The cut with the fewest digits that splits nearly the same visits."""
    for digits in range(1, 17):
        cut = float(f"{below:.{digits}g}")
        if below <= cut < above or abs(np.mean(values <= cut) - np.mean(values <= below)) < 0.005:
            return cut
    return below


def _conditions(variables: list[_Variable], bounds: list[tuple[int, bool, float]]) -> list[str]:
    # A later bound on the same side is always the tighter.
    cuts, texts = {(j, above): cut for j, above, cut in bounds}, []
    settled = {variables[j].name for j, above in cuts if above and variables[j].predicate}
    for j in dict.fromkeys(j for j, _ in cuts):
        name, values, predicate = variables[j]
        low, high = cuts.get((j, True)), cuts.get((j, False))
        if predicate is None:
            sides = (("above", low), ("at most", high))
            limits = [f"{word} {cut:.10g}" for word, cut in sides if cut is not None]
            if low is not None and high == low + 1 and not (values % 1).any():
                limits = [f"{high:.0f}"]
            texts.append(f"{name} is {' and '.join(limits)}")
        elif low is not None or name not in settled:
            texts.append(f"{name} is {'not ' * (low is None)}{predicate}")
    return texts
