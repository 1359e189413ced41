"""Lets a rule act in an environment that has its own order of columns and actions."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError, listing
from offline_ggq.model.q_function import Policy
from offline_ggq.simulation import spaces
from offline_ggq.tables.columns import ActionLabel, position_of


class Aligned:
    """A rule that reads an environment's observations by name, and answers in its actions."""

    def __init__(self, policy: Policy, names: Sequence[str], labels: Sequence[ActionLabel]) -> None:
        self._policy, self._names, schema = policy, tuple(names), policy.schema
        if lacking := [name for name in schema.state_names if name not in names]:
            # Where either side has no names of its own, they can only be matched by position.
            is_unnamed = _are_numbered(names) or _are_numbered(schema.state_names)
            if len(names) != len(schema.state_names) or not is_unnamed:
                raise InputError(
                    f"the rule reads {listing(lacking)}; the environment has {listing(names)}"
                )
            self._names = schema.state_names
        self._columns = [self._names.index(name) for name in schema.state_names]
        self._places = np.array([position_of(label, tuple(labels)) for label in schema.actions])
        if (self._places < 0).all() and set(schema.actions) <= set(range(len(labels))):
            self._places = np.array(schema.actions, dtype=np.intp)
        if (self._places < 0).any():
            raise InputError(
                f"the rule's actions are {listing(schema.actions)}; "
                f"the environment's are {listing(labels)}"
            )

    def probabilities(self, observations: Any, action_masks: ArrayLike) -> Floats:
        """For a batch, the chance of each action."""
        masks = np.asarray(action_masks, dtype=bool)
        rows = spaces.flatten(observations, len(masks))[:, self._columns]
        probabilities = np.eye(masks.shape[1])[masks.argmax(axis=1)]
        known = np.flatnonzero(masks[:, self._places].any(axis=1))
        states = self._policy.schema.from_arrays(rows[known], masks[known][:, self._places])
        probabilities[known] = 0
        probabilities[np.ix_(known, self._places)] = self._policy.action_probabilities(states)
        return np.asarray(probabilities)


def _are_numbered(names: Sequence[str]) -> bool:
    return all(re.fullmatch(r"state(_\d+)*", name) for name in names)


class PolicyView:
    """What a user holds of a fitted policy. It shows only the names that are promised for ever."""

    def __init__(self, fitted: Policy) -> None:
        self._fitted = fitted

    def aligned_to(
        self, state_names: Sequence[str], action_labels: Sequence[ActionLabel]
    ) -> Aligned:
        """Adapt the policy to an environment that has its own order of columns and actions.

        Args:
            state_names: The columns of the environment's observations.
            action_labels: The labels of its actions.

        Returns:
            A policy with the method `probabilities(observations, action_masks)`.

        Raises:
            InputError: If the environment lacks one of the rule's columns or actions.
        """
        return Aligned(self._fitted, state_names, action_labels)
