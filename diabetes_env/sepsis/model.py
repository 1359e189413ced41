"""The sepsis model of Oberst and Sontag (ICML 2019), as Tang and Wiens (MLHC 2021) use it.

A patient has four vital signs, and three treatments that are each on or off. Three abnormal signs
are a death, which pays -1. No abnormal sign and no treatment is a discharge, which pays 1.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from diabetes_env.finite_solver import FiniteSolver
from diabetes_env.mdp import Backup, FiniteMDP, greedy
from diabetes_env.parameters import Floats
from diabetes_env.states import in_order

GAMMA = 0.99
TREATMENTS = ("antibiotic", "pressor", "ventilation")
_SIGNS = ("heart_rate", "pressure", "oxygen", "glucose")
COLUMNS = ("diabetic", *_SIGNS, *(f"on_{name}" for name in TREATMENTS))
_LEVELS, _NORMAL = (2, 3, 3, 2, 5, 2, 2, 2), (1, 1, 1, 2)
_LOW, _MIDDLE, _HIGH = range(3)
_DIABETIC_SHARE = 0.2
ACTIONS = (*product((0, 1), repeat=3),)

STATES = np.array([*product(*map(range, _LEVELS))])
ABNORMAL = (STATES[:, 1:5] != _NORMAL).sum(axis=1)
# The reward for arriving in each state.
PAY = ((ABNORMAL == 0) & ~STATES[:, 5:].any(axis=1)) * 1.0 - (ABNORMAL >= 3)
ENDS = PAY != 0
START = np.where(ENDS, 0, np.where(STATES[:, 0], _DIABETIC_SHARE, 1 - _DIABETIC_SHARE))
START /= START.sum()


@dataclass(frozen=True)
class Sepsis:
    """Usual care takes the best action with the chance `skill`, and otherwise one at random."""

    skill: float = 0.0
    state_names, action_names = COLUMNS, ACTIONS

    def __post_init__(self) -> None:
        skill: Any = self.skill
        if isinstance(skill, bool) or not isinstance(skill, Real) or not 0 <= float(skill) <= 1:
            raise ValueError(f"skill must be a number from 0 to 1; got {skill!r}")

    def usual_probabilities(
        self, rows: ArrayLike, masks: NDArray[np.bool_] | bool = True
    ) -> Floats:
        """For each observation, usual care's chance of each action."""
        q = _optimal_q()[numbers_of(rows)]
        allowed = np.broadcast_to(masks, q.shape)
        at_random = allowed / allowed.sum(axis=1, keepdims=True)
        return np.asarray(self.skill * greedy(q, allowed) + (1 - self.skill) * at_random)


class SepsisSolver(FiniteSolver):
    """The observation is the state, so nothing is approximated."""

    def __init__(self, model: Sepsis, gamma: float) -> None:
        super().__init__(model, mdp(), model.usual_probabilities(STATES), gamma)

    def _backup(self, observations: ArrayLike) -> Backup:
        states, whole = numbers_of(observations), self._mdp.backup
        pairs = (states[:, None] * len(ACTIONS) + np.arange(len(ACTIONS))).ravel()
        return Backup(whole.rewards[states], whole.masks[states], whole.moves[pairs])

    def _samples(self) -> tuple[NDArray[np.intp], NDArray[np.float32]]:
        return np.flatnonzero(~ENDS), STATES[~ENDS].astype(np.float32)


def numbers_of(observations: ArrayLike) -> NDArray[np.intp]:
    """The number of each observation's state."""
    rows = np.atleast_2d(np.asarray(in_order(observations, COLUMNS, {}), np.float64))
    if rows.ndim != 2 or rows.shape[1] != len(COLUMNS):
        raise ValueError(f"a state holds {COLUMNS}; got shape {np.shape(observations)}")
    if (wrong := ~((rows >= 0) & (rows < _LEVELS) & (rows == np.rint(rows)))).any():
        i, j = np.argwhere(wrong)[0]
        raise ValueError(
            f"{COLUMNS[j]} must be a whole number from 0 to {_LEVELS[j] - 1}; "
            f"state {i} has {rows[i, j]:g}"
        )
    return np.asarray(np.ravel_multi_index(tuple(rows.astype(np.intp).T), _LEVELS))


def next_states(states: NDArray[Any], actions: NDArray[Any], uniforms: Floats) -> NDArray[np.intp]:
    """The state that each uniform draw leads to."""
    # The rows' chances, end to end, rise by 1 in each row. The margin allows for their rounding.
    draws = states * len(ACTIONS) + actions + uniforms.clip(1e-9, 1 - 1e-9)
    return np.asarray(_moves().indices[_running_total().searchsorted(draws)], np.intp)


@cache
def mdp() -> FiniteMDP:
    """The model as an MDP, in which an end is worth nothing more."""
    goes_on = sparse.diags_array(np.repeat(~ENDS * 1.0, len(ACTIONS))) @ _moves()
    rewards = (goes_on @ PAY).reshape(len(STATES), len(ACTIONS))
    moves = sparse.csr_array(goes_on @ sparse.diags_array(~ENDS * 1.0))
    return FiniteMDP(Backup(rewards, np.ones(rewards.shape, bool), moves), START)


@cache
def _optimal_q() -> Floats:
    return mdp().q(mdp().optimal_values(GAMMA), GAMMA)


@cache
def _running_total() -> Floats:
    return np.asarray(_moves().data.cumsum())


@cache
def _moves() -> Any:
    """The chance of each next state, in a row for each state and action."""
    parts = []
    for diabetic, before, action in product((0, 1), ACTIONS, ACTIONS):
        heart, pressure, oxygen, glucose = _sign_moves(diabetic, before, action)
        signs = sparse.coo_array(np.kron(np.kron(heart, pressure), np.kron(oxygen, glucose)))
        origin, target = ((diabetic * signs.shape[0] + x) * len(ACTIONS) for x in signs.coords)
        rows = (origin + ACTIONS.index(before)) * len(ACTIONS) + ACTIONS.index(action)
        parts.append((signs.data, rows, target + ACTIONS.index(action)))
    probabilities, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((probabilities, (rows, columns)), shape=(len(STATES) * 8, len(STATES)))


def _sign_moves(diabetic: int, before: tuple[int, ...], action: tuple[int, ...]) -> list[Floats]:
    """The signs move independently. A treatment acts while on, and once more when withdrawn."""
    (antibiotic, pressor, ventilation), governs = action, np.logical_or(before, action)
    heart, pressure, oxygen = _drift(3, 0.1), np.eye(3), _drift(2, 0.1)
    glucose = _drift(5, 0.3 if diabetic else 0.1)
    if governs[0]:
        heart = pressure = (
            _shift(3, _HIGH, _MIDDLE, 0.5) if antibiotic else _shift(3, _MIDDLE, _HIGH, 0.1)
        )
    if governs[2]:
        oxygen = _shift(2, _LOW, _MIDDLE, 0.7) if ventilation else _shift(2, _MIDDLE, _LOW, 0.1)
    if pressor and diabetic:
        pressure = pressure @ np.array([[0.1, 0.5, 0.4], [0, 0.1, 0.9], [0, 0, 1]])
        glucose = _drift(5, up=0.5, down=0)
    elif pressor:
        pressure, glucose = pressure @ _drift(3, up=0.7, down=0), np.eye(5)
    elif governs[1]:
        pressure = pressure @ _drift(3, up=0, down=0.05 if diabetic else 0.1)
    elif not governs[0]:
        pressure = _drift(3, 0.1)
    return [heart, pressure, oxygen, glucose]


def _drift(levels: int, up: float, down: float | None = None) -> Floats:
    moves = up * np.eye(levels, k=1) + (up if down is None else down) * np.eye(levels, k=-1)
    return np.asarray(moves + np.diag(1 - moves.sum(axis=1)))


def _shift(levels: int, origin: int, target: int, probability: float) -> Floats:
    moves = np.eye(levels)
    moves[origin, [origin, target]] = 1 - probability, probability
    return moves
