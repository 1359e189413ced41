"""Decides whether a rule should keep to practice wherever the data cannot improve on it.

Skilled practice knows where each action pays, far better than noisy rewards can show. A greedy rule
throws that away, and can then do much worse than the log. Safe policy improvement guards against
this by leaving practice only on strong evidence (Laroche, Trichelair and Tachet des Combes, ICML
2019), but against poor practice it gives up most of the gain. So the fit first judges practice,
by the mean Q of its *favourite*, which is its likeliest action. Practice is skilled if that

- gains over a uniform choice at least half as much as the greedy rule does;
- gains over its own shares of the actions, drawn blindly, a notable part of what the rule does;
- is clearly beaten at no notable share of the visits.

This test is our own heuristic, which docs/method.md judges.
"""

from dataclasses import replace

import numpy as np

from offline_ggq.base.settings import NOTABLE_SHARE, PAIRS_MEASURED, ROUNDING
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.q_function import QFunction, favourites

# The lead that an action then needs, in standard errors. A 95% interval reaches about as far.
_DEFERENCE = 2.0
DEFERS = (
    "Practice tailors its choices much as the fit would, and is seldom clearly beaten. So the rule "
    "keeps to practice's likeliest action, unless another leads that by two standard errors."
)


def deferring(model: QFunction, data: Trajectories) -> QFunction | None:
    """The same Q with a rule that defers, if practice is skilled and Q has errors to go by."""
    scale, choices = model.noise_scale, np.flatnonzero(data.current.has_choice)
    if scale is None or scale.is_grid or np.isinf(scale.noise) or not model.support.propensity:
        return None
    # The same visits are judged, whatever the order of the table.
    states = data.current[choices[np.argsort(data.hashes[choices], kind="stable")[:PAIRS_MEASURED]]]
    (q, greedy), rows = model.valued(states), np.arange(len(states))
    propensities = model.support.propensities(states)
    favourite, is_known, q = propensities.argmax(axis=1), ~np.isnan(q), np.nan_to_num(q)
    counts = np.bincount(favourite, minlength=q.shape[1]) + ROUNDING
    for shares, needed in ((is_known, 1 / 2), (is_known * counts, NOTABLE_SHARE)):
        blind = np.sum(shares * q, axis=1) / shares.sum(axis=1).clip(min=ROUNDING)
        of_practice, of_rule = (np.mean(q[rows, x] - blind) for x in (favourite, greedy))
        if of_practice <= needed * of_rule + data.totals.rounding(model.gamma):
            return None
    model = replace(model, noise_scale=scale._replace(deference=_DEFERENCE))
    is_beaten = ~favourites(propensities)[rows, model.act(states)]
    return model if is_beaten.mean() < NOTABLE_SHARE else None
