"""A model whose rule is a few groups of states, each with one action."""

from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.policies.limits import Limits
from offline_ggq.policies.policy_tree import best_tree
from offline_ggq.policies.questions import Path, answers_to, questions_for, with_logged
from offline_ggq.policies.wording import conditions, joined
from offline_ggq.qlearning.model import Model, Valued

# A smaller group would not be worth remembering. Set by judgement.
_LEAST_SHARE, _LEAST_VISITS = 0.03, 30
# The search looks at this many visits, spread evenly, which keeps it to about a second.
_MOST_VISITS = 5_000


class Group(NamedTuple):
    path: Path
    action: int

    def holds(self, states: States) -> Bools:
        answers = answers_to([question for question, _ in self.path], states)
        return np.asarray((answers == [answer for _, answer in self.path]).all(axis=1))


@dataclass(frozen=True, eq=False)
class ShortModel(Model):
    """Q stays the full model's. Where a group's action cannot be taken, practice's is."""

    groups: list[Group] = field(default_factory=list)

    def sentences(self) -> list[str]:
        actions = self.schema.action_names
        named = "" if self.schema.action_columns else f"{self.schema.action_name} = "
        found = []
        for path, action in self.groups:
            where = joined(conditions(path, self.schema, actions))
            found.append(f"Where {where}, choose {named}{actions[action]}.")
        return [*found, "Where that is not feasible, or was seldom logged, follow usual practice."]

    def table(self) -> pd.DataFrame:
        """A row for each group, and a column for each thing that the rule asks about."""
        schema = self.schema
        answers = [conditions(path, schema, schema.action_names) for path, _ in self.groups]
        asked = pd.DataFrame(answers, index=range(len(answers))).fillna("any")
        while asked.columns.isin(["where", "action"]).any():
            asked = asked.add_suffix("_")
        actions = schema.action_labels(np.array([x.action for x in self.groups]))
        return asked.assign(action=actions, where=[*map(joined, answers)])

    def _choose(self, states: States) -> Valued:
        wanted = np.zeros(len(states), np.intp)
        for group in self.groups:
            wanted[group.holds(states)] = group.action
        return Valued(self.q(states), _taken(self, states)[np.arange(len(states)), wanted])


def shortened(model: Model, data: Trajectories, limits: Limits) -> ShortModel:
    """The groups that lose the least Q, summed over the logged visits that had a choice."""
    if not len(rows := _searched_rows(data)):
        raise InputError("no visit had a choice of actions, so there is no rule to simplify")
    states = data.current[rows]
    q = np.take_along_axis(model.q(states), _taken(model, states), axis=1)
    # An action whose Q is not known counts as the worst of the others.
    q = np.nan_to_num(np.where(np.isnan(q), np.fmin.reduce(q, axis=1, keepdims=True), q))
    losses = q.max(axis=1, keepdims=True) - q
    losses *= (losses > data.totals.rounding(model.gamma)) * data.weights[rows, None]
    # Among equal choices, a group should name an action that its visits can take.
    idle = _taken(model, states) != np.arange(q.shape[1])
    losses += 1e-6 * (losses.mean() or 1) * idle
    return with_groups(model, _best_groups(data, rows, losses, limits))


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


def with_groups(model: Model, groups: list[Group]) -> ShortModel:
    return ShortModel(**{x.name: getattr(model, x.name) for x in fields(Model)}, groups=groups)


def _taken(model: Model, states: States) -> Ints:
    """For each state, and each action that a group may name, the action that is really taken."""
    standing, named = model.support.standing(states), np.arange(states.feasible.shape[1])
    usual = np.where(states.feasible, standing.chances, -1).argmax(axis=1)
    return np.where(standing.well_logged, named, usual[:, None])
