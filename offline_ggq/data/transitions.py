"""Logged visits, and the transitions between them."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from offline_ggq.arrays import Bools, Floats, Ints, row_counts
from offline_ggq.data.cohort import Cohort, Source, Weigher, usable_cohort
from offline_ggq.data.folds import patient_folds
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.totals import Totals
from offline_ggq.errors import DataWarning, InputError
from offline_ggq.parallel import Workers

USED, FINISHED = "transition", "end of follow-up"
PAIRS_IN_A_CHUNK = 100_000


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
    # Marks the last rows that do not tell whether the patient lived through the step.
    censored: Bools | None = None
    # How much the visit's transition counts, where that is not always 1.
    weight: Floats | None = None

    def __getitem__(self, rows: Bools | slice) -> "Visits":
        parts = {name: None if part is None else part[rows] for name, part in vars(self).items()}
        return Visits(**parts)  # type: ignore[arg-type]


class Transitions(Cohort):
    """The steps (state, action, reward, next state) of patients with unequal follow-up.

    :func:`collect` and :func:`read_visits` make them. The array properties have one row for each
    transition, and hold categorical columns and actions as positions among their labels.

    Attributes:
        enrolled: The number of patients, including those who left no transition.
    """

    def __init__(
        self,
        schema: Schema,
        visits: Visits,
        ids: NDArray[Any],
        *,
        needs_next: bool = True,
        source: Source | None = None,
        weigher: Weigher | None = None,
        meets_all: bool = False,
    ) -> None:
        self._schema = schema
        self._visits = visits
        self._ids = ids
        self._needs_next = needs_next
        self._source = source or Source()
        self._weigher = weigher
        self._meets_all = meets_all
        self.enrolled = len(ids)

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def patients(self) -> Ints:
        """The number of each transition's patient, from 0 to ``enrolled`` - 1."""
        return self._visits.patient[self._rows]

    @property
    def states(self) -> Floats:
        return self._visits.states.values[self._rows]

    @property
    def feasible(self) -> Bools:
        """A column for each action."""
        return self._visits.states.feasible[self._rows]

    @property
    def actions(self) -> Ints:
        return self._visits.action[self._rows]

    @property
    def rewards(self) -> Floats:
        return self._visits.reward[self._rows]

    @property
    def terminal(self) -> Bools:
        """True where the patient died or left for good, never at the end of follow-up."""
        return self._visits.terminal[self._rows]

    @property
    def next_states(self) -> Floats:
        """NaN after a terminal transition."""
        values = np.full((len(self), len(self.state_names)), np.nan)
        values[self._continuing] = self._next.values
        return values

    @property
    def next_feasible(self) -> Bools:
        """All false after a terminal transition."""
        feasible = np.zeros((len(self), len(self.action_labels)), bool)
        feasible[self._continuing] = self._next.feasible
        return feasible

    @property
    def probabilities(self) -> Floats | None:
        """The logging policy's chance of each logged action, if known."""
        known = self._visits.probability
        return None if known is None else known[self._rows]

    def to_visits(self) -> pd.DataFrame:
        """A visit table that :func:`read_visits` reads back as the same transitions."""
        visits, schema = self._visits, self._schema
        table = schema.to_frame(visits.states)
        for column, cells in table.select_dtypes(float).items():
            if ((cells % 1 == 0) & (cells.abs() < 2**53)).all():
                table[column] = cells.astype(np.int64)
        terminal: Any = visits.terminal
        if visits.censored is not None and (unknown := visits.censored & self._decided).any():
            terminal = pd.arrays.BooleanArray(visits.terminal.copy(), unknown)
        if visits.weight is not None:
            doubt = "These transitions have weights, which a table read back will not apply."
            warnings.warn(DataWarning(doubt), stacklevel=2)
        roles = {
            "patient": self._ids[visits.patient],
            "visit": visits.time,
            schema.action_name: schema.action_labels(visits.action),
            "reward": visits.reward,
            "terminal": terminal,
            "probability": visits.probability,
            "weight": visits.weight,
        }
        for position, (name, values) in enumerate(roles.items()):
            if values is not None:
                while name in table.columns:
                    name += "_"
                table.insert(position if position < 2 else table.shape[1], name, values)
        return table

    def _needing_next(self, needs_next: bool) -> Self:
        if needs_next == self._needs_next:
            return self
        return self._with(needs_next=needs_next, weigher=None)

    def _weighed_by(self, weigher: Weigher) -> Self:
        return self._with(weigher=weigher)

    def _with(self, **changes: Any) -> Self:
        """A copy with other arguments of the constructor."""
        names = ("schema", "visits", "ids", "needs_next", "source", "weigher", "meets_all")
        return type(self)(**{name: getattr(self, f"_{name}") for name in names} | changes)

    def _as_one_step(self, outcomes: Floats) -> "Transitions":
        """A regression problem: each decided visit with its outcome, unless that is NaN."""
        visits = replace(self._visits, reward=outcomes, weight=None)
        return Transitions(self._schema, visits, self._ids, needs_next=False)

    def _decisions(self) -> "Transitions":
        """Each visit with a state and an action, whatever became of it."""
        return self._as_one_step(np.nan_to_num(self._visits.reward))

    def _pieces(self) -> list["Transitions"]:
        """Runs of whole patients. They share this one's memory."""
        patient, count = self._visits.patient, math.ceil(self._totals.pairs / PAIRS_IN_A_CHUNK)
        if count <= 1:
            return [self]
        firsts = np.searchsorted(patient, patient[np.arange(count) * len(patient) // count])
        runs = (self._slice(slice(*x)) for x in pairwise(np.unique([*firsts, len(patient)])))
        return [run for run in runs if len(run)]

    def _chunks(self) -> Iterator["Transitions"]:
        # A fresh object, so that what it works out is freed with it.
        yield self._slice(slice(None))

    def _slice(self, rows: slice) -> "Transitions":
        return self._with(visits=self._visits[rows], source=None)

    def _sample(self, most: int, workers: Workers | None = None) -> "Transitions":
        return self._thinned(self._share_for(most))

    def _thinned(self, share: float) -> "Transitions":
        """At most about that share of the patients."""
        if share >= 1:
            return self
        return self._of_patients(patient_folds(self, math.ceil(1 / share), 0) == 0)

    def _of_patients(self, chosen: Bools) -> "Transitions":
        visits = self._visits[chosen[self._visits.patient]]
        visits = replace(visits, patient=(np.cumsum(chosen) - 1)[visits.patient])
        return self._with(visits=visits, ids=self._ids[chosen], source=None)

    def _under(self, schema: Schema) -> "Transitions":
        """These transitions in the columns, codes and order of actions of a fitted model."""
        fills = [x.reading and x.reading.fills for x in (schema, self._schema)]
        if schema == self._schema and fills[0] == fills[1]:
            return self
        visits = self._visits
        states = schema.recoded(visits.states, self._schema, blanks_allowed=True)
        places = np.array([*map(schema.action_position, self.action_labels), -1])
        states.feasible[:, np.setdiff1d(np.arange(len(schema.actions)), places)] = False
        visits = replace(visits, states=states, action=places[visits.action])
        return self._with(schema=schema, visits=visits, weigher=None)

    def _discounts(self, gamma: float) -> Floats:
        """The discount of each continuing transition."""
        if self._visits.elapsed is None:
            return np.full(len(self._continuing), gamma)
        return np.asarray(gamma ** self._visits.elapsed[self._rows[self._continuing]])

    @property
    def _patient_count(self) -> int:
        return int(np.count_nonzero(np.diff(self.patients, prepend=-1)))

    @cached_property
    def _totals(self) -> Totals:
        names, fates = self._fates
        counts = dict(zip(names, np.bincount(fates, minlength=len(names)).tolist(), strict=True))
        rewards, feasible = self.rewards, self._visits.states.feasible.take(self._rows, axis=0)
        mean = float(rewards.sum()) / max(len(rewards), 1)
        return Totals(
            accounting={
                k: n for k, n in (counts | self._source.set_aside).items() if n or k == USED
            },
            transitions=len(rewards),
            patients=self._patient_count,
            pairs=int(np.count_nonzero(self._visits.states.feasible)),
            choices=int(np.count_nonzero(row_counts(feasible) > 1)),
            deaths=int(np.count_nonzero(self.terminal)),
            incomplete=int(np.count_nonzero(self._fate_known)) - len(rewards),
            taken=np.bincount(self.actions, minlength=len(self.action_labels)),
            offered=np.array([column.any() for column in feasible.T]),
            mean=mean,
            squares=float(np.sum((rewards - mean) ** 2)),
            low=float(rewards.min(initial=0)),
            high=float(rewards.max(initial=0)),
        )

    @cached_property
    def _rows(self) -> Ints:
        return np.flatnonzero(self._fates[1] == 0)

    @cached_property
    def _weights(self) -> Floats:
        """How much each transition counts. Every sum over transitions must use these."""
        given = self._visits.weight
        weights = np.ones(len(self)) if given is None else given[self._rows]
        return weights if self._weigher is None else weights * self._weigher(self)

    @property
    def _is_weighted(self) -> bool:
        return self._weigher is not None or self._visits.weight is not None

    @property
    def _mean_reward(self) -> float:
        return float(np.average(self.rewards, weights=self._weights))

    @cached_property
    def _no_state(self) -> Bools:
        return row_counts(np.isnan(self._visits.states.values)) > 0

    @property
    def _decided(self) -> Bools:
        """The visits with a state and an action."""
        return ~self._no_state & (self._visits.action >= 0)

    @property
    def _fate_known(self) -> Bools:
        """The decided visits that show whether the patient lived through the step."""
        known, censored = self._decided, self._visits.censored
        if censored is not None:
            known &= ~censored
            # At discount 0 a censored row counts all the same, if it has a reward.
            known[self._rows] = True
        return known

    @cached_property
    def _now(self) -> States:
        return self._visits.states[self._rows]

    @cached_property
    def _continuing(self) -> Ints:
        """The transitions whose future counts."""
        return np.flatnonzero(~self.terminal & self._needs_next)

    @cached_property
    def _next(self) -> States:
        """The next states of the continuing transitions."""
        return self._visits.states[self._rows[self._continuing] + 1]

    @cached_property
    def _met_rows(self) -> Ints:
        """Each visit that serves as a state or as a next state; if asked, each decided one too."""
        met = self._decided if self._meets_all else np.zeros(len(self._visits.patient), bool)
        met[self._rows] = met[self._rows[self._continuing] + 1] = True
        return np.flatnonzero(met)

    @cached_property
    def _met(self) -> States:
        return self._visits.states[self._met_rows]

    @cached_property
    def _places(self) -> Ints:
        """Where each transition's state stands in ``_met``. Its next state comes right after."""
        return np.searchsorted(self._met_rows, self._rows)

    @cached_property
    def _fates(self) -> tuple[list[str], NDArray[np.int8]]:
        visits, no_state = self._visits, self._no_state
        last = np.diff(visits.patient, append=-1) != 0
        needs = ~visits.terminal & self._needs_next
        reasons = {
            FINISHED: needs & last,
            "gap before the next visit": needs & ~visits.followed,
            "missing state": no_state,
            "missing action": visits.action < 0,
            "missing reward": np.isnan(visits.reward),
            "missing next state": needs & np.roll(no_state, -1),
        }
        fates = np.zeros(len(last), np.int8)
        for number, applies in reversed(list(enumerate(reasons.values(), 1))):
            fates[applies] = number
        return [USED, *reasons], fates


def joined(parts: Sequence[Transitions]) -> Transitions:
    """Different patients under one schema, as one cohort."""
    first, offsets = parts[0], np.cumsum([0, *(part.enrolled for part in parts)])
    visits = [
        replace(x._visits, patient=x._visits.patient + n)
        for x, n in zip(parts, offsets, strict=False)
    ]
    ids = np.concatenate([part._ids for part in parts])
    return first._with(visits=_stacked(visits), ids=ids, source=None)


def _stacked(items: list[Any]) -> Any:
    if isinstance(items[0], Visits | States):
        return type(items[0])(**{k: _stacked([vars(x)[k] for x in items]) for k in vars(items[0])})
    return None if items[0] is None else np.concatenate(items)


def usable(data: object, gamma: float) -> Transitions:
    """The transitions that count at a discount, after checking that ``data`` is of that type."""
    if isinstance(cohort := usable_cohort(data, gamma), Transitions):
        return cohort
    raise InputError("this needs the visits in memory: pass data.sample(), not the parts")
