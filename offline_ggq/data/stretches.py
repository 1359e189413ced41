"""Cuts a few long records into stretches of time, which then stand in for patients.

Given a Markov state, the Bellman residuals of different visits are uncorrelated. So stretches can
be the units of errors, of support and of folds. They are long enough to allow for some memory.
"""

from dataclasses import replace

import numpy as np

from offline_ggq.data.trajectories import Trajectories

# With more patients, errors by patient are steady enough, and they speak of others like them.
MOST_PATIENTS = 20
# A stretch is as long as leaves about this many of them, within these limits on its visits.
_STRETCHES, _SHORTEST, _LONGEST = 100, 6, 50
# Records that would give fewer stretches than this each gain little from being cut.
_FEWEST_IN_A_RECORD = 4


def in_stretches(data: Trajectories) -> Trajectories:
    """The same transitions. They are left as they are unless the patients are few and long."""
    visits, totals = data.visits, data.totals
    is_long = totals.transitions >= _FEWEST_IN_A_RECORD * _SHORTEST * totals.patients
    is_few = totals.patients <= MOST_PATIENTS
    if data.uncut is not None or visits.cluster is not None or not (is_few and is_long):
        return data
    decided, length = data.is_decision, np.clip(len(data) // _STRETCHES, _SHORTEST, _LONGEST)
    place = decided.cumsum() - decided
    place -= place[np.searchsorted(visits.patient, visits.patient)]
    is_due = decided & (place > 0) & (place % length == 0)
    begins = (np.diff(visits.patient, prepend=-1) > 0) | is_due
    # The first visit of a stretch also closes the one before, as its last next state.
    twice = begins & np.roll(visits.followed, 1)
    rows = np.repeat(np.arange(len(begins)), 1 + twice)
    closing = np.append(np.diff(rows) == 0, False)
    cut = visits[rows]
    cut = replace(
        cut,
        patient=np.cumsum(begins[rows] & ~closing) - 1,
        action=np.where(closing, -1, cut.action),
        reward=np.where(closing, np.nan, cut.reward),
        terminal=cut.terminal & ~closing,
        followed=cut.followed & ~closing,
    )
    return data.replace(visits=cut, ids=data.ids[visits.patient[begins]], uncut=data)


def note_on(data: Trajectories) -> list[str]:
    """A note, if the patients were cut into stretches."""
    if data.uncut is None:
        return []
    count = data.uncut.totals.patients
    who = "is one patient" if count == 1 else f"are only {count} patients"
    return [
        f"There {who}, so the visits were cut into {data.totals.patients} stretches of time, which "
        "count as independent in errors, support and folds. That holds if the state is Markov. "
        "The result speaks of no one else."
    ]
