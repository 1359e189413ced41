"""Deals patients into folds.

The deal follows what is in the rows, so that their order, the spelling of ids and labels, and the
units of columns cannot change it.
"""

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Floats, Ints, Seed, firsts_of, ranked
from offline_ggq.data.visits import Visits

Keys = NDArray[np.uint64]
# 2⁶⁴ over the golden ratio, the usual multiplier for spreading integers over 64 bits.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def content_keys(visits: Visits, rows: Ints, rewards: Floats, labelled: list[bool]) -> Keys:
    """A hash of the transition at each of the rows. `labelled` is for each state column."""
    keys: Keys = _scrambled(ranked(rewards)[1]) * _MIXER
    keys += _scrambled(_frequencies(visits.action[rows]))
    for column, has_labels in zip(visits.states.values.T, labelled, strict=True):
        keys += _scrambled(_frequencies(column[rows]) if has_labels else ranked(column[rows])[1])
    return keys


def deal(patients: Ints, keys: Keys, enrolled: int, count: int, seed: Seed) -> Ints:
    """The fold of each enrolled patient, or -1 for one who is not among the sorted `patients`."""
    folds = np.full(enrolled, -1)
    if not len(patients):
        return folds
    starts = firsts_of(patients)
    place = np.arange(len(patients)) - np.repeat(starts, np.diff(starts, append=len(patients)))
    path_keys = np.add.reduceat(_scrambled(keys + place.astype(np.uint64)), starts)
    dealt = np.random.default_rng(seed).permutation(len(starts)) % count
    folds[patients[starts][np.argsort(path_keys, kind="stable")]] = dealt
    return folds


def _frequencies(values: Floats | Ints) -> Ints:
    codes = ranked(values)[1]
    return np.bincount(codes)[codes]


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    bits = numbers.astype(np.uint64)
    bits += np.uint64(1)
    bits *= _MIXER
    bits ^= bits >> np.uint64(29)
    bits *= _MIXER
    return bits
