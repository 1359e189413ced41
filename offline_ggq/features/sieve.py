"""A few functions of the state, whose sums come close to the groups that people ask about."""

from itertools import combinations

import numpy as np

from offline_ggq.base.arrays import Bools, Ints, count_patients
from offline_ggq.data.kinds import column_kinds, own_order
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Block, BlockBasis, Factor, Indicator, Term, Values

# Functions times actions. This bounds the time, and the size of a model file.
_MOST_FEATURES = 400
# With fewer visits for each function, the mean over some other table would be mostly noise.
_VISITS_FOR_EACH = 20
# Cuts at the eighths hold the median and the quartiles, and come near any other.
_BINS = (8, 4, 2, 1)


def sieve_of(data: Trajectories, least_patients: int) -> BlockBasis:
    """For states with a choice: each category, bins of each measurement, and pairs of those.

    Finer bins, and then the pairs, come in as far as there is room. A cell of fewer than
    `least_patients` is left out, so that a model file does not describe them.
    """
    free: Bools = data.current.has_choice
    pairs, patients = ex.Pairs(data.current[free], data.actions[free]), data.patients[free]
    room = min(_MOST_FEATURES // len(data.action_labels), len(pairs) // _VISITS_FOR_EACH)
    values, discrete = pairs.states.values, column_kinds(data).discrete
    measured = [j for j in own_order(values) if j not in discrete]

    def keys(bins: int) -> list[list[ex.Expression]]:
        found = [ex.feasible_set(len(data.action_labels))]
        found += [[ex.state(j)] for j in own_order(values) if j in discrete]
        return found + [[_binned(j, pairs, bins)] for j in measured if bins > 1]

    def cells(some: list[list[ex.Expression]]) -> list[Factor]:
        every = (_cells(key, pairs, patients, least_patients) for key in some)
        return [x for x in every if x.width]

    lines: list[Factor] = [_line(j, pairs) for j in measured]
    for bins in _BINS:
        factors = cells(keys(bins)) + lines
        if sum(x.width for x in factors) < room:
            break
    coarse = keys(2)
    if len(coarse) * (len(coarse) - 1) < 2 * room:
        factors += cells([one + other for one, other in combinations(coarse, 2)])
    terms, room = [Term([], [""])], room - 1
    for factor in factors:
        if factor.width <= room:
            terms.append(Term([factor], [""] * factor.width))
            room -= factor.width
    return BlockBasis([Block(terms, Indicator([ex.HAS_CHOICE], [[1.0]]))])


def _cells(key: list[ex.Expression], pairs: ex.Pairs, patients: Ints, least: int) -> Indicator:
    every = Indicator.of(key, pairs)
    kept = count_patients(every.find(pairs), patients, every.width) >= least
    # The intercept stands for one of them.
    kept[0] &= not kept.all()
    return Indicator(key, [x for x, keep in zip(every.levels, kept, strict=True) if keep])


def _binned(column: int, pairs: ex.Pairs, bins: int) -> ex.Expression:
    """Each cut lies halfway between two values, so that rounding moves no row across it."""
    distinct, counts = np.unique(pairs.states.values[:, column], return_counts=True)
    below = np.searchsorted(counts.cumsum() * bins, np.arange(1, bins) * len(pairs))
    below = np.unique(below.clip(max=len(distinct) - 2))
    return ["bin", ((distinct[below] + distinct[below + 1]) / 2).tolist(), ex.state(column)]


def _line(column: int, pairs: ex.Pairs) -> Values:
    values = pairs.states.values[:, column]
    ends = np.quantile(values, [0.005, 0.995])
    ends = ends if ends[1] > ends[0] else np.array([values.min(), values.max()])
    return Values([["interpolate", ends.tolist(), ex.state(column)]])
