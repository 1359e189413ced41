"""Whether the log supports enough of the choices on which a policy's value rests."""

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.inference.starts import Starts
from offline_ggq.model.expressions import feasible_pairs
from offline_ggq.model.support import MOST_UNSUPPORTED, Support


class Choices:
    """Each feasible action of each choice, with its weight and any objection to it."""

    def __init__(self, log: Trajectories, starts: Starts, gamma: float, support: Support) -> None:
        met = np.zeros(len(starts.states))
        met[log.places] = 1
        if starts.owners is None:
            # The policy spends one step in the given states, and the rest in others.
            met = starts.shares + (log.totals.horizon(gamma) - 1) * met / len(log)
        else:
            met[starts.shares > 0] = 1
        free = np.flatnonzero((met > 0) & starts.states.has_choice)
        pairs, rows = feasible_pairs(starts.states[free])
        self._states, self._actions, self._weights = free[rows], pairs.actions, met[free[rows]]
        self._objections = support.objections(pairs)

    def objection(self, chances: list[Floats]) -> str:
        """Why the policy with these chances in each fold lacks support, or an empty text."""
        shares = np.mean([x[self._states, self._actions] for x in chances], axis=0) * self._weights
        lacking = self._objections != ""
        if shares @ lacking <= MOST_UNSUPPORTED * shares.sum():
            return ""
        commonest = pd.Series(shares[lacking]).groupby(self._objections[lacking]).sum().idxmax()
        return (
            f"in {shares @ lacking / shares.sum():.0%} of choices the policy's action lacks "
            f"support, mostly as {commonest}"
        )
