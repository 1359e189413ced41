"""What a sandwich misses when events are few, or when a few units carry most of the weight."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Floats

# Each arm is credited with this many more events, as in the interval of Agresti and Coull (The
# American Statistician 52:119, 1998). An arm that happens to have none is then not certain.
ADDED_EVENTS = 2.0


def unseen_events(residuals: Floats) -> float:
    """The sum of squares of the events that each arm is credited with.

    The square of one event is the residuals' fourth cumulant over their second. That is exact for
    a rare jump, and 0 for normal noise, which needs no such credit.
    """
    if not len(residuals) or not (size := np.abs(residuals).max()):
        return 0.0
    second, fourth = (np.mean((residuals / size) ** k) for k in (2, 4))
    return float(ADDED_EVENTS * size**2 * max(fourth / max(second, 1e-300) - 3 * second, 0))


def fold_errors(by_rule: list[Floats]) -> list[Floats]:
    """Independent errors whose squares sum to the fold-variance term, from each fold's rule.

    Where actions tie, each fold's noise also picks the rule of the others, so that folds err
    together. How far their rules disagree on a patient's score measures that covariance.
    """
    mean = np.mean(by_rule, axis=0) if by_rule else 0.0
    return [(x - mean) / np.sqrt(2) for x in by_rule]


def degrees_of_freedom(shares: NDArray[Any]) -> float:
    """Satterthwaite's, for a mean in which independent units have these weights.

    Imbens and Kolesár (Review of Economics and Statistics 98:701, 2016) estimate the correlation
    within units. This takes it to be 1, the worst case. Equal units give their number less 1.
    """
    squares = (shares / max(np.abs(shares).max(initial=0), 1e-300)) ** 2
    return max(float(squares.sum() ** 2 / max(squares @ squares, 1)) - 1, 1.0)


def leave_out_factors(shares: NDArray[Any]) -> Floats:
    """What makes each unit's residual that of the mean without it, as in the jackknife.

    Equal units get the usual √(n / (n - 1)). One that holds most of the weight has pulled the mean
    to itself, and gets far more (Bell and McCaffrey, Survey Methodology 28:169, 2002).
    """
    shares = np.abs(shares) / max(np.abs(shares).sum(), 1e-300)
    count = max(int(np.count_nonzero(shares)), 2)
    return np.asarray(np.sqrt((count - 1) / count) / (1 - shares).clip(min=1e-6))
