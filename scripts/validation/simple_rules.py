"""How much of the possible gain in `DiabetesChoice-v0` some simple kinds of rule get, exactly."""

from collections.abc import Callable, Iterator, Sequence
from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np

import diabetes_env
from offline_ggq.base.arrays import Floats

_THRESHOLDS = (7.0, 7.5, 8.0, 8.5, 9.0, 9.5)
_DRUGS = (1, 2, 3, 4)
_PROFILES = [*product((90, 50, 25), (0, 1), (0, 1))]


class Greedy(NamedTuple):
    """Takes the feasible action with the highest score, for a batch of observations."""

    scores: Callable[[Floats], Floats]

    def predict(self, observations: Any, action_masks: Any) -> tuple[Any, None]:
        scores = self.scores(np.asarray(observations, np.float64))
        return np.where(action_masks, scores, -np.inf).argmax(axis=1), None


def fixed_order(order: Sequence[int], threshold: float) -> Greedy:
    """From this A1c on, add the first drug in the order that can be added."""
    ranks = np.array([0.0, *[-1.0] * 5])
    ranks[[*order]] = np.arange(len(order), 0, -1)
    return Greedy(lambda states: np.where(states[:, :1] >= threshold, ranks, np.eye(6)[0]))


def for_one_profile(solution: diabetes_env.ExactSolution, traits: Sequence[float]) -> Greedy:
    """What is best for a patient with these traits, given to everyone."""

    def scores(states: Floats) -> Floats:
        states = states.copy()
        states[:, 1:4] = traits
        return np.nan_to_num(solution.q_values(states), nan=-1e9)

    return Greedy(scores)


def shares_of_gain(parameters: Any, gamma: float, longest: int = 4) -> dict[str, float]:
    """For the best rule of each kind. A fixed order has at most `longest` drugs."""
    solution = diabetes_env.solve(parameters, gamma)
    usual = solution.value(diabetes_env.usual_care)
    orders = [x for length in range(longest + 1) for x in permutations(_DRUGS, length)]
    kinds: dict[str, Iterator[Any]] = {
        "fixed order": (fixed_order(*x) for x in product(orders, _THRESHOLDS)),
        "one profile": (for_one_profile(solution, x) for x in _PROFILES),
        "myopic": iter([diabetes_env.optimal_policy(parameters, 0)]),
    }
    possible = solution.optimal_value - usual
    shares = {k: (max(map(solution.value, x)) - usual) / possible for k, x in kinds.items()}
    return shares | {"possible gain": possible}
