"""What the table alone says of practice's value, with no model.

From each start, the logged rewards are added up until the record ends or breaks off. What would
have come after a break lies within the range that any value has. So complete records fix the value,
and the time that patients were seen alive puts a floor under their survival.
"""

import numpy as np
from scipy import sparse

from offline_ggq.base.sparse_rows import accumulated
from offline_ggq.data.totals import Range
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.inference.starts import Starts


def seen_range(log: Trajectories, starts: Starts, gamma: float, possible: Range) -> Range:
    """The least and the most that practice can have earned from these patients' own starts."""
    if starts.owners is None:
        return possible
    visits, size = log.visits, len(log.visits.patient)
    rewards = visits.earned(np.arange(size), log.accrual)
    known = ~np.isnan(rewards)
    discounts = gamma ** (np.ones(size) if visits.elapsed is None else visits.elapsed)
    discounts = discounts * (known & ~visits.terminal)
    going = np.flatnonzero(visits.followed & (discounts > 0))
    moves = sparse.csr_array((discounts[going], (going, going + 1)), shape=(size, size))
    unseen = np.where(known, discounts * ~visits.followed, 1.0)
    earned, rest = (
        np.average(accumulated(moves, x, backward=True)[log.visited_rows], weights=starts.shares)
        for x in (np.nan_to_num(rewards), unseen)
    )
    # A patient whose record breaks off may have ended there, and so earned nothing more.
    return Range(earned + rest * min(possible.low, 0), earned + rest * max(possible.high, 0))
