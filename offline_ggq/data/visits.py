"""The rows of a log as arrays, and what follows from the rows alone.

That is which of them become transitions; their totals, which add up over groups of patients and so
are known also where the rows stay in files; and their hashes, by which patients are put in folds.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, firsts_of, places_within, ranked
from offline_ggq.data.schema import Schema, States

# A column of this name says what share of each row's step was observed.
OBSERVED = "step_observed"
# What became of a row, where nothing is amiss with it. These head the lines of an accounting.
USED, FINISHED, BURN_IN = "transition", "end of follow-up", "burn-in"
EXCLUDED, REPEATED, AFTER, IDLE = "excluded by where", "duplicate", "after the end", "no decision"
# A straight line overshoots a bounded Q a little, at its ends. Values are impossible if this share
# of them lie beyond the range, by this share of its length.
_MANY_BEYOND, _FAR_BEYOND = 0.05, 0.25
# 2⁶⁴ over the golden ratio, the usual multiplier for spreading integers over 64 bits.
_MIXER = np.uint64(0x9E3779B97F4A7C15)
Hashes = NDArray[np.uint64]


class Range(NamedTuple):
    """That of no numbers runs from infinity down to minus infinity."""

    low: float
    high: float

    @classmethod
    def of(cls, values: Floats) -> "Range":
        return cls(float(values.min(initial=np.inf)), float(values.max(initial=-np.inf)))

    def joined(self, other: "Range") -> "Range":
        return Range(min(self.low, other.low), max(self.high, other.high))


@dataclass(frozen=True, eq=False)
class Timing:
    """The parts of each visit's reward that are not paid at the start of its step.

    Attributes:
        rate: What is paid for each interval, throughout the step.
        delayed, delays: Sums that are paid later, and after how many intervals. A visit has a row.
    """

    rate: Floats
    delayed: Floats
    delays: Floats

    @classmethod
    def immediate(cls, visits: int, width: int = 0) -> "Timing":
        """For rewards that are all paid at once, with room for `width` delayed sums."""
        return cls(np.zeros(visits), np.zeros((visits, width)), np.zeros((visits, width)))

    def __getitem__(self, rows: Bools | Ints | slice) -> "Timing":
        return Timing(self.rate[rows], self.delayed[rows], self.delays[rows])


@dataclass(frozen=True, eq=False)
class Visits:
    """One entry for each visit, sorted by patient and time. Blanks are NaN, or -1 for actions."""

    patient: Ints
    time: NDArray[Any]
    states: States
    action: Ints
    reward: Floats
    terminal: Bools
    # Whether the entry after this one is the same patient, one step later.
    followed: Bools
    probability: Floats | None
    # The steps that pass until the next entry, where that is not always 1.
    elapsed: Floats | None = None
    # Marks the rows that do not tell whether the patient lived through the step.
    censored: Bools | None = None
    # How much the visit's transition counts, where that is not always 1.
    weight: Floats | None = None
    # The user's own weight, with mean 1. Unlike the one above, it also weighs a visit as a start.
    sampling: Floats | None = None
    # The number of the patient's cluster, such as a site. Entries are sorted by it.
    cluster: Ints | None = None
    # Marks the rows whose action was made blank, since it broke the row's own feasible set.
    forbidden: Bools | None = None
    # For how long, in steps, a survivor was watched, where follow-up can end within a step.
    watched: Floats | None = None
    # When each reward is paid, where that is not all at the start of its step.
    timing: Timing | None = None
    # Where a table has several kinds of end, the position of a terminal row's among them. It is -1
    # for one that only the end of a complete table made terminal.
    ending: Ints | None = None
    # Marks the state values that were filled in or carried forward, and not measured at the visit.
    filled: Bools | None = None

    @property
    def unit(self) -> Ints:
        """What counts as independent: the cluster, or else the patient."""
        return self.patient if self.cluster is None else self.cluster

    def sampling_weights(self, rows: Ints) -> Floats:
        """The user's weights at these entries."""
        return np.ones(len(rows)) if self.sampling is None else self.sampling[rows]

    def earned(self, rows: Ints, gamma: float | None) -> Floats:
        """The rewards at these entries. Given a discount, they are valued at their step's start.

        Without a `timing`, a discount means that they are rates, which last for the step. With
        one, a step's total counts as it is at discount 0.
        """
        if gamma is None or self.elapsed is None or (gamma == 0 and self.timing is not None):
            return self.reward[rows]
        elapsed = self.elapsed[rows]
        # What a rate of 1 earns. So a step of length 2 earns what two steps of length 1 would.
        annuity = elapsed if gamma == 1 else (1 - gamma**elapsed) / (1 - gamma)
        if self.timing is None:
            return np.asarray(self.reward[rows] * annuity)
        timing = self.timing[rows]
        waiting = np.sum(timing.delayed * (gamma**timing.delays - 1), axis=1)
        return np.asarray(self.reward[rows] + (timing.rate * (annuity - elapsed) + waiting))

    def reward_ranges(self, rows: Ints, *, as_rates: bool) -> tuple[Range, Range]:
        """At any discount: of the reward for one interval that continues, and of a terminal one."""
        steps, ends = rows[~self.terminal[rows]], rows[self.terminal[rows]]
        if self.elapsed is None or as_rates:
            return Range.of(self.reward[steps]), Range.of(self.reward[ends])
        timing = self.timing or Timing.immediate(len(self.patient))
        rates, later = timing.rate, timing.delayed * (timing.delays > 0)
        # The least and the most that the rewards are worth, apart from their rates.
        forgone = [later.clip(min=0).sum(axis=1), later.clip(max=0).sum(axis=1)]
        sums = self.reward - rates * self.elapsed - forgone
        # Short steps earn their sums faster than one an interval, and long ones more slowly.
        paces = rates[steps] + sums[:, steps] / self.elapsed[steps].clip(max=1)
        # A rate earns between its whole length, undiscounted, and one interval.
        finals = np.vstack([sums + rates * self.elapsed, sums + rates])[:, ends]
        return Range.of(np.concatenate([*paces, rates[steps], [0]])), Range.of(finals)

    def most_steps(self) -> int:
        """Of any patient. A rate counts for each interval that it lasts."""
        lengths = None if self.timing is None or self.elapsed is None else self.elapsed.clip(min=1)
        return int(np.ceil(np.bincount(self.patient, lengths).max(initial=0)))

    def with_timing(self, width: int) -> "Visits":
        """The same visits, with lengths and with room for that many delayed sums at each."""
        timing = self.timing or Timing.immediate(len(self.patient))
        more = ((0, 0), (0, width - timing.delays.shape[1]))
        timing = Timing(timing.rate, np.pad(timing.delayed, more), np.pad(timing.delays, more))
        elapsed = np.ones(len(self.patient)) if self.elapsed is None else self.elapsed
        return replace(self, elapsed=elapsed, timing=timing)

    def hashes(self, rows: Ints, gamma: float | None, schema: Schema) -> Hashes:
        """Of the reward, the action and the state at these entries."""
        hashes: Hashes = _scrambled(ranked(self.earned(rows, gamma))[1]) * _MIXER
        hashes += _column_hashes(self.action[rows], is_labelled=True)
        for name, column in zip(schema.state_names, self.states.values.T, strict=True):
            hashes += _column_hashes(column[rows], is_labelled=name in schema.levels)
        return hashes

    def accounting(self, no_state: Bools, *, needs_next: bool) -> tuple[Ints, dict[str, int]]:
        """The entries that start a transition, and a count of all by the first reason that fits."""
        needs = ~self.terminal & needs_next
        reasons = {
            FINISHED: needs & (np.diff(self.patient, append=-1) != 0),
            "gap before the next visit": needs & ~self.followed,
            "missing state": no_state,
            "infeasible action": self.forbidden,
            "missing action": self.action < 0,
            "missing reward": np.isnan(self.reward),
            "missing next state": needs & np.roll(no_state, -1),
            "weight 0": None if self.sampling is None else self.sampling == 0,
        }
        used, counts = np.ones(len(needs), bool), dict.fromkeys(reasons, 0)
        for reason, applies in reasons.items():
            if applies is not None:
                counts[reason] = int(np.count_nonzero(used & applies))
                used &= ~applies
        return np.flatnonzero(used), {USED: int(np.count_nonzero(used)), **counts}

    def __getitem__(self, rows: Bools | Ints | slice) -> "Visits":
        parts = {name: None if part is None else part[rows] for name, part in vars(self).items()}
        return Visits(**parts)  # type: ignore[arg-type]


def hold_actions(cut: Visits, schema: Schema, later: Bools) -> None:
    """A row's action was chosen at its start, and holds in the `later` pieces that it was cut into.

    But a treatment that stays on could have been started in any of them.
    """
    feasible, later = np.ones((len(schema.actions),) * 2, bool), later & (cut.action >= 0)
    for x in schema.treatments:
        stays_on = schema.reading is not None and x.name in schema.reading.stays_on
        may_start = (x.codes == x.codes[schema.reference]) & (stays_on and cut.probability is None)
        feasible &= (x.codes[:, None] == x.codes) | may_start[:, None]
    cut.states.feasible[later] &= feasible[cut.action[later]]
    if cut.probability is not None:
        cut.probability[later] = 1


def stacked(items: list[Any]) -> Any:
    """Several `Visits`, or several `States`, one after another as one."""
    if isinstance(items[0], Visits | States | Timing):
        return type(items[0])(**{k: stacked([vars(x)[k] for x in items]) for k in vars(items[0])})
    return None if items[0] is None else np.concatenate(items)


def no_visits(schema: Schema, room: int = 0) -> Visits:
    """A log without rows, or with `room` for that many, which are yet to be written."""
    patient, time, action = (np.empty(room, np.intp) for _ in range(3))
    values = np.empty((room, len(schema.state_names)))
    states = States(values, np.empty((room, len(schema.actions)), bool))
    terminal, followed = np.empty(room, bool), np.empty(room, bool)
    return Visits(patient, time, states, action, np.empty(room), terminal, followed, None)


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
        """The standard deviation of the rewards."""
        return float(np.sqrt(self.squares / self.transitions))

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
        ours, theirs = self.accounting, other.accounting
        step = other.mean - self.mean
        share = other.transitions / max(self.transitions + other.transitions, 1)
        joint: dict[str, Any] = {
            "accounting": {why: ours.get(why, 0) + theirs.get(why, 0) for why in ours | theirs},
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
    slack = _FAR_BEYOND * (high - low) + 1e-7 * max(abs(low), abs(high))
    beyond = (values < low - slack) | (values > high + slack)
    return bool(beyond.sum() > _MANY_BEYOND * len(values))


def assign_folds(folds: Ints, units: Ints, hashes: Hashes, count: int, seed: Seed) -> None:
    """Writes a fold for each of the sorted `units`, which have an entry for each transition.

    The assignment follows what is in the rows, so that their order, the spelling of ids and
    labels, and the units of columns cannot change it.
    """
    starts = firsts_of(units)
    paths = np.add.reduceat(_scrambled(hashes + places_within(units).astype(np.uint64)), starts)
    shuffled = np.random.default_rng(seed).permutation(len(starts)) % count
    folds[units[starts][np.argsort(paths, kind="stable")]] = shuffled


def _column_hashes(values: Floats | Ints, *, is_labelled: bool) -> Hashes:
    """A number counts by its rank, and a label by its frequency."""
    ranks = ranked(values)[1]
    return _scrambled(np.bincount(ranks)[ranks] if is_labelled else ranks)


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    bits = (numbers.astype(np.uint64) + np.uint64(1)) * _MIXER
    return np.asarray((bits ^ (bits >> np.uint64(29))) * _MIXER)
