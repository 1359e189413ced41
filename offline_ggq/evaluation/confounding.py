"""The Bellman equation of the worst, or the best, Q that a hidden confounder allows.

This is the marginal sensitivity model (Tan, JASA 101:1619, 2006), in the recursive form of
Bruns-Smith and Zhou (arXiv:2302.00662). Something unmeasured, drawn afresh at each visit, may
multiply the odds of an action by up to Λ either way. With p practice's chance of the action and
Y = r + γV(s'), the least Q is the mean of

    w Y + (1 - w) z        w = p + (1 - p) Λ where Y < z, and p + (1 - p) / Λ elsewhere

where z is the 1 / (1 + Λ) quantile of Y, given s and a. Any other z gives a lower bound still, so
an error in the quantile is on the safe side.
"""

from itertools import pairwise

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, binned, group, ranked, sorting_order
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.inference.score import Equation, Scorer

# Each round solves for Q under the latest weights, as policy iteration does, and a few suffice.
_MOST_ROUNDS, _SETTLED = 30, 5e-3
# A state and action with this many training visits has a quantile of its own. The others share
# one with those of the same action and a like Q, in up to this many bands.
_VISITS_FOR_A_QUANTILE, _BANDS = 40, 8


class Confounded:
    """What the bounds of one fold share, for the policy with these `chances`."""

    def __init__(self, data: Trajectories, scorer: Scorer, chances: Floats) -> None:
        self._scorer, self._chances, self._following = scorer, chances, scorer.under(chances)
        self._unconfounded = scorer.fitted(chances, self._following, scorer.logged)
        self._groups = _groups(data, self._unconfounded.q, scorer.rows)
        self._weights = np.zeros(len(data))
        self._weights[scorer.rows] = data.weights[scorer.rows]

    def extreme(self, strength: float, sign: int) -> tuple[Equation, bool]:
        """For a `sign` of 1 the least Q, and for -1 the greatest. Also says whether it settled."""
        scorer, fitted, weights, groups = (
            self._scorer,
            self._unconfounded,
            self._weights,
            self._groups,
        )
        rewards, chances, level = scorer.logged.rewards, scorer.propensities, 1 / (1 + strength)
        low, high = (chances + (1 - chances) * x for x in (1 / strength, strength))
        equation, moves = scorer.logged, [np.inf]
        for _ in range(_MOST_ROUNDS):
            residuals = sign * (rewards + scorer.future(fitted.values) - fitted.q)
            cuts = _quantiles(residuals, weights, groups, level)
            tilts = low + (high - low) * _shares_below(residuals - cuts, weights, groups, level)
            new = Equation(tilts * rewards + (1 - tilts) * (fitted.q + sign * cuts), tilts)
            # Q can swing between two values for ever. Half steps bring it to rest between them.
            step = 0.5 if any(later > earlier / 2 for earlier, later in pairwise(moves)) else 1
            equation = Equation(
                equation.rewards + step * (new.rewards - equation.rewards),
                equation.tilts + step * (new.tilts - equation.tilts),
            )
            before, fitted = fitted, scorer.fitted(self._chances, self._following, equation)
            moves.append(np.abs(fitted.q - before.q).mean() / step)
            if moves[-1] <= _SETTLED * residuals.std():
                return equation, True
        return equation, False


def _groups(data: Trajectories, q: Floats, training: Ints) -> Ints:
    cells = group([data.actions, *data.current.values.T, *np.packbits(data.feasible, axis=1).T])[1]
    is_full = np.bincount(cells[training], minlength=len(data))[cells] >= _VISITS_FOR_A_QUANTILE
    count = np.clip(
        len(training) // (len(data.action_labels) * 5 * _VISITS_FOR_A_QUANTILE), 1, _BANDS
    )
    return group([np.where(is_full, cells, -1), data.actions, binned(q, count) * ~is_full])[1]


def _quantiles(values: Floats, weights: Floats, groups: Ints, level: float) -> Floats:
    """For each row, the weighted quantile of its group. That of a group with no weight is 0."""
    order = sorting_order(groups * len(values) + ranked(values)[1])
    totals = np.bincount(groups, weights)
    wanted = totals.cumsum() - (1 - level) * totals
    places = np.searchsorted(weights[order].cumsum(), wanted).clip(max=len(order) - 1)
    return np.asarray(np.where(totals > 0, values[order[places]], 0)[groups])


def _shares_below(gaps: Floats, weights: Floats, groups: Ints, level: float) -> Floats:
    """1 below the quantile and 0 above. Rows on it share what is left, so that w has mean 1."""
    tied = np.abs(gaps) <= 1e-9 * np.abs(gaps).max()
    below = (gaps < 0) & ~tied
    left = np.bincount(groups, weights * (level - below))
    share = (left / np.bincount(groups, weights * tied).clip(min=1e-12)).clip(0, 1)
    return np.asarray(below + tied * share[groups])
