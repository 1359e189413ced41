"""Logged visits, and the transitions between them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from offline_ggq.arrays import Bools, Floats, Ints
from offline_ggq.data.columns import Label
from offline_ggq.data.schema import Schema, States
from offline_ggq.errors import InputError, checked_gamma

USED = "transition"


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

    def __getitem__(self, rows: Bools) -> "Visits":
        parts = {name: None if part is None else part[rows] for name, part in vars(self).items()}
        return Visits(**parts)  # type: ignore[arg-type]


class Transitions:
    """The steps (state, action, reward, next state) of patients with unequal follow-up.

    :func:`collect` and :func:`read_visits` make them. The array properties have one row for each
    transition, and hold categorical columns and actions as positions among their labels.

    Attributes:
        enrolled: The number of patients, including those who left no transition.
    """

    def __init__(
        self, schema: Schema, visits: Visits, ids: NDArray[Any], *, needs_next: bool = True
    ) -> None:
        self._schema = schema
        self._visits = visits
        self._ids = ids
        self._needs_next = needs_next
        self.enrolled = len(ids)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return (
            f"<Transitions: {len(self):,} from {self.enrolled:,} patients; "
            f"state {list(self.state_names)}; actions {list(self.action_labels)}>"
        )

    @property
    def state_names(self) -> tuple[str, ...]:
        return self._schema.state_names

    @property
    def action_labels(self) -> tuple[Label, ...]:
        return self._schema.actions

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

    def accounting(self, gamma: float | None = None) -> pd.Series:
        """How many rows became transitions, and why each of the others did not.

        A row counts under the first reason that applies. At ``gamma=0`` no next state is needed.
        """
        needs_next = self._needs_next if gamma is None else checked_gamma(gamma) > 0
        names, fates = self._fates(needs_next)
        counts = pd.Series(np.bincount(fates, minlength=len(names)), index=names, name="rows")
        return counts[(counts > 0) | (counts.index == USED)]

    def to_visits(self) -> pd.DataFrame:
        """A visit table that :func:`read_visits` reads back as the same transitions."""
        visits, schema = self._visits, self._schema
        table = schema.to_frame(visits.states)
        for column, cells in table.select_dtypes(float).items():
            if ((cells % 1 == 0) & (cells.abs() < 2**53)).all():
                table[column] = cells.astype(np.int64)
        roles = {
            "patient": self._ids[visits.patient],
            "visit": visits.time,
            schema.action_name: schema.action_labels(visits.action),
            "reward": visits.reward,
            "terminal": visits.terminal,
            "probability": visits.probability,
        }
        for position, (name, values) in enumerate(roles.items()):
            if values is not None:
                while name in table.columns:
                    name += "_"
                table.insert(position if position < 2 else table.shape[1], name, values)
        return table

    def _for_discount(self, gamma: float) -> "Transitions":
        """The rows that a fit at this discount uses."""
        data = Transitions(self._schema, self._visits, self._ids, needs_next=gamma > 0)
        if not len(data):
            reasons = ", ".join(f"{n:,} {why}" for why, n in data.accounting().iloc[1:].items())
            raise InputError(f"the data hold no transition for gamma={gamma:g} (rows: {reasons})")
        return data

    def _of_patients(self, chosen: Bools) -> "Transitions":
        visits = self._visits[chosen[self._visits.patient]]
        visits = replace(visits, patient=(np.cumsum(chosen) - 1)[visits.patient])
        return Transitions(self._schema, visits, self._ids[chosen], needs_next=self._needs_next)

    def _under(self, schema: Schema) -> "Transitions":
        """These transitions in the columns, codes and order of actions of a fitted model."""
        if schema == self._schema:
            return self
        visits = self._visits
        states = schema.from_frame(self._schema.to_frame(visits.states), blanks_allowed=True)
        places = np.array([*map(schema.action_position, self.action_labels), -1])
        states.feasible[:, np.setdiff1d(np.arange(len(schema.actions)), places)] = False
        visits = replace(visits, states=states, action=places[visits.action])
        return Transitions(schema, visits, self._ids, needs_next=self._needs_next)

    def _discounts(self, gamma: float) -> Floats:
        """The discount of each continuing transition."""
        if self._visits.elapsed is None:
            return np.full(len(self._continuing), gamma)
        return np.asarray(gamma ** self._visits.elapsed[self._rows[self._continuing]])

    @cached_property
    def _rows(self) -> Ints:
        return np.flatnonzero(self._fates(self._needs_next)[1] == 0)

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
        """Each visit that serves as a state or as a next state."""
        met = np.zeros(len(self._visits.patient), bool)
        met[self._rows] = met[self._rows[self._continuing] + 1] = True
        return np.flatnonzero(met)

    @cached_property
    def _met(self) -> States:
        return self._visits.states[self._met_rows]

    @cached_property
    def _places(self) -> Ints:
        """Where each transition's state stands in ``_met``. Its next state comes right after."""
        return np.searchsorted(self._met_rows, self._rows)

    def _fates(self, needs_next: bool) -> tuple[list[str], Ints]:
        visits = self._visits
        no_state = np.isnan(visits.states.values).any(axis=1)
        last = np.append(visits.patient[1:] != visits.patient[:-1], True)
        needs = ~visits.terminal & needs_next
        reasons = {
            "end of follow-up": needs & last,
            "missing state": no_state,
            "missing action": visits.action < 0,
            "missing reward": np.isnan(visits.reward),
            "gap before the next visit": needs & ~visits.followed,
            "missing next state": needs & np.roll(no_state, -1),
        }
        return [USED, *reasons], np.select(list(reasons.values()), range(1, len(reasons) + 1), 0)


def usable(data: object, gamma: float) -> Transitions:
    """The transitions that count at a discount, after checking that ``data`` is of that type."""
    if not isinstance(data, Transitions):
        raise InputError(
            f"data must be Transitions, from collect or read_visits; got {type(data).__name__}"
        )
    return data._for_discount(gamma)
