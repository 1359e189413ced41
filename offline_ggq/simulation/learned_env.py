"""A learned simulator as Gymnasium environments, for one patient or for many."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import EstimabilityWarning, InputError, checked_count
from offline_ggq.base.settings import BEYOND_NOISE, LEAST_PATIENTS, MOST_UNSUPPORTED
from offline_ggq.data.schema import States
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.simulator import FittedSimulator

# One seed for all the places of a vector environment, or one for each.
Seeds = int | Sequence[int | None] | None
Info = dict[str, Any]

_NO_ACTION = -1
# In a small cohort practice itself has unsupported choices. Up to this share, they do not count.
_MOST_USUAL = 0.4


def make_env(simulator: FittedSimulator, num_envs: int | None, limit: int | None) -> Any:
    """One patient, or a vector of `num_envs`, with episodes of at most `limit` steps."""
    one, many = partial(SimulatedEnv, simulator), partial(SimulatedVectorEnv, simulator)
    spec = EnvSpec("LearnedSimulator-v0", one, vector_entry_point=many, max_episode_steps=limit)
    if num_envs is None:
        return gymnasium.make(spec)
    return gymnasium.make_vec(spec, checked_count("num_envs", num_envs))


@dataclass(frozen=True)
class _SeparateDraws:
    """Stands in for a generator. Each of the `places` draws its column as it would if alone."""

    generators: list[np.random.Generator]
    places: Bools

    def random(self, shape: tuple[int, int]) -> Floats:
        """The columns are those of all the places, or of only the ones that draw."""
        uniforms = np.full((shape[0], len(self.places)), 0.5)
        for i in np.flatnonzero(self.places).tolist():
            uniforms[:, i] = self.generators[i].random(shape[0])
        return uniforms if shape == uniforms.shape else uniforms[:, self.places]


class _Patients:
    """What the two environments share: some patients, and the names of what they show."""

    def __init__(self, simulator: FittedSimulator, render_mode: None = None) -> None:
        self._simulator, schema = simulator, simulator.schema
        self.state_names, self.state_labels = schema.state_names, dict(schema.levels)
        self.action_names, self.treatment_names = schema.actions, schema.action_columns
        self.ending_names = tuple(simulator.dynamics.kinds)
        self.observation_space: Any = spaces.Box(*simulator.ranges.T, dtype=np.float64)
        self.action_space: Any = spaces.Discrete(len(schema.actions))
        self._present: States | None = None
        self._choices, self._lacking, self._has_warned = 0, 0, False

    @property
    def _states(self) -> States:
        if self._present is None:
            raise gymnasium.error.ResetNeeded("call reset before anything else")
        return self._present

    def _enrolled(self, rng: Any, count: int, options: Any) -> States:
        schema, given = self._simulator.schema, (options or {}).get("state")
        if given is None:
            return self._simulator.population.enrolled(rng, count)
        rows = np.atleast_2d(np.asarray(given, np.float64))
        if rows.shape not in ((1, len(self.state_names)), (count, len(self.state_names))):
            raise InputError(f"a state must hold {self.state_names}; got shape {np.shape(given)}")
        values = np.broadcast_to(schema.from_arrays(rows, None).values, (count, rows.shape[1]))
        codes = values[:, [*map(schema.state_position, schema.levels)]]
        if np.isnan(values).any() or (codes < 0).any():
            raise InputError("a state has a label that the simulator never saw")
        return self._simulator.population.enrolled(rng, count, values)

    def _advance(self, rng: Any, asked: Ints, live: Bools) -> tuple[Floats, Bools, Info]:
        """Those who end keep their last state. Only the `live` ones count as having acted."""
        simulator, states, rows = self._simulator, self._states, np.arange(len(asked))
        if not ((asked >= 0) & (asked < len(self.action_names))).all():
            space = spaces.Discrete(len(self.action_names))
            raise InputError(f"an action must be in {space}; got {asked.tolist()[:8]}")
        reference = simulator.schema.reference
        instead = np.where(states.feasible[:, reference], reference, states.feasible.argmax(axis=1))
        pairs = Pairs(states, np.where(states.feasible[rows, asked], asked, instead))
        uniforms = rng.random((simulator.dynamics.uniforms, len(asked)))
        endings, ahead, rewards = simulator.dynamics.step(pairs, uniforms)
        ended, reasons = (endings >= 0) & live, simulator.support.objections(pairs)
        values = np.where(ended[:, None], states.values, ahead.values)
        self._present = States(values, np.where(ended[:, None], states.feasible, ahead.feasible))
        self._watch(reasons[live & (states.has_choice | (reasons != ""))])
        info = {
            "action_taken": np.where(live, pairs.actions, _NO_ACTION),
            "action_replaced": (pairs.actions != asked) & live,
            "supported": (reasons == "") | ~live,
            "ending": np.where(ended, endings, -1),
        }
        return rewards * live, ended, info

    def _watch(self, reasons: NDArray[Any]) -> None:
        """Warns once, if the policy's choices lack support far more often than practice's do."""
        self._choices += len(reasons)
        self._lacking += int(np.count_nonzero(reasons != ""))
        # The normal error of a share holds once about ten such choices are to be expected.
        if self._choices * MOST_UNSUPPORTED < LEAST_PATIENTS:
            return
        share, error = self._lacking / self._choices, np.sqrt(MOST_UNSUPPORTED / self._choices)
        self._choices = self._lacking = 0
        usual = min(self._simulator.unsupported_share, _MOST_USUAL)
        if share > usual + MOST_UNSUPPORTED + BEYOND_NOISE * error and not self._has_warned:
            self._has_warned = True
            text = (
                f"{share:.0%} of the policy's recent choices lie where the log has too little "
                'data, so the simulator is guessing there. info["supported"] marks each step.'
            )
            warnings.warn(EstimabilityWarning(text), stacklevel=4)

    def _observations(self) -> Floats:
        return self._simulator.schema.to_observations(self._states.values)


class SimulatedEnv(_Patients, gymnasium.Env[Floats, int]):
    """One patient. `SimulatorResult.env` describes the spaces and the info."""

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Floats, Info]:
        """Enrols a patient, at `options["state"]` if that is given."""
        gymnasium.Env.reset(self, seed=seed)
        self._present = self._enrolled(self.np_random, 1, options)
        return self._observations()[0], {"action_mask": self.action_masks()}

    def step(self, action: int) -> tuple[Floats, float, bool, bool, Info]:
        """Takes the action at a position among the labels."""
        asked = _whole_numbers(action, ())[None]
        rewards, ended, infos = self._advance(self.np_random, asked, np.ones(1, bool))
        info = {key: x[0].item() for key, x in infos.items()} | {"action_mask": self.action_masks()}
        return self._observations()[0], float(rewards[0]), bool(ended[0]), False, info

    def action_masks(self) -> NDArray[np.int8]:
        """Whether each action is feasible."""
        return np.asarray(self._states.feasible[0], np.int8)


class SimulatedVectorEnv(_Patients, VectorEnv[Floats, ArrayLike, NDArray[Any]]):
    """Many patients. The step after an end enrols a new one in that place, and pays 0."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        simulator: FittedSimulator,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        render_mode: None = None,
    ) -> None:
        super().__init__(simulator)
        self.num_envs = checked_count("num_envs", num_envs)
        self.max_episode_steps = max_episode_steps
        self.single_observation_space = self.observation_space
        self.single_action_space = self.action_space
        self.observation_space = batch_space(self.observation_space, num_envs)
        self.action_space = batch_space(self.action_space, num_envs)
        self._steps, self._done = np.zeros(num_envs, np.intp), np.zeros(num_envs, bool)
        # Empty while all the places draw from `np_random`.
        self._generators: list[np.random.Generator] = []

    def reset(self, *, seed: Seeds = None, options: Info | None = None) -> tuple[Floats, Info]:
        """An integer seeds one generator for all the places, and a list one for each."""
        places = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if places.shape != (self.num_envs,) or places.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans")
        self._seed(seed, places)
        self._replace(places, options)
        return self._observations(), self._info({})

    def step(self, actions: ArrayLike) -> tuple[Floats, Floats, Bools, Bools, Info]:
        """Takes an action in each place."""
        live = ~self._done
        rng = _SeparateDraws(self._generators, live) if self._generators else self.np_random
        rewards, ended, info = self._advance(rng, _whole_numbers(actions, live.shape), live)
        self._steps += 1
        self._replace(~live, None)
        truncated = self._steps >= (self.max_episode_steps or np.inf)
        self._done = ended | truncated
        return self._observations(), rewards, ended, truncated, self._info(info)

    def action_masks(self) -> NDArray[np.int8]:
        """A row for each patient: whether each action is feasible."""
        return self._states.feasible.astype(np.int8)

    def _seed(self, seed: Any, places: Bools) -> None:
        if isinstance(seed, int) and self._generators and not places.all():
            # The places that go on must keep their generators. SyncVectorEnv counts up likewise.
            seed = range(seed, seed + self.num_envs)
        if isinstance(seed, Sequence | np.ndarray) and not isinstance(seed, str | bytes):
            listed = checked_seeds(seed, self.num_envs)
            given = {i: x for i, x in enumerate(listed) if places[i] and x is not None}
            if given and not self._generators:
                # Places without a seed follow from the generator that they shared.
                self._generators = self.np_random.spawn(self.num_envs)
            for i, number in given.items():
                self._generators[i] = np.random.default_rng(number)
        elif seed is not None:
            VectorEnv.reset(self, seed=seed)
            self._generators = []

    def _replace(self, places: Bools, options: Any) -> None:
        if self._generators:
            rng: Any = _SeparateDraws(self._generators, places)
        else:
            # The draws are the same whoever ended, so that two policies keep to common numbers.
            rng = np.random.default_rng(self.np_random.integers(2**63))
        if places.all():
            self._present = self._enrolled(rng, self.num_envs, options)
        elif places.any():
            new = self._enrolled(rng, int(places.sum()), options)
            self._states.values[places], self._states.feasible[places] = new.values, new.feasible
        self._steps[places], self._done[places] = 0, False

    def _info(self, info: Info) -> Info:
        info = info | {"action_mask": self.action_masks()}
        # Gymnasium's vector wrappers expect "_key" to say which places carry "key".
        return info | {f"_{key}": np.ones(self.num_envs, bool) for key in info}


def checked_seeds(seeds: Any, count: int) -> list[int | None]:
    """A seed or None for each place of a vector environment."""
    listed = np.atleast_1d(seeds).tolist() if isinstance(seeds, np.ndarray) else seeds
    if len(listed) != count:
        raise InputError(f"a list of seeds must have num_envs={count} entries; got {len(listed)}")
    for i, seed in enumerate(listed):
        is_whole = isinstance(seed, Integral) and not isinstance(seed, bool)
        if seed is not None and not (is_whole and seed >= 0):
            raise InputError(f"seed[{i}] must be a non-negative integer or None; got {seed!r}")
    return [None if seed is None else int(seed) for seed in listed]


def _whole_numbers(actions: ArrayLike, shape: tuple[int, ...]) -> Ints:
    asked = np.asarray(actions)
    if asked.shape != shape or asked.dtype.kind not in "iub":
        raise InputError(f"an action must be a whole number, in an array of shape {shape}")
    return asked.astype(np.intp)
