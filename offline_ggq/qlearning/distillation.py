"""Writes a plan's Q as a sum of ramps, which a model file can hold and any state can be put into.

The contrasts are far smaller than Q, and decide the rule. So each action's contrast has a
regression of its own, which looks hardest where that action is close to the best.
"""

from dataclasses import replace

import numpy as np

from offline_ggq.features.mars.inputs import Inputs
from offline_ggq.features.mars.search import Effort, search
from offline_ggq.model import expressions as ex
from offline_ggq.model.ensembles import Product, Ramp, Ramps
from offline_ggq.qlearning.planning import OF_VALUES, Plan

# Tuned on sepsis and on the three diabetes models.
_OF_CONTRASTS = Effort(rounds=8, terms=80, parents=16, extensions=12, tolerance=1e-5)
# A plan that stays among its own states has little noise, so its terms may cost this share.
_STRICTNESS = 0.25
# An action is close to the best within this share of the mean shortfall.
_CLOSE = 0.3


def distilled(plan: Plan, expressions: list[ex.Expression]) -> Ramps:
    states, weights, q, products = plan.states, plan.weights, plan.q, plan.products
    inputs = Inputs.of(expressions, ex.Pairs(states, np.zeros(len(states), np.intp)))
    # The baseline is the Q of the first of these actions that is feasible.
    wins = np.bincount(np.nanargmax(q, axis=1), weights, q.shape[1])
    order = np.lexsort((-wins, -(weights @ states.feasible).round(6)))
    baseline = q[np.arange(len(q)), order[states.feasible[:, order].argmax(axis=1)]]
    found = search(inputs, baseline, weights, OF_VALUES, start=products)
    terms: list[Product] = [*found.products]
    coefficients, everything = [*found.fit.coefficients], [*expressions, ex.HAS_CHOICE]
    effort = replace(_OF_CONTRASTS, strictness=1 - (1 - _STRICTNESS) * plan.closure)
    regrets = np.nanmax(q, axis=1, keepdims=True) - q
    for action in order[1:]:
        if len(rows := np.flatnonzero(states.feasible[:, action] & states.has_choice)):
            usual = np.nanmean(regrets[states.has_choice]) * _CLOSE + 1e-300
            # In an open plan, weights that followed the noise in Q would bias the contrast.
            own = weights[rows] / (1 + plan.closure**4 * (regrets[rows, action] / usual) ** 2)
            some = inputs.some([*range(len(inputs))], rows)
            found = search(some, (q[:, action] - baseline)[rows], own / own.mean(), effort)
            everything.append(["==", ex.ACTION, ex.number(action)])
            gate = Ramp(len(expressions), 0.0, 1.0), Ramp(len(everything) - 1, 0.0, 1.0)
            places = [*map(expressions.index, some.expressions)]
            for product in found.products:
                terms.append((*gate, *(x._replace(input=places[x.input]) for x in product)))
            coefficients += [*found.fit.coefficients]
    return Ramps.of(everything, terms, np.array(coefficients))
