"""`epsilon_greedy`, and how its result answers where no environment or log gives it names."""

from numbers import Real
from typing import Any

import numpy as np
from gymnasium import spaces

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import Schema
from offline_ggq.model.q_function import Policy
from offline_ggq.policies.fits import as_policy
from offline_ggq.simulation.environment import ActionSpace
from offline_ggq.simulation.observations import flatten, mapped, observed_states
from offline_ggq.simulation.policy import Asker, Mixture, mixed, unmixed


class EpsilonGreedy(Mixture):
    """What `epsilon_greedy` returns.

    Its methods know no environment. A fit answers in its own columns and actions, an agent in its
    `action_space`, and any other policy in actions that are numbered from 0. A `Rule` needs the
    names that an environment or a log gives it.
    """

    def probabilities(self, observations: Any, action_masks: Any) -> Floats:
        """A row for each observation of a batch, and a column for each action."""
        return self._answer(observations, action_masks, None)[0]

    def predict(
        self,
        observation: Any,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = False,
        action_masks: Any = None,
        *,
        rng: np.random.Generator | int | None = None,
    ) -> tuple[Ints, None]:
        """Draw actions, as a stable-baselines3 agent does, even if `deterministic` is set."""
        rng = np.random.default_rng(rng)
        probabilities, actions, is_single = self._answer(observation, action_masks, rng)
        drawn = actions[rng.multinomial(1, probabilities / probabilities.sum(1)[:, None]).argmax(1)]
        return np.asarray(drawn[0] if is_single else drawn), None

    def _answer(self, observations: Any, masks: Any, rng: Any) -> tuple[Floats, Ints, bool]:
        """The probabilities, the action of each column, and whether there was no batch axis."""
        policy, epsilon = unmixed(self)
        if isinstance(fit := as_policy(policy), Policy):
            states, is_single = observed_states(observations, masks, schema := fit.schema)
            answer = mixed(fit.action_probabilities(states), states.feasible, epsilon)
            actions = schema.actions if schema.has_whole_number_actions else range(answer.shape[1])
            return answer, np.array(actions), is_single
        if masks is None or not np.any(masks, axis=-1).all():
            raise InputError("epsilon_greedy needs action_masks that allow an action in each state")
        if is_single := np.ndim(masks) == 1:
            observations = mapped(lambda part: np.array(part)[None], observations)
        count, width = np.atleast_2d(masks).shape
        space = ActionSpace(getattr(policy, "action_space", spaces.Discrete(width)))
        names = [f"state_{j}" for j in range(flatten(observations, count).shape[1])]
        asker = Asker(self, Schema(tuple(names), space.labels), space)
        draws = rng or np.random.default_rng(0)
        answer = asker.probabilities(observations, space.masks(masks, count), draws)
        if asker.has_drawn and rng is None:
            raise InputError("the policy draws from rng, so its probabilities are not known")
        return answer, space.actions(np.arange(len(space))), is_single


def epsilon_greedy(policy: Any, epsilon: float) -> EpsilonGreedy:
    """Make a policy explore: now and then it draws uniformly among the feasible actions.

    The result serves wherever a policy does, and `collect` records its probabilities. Those are
    not known, and so not recorded, if `policy` draws from `rng` or asks for an infeasible action.

    Args:
        policy: Any policy without a memory that `collect` takes.
        epsilon: The probability of the uniform draw, which may also give the policy's own action.

    Returns:
        A policy with the methods `probabilities(observations, action_masks)` and `predict`.

    Raises:
        InputError: If `epsilon` is not between 0 and 1.

    Examples:
        >>> import offline_ggq as ggq
        >>> policy = ggq.epsilon_greedy(lambda observation: 0, 0.5)
        >>> policy.probabilities([[7.5]], [[1, 0, 1]]).tolist()
        [[0.75, 0.0, 0.25]]
    """
    if isinstance(epsilon, bool) or not isinstance(epsilon, Real) or not 0 <= float(epsilon) <= 1:
        raise InputError(f"epsilon must be a number from 0 to 1; got {epsilon!r}")
    inner, earlier = unmixed(policy)
    return EpsilonGreedy(inner, earlier + float(epsilon) * (1 - earlier))
