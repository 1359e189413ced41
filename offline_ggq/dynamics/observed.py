"""The risk and the columns' means that a log shows under practice, step by step.

The risk is Aalen and Johansen's. Those who are still followed are weighted to stand for those who
were lost, by the chance of that given the state and the action.
"""

from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.dynamics import forms
from offline_ggq.dynamics.modeller import Modeller, Table
from offline_ggq.dynamics.paths import measured
from offline_ggq.dynamics.steps import UNKNOWN, Steps
from offline_ggq.model.expressions import Expression
from offline_ggq.model.simulator import SURVIVED

# A step is shown while this many patients are followed through it.
_FEWEST = 30
# In one step, a patient stands for at most this many.
_MOST_WEIGHT = 10.0


class Observed(NamedTuple):
    """A row for each kind of end and then each measure, and a column for each step."""

    means: Floats
    errors: Floats


def observed(steps: Steps, table: Table, measures: list[Expression], horizon: int) -> Observed:
    """It stops early once few are followed. A measure is NaN where few have a next state."""
    goes_on = steps.followed & np.append(np.diff(steps.rows) == 1, False)
    path = [steps.firsts]
    while (
        len(path) < horizon
        and np.sum(steps.endings[path[-1][goes_on[path[-1]]] + 1] != UNKNOWN) >= _FEWEST
    ):
        path.append(path[-1][goes_on[path[-1]]] + 1)
    factors, count = _standing_in(steps, table, path), len(steps.kinds)
    weights, risks, variances = steps.weights.copy(), np.zeros(count), np.zeros(count)
    means, errors = np.full((2, count + len(measures), len(path)), np.nan)
    for step, rows in enumerate(path):
        own = weights[rows] / steps.weights[rows] * steps.ending_weights[rows]
        own *= steps.endings[rows] != UNKNOWN
        hazards = np.array([own @ (steps.endings[rows] == k) for k in range(count)]) / own.sum()
        going, size = 1 - risks.sum(), own.sum() ** 2 / (own @ own)
        # One more event than was seen keeps a step without any from passing for certain.
        variances += going**2 * (hazards * (1 - hazards) + 1 / size / (step + 1)) / size
        risks = risks + going * hazards
        means[:count, step], errors[:count, step] = risks, np.sqrt(variances)
        seen = rows[steps.followed[rows]]
        own = weights[seen] * factors[seen]
        weights[seen[goes_on[seen]] + 1] = own[goes_on[seen]]
        if len(seen) >= _FEWEST:
            values, shares = (
                measured(measures, steps.data.visits.states[steps.rows[seen] + 1]),
                own / own.sum(),
            )
            means[count:, step] = values @ shares
            errors[count:, step] = np.sqrt((values - means[count:, step, None]) ** 2 @ shares**2)
    return Observed(means, errors)


def _standing_in(steps: Steps, table: Table, path: list[Ints]) -> Floats:
    """For each decision, one over a survivor's chance of being followed."""
    # Where the study ends for everyone, the loss says nothing of the state.
    rows = np.concatenate([np.empty(0, np.intp), *(x for x in path if steps.followed[x].any())])
    rows = rows[steps.endings[rows] <= SURVIVED]
    outcome = forms.Outcome(rows, steps.followed[rows] * 1.0, steps.weights[rows])
    modeller = Modeller(table, "follow-up", set(range(steps.scene.width)))
    chances = forms.event(modeller, outcome)(steps.weights)(steps.scene)
    return np.asarray(1 / chances.clip(min=1 / _MOST_WEIGHT))
