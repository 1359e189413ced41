"""`Sepsis-v0` as a problem of the test bed and the benchmark, with a row for each state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from diabetes_env.parameters import EPISODE_STEPS
from diabetes_env.sepsis import model
from offline_ggq.base.arrays import Floats
from offline_ggq.data.transitions import Transitions
from offline_ggq.studies.problem import transitions_of


@dataclass(frozen=True)
class Sepsis:
    """Practice takes the best action with the chance `skill`, and otherwise one at random."""

    patients: int = 1000
    skill: float = 0.0
    gamma: float = model.GAMMA

    @property
    def states(self) -> pd.DataFrame:
        return pd.DataFrame(model.STATES, columns=list(model.COLUMNS))

    @property
    def labels(self) -> list[Any]:
        return list(model.ACTIONS)

    def start(self) -> Floats:
        return model.START

    def optimal_q(self) -> Floats:
        return model.mdp().q(model.mdp().optimal_values(self.gamma), self.gamma)

    def practice(self) -> Floats:
        return model.Sepsis(self.skill).usual_probabilities(model.STATES)

    def q(self, chances: Floats) -> Floats:
        return model.mdp().q(model.mdp().values(chances, self.gamma), self.gamma)

    def value(self, chances: Floats) -> float:
        return float(model.START @ model.mdp().values(chances, self.gamma))

    def cohort(self, seed: int) -> Transitions:
        """Not by `collect`, whose draws differ: a stored study must resume on the same cohorts."""
        rng, frames = np.random.default_rng(seed), []
        bounds = self.practice().cumsum(axis=1)[:, :-1]
        patients = np.arange(self.patients)
        states = rng.choice(len(model.STATES), self.patients, p=model.START)
        for visit in range(EPISODE_STEPS + 1):
            frame = self.states.iloc[states].assign(patient=patients, visit=visit, ended=False)
            frames.append(frame)
            if visit == EPISODE_STEPS or not len(states):
                break
            actions = (rng.random((len(states), 1)) > bounds[states]).sum(axis=1)
            states = model.next_states(states, actions, rng.random(len(states)))
            frame[list(model.TREATMENTS)] = np.array(model.ACTIONS)[actions]
            frame["reward"], frame["ended"] = model.PAY[states], model.ENDS[states]
            patients, states = patients[~model.ENDS[states]], states[~model.ENDS[states]]
        table = pd.concat(frames, ignore_index=True)
        return transitions_of(table, action=model.TREATMENTS, state=model.COLUMNS, terminal="ended")
