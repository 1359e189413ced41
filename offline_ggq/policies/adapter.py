"""The one adapter that makes a `Policy` of whatever a user passes as one, for a table's states.

That may be a fit, a `Rule`, an action's label, None for a uniform draw, a function of a table or of
one observation, or an object with `probabilities` or `predict`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Seed
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import Schema, States
from offline_ggq.model.q_function import Policy
from offline_ggq.policies.fits import as_policy
from offline_ggq.policies.written import Rule, RulePolicy, preferring
from offline_ggq.reading.states import recoded
from offline_ggq.simulation.environment import layout_of, masks_by_treatment
from offline_ggq.simulation.observations import by_action, unflatten
from offline_ggq.simulation.policy import (
    Function,
    Predictor,
    agent_of,
    are_probabilities,
    named_inputs,
    one_label_a_row,
)
from offline_ggq.tables.columns import position_of
from offline_ggq.tables.headers import in_order_of

_ANSWER = "the policy's answer"
_ONE_A_ROW = "the policy must give each row an action, or chances that sum to 1"


class Adapter:
    """Any `policy`, in the columns and actions of a `schema`. `seed` seeds any draws it makes."""

    def __init__(self, policy: Any, schema: Schema, seed: Seed) -> None:
        self._policy, self.schema = as_policy(policy), schema
        self._rng = np.random.default_rng(seed)

    def action_probabilities(self, states: States) -> Floats:
        """A column for each action. The policy is asked only where there is a choice."""
        probabilities, free = states.feasible.astype(np.float64), states.has_choice
        if free.any():
            answer = self._asked(_without_clock(states, self.schema)[free])
            if not are_probabilities(answer, probabilities[free].shape):
                raise InputError(_ONE_A_ROW)
            if (forbidden := (answer > 1e-9) & ~states.feasible[free]).any():
                label = self.schema.actions[np.argwhere(forbidden)[0, 1]]
                raise InputError(f"the policy takes {label!r} where that is not feasible")
            probabilities[free] = answer
        return probabilities

    def _asked(self, states: States) -> Floats:
        policy, schema, feasible = self._policy, self.schema, states.feasible
        policy = RulePolicy(policy, schema) if isinstance(policy, Rule) else policy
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
            return preferring(schema.action_position(policy), schema, feasible)
        frame, rows = schema.to_frame(states), schema.to_observations(states.values)
        if hasattr(policy, "feature_names_in_") or hasattr(policy, "n_features_in_"):
            return self._as_agent(named_inputs(policy, frame, rows), feasible)
        attempts = [partial(self._as_agent, form, feasible) for form in self._forms_of(rows)]
        if not is_agent and not Function(policy).takes_mask:
            attempts = [partial(self._as_table_function, frame), attempts[0]]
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
        return self._certain_of(one_label_a_row(answer, len(self.schema.treatments)), len(frame))

    def _as_agent(self, observations: Any, feasible: Bools) -> Floats:
        policy, schema = self._policy, self.schema
        masks, frame = feasible.astype(np.int8), pd.DataFrame(index=range(len(feasible)))
        if hasattr(policy, "probabilities"):
            answer = policy.probabilities(observations, masks)
            if isinstance(answer, pd.DataFrame):
                return by_action(in_order_of(frame, answer, _ANSWER), schema.actions, _ANSWER)
            return np.asarray(answer, np.float64)
        if schema.action_columns:
            masks = masks_by_treatment(feasible, [x.codes for x in schema.treatments])
        agent = agent_of(policy)
        reply = agent.ask(observations, masks, rng=self._rng)
        if isinstance(agent, Predictor) and agent.memory is not None:
            raise InputError(
                "the policy has a memory, so it is no rule of the state alone and a log cannot "
                "value it; use rollout_value"
            )
        actions = one_label_a_row(in_order_of(frame, reply, _ANSWER), len(schema.treatments))
        # Whole numbers are positions, unless the labels or a classifier's classes are such.
        whole = actions.dtype.kind in "iuf" and not (actions % 1).any()
        has_float_classes = whole and np.asarray(getattr(policy, "classes_", [0])).dtype.kind == "f"
        are_labels = not whole or has_float_classes or schema.has_whole_number_actions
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
    if isinstance(policy, Rule):
        rule = RulePolicy(policy, schema)
        return lambda states: rule.action_probabilities(_without_clock(states, schema))
    return Adapter(policy, schema, seed).action_probabilities


def _without_clock(states: States, schema: Schema) -> States:
    """A policy sees the columns of the user's `schema`, and none that an estimator has added."""
    return States(states.values[:, : len(schema.state_names)], states.feasible)
