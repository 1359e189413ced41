"""The chances that any kind of policy gives to each action in a table's states."""

import inspect
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError
from offline_ggq.base.facade import inner_of
from offline_ggq.data.schema import Schema, States
from offline_ggq.evaluation.protocols import Policy
from offline_ggq.reading.states import recoded
from offline_ggq.simulation.observations import (
    answers_in_labels,
    by_action,
    named_inputs,
    one_label_a_row,
)
from offline_ggq.tables import columns
from offline_ggq.tables.alignment import in_order_of

_ANSWER = "the policy's answer"


def chances_of(policy: Any, schema: Schema, states: States) -> Floats:
    """A column for each action. The policy is asked only where there is a choice."""
    chances, free = states.feasible.astype(np.float64), states.has_choice
    if free.any():
        answer = _asked(policy, schema, states[free])
        if answer.shape != chances[free].shape or not (
            answer.min() >= 0 and np.abs(answer.sum(axis=1) - 1).max() < 1e-5
        ):
            raise InputError("the policy must give each row an action, or chances that sum to 1")
        if (forbidden := (answer > 1e-9) & ~states.feasible[free]).any():
            label = schema.actions[np.argwhere(forbidden)[0, 1]]
            raise InputError(f"the policy takes {label!r} where that is not feasible")
        chances[free] = answer
    return chances


def _asked(policy: Any, schema: Schema, states: States) -> Floats:
    certain, masks = np.eye(len(schema.actions)), states.feasible.astype(np.int8)
    if isinstance(inner := inner_of(policy), Policy):
        if inner.schema is schema:
            return inner.chances(states)
        own = recoded(states, schema, inner.schema)
        places = np.array([columns.position_of(x, schema.actions) for x in inner.schema.actions])
        own.feasible[:, places < 0] = False
        return np.asarray(inner.chances(own) @ certain[places])
    frame = schema.to_frame(states)
    if hasattr(policy, "probabilities"):
        answer = policy.probabilities(schema.to_observations(states.values), masks)
    elif hasattr(policy, "predict"):
        observations = named_inputs(policy, frame, schema.to_observations(states.values))
        accepted = inspect.signature(policy.predict).parameters
        offered = {"action_masks": masks, "deterministic": True}
        keywords = {name: value for name, value in offered.items() if name in accepted}
        reply = policy.predict(observations, **keywords)
        reply = reply[0] if isinstance(reply, tuple) else reply
        actions = one_label_a_row(in_order_of(frame, reply, _ANSWER), len(schema.treatments))
        if answers_in_labels(policy, actions) or schema.has_whole_number_actions:
            return _certain_of(actions, schema)
        return np.asarray(actions[:, None] == np.arange(len(certain)), np.float64)
    elif callable(policy):
        answer = policy(frame.copy())
        if not isinstance(answer, pd.DataFrame):
            answer = in_order_of(frame, answer, _ANSWER)
            return _certain_of(one_label_a_row(answer, len(schema.treatments)), schema)
    else:
        preference = certain[schema.action_position(policy)] * 2 + certain[schema.reference] + 1
        return np.asarray(certain[(masks * preference).argmax(axis=1)])
    if isinstance(answer, pd.DataFrame):
        return by_action(in_order_of(frame, answer, _ANSWER), schema.actions, _ANSWER)
    return np.asarray(answer, np.float64)


def _certain_of(actions: NDArray[Any], schema: Schema) -> Floats:
    codes, labels = pd.factorize(actions, use_na_sentinel=False)
    return np.asarray(np.eye(len(schema.actions))[[*map(schema.action_position, labels)]][codes])
