"""The environments of a study: their names, their grades of log, and a policy's value in each."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from numbers import Real
from pickle import PicklingError
from typing import Any

import cloudpickle
import gymnasium
import joblib

import diabetes_env
import offline_ggq as ggq
from diabetes_env.env import PatientEnv
from diabetes_env.parameters import EPISODE_STEPS
from diabetes_env.policies import ReferenceRule
from diabetes_env.sepsis.model import GAMMA, STATES, Sepsis
from diabetes_env.unwrapping import parameters_of
from diabetes_env.vector import WardEnv
from offline_ggq.base.errors import InputError, unknown
from offline_ggq.simulation.batches import Environment, has_native_form
from offline_ggq.simulation.environment import all_layers, space_of
from offline_ggq.simulation.rollouts import episode_value, steps_that_count
from offline_ggq.studies import paper
from offline_ggq.studies.checkpoints import mark_of
from offline_ggq.studies.cohorts import sepsis_cohort

RANDOM, USUAL = "random", "usual"
# In these grades the best policy acts at random with this probability.
NOISE = {"medium": 0.5, "expert": 0.1}
GRADES = (RANDOM, USUAL, *NOISE)
# Problems below 1,000 serve for tuning, and the panel reports on those from 10,000. Nothing was
# ever chosen on these.
_SUITE = range(20_000, 20_020)
# Rollouts have this many episodes unless told otherwise, which run in copies of this many.
EPISODES, _COPIES = 500, 100
# An expert is trained in this many rounds, each on a log of about this many steps.
_ROUNDS, _STEPS_TO_TRAIN = 3, 20_000


@dataclass(frozen=True)
class Scenario:
    """An environment of a study.

    Attributes:
        make: Gives a fresh copy of it.
        mark: Changes when a user's environment does, so that no checkpoint is taken for its own.
        discounts: The default ones, if the environment does not say.
        time_limit: The steps after which its episodes are truncated, which may be infinite.
        truncates_itself: Whether that is no wrapper's doing, so that it cannot be lifted.
    """

    name: str
    make: Callable[[], Any] = field(compare=False)
    mark: str = ""
    discounts: tuple[float, ...] = (GAMMA,)
    time_limit: float = EPISODE_STEPS
    truncates_itself: bool = False

    def gammas(self) -> tuple[float, ...]:
        """The discounts to run, unless the user names others."""
        # In another package's environment, gamma may be a rate of the model.
        core, kinds = self.make().unwrapped, (PatientEnv, WardEnv)
        return (
            (core.gamma,) if isinstance(core, kinds) and hasattr(core, "gamma") else self.discounts
        )

    def usual_care(self) -> Any:
        """Its own logging policy, or None if it has none."""
        return getattr(self.make().unwrapped, "usual_care", None)

    @property
    def is_solved(self) -> bool:
        """Whether it is an environment of `diabetes_env`, and no wrapper changes that."""
        try:
            parameters_of(self.make())
        except (TypeError, ValueError):
            return False
        return True

    def solution(self, gamma: float) -> diabetes_env.ExactSolution | None:
        """The exact answer, if that is known. Without a discount it is not."""
        return diabetes_env.solve(self.make(), gamma) if gamma < 1 and self.is_solved else None

    def graded(self, grade: str, gamma: float) -> Any:
        """The logging policy of that grade."""
        if grade in NOISE:
            return ggq.epsilon_greedy(self.expert(gamma), NOISE[grade])
        return self.usual_care() if grade == USUAL else None

    def expert(self, gamma: float) -> Any:
        """The optimal policy, or a trained one where that is not known."""
        solution = self.solution(gamma if gamma < 1 else self.gammas()[-1])
        return _trained(self, gamma) if solution is None else solution.policy

    def log(self, policy: Any, episodes: int, gamma: float, seed: int) -> ggq.Transitions:
        """An episode that the environment does not end stops once the discount is spent."""
        is_limited = self.time_limit < math.inf or gamma == 1
        steps = None if is_limited else steps_that_count(max(gamma, GAMMA))
        env = self.batched(episodes)
        return ggq.collect(env, policy, patients=episodes, max_steps=steps, seed=seed)

    def scores(
        self, policy: Any, gamma: float, episodes: int | None, seed: int
    ) -> dict[str, float]:
        """The exact value and regret where those are known, and the value from any rollouts."""
        if (solution := self.solution(gamma)) is None:
            value = self.simulated(policy, gamma, episodes or EPISODES, seed)
            return {"monte_carlo_value": value.estimate, "monte_carlo_se": value.se}
        exact, regret = solution.value_and_regret(policy)
        # In sepsis, regret is by custom the value lost from admission.
        regret = solution.optimal_value - exact if self == SCENARIOS["sepsis"] else regret
        scores = {"regret": regret, "exact_value": exact}
        if episodes:
            value = ggq.rollout_value(self.make(), policy, gamma, episodes=episodes, seed=seed)
            scores |= {"monte_carlo_value": value.estimate, "monte_carlo_se": value.se}
        return scores

    def simulated(self, policy: Any, gamma: float, episodes: int, seed: int) -> ggq.RolloutValue:
        """The mean discounted reward of episodes, as far as the environment runs them."""
        return episode_value(self.batched(episodes), policy, gamma, episodes=episodes, seed=seed)

    def batched(self, episodes: int) -> Environment:
        """Copies that step together, since asking an agent about one state at a time is slow."""
        env: Environment = self.make()
        if isinstance(env, gymnasium.vector.VectorEnv) or has_native_form(env):
            return env
        return gymnasium.vector.SyncVectorEnv([self.make] * min(episodes, _COPIES))


@lru_cache(maxsize=4)
def _trained(scenario: Scenario, gamma: float) -> Any:
    """Each round learns from a noisy log of the best policy so far.

    Numbered states get value iteration, which needs more steps. Others get fitted Q iteration.
    """
    is_tabular = isinstance(space_of(scenario.make(), "observation"), gymnasium.spaces.Discrete)
    steps = _STEPS_TO_TRAIN * (5 if is_tabular else 1)
    best, most = None, scenario.simulated(None, gamma, _COPIES, 0).estimate
    for seed in range(_ROUNDS):
        exploring = ggq.epsilon_greedy(best, NOISE["medium"])
        length = len(scenario.log(exploring, _COPIES, gamma, seed)) / _COPIES
        data = scenario.log(exploring, math.ceil(steps / length), gamma, seed)
        if is_tabular:
            policy: Any = ggq.ValueIteration(gamma).fit(data)
        else:
            policy = ggq.fit_baseline("fitted Q iteration", data, gamma, seed=seed)
        if (value := scenario.simulated(policy, gamma, _COPIES, 0).estimate) > most:
            best, most = policy, value
    if best is None:
        raise InputError(
            f"no expert could be trained for {scenario.name!r}, as none beat the uniform policy; "
            "pass logs as a dict of your own policies"
        )
    return best


def _chronic(problem: int) -> Scenario:
    make = partial(gymnasium.make, "ChronicCare-v0", problem=problem)
    return Scenario(f"chronic {problem}", make)


def _paper_log(name: str, size: int, seed: int) -> ggq.Transitions:
    return paper.logged_cohort(SCENARIOS[name].make(), size, seed)


def _choice_log(size: int, seed: int) -> ggq.Transitions:
    env = SCENARIOS["choice"].make()
    return ggq.collect(env, diabetes_env.usual_care, patients=size, seed=seed)


def _sepsis_log(size: int, seed: int) -> ggq.Transitions:
    return sepsis_cohort(size, Sepsis().usual_probabilities(STATES), seed)


# The hand-made scenarios, and how each makes usual care's log from a size and a seed.
SCENARIOS = {
    name: Scenario(name, partial(gymnasium.make, env_id), discounts=(0.6, 0.9))
    for name, env_id in (paper.SCENARIOS | {"choice": "DiabetesChoice-v0"}).items()
} | {"sepsis": Scenario("sepsis", partial(gymnasium.make, "Sepsis-v0"))}
USUAL_LOGS: dict[str, Callable[[int, int], ggq.Transitions]] = {
    **{name: partial(_paper_log, name) for name in paper.SCENARIOS},
    "choice": _choice_log,
    "sepsis": _sepsis_log,
}
_NAMED = {name: [x] for name, x in SCENARIOS.items()} | {"chronic": [*map(_chronic, _SUITE)]}
_NAMED |= {x.name: [x] for x in _NAMED["chronic"]}


def listed(given: Any) -> list[Any]:
    """An argument that takes several things, or one without a list, or None."""
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    return [*given] if is_several else [] if given is None else [given]


def scenarios_of(given: Any) -> list[Scenario]:
    """From what a user passed: a name, an id or an environment, or a list or a dict of those."""
    entries: list[tuple[str | None, Any]] = [(None, x) for x in listed(given)]
    if isinstance(given, Mapping):
        entries = [(str(name), x) for name, x in given.items()]
    chosen = [*dict.fromkeys(x for name, entry in entries for x in _resolved(name, entry))]
    if len({x.name for x in chosen}) < len(chosen):
        raise InputError("two scenarios have the same name; pass a dict that gives each its own")
    return chosen


def _resolved(name: str | None, entry: Any) -> list[Scenario]:
    if isinstance(entry, str) and entry in _NAMED:
        if name is not None:
            raise InputError(f"{entry!r} has a name already; give it in a list, and not in a dict")
        return _NAMED[entry]
    if isinstance(entry, str):
        try:
            entry = gymnasium.make(entry)
        except gymnasium.error.UnregisteredEnv:
            raise unknown("scenario", entry, [*_NAMED, *gymnasium.registry]) from None
    if not isinstance(entry, gymnasium.Env | gymnasium.vector.VectorEnv):
        raise InputError(f"a scenario must be a name, an id or an environment; got {entry!r}")
    name = name or (entry.spec.id if entry.spec else type(entry.unwrapped).__name__)
    try:
        make = partial(cloudpickle.loads, cloudpickle.dumps(entry))
    except (TypeError, RuntimeError, PicklingError) as error:
        raise InputError(f"each run needs a copy of {name}, which fails: {error}") from error
    return [_probed(name, make)]


def _probed(name: str, make: Callable[[], Any]) -> Scenario:
    """A user's environment, known by a few random episodes, and by its code and its settings."""
    most = steps_that_count(GAMMA)
    data = ggq.collect(make(), patients=_COPIES // 5, max_steps=most, seed=0)
    # A reset leaves nothing of any earlier use.
    (env := make()).reset(seed=0)
    with all_layers(env) as inside:
        layers = [x for x in inside if not isinstance(x, gymnasium.wrappers.PassiveEnvChecker)]
    attributes = [(k, x) for layer in layers for k, x in vars(layer).items()]
    code = [*map(type, layers)]
    settings = [(k, x) for k, x in attributes if isinstance(x, Real | str)]
    limits = [x for k, x in attributes if k.lstrip("_") == "max_episode_steps" and x]
    cuts = data.steps[data.truncated & (data.steps < most - 1)] + 1
    limit = min([*limits, *cuts.tolist()], default=math.inf)
    care = [x for k, x in attributes if k == "usual_care" and not isinstance(x, ReferenceRule)]
    behaviour = joblib.hash([data.states, data.feasible, data.rewards, data.terminal])
    mark = mark_of([behaviour, repr(settings), str(getattr(env.spec, "kwargs", "")), code, care])
    by_itself = limit < min(limits, default=math.inf)
    return Scenario(name, make, mark, time_limit=limit, truncates_itself=by_itself)
