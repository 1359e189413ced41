"""The rows of a log, as arrays, and which of them become transitions."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.totals import Range

# A column of this name says what share of each row's step was observed.
OBSERVED = "step_observed"
USED, FINISHED = "transition", "end of follow-up"


def lasting(steps: Floats, gamma: float) -> Floats:
    """What a rate of 1 earns. So a step of length 2 earns what two steps of length 1 would."""
    return steps if gamma == 1 else np.asarray((1 - gamma**steps) / (1 - gamma))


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
        return cls(np.zeros(visits), np.zeros((visits, width)), np.zeros((visits, width)))

    def change(self, elapsed: Floats, gamma: float) -> Floats:
        """What discounting adds to each step's total. At discount 0 the total counts as it is."""
        if gamma == 0:
            return np.zeros(len(elapsed))
        later = np.sum(self.delayed * (gamma**self.delays - 1), axis=1)
        return np.asarray(self.rate * (lasting(elapsed, gamma) - elapsed) + later)

    def widened(self, width: int) -> "Timing":
        """The same, with room for that many delayed sums at each visit."""
        more = ((0, 0), (0, width - self.delays.shape[1]))
        return Timing(self.rate, np.pad(self.delayed, more), np.pad(self.delays, more))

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

        Without a `timing`, a discount means that they are rates, which last for the step.
        """
        if gamma is None or self.elapsed is None:
            return self.reward[rows]
        if self.timing is not None:
            return self.reward[rows] + self.timing[rows].change(self.elapsed[rows], gamma)
        return np.asarray(self.reward[rows] * lasting(self.elapsed[rows], gamma))

    def range_of_steps(self, rows: Ints, *, as_rates: bool) -> Range:
        """Of the reward for one interval at these entries, at any discount."""
        if self.elapsed is None or as_rates:
            return Range.of(self.reward[rows])
        elapsed = self.elapsed[rows]
        rates = 0.0 if self.timing is None else self.timing.rate[rows]
        # Short steps earn their sums faster than one an interval, and long ones more slowly.
        paces = self._extreme_sums(rows) / elapsed.clip(max=1)
        return Range.of(np.append([rates + paces, rates + 0 * paces], 0))

    def range_of_ends(self, rows: Ints) -> Range:
        """Of the reward at these terminal entries, at any discount."""
        sums = self._extreme_sums(rows)
        if self.timing is None or self.elapsed is None:
            return Range.of(sums)
        # A rate earns between its whole length, undiscounted, and one interval.
        rates = self.timing.rate[rows]
        return Range.of(np.array([sums + rates * self.elapsed[rows], sums + rates]))

    def most_steps(self) -> int:
        """Of any patient. A rate counts for each interval that it lasts."""
        if self.timing is None or self.elapsed is None:
            return int(np.bincount(self.patient).max(initial=0))
        return math.ceil(float(np.bincount(self.patient, self.elapsed.clip(min=1)).max(initial=0)))

    def _extreme_sums(self, rows: Ints) -> Floats:
        """The least and the most that the rewards, apart from their rates, are at any discount."""
        if self.timing is None or self.elapsed is None:
            return self.reward[rows]
        timing = self.timing[rows]
        sums = self.reward[rows] - timing.rate * self.elapsed[rows]
        later = timing.delayed * (timing.delays > 0)
        return np.asarray(sums - [later.clip(min=0).sum(axis=1), later.clip(max=0).sum(axis=1)])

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
    """Several `Visits`, one after another, as one."""
    if isinstance(items[0], Visits):
        items = _alike(items)
    if isinstance(items[0], Visits | States | Timing):
        return type(items[0])(**{k: stacked([vars(x)[k] for x in items]) for k in vars(items[0])})
    return None if items[0] is None else np.concatenate(items)


def _alike(items: list[Visits]) -> list[Visits]:
    """One part of a cohort may have delayed rewards where another has none."""
    widths = [x.timing.delays.shape[1] for x in items if x.timing is not None]
    if not widths:
        return items
    return [
        replace(
            x,
            elapsed=np.ones(len(x.patient)) if x.elapsed is None else x.elapsed,
            timing=(x.timing or Timing.immediate(len(x.patient))).widened(max(widths)),
        )
        for x in items
    ]


def no_visits(schema: Schema, room: int = 0) -> Visits:
    """A log without rows, or with `room` for that many, which are yet to be written."""
    patient, time, action = (np.empty(room, np.intp) for _ in range(3))
    values = np.empty((room, len(schema.state_names)))
    states = States(values, np.empty((room, len(schema.actions)), bool))
    terminal, followed = np.empty(room, bool), np.empty(room, bool)
    return Visits(patient, time, states, action, np.empty(room), terminal, followed, None)
