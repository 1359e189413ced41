"""What is known of some transitions without looking at their rows.

That is counts and sums that add up over groups of patients, and the range that they allow a value.
"""

import math
from abc import abstractmethod
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import Schema
from offline_ggq.tables.columns import ActionLabel

# A straight line overshoots a bounded Q a little, at its ends. Values are impossible if this share
# of them lie beyond the range, by this share of its length.
_MANY, _FAR = 0.05, 0.25
# A sample may hold this many feasible actions for each transition that it is allowed. Memory goes
# with those, so a table with many actions gets a smaller sample.
_PAIRS_FOR_A_TRANSITION = 5
# Without a discount, this share of the paths must be seen to end. The others are then dropouts.
_MOST_END = 0.8


class Range(NamedTuple):
    """That of no numbers runs from infinity down to minus infinity."""

    low: float
    high: float

    @classmethod
    def of(cls, values: Floats) -> "Range":
        return cls(float(values.min(initial=math.inf)), float(values.max(initial=-math.inf)))

    def joined(self, other: "Range") -> "Range":
        return Range(min(self.low, other.low), max(self.high, other.high))


@dataclass(frozen=True, eq=False)
class Totals:
    """`patients` have a transition; `pairs` counts the feasible actions of every visit.

    `clusters` counts the independent units that have one, and `longest` is a patient's most steps.
    `ended` counts the terminal visits, whether or not they gave a transition.
    `squares` is the sum of squared rewards around their mean.
    `steps` and `ends` are the ranges of the rewards of continuing and of terminal transitions.
    `deaths` counts the terminal transitions. `incomplete` counts the visits that gave no
    transition, though they show a state, an action and whether the patient lived. `unfollowed`
    counts those that have a reward, and lack only a next state.
    """

    accounting: dict[str, int]
    transitions: int
    patients: int
    clusters: int
    longest: int
    pairs: int
    choices: int
    deaths: int
    ended: int
    incomplete: int
    unfollowed: int
    taken: Ints
    offered: Bools
    mean: float
    squares: float
    steps: Range
    ends: Range

    @property
    def spread(self) -> float:
        return math.sqrt(self.squares / self.transitions)

    @property
    def is_censored(self) -> bool:
        """Whether rows were lost in a way that could call for censoring weights."""
        return bool((self.deaths and self.incomplete) or self.unfollowed)

    def rounding(self, gamma: float) -> float:
        """A difference in rewards that the solves, with their ridge of 1e-8, could make up."""
        return 1e-6 * self.spread + 1e-10 * abs(self.mean) * self.horizon(gamma)

    def horizon(self, gamma: float) -> float:
        """About how many steps' rewards a value adds up. Without a discount, a path's length."""
        return 1 / (1 - gamma) if gamma < 1 else self.transitions / max(self.patients, 1)

    def __add__(self, other: "Totals") -> "Totals":
        accounting = Counter(self.accounting)
        accounting.update(other.accounting)
        step = other.mean - self.mean
        share = other.transitions / max(self.transitions + other.transitions, 1)
        joint: dict[str, Any] = {
            "accounting": dict(accounting),
            "longest": max(self.longest, other.longest),
            "offered": self.offered | other.offered,
            "mean": self.mean + share * step,
            "squares": self.squares + other.squares + step**2 * share * self.transitions,
            "steps": self.steps.joined(other.steps),
            "ends": self.ends.joined(other.ends),
        }
        # Every other field is a count.
        counts = {key: x + vars(other)[key] for key, x in vars(self).items() if key not in joint}
        return Totals(**joint, **counts)


def value_bounds(totals: Totals, gamma: float) -> Range:
    """A path is some steps and then an end, so its value lies between going on and ending."""
    steps, ends = totals.steps, totals.ends
    if gamma == 1:
        most = totals.longest - 1
        return Range(min(steps.low, 0) * most + ends.low, max(steps.high, 0) * most + ends.high)
    horizon = totals.horizon(gamma)
    return Range(min(steps.low * horizon, ends.low), max(steps.high * horizon, ends.high))


def are_impossible(values: Floats, bounds: Range) -> bool:
    """Whether many values lie far beyond the bounds."""
    low, high = bounds
    slack = _FAR * (high - low) + 1e-7 * max(abs(low), abs(high))
    beyond = (values < low - slack) | (values > high + slack)
    return bool(beyond.sum() > _MANY * len(values))


@dataclass(frozen=True)
class Source:
    """What reading a table found: rows that never became visits, remarks, and warnings."""

    set_aside: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Counted(Protocol):
    """The names and totals of transitions, whether those lie in memory or in files.

    Attributes:
        enrolled: The number of patients, including those who left no transition.
    """

    schema: Schema
    source: Source
    enrolled: int

    @property
    @abstractmethod
    def totals(self) -> Totals: ...

    @abstractmethod
    def needing_next(self, needs_next: bool) -> Self: ...

    @abstractmethod
    def accruing(self, gamma: float) -> Self: ...

    def __len__(self) -> int:
        return self.totals.transitions

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.schema.state_names

    @property
    def action_labels(self) -> tuple[ActionLabel, ...]:
        return self.schema.actions

    def for_discount(self, gamma: float) -> Self:
        """The rows that a fit at this discount uses. There must be some."""
        data = self.needing_next(gamma > 0).accruing(gamma)
        if not len(data):
            _, *left_out = data.totals.accounting.items()
            reasons = ", ".join(f"{count:,} {why}" for why, count in left_out)
            where = f" for gamma={gamma:g}" if gamma else ""
            raise InputError(f"the data hold no transition{where} (rows: {reasons})")
        totals = data.totals
        if gamma == 1 and totals.ended < _MOST_END * totals.patients:
            raise InputError(
                f"gamma=1 needs every path to end, and only {totals.ended:,} of "
                f"{totals.patients:,} patients have a terminal row. Use a gamma below 1, or, if "
                "each last row ends the process, read the table with complete=True"
            )
        return data

    def share_for(self, most: int) -> float:
        """The share of the patients that has about that many transitions."""
        return min(most / len(self), most * _PAIRS_FOR_A_TRANSITION / self.totals.pairs)
