"""A rule in plain words: a few groups of visits, each with the action that the rule gives it."""

from typing import NamedTuple

import numpy as np

from offline_ggq.data.trajectories import Trajectories
from offline_ggq.policies.advice import CLEAR, CLOSE, UNSUPPORTED
from offline_ggq.policies.protocols import Fit
from offline_ggq.policies.questions import conditions
from offline_ggq.policies.short import best_groups, searched_rows

# More groups, or smaller ones, follow the rule more closely but are harder to keep in mind. Set by
# judgement.
_MOST_GROUPS = 6
# Each further group must correct the description at this share of the visits. Set likewise.
_WORTH_A_SENTENCE = 0.01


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


def plain_rule(fit: Fit, data: Trajectories, names: list[str]) -> PlainRule:
    """`names` are those to show for the actions."""
    rows = searched_rows(data)
    states, logged = data.current[rows], data.actions[rows]
    advice = fit.advise(states, 0.95)
    # Having no support is an answer of its own, after the actions.
    verdicts = np.where(advice.verdict == UNSUPPORTED, len(names), advice.best)
    mistakes = 1 - np.eye(len(names) + 1)[verdicts]
    groups = []
    for found in best_groups(data, rows, mistakes, _MOST_GROUPS, _WORTH_A_SENTENCE * len(rows)):
        inside, action = found.holds(states), found.action
        if np.mean(verdicts[inside] == len(names)) < 0.5:
            action = int(mistakes[inside, :-1].sum(axis=0).argmin())
        same = verdicts[inside] == action
        parts = inside, same, same & (advice.verdict[inside] == CLEAR), logged[inside] == action
        words = conditions(found.path, fit.schema, names)
        groups.append(Group(words, [*names, None][action], *(float(x.mean()) for x in parts)))
    kinds = {x: float(np.mean(advice.verdict == x)) for x in (CLEAR, CLOSE, UNSUPPORTED)}
    aside = (states.feasible & ~advice.choice.compared)[advice.verdict != UNSUPPORTED]
    shares = {name: float(x.mean()) for name, x in zip(names, aside.T, strict=True) if x.any()}
    return PlainRule(groups, sum(x.share * x.agreement for x in groups), kinds, shares)
