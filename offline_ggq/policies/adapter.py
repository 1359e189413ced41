"""Whatever a user passes as a policy, and the one adapter that makes a `Policy` of it for a table.

That may be a fit, a `Rule` that is written as text, an action's label, None for a uniform draw, a
function of a table or of one observation, or an object with `probabilities` or `predict`.
"""

import ast
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base import arithmetic
from offline_ggq.base.arrays import Bools, Floats, Seed
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import Schema, States, unflatten
from offline_ggq.model.q_function import Policy
from offline_ggq.policies.fits import as_policy
from offline_ggq.reading.expressions import Evaluator, with_quoted_names
from offline_ggq.reading.states import recoded
from offline_ggq.simulation import policy as agents
from offline_ggq.simulation.environment import layout_of, masks_by_treatment
from offline_ggq.simulation.observations import by_action
from offline_ggq.tables.columns import ActionLabel, Label, position_of
from offline_ggq.tables.headers import in_order_of
from offline_ggq.tables.opening import Table, open_table

_ANSWER = "the policy's answer"
_ONE_A_ROW = "the policy must give each row an action, or chances that sum to 1"
_EXAMPLE = "such as \"'treat' if a1c > 8 else 'wait'\""
_Levels = Mapping[str, tuple[Label, ...]]


class Rule:
    """A treatment rule that is written as text, and never run as code.

    It serves wherever a policy does. Where its action is not feasible, it takes no treatment if
    that is, and otherwise the first action that is.

    Args:
        text: An action, or `action if condition else ...` as in Python. An action is a quoted
            label, a number, or a tuple with one of those for each treatment. A condition is
            written as for `where` in `read_visits`, and may name any state column.

    Raises:
        InputError: If the text is no such rule.

    Examples:
        >>> import offline_ggq as ggq
        >>> rule = ggq.Rule("'insulin' if a1c > 9 else 'pill' if a1c > 7 and not frail else 'wait'")
        >>> rule({"a1c": [9.5, 8.0, 8.0], "frail": [0, 0, 1]}).tolist()
        ['insulin', 'pill', 'wait']
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise InputError(f"a rule must be text, {_EXAMPLE}; got {text!r}")
        try:
            tree = arithmetic.parsed(with_quoted_names(text))
        except InputError:
            raise
        except (SyntaxError, ValueError) as error:
            raise InputError(f"cannot read the rule {text!r}; write one {_EXAMPLE}") from error
        self.text = text
        """The rule as it was written."""
        self._tree, self._labels = tree, _labels_in(tree)

    def __repr__(self) -> str:
        return f"Rule({self.text!r})"

    def __call__(self, frame: Table) -> pd.Series:
        """The action for each row of a table, whether or not it is feasible there."""
        table, labels = open_table(frame, []).frame, np.fromiter(self._labels, dtype=object)
        return pd.Series(labels[self._choices(table)], index=table.index, name="action")

    def _choices(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's position among the labels. A condition may test a label that is absent."""
        evaluator = Evaluator(frame, "a rule", strict=False)

        def decide(node: ast.expr, rows: Bools) -> np.ndarray:
            if not isinstance(node, ast.IfExp):
                return np.full(len(frame), self._labels.index(ast.literal_eval(node)))
            truth = evaluator.truth(node.test)
            if np.isnan(truth[rows]).any():
                raise InputError(f"in the rule, {ast.unparse(node.test)} is unknown for some rows")
            yes, no = rows & (truth == 1), rows & (truth == 0)
            return np.where(yes, decide(node.body, yes), decide(node.orelse, no))

        return decide(self._tree, np.ones(len(frame), bool))

    def _in_environment(
        self, names: Sequence[str], actions: Sequence[ActionLabel], labels: _Levels
    ) -> agents.Aligned:
        schema = Schema(tuple(names), tuple(actions), labels)
        return agents.Aligned(RulePolicy(self, schema), names, actions)


class RulePolicy:
    """A `Rule` as a `Policy`. It refuses a column, a label or an action that the `schema` lacks."""

    def __init__(self, rule: Rule, schema: Schema) -> None:
        self._rule, self.schema = rule, schema
        # These states hold every label of every column.
        size = max(map(len, schema.levels.values()), default=1)
        counts = [len(schema.levels.get(name, [0])) for name in schema.state_names]
        values = np.mod.outer(np.arange(size, dtype=float), counts)
        frame = schema.to_frame(States(values, np.ones((size, len(schema.actions)), bool)))
        evaluator = Evaluator(frame, "a rule")
        for node in ast.walk(rule._tree):
            if isinstance(node, ast.IfExp):
                evaluator.value(node.test)
        self._actions = np.array([*map(schema.action_position, rule._labels)])

    def action_probabilities(self, states: States) -> Floats:
        """A column for each action, with 1 at the one that is taken."""
        choices = self._rule._choices(self.schema.to_frame(states))
        return _preferring(self._actions[choices], self.schema, states.feasible)


def _preferring(actions: np.ndarray | int, schema: Schema, feasible: Bools) -> Floats:
    """Certain of those actions where they are feasible; else of no treatment; else of the first."""
    certain = np.eye(len(schema.actions))
    preference = certain[actions] * 2 + certain[schema.reference] + 1
    return np.asarray(certain[(feasible * preference).argmax(axis=1)])


def _labels_in(node: ast.expr) -> list[ActionLabel]:
    if isinstance(node, ast.IfExp):
        return [*dict.fromkeys([*_labels_in(node.body), *_labels_in(node.orelse)])]
    try:
        label = ast.literal_eval(node)
    except (ValueError, TypeError):
        label = None
    parts = label if isinstance(label, tuple) else (label,)
    if not all(isinstance(part, str | int | float) for part in parts):
        raise InputError(
            f"a rule gives an action, in quotes unless it is a number, {_EXAMPLE}; "
            f"got {ast.unparse(node)}"
        )
    return [label]


class Adapter:
    """Any `policy`, in the columns and actions of a `schema`. `seed` seeds any draws it makes."""

    def __init__(self, policy: Any, schema: Schema, seed: Seed) -> None:
        policy, self._epsilon = agents.unmixed(policy)
        self._policy = as_policy(RulePolicy(policy, schema) if isinstance(policy, Rule) else policy)
        self.schema, self._rng = schema, np.random.default_rng(seed)

    def action_probabilities(self, states: States) -> Floats:
        """A column for each action. The policy is asked only where there is a choice."""
        probabilities, free = states.feasible.astype(np.float64), states.has_choice
        if free.any():
            # A policy sees the columns of the user's schema, and none that an estimator has added.
            values = states.values[:, : len(self.schema.state_names)]
            answer = self._asked(States(values, states.feasible)[free])
            if not agents.are_probabilities(answer, probabilities[free].shape):
                raise InputError(_ONE_A_ROW)
            if (forbidden := (answer > 1e-9) & ~states.feasible[free]).any():
                label = self.schema.actions[np.argwhere(forbidden)[0, 1]]
                raise InputError(f"the policy takes {label!r} where that is not feasible")
            probabilities[free] = agents.mixed(answer, states.feasible[free], self._epsilon)
        return probabilities

    def _asked(self, states: States) -> Floats:
        policy, schema, feasible = self._policy, self.schema, states.feasible
        if isinstance(policy, Policy):
            if policy.schema is schema:
                return policy.action_probabilities(states)
            recast = recoded(states, schema, policy.schema)
            places = np.array([position_of(x, schema.actions) for x in policy.schema.actions])
            recast.feasible[:, places < 0] = False
            recoding = np.eye(len(schema.actions))[places]
            return np.asarray(policy.action_probabilities(recast) @ recoding)
        if policy is None:
            return np.asarray(feasible / feasible.sum(axis=1, keepdims=True))
        is_agent = hasattr(policy, "probabilities") or hasattr(policy, "predict")
        if not is_agent and not callable(policy):
            return _preferring(schema.action_position(policy), schema, feasible)
        frame, rows = schema.to_frame(states), schema.to_observations(states.values)
        is_model = hasattr(policy, "feature_names_in_") or hasattr(policy, "n_features_in_")
        forms = [agents.named_inputs(policy, frame, rows)] if is_model else self._forms_of(rows)
        # An environment may have listed the combinations of its treatments on one axis.
        axes = dict.fromkeys([len(schema.treatments), *([1] if schema.layout else [])])
        attempts = [partial(self._as_agent, x, feasible, count) for x in forms for count in axes]
        if not is_agent and not agents.Function(policy).takes_mask:
            attempts = [partial(self._as_table_function, frame), *attempts[: len(axes)]]
        # Only trying a policy tells which input it takes. If all fail, the first error is raised.
        errors = []
        for attempt in attempts:
            try:
                return attempt()
            except Exception as error:
                errors.append(error)
        raise errors[0]

    def _forms_of(self, rows: Floats) -> list[Any]:
        """The observations as their environment gave them, if that is known, and as plain rows."""
        layout = self.schema.layout
        if layout is None and hasattr(self._policy, "observation_space"):
            layout = layout_of(self._policy.observation_space)
        try:
            return [rows] if layout is None else [unflatten(rows, layout), rows]
        except StopIteration:
            message = "the policy's observations have more columns than the states"
            raise InputError(message) from None

    def _as_table_function(self, frame: pd.DataFrame) -> Floats:
        answer = in_order_of(frame, self._policy(frame.copy()), _ANSWER)
        if isinstance(answer, pd.DataFrame):
            return by_action(answer, self.schema.actions, _ANSWER)
        actions = agents.one_label_a_row(answer, len(self.schema.treatments))
        return self._certain_of(actions, len(frame))

    def _as_agent(self, observations: Any, feasible: Bools, axes: int) -> Floats:
        policy, schema = self._policy, self.schema
        masks, frame = feasible.astype(np.int8), pd.DataFrame(index=range(len(feasible)))
        if hasattr(policy, "probabilities"):
            answer = policy.probabilities(observations, masks)
            if isinstance(answer, pd.DataFrame):
                return by_action(in_order_of(frame, answer, _ANSWER), schema.actions, _ANSWER)
            return np.asarray(answer, np.float64)
        if axes > 1:
            masks = masks_by_treatment(feasible, [x.codes for x in schema.treatments])
        agent = agents.agent_of(policy)
        reply = agent.ask(observations, masks, rng=self._rng)
        if isinstance(agent, agents.Predictor) and agent.memory is not None:
            raise InputError(
                "the policy has a memory, so it is no rule of the state alone and a log cannot "
                "value it; use rollout_value"
            )
        actions = agents.one_label_a_row(in_order_of(frame, reply, _ANSWER), axes)
        # Whole numbers are positions, unless the labels or a classifier's classes are such.
        whole = actions.dtype.kind in "iuf" and not (actions % 1).any()
        has_float_classes = whole and np.asarray(getattr(policy, "classes_", [0])).dtype.kind == "f"
        has_numbers = schema.has_whole_number_actions and not schema.action_columns
        are_labels = not whole or has_float_classes or has_numbers
        return self._certain_of(actions, len(frame), are_labels=are_labels)

    def _certain_of(self, actions: Any, rows: int, *, are_labels: bool = True) -> Floats:
        """A probability of 1 for each row's action, which is a label or else a position."""
        if are_labels:
            codes, labels = pd.factorize(actions, use_na_sentinel=False)
            actions = np.array([*map(self.schema.action_position, labels)])[codes]
        if len(actions) != rows:
            raise InputError(_ONE_A_ROW)
        return np.asarray(actions[:, None] == np.arange(len(self.schema.actions)), np.float64)


def strategy_of(policy: Any, schema: Schema, seed: Seed) -> Callable[[States], Floats]:
    """The policy for states that have a clock, and that are asked about at step after step."""
    return Adapter(policy, schema, seed).action_probabilities
