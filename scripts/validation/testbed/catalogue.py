"""The problems by name. The default fit was tuned on some, and the others only judge it."""

from itertools import product
from typing import Any, get_args

import numpy as np

from offline_ggq.base.arrays import Floats
from validation.testbed.burden import Burden, ByAction
from validation.testbed.inert import Confounding, Inert
from validation.testbed.marker import Marker
from validation.testbed.problem import Problem, Sepsis
from validation.testbed.save import Save

_DOSES = np.array([0, 10, 20, 40, 60])
_COMBINATIONS = np.array([*product((0, 1), repeat=4)])


def _baseline(burden: Floats, x: Floats) -> Floats:
    return np.asarray(-0.4 * burden + 0.3 * x[0])[:, None]


def _treat_or_not(effect: ByAction, push: float = -0.1, **settings: Any) -> Burden:
    return Burden(
        labels=["none", "treat"],
        pay=lambda burden, x: _baseline(burden, x) + np.outer(effect(burden, x), [0, 1]),
        logits=lambda burden, x: np.outer(0.4 * burden - 0.3 * x[1], [0, 1]),
        push=np.array([0, push]),
        **settings,
    )


def _dose_pay(burden: Floats, x: Floats) -> Floats:
    needed = (0.45 + 0.2 * burden + 0.15 * x[1])[:, None]
    return np.asarray(_baseline(burden, x) - 1.2 * (_DOSES / 60 - needed) ** 2)


def _combination_pay(burden: Floats, x: Floats) -> Floats:
    effects = np.column_stack([0.3 * x[0], 0.2 * burden - 0.1, 0.3 * np.sin(2 * x[1]), -0.2 * x[2]])
    clash = 0.3 * _COMBINATIONS[:, 0] * _COMBINATIONS[:, 1]
    return np.asarray(_baseline(burden, x) + effects @ _COMBINATIONS.T - clash)


def _rare_pay(burden: Floats, x: Floats) -> Floats:
    effects = [0 * burden, 0.4 * x[1], 0.3 * burden - 0.1, 0 * burden - 0.4, -0.3 - 0.2 * x[0] ** 2]
    return np.asarray(_baseline(burden, x) + np.column_stack(effects))


def _coded_pay(burden: Floats, x: Floats) -> Floats:
    effects = [0 * burden, 0.4 * x[1], -0.4 * x[1], 0.4 * x[0] - 0.2, 0.3 * burden, -0.4 * x[0]]
    return np.asarray(_baseline(burden, x) + np.column_stack(effects))


def combinations(patients: int = 1000) -> Burden:
    """Four drugs that are each on or off, so 16 actions, and eight measurements."""
    return Burden(
        labels=[*map(tuple, _COMBINATIONS.tolist())],
        pay=_combination_pay,
        logits=lambda burden, x: np.outer(0.2 * burden, _COMBINATIONS[:, :2].sum(axis=1)),
        push=_COMBINATIONS @ [0, -0.2, 0.1, 0],
        others=7,
        patients=patients,
    )


TUNING: dict[str, Problem] = {
    "sepsis, random, 1,000": Sepsis(1000),
    "sepsis, random, 10,000": Sepsis(10_000),
    "sepsis, good practice, 1,000": Sepsis(1000, skill=0.7),
    "sepsis, good practice, 10,000": Sepsis(10_000, skill=0.7),
    "step": _treat_or_not(lambda burden, x: np.where(x[0] > 0.3, 0.5, -0.4)),
    "corner": _treat_or_not(
        lambda burden, x: np.where((x[0] > 0.4) & (x[1] < 0), 0.7, -0.3), others=4
    ),
    "slanted jump": _treat_or_not(
        lambda burden, x: np.where(x[0] + x[1] > 0.5, 0.6, -0.5), others=3, patients=1000
    ),
    "ring": _treat_or_not(
        lambda burden, x: np.where(x[0] ** 2 + x[2] ** 2 < 1.4, 0.5, -0.5), others=3, patients=800
    ),
    "wedge": _treat_or_not(
        lambda burden, x: np.where(x[1] > np.abs(x[2]) - 0.6, 0.4, -0.4), others=3, patients=600
    ),
    "bump": _treat_or_not(lambda burden, x: 0.9 * np.exp(-4 * (x[1] - 0.5) ** 2) - 0.4),
    "five doses": Burden(
        labels=_DOSES.tolist(),
        pay=_dose_pay,
        logits=lambda burden, x: np.outer(0.5 * burden, _DOSES / 60),
        push=-0.003 * _DOSES,
        patients=300,
    ),
    "numbered drugs": Burden(
        labels=[*range(6)],
        pay=_coded_pay,
        logits=lambda burden, x: np.outer(0.3 * burden, np.arange(6) % 2),
        push=np.array([0, 0, -0.1, 0, 0.1, 0]),
    ),
    "16 combinations": combinations(),
    "delayed": _treat_or_not(
        lambda burden, x: -0.9 + 0.3 * x[1], push=-0.3, persistence=0.85, gamma=0.95, visits=20
    ),
    "slow marker, rare deaths": Marker(),
    "slow marker, risky drug": Marker(
        push=(0, -0.06, -0.12), cost=(0, 0.03, 0.05), harm=(0, 0, 0.9), patients=1500
    ),
}

# The rule was not tuned on these, but the intervals were.
HELD_OUT: dict[str, Problem] = {
    "SAVE": Save(),
    "window": _treat_or_not(
        lambda burden, x: np.where((np.abs(x[1]) < 0.7) & (burden > -0.5), 0.5, -0.5), others=3
    ),
    "20 correlated columns": _treat_or_not(
        lambda burden, x: 0.25 * (x[2] + x[5] - x[9]) - 0.1, others=19, correlation=0.7
    ),
    "weak signal, 60 patients": _treat_or_not(
        lambda burden, x: 0.1 + 0.2 * x[1], others=3, patients=60
    ),
    "rare actions": Burden(
        labels=["none", "first", "second", "rare", "rarer"],
        pay=_rare_pay,
        logits=lambda burden, x: np.outer(0.3 * burden, [0, 1, 1, 0, 0]) - [0, 0, 0, 3.5, 5],
        push=np.array([0, -0.1, 0, 0.1, 0]),
    ),
    "discount 0.99": _treat_or_not(
        lambda burden, x: 0.2 * burden**2 - 0.6 + 0.3 * x[0],
        push=-0.2,
        persistence=0.8,
        gamma=0.99,
        patients=200,
        visits=40,
    ),
}

# Neither the rule nor the intervals were tuned on these.
UNSEEN: dict[str, Problem] = {
    "saddle": _treat_or_not(lambda burden, x: 0.4 * x[0] * x[2] + 0.1 * burden, others=4),
    "ripple": _treat_or_not(lambda burden, x: 0.5 * np.sin(1.5 * (x[0] + x[2])), others=3),
    "staircase": _treat_or_not(lambda burden, x: 0.3 * np.round(x[1] - 0.5 * burden), patients=800),
    "slow marker, two-sided risk": Marker(
        push=(0, -0.1, 0.1), cost=(0, 0.04, 0.04), harm=(0, 0, 0), slope=0.2, bend=0.5, level=-5.2
    ),
}

PROBLEMS = TUNING | HELD_OUT | UNSEEN

# Nothing can be gained in these, so they judge only the intervals. All were tuned on.
INERT = {
    f"{kind}, discount {gamma:g}, {actions} actions": Inert(kind, gamma, actions)
    for kind, gamma, actions in product(get_args(Confounding), (0.0, 0.9), (2, 4))
}
