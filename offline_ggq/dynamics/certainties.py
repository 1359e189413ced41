"""Finds where a yes-or-no outcome is certain, as a decision list.

A drug that was never started cannot be stopped, and a feasible set often follows a threshold. A
logistic model can only come near such a zero, and would let impossible things happen.
"""

from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.compiling import compiled
from offline_ggq.features.mars.inputs import Inputs
from offline_ggq.model.distributions import Certainty

# A region counts if, at the rate in the other rows, it would be pure once in e to this power.
_EVIDENCE = 14.0
# This will do for the last region, after which all the rest is pure too.
_EVIDENCE_AT_THE_END = 4.0
_MOST = 20


class Peeled(NamedTuple):
    """`rest` has the rows that no certainty covers."""

    certainties: list[Certainty]
    rest: Ints


def peeled(inputs: Inputs, events: Bools) -> Peeled:
    rest, certainties = np.arange(len(events)), list[Certainty]()
    while (
        len(certainties) < _MOST and len(inputs) and 0 < (total := events[rest].sum()) < len(rest)
    ):
        counts, edges = _pure_ends(inputs.values, rest, events)
        sizes = np.array([len(rest) - total, total])
        # Axes: input, above, outcome.
        evidence = -counts * np.log(sizes / len(rest))
        completes = (counts == sizes) & (evidence > _EVIDENCE_AT_THE_END)
        evidence[completes] = np.inf
        j, above, outcome = np.unravel_index(evidence.argmax(), evidence.shape)
        if evidence[j, above, outcome] < _EVIDENCE:
            break
        values, edge = inputs.values[j, rest], edges[j, above, outcome]
        inside = values > edge if above else values < edge
        nearest = values[inside].min() if above else values[inside].max()
        cut = float(edge + 0.4999 * (nearest - edge))
        certainties.append(Certainty(inputs.expressions[j], cut, bool(above), float(outcome)))
        rest = rest[~inside]
    return Peeled(certainties, rest)


@compiled()
def _pure_ends(values: Floats, rows: Ints, events: Bools) -> tuple[Floats, Floats]:
    """How many rows of each outcome lie below, and above, all those of the other; and that edge."""
    counts, edges = np.zeros((len(values), 2, 2)), np.zeros((len(values), 2, 2))
    groups = rows[~events[rows]].astype(np.uintp), rows[events[rows]].astype(np.uintp)
    for j, own in enumerate(values):
        for outcome in range(2):
            low, high, below, above = np.inf, -np.inf, 0, 0
            for row in groups[1 - outcome]:
                low, high = min(low, own[row]), max(high, own[row])
            for row in groups[outcome]:
                below += own[row] < low
                above += own[row] > high
            counts[j, 0, outcome], counts[j, 1, outcome] = below, above
            edges[j, 0, outcome], edges[j, 1, outcome] = low, high
    return counts, edges
