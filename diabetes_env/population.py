"""Patients held as arrays: what the single and the vector environments share."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from diabetes_env.draws import Draws, Source
from diabetes_env.kernel import ALIVE, DEAD, ENROLLING
from diabetes_env.parameters import NO_ACTION, Floats
from diabetes_env.rendering import DIED, RENDER_MODES, Chart, Gauge, Visit


class Population(ABC):
    """A fixed number of places, each with a patient who is alive, dead or about to enrol.

    Attributes:
        treatment_names: If each action is a level of each of several treatments, their names.
        hidden_names: The keys of the info that bear on the reward, and that no observation shows.
        draw_counts: How many normal numbers, and how many uniform ones, a place uses in a step.
        gauge: What a chart follows.
    """

    action_names: tuple[Any, ...]
    treatment_names: tuple[str, ...] = ()
    hidden_names: tuple[str, ...] = ()
    draw_counts: tuple[int, int]
    gauge: Gauge

    def __init__(
        self, size: int, parameters: Any, *, strict: bool, render_mode: str | None
    ) -> None:
        if render_mode is not None and render_mode not in RENDER_MODES:
            raise ValueError(f"render_mode must be one of {RENDER_MODES}; got {render_mode!r}")
        if not isinstance(strict, bool | np.bool_):
            raise ValueError(f"strict must be True or False; got {strict!r}")
        self.parameters = parameters
        self.status = np.full(size, ENROLLING, np.int8)
        self.masks = np.ones((size, len(self.action_names)), np.int8)
        self.started = False
        self._strict, self._draws = strict, Draws(size, *self.draw_counts)
        self._charts = [Chart(self.gauge, render_mode) for _ in range(size)] if render_mode else []

    @abstractmethod
    def observation_space(self) -> gymnasium.spaces.Space[Any]: ...

    @abstractmethod
    def observations(self) -> NDArray[np.float32]: ...

    def hidden(self) -> dict[str, NDArray[Any]]:
        return {}

    @property
    def choices(self) -> str:
        """The actions, for a message."""
        *others, last = (f"{number} ({name})" for number, name in enumerate(self.action_names))
        return f"{', '.join(others)} or {last}"

    def positions(self, levels: NDArray[Any]) -> NDArray[np.intp]:
        """The actions of rows with a level for each treatment, as a fitted rule gives them."""
        matches = (levels[:, None] == np.array(self.action_names)).all(axis=2)
        if not (is_known := matches.any(axis=1)).all():
            raise ValueError(f"action must be {self.choices}; got {levels[is_known.argmin()]}")
        return np.asarray(matches.argmax(axis=1))

    def enrol(self, rng: Source, options: dict[str, Any] | None) -> None:
        """Fill every place with a new patient, drawn or taken from `options["state"]`."""
        state = (options or {}).get("state")
        given = None if state is None else self._starts(state, rng)
        self.status[:] = ENROLLING
        self._draws.renew(rng)
        self._advance(np.zeros(len(self.status), np.int64))
        if given is not None:
            self._start_from(given)
        self.started = True
        for i, chart in enumerate(self._charts):
            chart.record(self._visit(i, None, NO_ACTION), restart=True)

    def replace(self, rng: Source, places: NDArray[np.bool_]) -> None:
        """Enrol new patients in some places, and leave the others as they are."""
        others = self.status[~places]
        self.status[:] = np.where(places, ENROLLING, DEAD)
        self._draws.renew(rng, places)
        self._advance(np.zeros(len(self.status), np.int64))
        self.status[~places] = others
        for i in np.flatnonzero(places).tolist() if self._charts else ():
            self._charts[i].record(self._visit(i, None, NO_ACTION), restart=True)

    def step(self, rng: Source, actions: NDArray[np.int64]) -> Floats:
        """Return the rewards, and overwrite `actions` with those really taken."""
        if not self.started:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        if self._strict:
            self._refuse_infeasible(actions)
        self._draws.renew(rng)
        if not self._charts:
            return self._advance(actions)
        enrolling, before = self.status == ENROLLING, self.observations()
        rewards = self._advance(actions)
        for i, chart in enumerate(self._charts):
            visit = self._visit(i, None if enrolling[i] else before[i], actions[i])
            if self.status[i] == DEAD:
                visit = visit._replace(ending=visit.ending or DIED)
            chart.record(visit, restart=enrolling[i])
        return rewards

    def render(self) -> list[Any]:
        """One frame for each patient, or none without a render mode."""
        if self._charts and not self.started:
            raise gymnasium.error.ResetNeeded("call reset() before render()")
        return [chart.render() for chart in self._charts]

    @abstractmethod
    def _advance(self, actions: NDArray[np.int64]) -> Floats:
        """Each place must use the same draws whatever happens in it.

        Two policies that are run from one seed then meet the same patients and the same shocks.
        """

    @abstractmethod
    def _starts(self, state: ArrayLike, rng: Source) -> NDArray[Any]:
        """The user's states, checked, with one for each place."""

    @abstractmethod
    def _start_from(self, starts: NDArray[Any]) -> None: ...

    @abstractmethod
    def _visit(self, place: int, before: NDArray[np.float32] | None, action: int) -> Visit:
        """What a chart shows, given the observation before and the action then taken."""

    def _treatment_text(self, action: int) -> str | None:
        """What an action gives, if action 0 gives nothing."""
        if action <= 0:
            return None
        name = self.action_names[action]
        if not self.treatment_names:
            return name if isinstance(name, str) else f"dose {name}"
        levels = zip(self.treatment_names, name, strict=True)
        return " + ".join(drug + f" ×{level}" * (level > 1) for drug, level in levels if level)

    def _for_each_place(self, rows: NDArray[Any]) -> NDArray[Any]:
        if len(rows) not in (1, len(self.status)):
            raise ValueError(f"got {len(rows)} states for {len(self.status)} patients")
        return np.broadcast_to(rows, (len(self.status), *rows.shape[1:]))

    def _refuse_infeasible(self, actions: NDArray[np.int64]) -> None:
        allowed = self.masks[np.arange(len(actions)), actions]
        forbidden = np.flatnonzero((allowed == 0) & (self.status == ALIVE))
        if len(forbidden):
            i = forbidden[0]
            cells = zip(self.parameters.state_names, self.observations()[i], strict=True)
            raise ValueError(
                f"action {actions[i]} ({self.action_names[actions[i]]}) is not feasible for "
                f"patient {i} at {', '.join(f'{name}={x:g}' for name, x in cells)}; follow "
                "info['action_mask'], or pass strict=False to have it replaced"
            )
