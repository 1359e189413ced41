"""Turns the steps of a batch, which come time by time, into visits in the order of patients."""

from typing import Any, NamedTuple

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.compiling import compiled
from offline_ggq.simulation.episodes import Step

# A little spare room saves copying the log when later patients stay longer.
_SPARE_ROOM = 1.05


class Columns(NamedTuple):
    patient: Ints
    time: Ints
    values: Floats
    feasible: Bools
    action: Ints
    reward: Floats
    terminal: Bools
    probability: Floats


class Log:
    """Rows are written once, into room that is guessed from the patients so far."""

    def __init__(self, patients: int, width: int, actions: int) -> None:
        self._patients, self._used = patients, 0
        self._room = Columns(
            *(np.empty(0, np.intp), np.empty(0, np.intp), np.empty((0, width))),
            *(np.empty((0, actions), bool), np.empty(0, np.intp), np.empty(0)),
            *(np.empty(0, bool), np.empty(0)),
        )

    @property
    def columns(self) -> Columns:
        return Columns._make(column[: self._used] for column in self._room)

    def add(self, steps: list[Step], numbers: Ints) -> None:
        """Log one round. Whoever is alive at the end of follow-up gets a closing visit."""
        running = np.array([step.running for step in steps])
        died = (running & np.array([step.outcome.terminated for step in steps])).any(axis=0)
        lengths = running.sum(axis=0)
        counts = lengths + (running[0] & ~died)
        rows = self._used + counts.cumsum() - counts
        self._reserve(self._used + int(counts.sum()), int(numbers[-1]) + 1)
        for done, step in enumerate(steps, 1):
            outcome, chances = step.outcome, step.chances
            # Once the environment overrules the policy, its chances no longer describe the log.
            if chances is None or ((outcome.taken != step.asked) & step.running).any():
                chances = np.full(len(rows), np.nan)
            at = tuple(self._room), rows, int(numbers[0])
            events = outcome.taken, outcome.rewards, outcome.terminated, chances
            _write(*at, step.running, step.time, step.states, step.masks, events)
            rows += step.running
            if (closing := (lengths == done) & ~died).any():
                blank = np.full(len(rows), np.nan)
                events = np.full(len(rows), -1), blank, np.zeros(len(rows), bool), blank
                _write(*at, closing, step.time + 1, step.next_states, outcome.masks, events)
        self._used += int(counts.sum())

    def _reserve(self, rows: int, patients: int) -> None:
        if rows > len(self._room.patient):
            size = int(rows * self._patients / patients * _SPARE_ROOM)
            room = Columns._make(np.empty((size, *x.shape[1:]), x.dtype) for x in self._room)
            for new, old in zip(room, self.columns, strict=True):
                new[: self._used] = old
            self._room = room


@compiled()
def _write(
    columns: Any,
    rows: Ints,
    first_patient: int,
    chosen: Bools,
    time: int,
    states: Floats,
    masks: Bools,
    events: tuple[Ints, Floats, Bools, Floats],
) -> None:
    taken, rewards, ended, chances = events
    patient, times, values, feasible, action, reward, terminal, probability = columns
    for i in range(len(chosen)):
        if chosen[i]:
            row = rows[i]
            patient[row], times[row], action[row] = first_patient + i, time, taken[i]
            reward[row], terminal[row], probability[row] = rewards[i], ended[i], chances[i]
            for j in range(states.shape[1]):
                values[row, j] = states[i, j]
            for j in range(masks.shape[1]):
                feasible[row, j] = masks[i, j]
