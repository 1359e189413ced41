"""The steps of logged paths, and weights for the patients who leave those paths alive."""

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.inference.starts import Starts

# Each step up to this one gets its own chance of ending follow-up. Later ones weigh little.
_MOST_STEPS = 60
# A patient stands for at most this many. From there on, the fitted values take over.
_MOST_WEIGHT = 10.0


def steps_along_paths(data: Trajectories, starts: Starts) -> Ints:
    """For each visit, how many transitions in a row led to it. Late steps share one number."""
    visits = np.arange(len(data.visits.patient))
    begins = np.ones(len(visits), bool)
    begins[data.origins[data.continuing] + 1] = False
    beginnings = np.maximum.accumulate(visits * begins)
    steps = (visits - beginnings).clip(max=_MOST_STEPS)
    if starts.kind == "first":
        # No path reaches the visits that follow a break.
        steps[~np.isin(beginnings, data.visited_rows[starts.shares > 0])] = _MOST_STEPS + 1
    return np.asarray(np.unique(steps, return_inverse=True)[1])


def standing_in(data: Trajectories, steps: Ints, weights: Floats) -> Floats:
    """For each transition, the factor by which it also stands for those lost at its step.

    Kaplan and Meier's estimate hands a censored patient's share to those still followed, in the
    same way. Those have lived as long, which tells of their risk more than the state may do.
    """
    decided, own, count = np.flatnonzero(data.is_decision), steps[data.origins], steps.max() + 1
    begun = np.bincount(steps[decided], data.visits.own_weights(decided), count)
    factors = begun / np.bincount(own, weights, count).clip(min=1e-12)
    with np.errstate(over="ignore", invalid="ignore"):
        is_followed = np.logical_and.accumulate(np.cumprod(factors) <= _MOST_WEIGHT)
    is_followed &= np.bincount(own, ~data.terminal, count) > 0
    return np.asarray(np.where(is_followed & (np.arange(count) < _MOST_STEPS), factors, 1.0)[own])
