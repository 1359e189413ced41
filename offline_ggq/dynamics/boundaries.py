"""Learns an ending that is a boundary: it comes when the next state falls in some region.

Sepsis ends at three abnormal signs, and a pole falls at some angle. Seen from the state before,
such an ending is an intricate function, and the survivors' columns seem to depend on each other.
Both are simple once the state that each ended row led to is known. It was not logged, so it is
imputed, by stochastic EM (Celeux and Diebolt, Computational Statistics Quarterly 2:73, 1985).
"""

from dataclasses import replace

import numpy as np

from offline_ggq.base.arrays import Ints
from offline_ggq.dynamics.learning import Given, Learning
from offline_ggq.dynamics.steps import Steps
from offline_ggq.model.distributions import Conditioning
from offline_ggq.model.simulator import drawn
from offline_ggq.regression.search import Prior

# The columns' models are fitted this many times over, and the boundary twice as often. More rounds
# gained nothing on sepsis.
_ROUNDS = 2
# Each imputed state is picked from this many draws.
_DRAWS = 24


def is_intricate(learning: Learning) -> bool:
    """Whether the endings need over four interactions. Call it before anything else is learned."""
    learning.ending()
    terms = (x for one in learning.table.fitted for x in one.regression.terms.items())
    return sum(len(x.parts) + bool(x.loading) > 1 and y.probability > 0.5 for x, y in terms) > 4


def with_boundaries(steps: Steps, rng: np.random.Generator) -> Learning:
    """Each column follows only its own past, the action and what is exact.

    With more than that, the columns' models could take over the boundary's part.
    """
    data, ended = steps.data, np.flatnonzero(steps.endings >= 0)
    order = np.argsort(steps.marks[ended], kind="stable")
    ended, back = ended[order], np.argsort(order)
    # An end now counts only beside the survivors who have a next state.
    weights = np.zeros(len(steps))
    weights[np.searchsorted(steps.rows, data.origins)] = data.weights
    whole = replace(steps, ending_weights=weights, next_weights=weights)
    learning = Learning(steps, Given(), lean=True, independent=True, confounders=Prior())
    for _ in range(_ROUNDS):
        scene, chain = Conditioning.of(steps.pairs[ended], _DRAWS), learning.chain()
        drawn(chain, scene, rng.random((len(chain), len(scene))), data.schema)
        for _ in range(2):
            picks = _picked(learning, scene, steps.endings[ended], rng)
            imputed = replace(whole, imputed=scene.following[picks[back]])
            vars(imputed)["marks"] = steps.marks
            learning = Learning(imputed, Given(), lean=True, independent=True, confounders=Prior())
    return learning


def _picked(
    learning: Learning, scene: Conditioning, endings: Ints, rng: np.random.Generator
) -> Ints:
    """One draw of each row, in proportion to the chance of its own end. At first all are alike."""
    rows, chances = np.arange(len(endings)), np.ones((len(endings), _DRAWS))
    if learning.steps.imputed is not None:
        ending = learning.ending()
        places = np.array([ending.values.index(x) for x in endings], np.intp)
        chances = ending.probabilities(scene).reshape(-1, *chances.shape)[places, rows] + 1e-12
    totals = chances.cumsum(axis=1)
    within = np.sum(totals < rng.random((len(totals), 1)) * totals[:, -1:], axis=1)
    return np.asarray(rows * _DRAWS + within)
