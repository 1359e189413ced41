"""The policy that keeps to practice unless it is sure."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from offline_ggq.base.arrays import Floats
from offline_ggq.base.facade import Facade
from offline_ggq.estimators.fitted import Fallback
from offline_ggq.simulation.aligned import Aligned
from offline_ggq.tables.columns import ActionLabel


class FallbackPolicy(Facade):
    """Follows a rule where its gain over logged practice is clear, and that practice elsewhere.

    `GGQResult.with_fallback` makes it. Like the practice, it acts at random.
    """

    def __init__(self, fallback: Fallback) -> None:
        self._fallback = fallback

    @property
    def _inner(self) -> Fallback:
        return self._fallback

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
        return Aligned(self._fallback, state_names, action_labels)

    def probabilities(self, observations: Any, action_masks: ArrayLike) -> Floats:
        """Give the chance of each action.

        Args:
            observations: A batch of states, in the order of the rule's `state_names`.
            action_masks: Which actions are feasible in each.

        Returns:
            A row for each state and a column for each action.
        """
        schema = self._fallback.schema
        own = self.aligned_to(schema.state_names, schema.actions)
        return own.probabilities(observations, action_masks)
