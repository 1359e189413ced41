"""A numbered problem: what the grammar drew, with a price on each treatment."""

import operator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

from diabetes_env.chronic.disease import Disease, Treatment
from diabetes_env.chronic.grammar import Grammar
from diabetes_env.chronic.grid import Grid
from diabetes_env.chronic.practice import Practice
from diabetes_env.chronic.record import Record
from diabetes_env.chronic.traits import Dice, Traits, draw_traits
from diabetes_env.mdp import one_blas_thread, within_masks
from diabetes_env.parameters import EPISODE_STEPS, Floats

_DRAFTS = 3
# Drafts are priced and compared on a coarse grid, which is part of the environment's definition.
_COARSE = 0.25
_PRICING_ROUNDS = 2
_HIGHEST_PRICE = 5.0


@dataclass(frozen=True)
class ChronicProblem:
    """One problem of `ChronicCare-v0`. Its `number` determines the rest."""

    number: int
    traits: Traits = field(repr=False, compare=False)
    disease: Disease = field(repr=False, compare=False)
    record: Record = field(repr=False, compare=False)
    practice: Practice = field(repr=False, compare=False)
    action_names: tuple[Any, ...] = field(repr=False, compare=False)
    treatment_names: tuple[str, ...] = field(repr=False, compare=False)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The columns of an observation."""
        return self.record.names

    def usual_probabilities(self, rows: ArrayLike, masks: NDArray[np.bool_] | bool) -> Floats:
        """For each observation, usual care's chance of each action."""
        core = self.record.core_of(rows)
        return self.practice.probabilities(core, masks & self.disease.masks(core))


def problem_numbered(problem: Any) -> ChronicProblem:
    """The problem with this number, which the user gave."""
    try:
        number = -1 if isinstance(problem, bool | np.bool_) else operator.index(problem)
    except TypeError:
        number = -1
    if number < 0:
        raise ValueError(f"problem must be an integer of 0 or more, such as 17; got {problem!r}")
    return _drawn(number)


@lru_cache(maxsize=256)
def _drawn(number: int) -> ChronicProblem:
    """Of a few drafts with the same traits, the one where a tailored rule has most to gain."""
    dice = Dice(number)
    traits, drafts = draw_traits(dice), []
    with one_blas_thread():
        for _ in range(_DRAFTS):
            drawn = Grammar(traits, dice)
            disease = _priced(drawn.disease, drawn.markups, traits.gamma)
            names = drawn.action_names, drawn.treatment_names
            drafts.append(
                ChronicProblem(number, traits, disease, drawn.record, drawn.practice, *names)
            )
        return max(drafts, key=_gain_from_tailoring)


def _gain_from_tailoring(problem: ChronicProblem) -> float:
    """The optimal value, less the best among usual care and the constant rules."""
    grid, gamma = Grid(problem.disease, _COARSE), problem.traits.gamma
    mdp, masks = grid.mdp, grid.mdp.backup.masks
    rivals = [within_masks(action, masks) for action in np.eye(masks.shape[1])]
    rivals.append(problem.practice.probabilities(grid.core, masks))
    best_rival = max(mdp.start @ mdp.values(policy, gamma) for policy in rivals)
    # Rounded, so that the last bits of a machine's arithmetic cannot break a tie.
    return round(float(mdp.start @ mdp.optimal_values(gamma) - best_rival), 4)


def _priced(disease: Disease, markups: tuple[float, ...], gamma: float) -> Disease:
    """Price each treatment so that it is worth taking in some states, and not in others.

    The reference is a policy that treats at a random half of the visits. Prices change its Q, so
    they are set more than once. An inert drug stays free.
    """
    treated = len(disease.doses) - 1
    half_the_time = np.array([0.5, *[0.5 / treated] * treated])
    for _ in range(_PRICING_ROUNDS):
        grid, treatments = Grid(disease, _COARSE), [*disease.treatments]
        mdp, policy = grid.mdp, within_masks(half_the_time, grid.mdp.backup.masks)
        future = mdp.q(mdp.values(policy, gamma), gamma) - mdp.backup.rewards
        visits = mdp.occupancy(policy, EPISODE_STEPS, gamma)
        for j, treatment in enumerate(treatments):
            if treatment != Treatment():
                price = _price(disease, j, grid.core, future, visits, markups[j])
                treatments[j] = treatment._replace(price=price)
        disease = replace(disease, treatments=tuple(treatments))
    return disease


def _price(
    disease: Disease, treatment: int, core: Floats, future: Floats, visits: Floats, markup: float
) -> float:
    """The price at which a full dose's mean contrast is `markup` standard deviations below 0."""
    full_dose = disease.doses.index(tuple(np.eye(len(disease.treatments))[treatment]))
    actions = np.array([0, full_dose])
    law = disease.law(core[..., None], actions)
    weights = visits * disease.masks(core)[:, full_dose]

    def surplus(price: float) -> float:
        utility = law.utility - [0, price - disease.treatments[treatment].price]
        q = (1 - law.death) * disease.mean_reward(utility) + future[:, actions]
        contrast = q[:, 1] - q[:, 0]
        mean = np.average(contrast, weights=weights)
        return float(mean + markup * np.average((contrast - mean) ** 2, weights=weights) ** 0.5)

    # A bounded reward cannot always pay for a large effect on survival.
    if surplus(_HIGHEST_PRICE) >= 0:
        return _HIGHEST_PRICE
    if surplus(-_HIGHEST_PRICE) <= 0:
        return -_HIGHEST_PRICE
    return round(float(brentq(surplus, -_HIGHEST_PRICE, _HIGHEST_PRICE)), 3)
