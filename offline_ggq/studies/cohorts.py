"""Simulated visit tables, read as a user's would be."""

import warnings
from typing import Any, cast

import numpy as np
import pandas as pd

import offline_ggq as ggq
from diabetes_env.parameters import EPISODE_STEPS
from diabetes_env.sepsis import model
from offline_ggq.base.arrays import Floats

SEPSIS_STATES = pd.DataFrame(model.STATES, columns=list(model.COLUMNS))


def transitions_of(table: pd.DataFrame, **roles: Any) -> ggq.Transitions:
    """A simulated table, whose patients, visits and rewards are in columns of those names."""
    with warnings.catch_warnings(action="ignore", category=ggq.DataWarning):
        data = ggq.read_visits(table, id="patient", time="visit", reward="reward", **roles)
    return cast(ggq.Transitions, data)


def sepsis_cohort(size: int, practice: Floats, seed: int) -> ggq.Transitions:
    """Some patients of `Sepsis-v0`. `practice` has each state's probabilities of the actions.

    Not by `collect`, whose draws differ: a stored study must resume on the same cohorts.
    """
    rng, frames = np.random.default_rng(seed), []
    bounds = practice.cumsum(axis=1)[:, :-1]
    patients = np.arange(size)
    states = rng.choice(len(model.STATES), size, p=model.START)
    for visit in range(EPISODE_STEPS + 1):
        frame = SEPSIS_STATES.iloc[states].assign(patient=patients, visit=visit, ended=False)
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
