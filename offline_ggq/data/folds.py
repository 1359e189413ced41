"""Deals patients into folds.

The deal follows what is in the rows, so that their order, the spelling of ids and labels, and the
units of columns cannot change it.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Floats, Ints, Seed, firsts_of, ranked

Keys = NDArray[np.uint64]
# 2⁶⁴ over the golden ratio, the usual multiplier for spreading integers over 64 bits.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def content_keys(rewards: Floats, actions: Ints, columns: Iterable[tuple[Floats, bool]]) -> Keys:
    """A hash of each transition. Each state column comes with whether it holds labels."""
    keys: Keys = _scrambled(_ranks(rewards)) * _MIXER + _scrambled(_frequencies(actions))
    for values, labelled in columns:
        keys += _scrambled(_frequencies(values) if labelled else _ranks(values))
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


def _ranks(values: Floats) -> Ints:
    return ranked(values)[1]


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
