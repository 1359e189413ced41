"""A rule of a few groups of states, each with one action, and its sentences.

The groups are the leaves of a tree of questions, which the `policies` room searches for.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arithmetic import equal_as_typed
from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.q_function import QFunction, Valued
from offline_ggq.model.stored import Bounds, Scope, demand, one_of, position_among
from offline_ggq.reading.actions import upper_end


class Question(NamedTuple):
    """A question about the column, or the action, at some `position`.

    Attributes:
        kind: Whether a number is `"above"` the `value`, or `"is"` it; whether a label is `"among"`
            the `members`; whether it comes `"after"` the label `value` in its order, as the members
            do; or whether an action is `"feasible"`.
        logged: All the values that the column had at a choice, if they were few. They serve only
            the wording, which can then name what is left in place of what is ruled out.
    """

    kind: Annotated[str, one_of("above", "is", "among", "after", "feasible")]
    position: Annotated[int, Bounds(ge=0)]
    value: float = 1.0
    members: Sequence[Annotated[int, Bounds(ge=0)]] = ()
    logged: Sequence[float] = ()

    def answers(self, states: States) -> Bools:
        """Whether the answer is yes, in each state."""
        if self.kind == "feasible":
            return states.feasible[:, self.position]
        return self.holds_for(states.values[:, self.position])

    def holds_for(self, values: Floats) -> Bools:
        """Whether the answer is yes, for each of some values of the column."""
        if self.kind in ("among", "after"):
            return np.isin(values, self.members)
        is_equal = equal_as_typed(values, self.value)
        return np.asarray(is_equal if self.kind == "is" else (values > self.value) & ~is_equal)


def _suits_its_column(question: Question, scope: Scope) -> None:
    kind, position, value, members, logged = question
    schema = scope.schema
    is_suited = position < scope.size("actions" if kind == "feasible" else "columns")
    if is_suited and kind != "feasible":
        labels = schema.levels.get(name := schema.state_names[position])
        if labels is None:
            is_suited = kind in ("above", "is") and not members
        elif not {*logged, *members, 0 if kind == "among" else value} <= {*range(len(labels))}:
            is_suited = False
        elif kind == "after" and name in schema.orders:
            # The sentence shows the value, and the answer comes from the members.
            ranks = [*map(schema.orders[name].index, labels)]
            is_suited = members == [x for x, rank in enumerate(ranks) if rank > ranks[int(value)]]
        else:
            is_suited = kind == ("among" if members else "is")
    demand(is_suited, "the question does not suit its column")


# Some questions, each with its answer.
Path = list[tuple[Annotated[Question, _suits_its_column], bool]]


def answers_to(questions: Sequence[Question], states: States) -> Bools:
    """A row for each state, and a column for each question."""
    answers = np.array([x.answers(states) for x in questions], bool)
    return np.ascontiguousarray(answers.reshape(len(questions), len(states)).T)


class Limits(NamedTuple):
    """What a short rule may be.

    Attributes:
        groups: The most that it may have.
        columns: The positions of those that it may ask about, or None for all.
        costs: What each action is charged, if any is.
    """

    groups: int
    columns: list[int] | None = None
    costs: list[float] | None = None

    def charged(self, data: Trajectories) -> Trajectories:
        """The same visits, with each reward less the cost of its action."""
        if self.costs is None:
            return data
        visits = data.visits
        # The last entry is for a blank action, which is -1.
        rewards = visits.reward - np.append(self.costs, 0)[visits.action]
        return data.replace(visits=replace(visits, reward=rewards), weigher=None)


class Group(NamedTuple):
    """The states that give these answers, and the position of their action."""

    path: Path
    action: Annotated[int, position_among("actions")]

    def holds(self, states: States) -> Bools:
        """Which of some states are in the group."""
        answers = answers_to([question for question, _ in self.path], states)
        return np.asarray((answers == [answer for _, answer in self.path]).all(axis=1))


@dataclass(frozen=True, eq=False, kw_only=True)
class ShortQFunction(QFunction):
    """Q stays the full model's. Where a group's action cannot be taken, practice's is."""

    groups: list[Group]
    limits: Limits

    def sentences(self) -> list[str]:
        """One for each group, and one for where its action cannot be taken."""
        actions = self.schema.action_names
        named = "" if self.schema.action_columns else f"{self.schema.action_name} = "
        sentences = []
        for path, action in self.groups:
            where = clause_of(conditions(path, self.schema, actions))
            sentences.append(f"Where {where}, choose {named}{actions[action]}.")
        sentences.append("Where that is not feasible, or was seldom logged, follow usual practice.")
        return sentences

    def table(self) -> pd.DataFrame:
        """A row for each group, and a column for each thing that the rule asks about."""
        schema = self.schema
        answers = [conditions(path, schema, schema.action_names) for path, _ in self.groups]
        asked = pd.DataFrame(answers, index=range(len(answers))).fillna("any")
        while asked.columns.isin(["where", "action"]).any():
            asked = asked.add_suffix("_")
        actions = schema.action_labels(np.array([x.action for x in self.groups]))
        return asked.assign(action=actions, where=[*map(clause_of, answers)])

    def _choose(self, states: States) -> Valued:
        wanted = np.zeros(len(states), np.intp)
        for group in self.groups:
            wanted[group.holds(states)] = group.action
        return Valued(self.q(states), actions_taken(self, states)[np.arange(len(states)), wanted])


def with_groups(full: QFunction, groups: list[Group], limits: Limits) -> ShortQFunction:
    """The same Q, with a rule that follows the groups."""
    parts = {x.name: getattr(full, x.name) for x in fields(QFunction)}
    return ShortQFunction(**parts, groups=groups, limits=limits)


def actions_taken(rule: QFunction, states: States) -> Ints:
    """For each state, and each action that a group may name, the action that is really taken."""
    standing, named = rule.support.standing(states), np.arange(states.feasible.shape[1])
    usual = np.where(states.feasible, standing.propensities, -1).argmax(axis=1)
    return np.where(standing.well_logged, named, usual[:, None])


def conditions(path: Path, schema: Schema, actions: Sequence[str]) -> dict[str, str]:
    """By what is asked about, the answers that lead to a group. `actions` are the names to show."""
    phrases, subjects = {}, dict[tuple[bool, int], Path]()
    for question, answer in path:
        subject = question.kind == "feasible", question.position
        subjects.setdefault(subject, []).append((question, answer))
    for (is_action, position), asked in subjects.items():
        yes, no = ([x for x, answer in asked if answer == side] for side in (True, False))
        if is_action:
            phrases[actions[position]] = "feasible" if yes else "not feasible"
        else:
            words = _range if asked[0][0].kind in ("above", "after") else _labels
            phrases[schema.state_names[position]] = words(yes, no, schema)
    return phrases


def clause_of(answers: dict[str, str]) -> str:
    """What follows "Where" in a sentence."""
    return ", and ".join(f"{name} is {x}" for name, x in answers.items()) or "there is a choice"


def flag_words(labels: Collection[object]) -> dict[object, str]:
    """The words for the two values of a flag. It is empty for anything else."""
    return {0: "no", 1: "yes"} if {*labels} == {0, 1} else {}


def value_words(schema: Schema, column: int, value: float, logged: Collection[float] = ()) -> str:
    """`logged` are all the values that a column of numbers has, if those are known."""
    if (labels := schema.levels.get(schema.state_names[column])) is not None:
        return flag_words(labels).get(label := labels[int(value)], str(label))
    return flag_words(logged).get(value, repr(float(value)).removesuffix(".0"))


def _range(yes: list[Question], no: list[Question], schema: Schema) -> str:
    def height(question: Question) -> float:
        return question.value if question.kind == "above" else -len(question.members)

    limits = {"above": max(yes, key=height)} if yes else {}
    limits |= {"at most": min(no, key=height)} if no else {}
    if len(left := _values_left(yes, no)) == 1:
        first = (yes or no)[0]
        return value_words(schema, first.position, left[0], first.logged)
    return " and ".join(f"{side} {_limit(x, schema)}" for side, x in limits.items())


def _limit(question: Question, schema: Schema) -> str:
    """A band of doses ends at a number, which reads better than the band's name."""
    words, reading = value_words(schema, question.position, question.value), schema.reading
    origin = reading.lagged.get(schema.state_names[question.position]) if reading else None
    is_band = reading is not None and origin is not None and origin[0] in reading.action_bins
    return (upper_end(words) if is_band else None) or words


def _labels(yes: list[Question], no: list[Question], schema: Schema) -> str:
    first = (yes or no)[0]
    allowed, barred = ([set[float](x.members) or {x.value} for x in side] for side in (yes, no))
    values, is_positive = set().union(*barred), bool(yes)
    if yes:
        values = set.intersection(*allowed) - values
    elif 0 < len(left := _values_left(yes, no)) <= max(len(values), 2):
        values, is_positive = {*left}, True
    names = [value_words(schema, first.position, x, first.logged) for x in sorted(values)]
    if is_positive:
        return " or ".join(names)
    return f"not {names[0]}" if len(names) == 1 else f"neither {' nor '.join(names)}"


def _values_left(yes: list[Question], no: list[Question]) -> list[float]:
    """Those of the logged values that give these answers."""
    logged = np.array((yes or no)[0].logged, np.float64)
    agree = [x.holds_for(logged) for x in yes] + [~x.holds_for(logged) for x in no]
    return [*map(float, logged[np.all(agree, axis=0)])]
