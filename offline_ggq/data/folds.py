"""Splits patients into folds."""

from typing import TYPE_CHECKING

import numpy as np

from offline_ggq.arrays import Floats, Ints, Seed

if TYPE_CHECKING:
    from offline_ggq.data.transitions import Transitions

_MIXER = np.uint64(0x9E3779B97F4A7C15)


def patient_folds(data: "Transitions", count: int, seed: Seed) -> Ints:
    """The fold of each enrolled patient, or -1 for one with no decided visit.

    The deal follows what is in the rows, so that their order, the spelling of ids and labels, and
    the units of columns cannot change it.
    """
    folds = _dealt(data, count, seed)
    # Leaving out those with no transition would leave out survivors only.
    if (folds[data._visits.patient[data._decided]] < 0).any():
        others = data._decisions()._of_patients(folds < 0)
        folds[folds < 0] = _dealt(others, count, seed)
    return folds


def _dealt(data: "Transitions", count: int, seed: Seed) -> Ints:
    patients, folds = data.patients, np.full(data.enrolled, -1)
    if not len(patients):
        return folds
    keys = _scrambled(_ranks(data.rewards)) * _MIXER + _scrambled(_frequencies(data.actions))
    for j, name in enumerate(data.state_names):
        values = data._visits.states.values[data._rows, j]
        keys += _scrambled(_frequencies(values) if name in data._schema.levels else _ranks(values))
    starts = np.flatnonzero(np.diff(patients, prepend=-1))
    place = np.arange(len(patients)) - np.repeat(starts, np.diff(starts, append=len(patients)))
    totals = np.add.reduceat(_scrambled(keys + place.astype(np.uint64)), starts)
    dealt = np.random.default_rng(seed).permutation(len(starts)) % count
    folds[patients[starts][np.argsort(totals, kind="stable")]] = dealt
    return folds


def _ranks(values: Floats) -> Ints:
    return np.unique(values, return_inverse=True)[1]


def _frequencies(values: Floats | Ints) -> Ints:
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return counts[codes]


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    bits = (numbers.astype(np.uint64) + np.uint64(1)) * _MIXER
    return np.asarray((bits ^ (bits >> np.uint64(29))) * _MIXER)
