"""The chances that any kind of policy gives to each action in a table's states."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from offline_ggq.base.arrays import Bools, Floats, Seed
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import Schema, States
from offline_ggq.model.q_function import Policy
from offline_ggq.policies.fits import as_policy
from offline_ggq.policies.written import WrittenRule, preferring
from offline_ggq.reading.states import recoded
from offline_ggq.simulation.agents import Function, Predictor, agent_of, are_probabilities
from offline_ggq.simulation.aligned import by_action, named_inputs, one_label_a_row
from offline_ggq.simulation.gym_spaces import layout_of, masks_by_treatment
from offline_ggq.simulation.spaces import unflatten
from offline_ggq.tables import columns
from offline_ggq.tables.headers import in_order_of

_ANSWER = "the policy's answer"
_ONE_A_ROW = "the policy must give each row an action, or chances that sum to 1"


def chances_of(policy: Any, schema: Schema, states: States, seed: Seed = 0) -> Floats:
    """A column for each action. The policy is asked only where there is a choice."""
    states = without_clock(states, schema)
    chances, free = states.feasible.astype(np.float64), states.has_choice
    if free.any():
        answer = _asked(policy, schema, states[free], np.random.default_rng(seed))
        if not are_probabilities(answer, chances[free].shape):
            raise InputError(_ONE_A_ROW)
        if (forbidden := (answer > 1e-9) & ~states.feasible[free]).any():
            label = schema.actions[np.argwhere(forbidden)[0, 1]]
            raise InputError(f"the policy takes {label!r} where that is not feasible")
        chances[free] = answer
    return chances


def without_clock(states: States, schema: Schema) -> States:
    """A policy sees the columns of the user's `schema`, and none that an estimator has added."""
    return States(states.values[:, : len(schema.state_names)], states.feasible)


def _asked(policy: Any, schema: Schema, states: States, rng: np.random.Generator) -> Floats:
    certain, masks = np.eye(len(schema.actions)), states.feasible.astype(np.int8)
    if isinstance(inner := as_policy(policy), Policy):
        if inner.schema is schema:
            return inner.action_probabilities(states)
        recast = recoded(states, schema, inner.schema)
        places = np.array([columns.position_of(x, schema.actions) for x in inner.schema.actions])
        recast.feasible[:, places < 0] = False
        return np.asarray(inner.action_probabilities(recast) @ certain[places])
    if isinstance(inner, WrittenRule):
        inner.check(schema)
        return inner.chances(schema, states)
    if policy is None:
        return np.asarray(masks / masks.sum(axis=1, keepdims=True))
    is_agent = hasattr(policy, "probabilities") or hasattr(policy, "predict")
    if not is_agent and not callable(policy):
        return preferring(schema.action_position(policy), schema, states.feasible)
    frame, rows = schema.to_frame(states), schema.to_observations(states.values)
    as_agent = partial(_agents_chances, policy, schema, states.feasible, rng)
    if hasattr(policy, "feature_names_in_") or hasattr(policy, "n_features_in_"):
        return as_agent(named_inputs(policy, frame, rows))
    forms = _forms_of(rows, schema, policy)
    attempts: list[Callable[[], Floats]] = [partial(as_agent, form) for form in forms]
    if not is_agent and not Function(policy).takes_mask:
        attempts = [partial(_table_functions_chances, policy, schema, frame), attempts[0]]
    return _first_that_works(attempts)


def _forms_of(rows: Floats, schema: Schema, policy: Any) -> list[Any]:
    """The observations as their environment gave them, if that is known, and as plain rows."""
    layout = schema.layout
    if layout is None and hasattr(policy, "observation_space"):
        layout = layout_of(policy.observation_space)
    if layout is None:
        return [rows]
    try:
        return [unflatten(rows, layout), rows]
    except StopIteration:
        raise InputError("the policy's observations have more columns than the states") from None


def _first_that_works(attempts: list[Callable[[], Floats]]) -> Floats:
    """Only trying a policy tells which input it takes. If all fail, the first error is raised."""
    errors = []
    for attempt in attempts:
        try:
            return attempt()
        except Exception as error:
            errors.append(error)
    raise errors[0]


def _table_functions_chances(policy: Any, schema: Schema, frame: pd.DataFrame) -> Floats:
    answer = in_order_of(frame, policy(frame.copy()), _ANSWER)
    if isinstance(answer, pd.DataFrame):
        return by_action(answer, schema.actions, _ANSWER)
    return _certain_of(one_label_a_row(answer, len(schema.treatments)), schema, len(frame))


def _agents_chances(
    policy: Any, schema: Schema, feasible: Bools, rng: np.random.Generator, observations: Any
) -> Floats:
    masks, frame = feasible.astype(np.int8), pd.DataFrame(index=range(len(feasible)))
    if hasattr(policy, "probabilities"):
        answer = policy.probabilities(observations, masks)
        if isinstance(answer, pd.DataFrame):
            return by_action(in_order_of(frame, answer, _ANSWER), schema.actions, _ANSWER)
        return np.asarray(answer, np.float64)
    if schema.action_columns:
        masks = masks_by_treatment(feasible, [x.codes for x in schema.treatments])
    agent = agent_of(policy)
    reply = agent.ask(observations, masks, rng=rng)
    if isinstance(agent, Predictor) and agent.memory is not None:
        raise InputError(
            "the policy has a memory, so it is no rule of the state alone and a log cannot value "
            "it; use rollout_value"
        )
    actions = one_label_a_row(in_order_of(frame, reply, _ANSWER), len(schema.treatments))
    are_labels = _answers_in_labels(policy, actions) or schema.has_whole_number_actions
    return _certain_of(actions, schema, len(frame), are_labels=are_labels)


def _answers_in_labels(policy: Any, actions: NDArray[Any]) -> bool:
    """Whether a `predict` gave labels and not positions. Whole numbers may be either."""
    whole = actions.dtype.kind in "iu" or (actions.dtype.kind == "f" and not (actions % 1).any())
    return not whole or np.asarray(getattr(policy, "classes_", [0])).dtype.kind == "f"


def _certain_of(actions: Any, schema: Schema, rows: int, *, are_labels: bool = True) -> Floats:
    """A probability of 1 for each row's action, which is a label or else a position."""
    if are_labels:
        codes, labels = pd.factorize(actions, use_na_sentinel=False)
        actions = np.array([*map(schema.action_position, labels)])[codes]
    if len(actions) != rows:
        raise InputError(_ONE_A_ROW)
    return np.asarray(actions[:, None] == np.arange(len(schema.actions)), np.float64)
