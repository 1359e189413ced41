"""The data as users hold them."""

import warnings
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, checked_seed
from offline_ggq.base.errors import DataWarning, InputError, checked_count, checked_gamma, listing
from offline_ggq.data.schema import unflatten
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.data.visits import OBSERVED
from offline_ggq.tables.columns import ActionLabel


class _Logged:
    """What data in memory and data in files have in common."""

    def __init__(self, cohort: Cohort) -> None:
        self._cohort = cohort

    def __len__(self) -> int:
        return len(self._cohort)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self):,} transitions from {self.enrolled:,} patients; "
            f"state {list(self.state_names)}; actions {list(self.action_labels)}>"
        )

    @property
    def enrolled(self) -> int:
        """The number of patients, including those who left no transition."""
        return self._cohort.enrolled

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the state columns, in the order that arrays use."""
        return self._cohort.schema.state_names

    @property
    def action_labels(self) -> tuple[ActionLabel, ...]:
        """The labels of the actions, in the order that arrays use."""
        return self._cohort.schema.actions

    def accounting(self, gamma: float | None = None) -> pd.Series:
        """Count the rows that became transitions, and say why each of the others did not.

        Args:
            gamma: The discount of the intended fit. At 0 a row needs no next state, so more count.

        Returns:
            The number of rows under each reason. A row counts under the first reason that applies.
        """
        needs_next = self._cohort.needs_next if gamma is None else checked_gamma(gamma) > 0
        return pd.Series(self._cohort.needing_next(needs_next).totals.accounting, name="rows")


class Transitions(_Logged):
    """The steps (state, action, reward, next state) of patients with unequal follow-up.

    `collect` and `read_visits` make them. The arrays have one row for each transition. They hold a
    categorical column, or an action, as its position among the labels. Only `observations` and
    `next_observations` hold the states as a policy is shown them.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=100, seed=0)
        >>> learning, held_out = data.split(0.8, seed=0)
        >>> learning.enrolled, held_out.enrolled
        (80, 20)
    """

    _cohort: Trajectories

    def __init__(self, trajectories: Trajectories) -> None:
        super().__init__(trajectories)

    @property
    def ids(self) -> NDArray[Any]:
        """The id of each enrolled patient."""
        return self._cohort.ids.copy()

    @property
    def patients(self) -> Ints:
        """The position of each transition's patient among the `ids`."""
        return self._cohort.patients

    @property
    def states(self) -> Floats:
        """The state before the action, with a column for each of the `state_names`."""
        return self._cohort.states

    @property
    def feasible(self) -> Bools:
        """Which actions could be taken, with a column for each of the `action_labels`."""
        return self._cohort.feasible

    @property
    def actions(self) -> Ints:
        """The position of the logged action among the `action_labels`."""
        return self._cohort.actions

    @property
    def rewards(self) -> Floats:
        """The reward that followed the action."""
        return self._cohort.rewards

    @property
    def terminal(self) -> Bools:
        """True where the patient died or left for good, and never at the end of follow-up."""
        return self._cohort.terminal

    @property
    def next_states(self) -> Floats:
        """The state at the next visit. It is NaN after a terminal transition."""
        values = np.full((len(self), len(self.state_names)), np.nan)
        values[self._cohort.continuing] = self._cohort.following.values
        return values

    @property
    def next_feasible(self) -> Bools:
        """Which actions could be taken at the next visit. None can after a terminal transition."""
        feasible = np.zeros((len(self), len(self.action_labels)), bool)
        feasible[self._cohort.continuing] = self._cohort.following.feasible
        return feasible

    @property
    def probabilities(self) -> Floats | None:
        """The probability that each logged action had, or None if that is not known."""
        return self._cohort.probabilities

    @property
    def observations(self) -> Any:
        """The state before the action, as the environment showed it and a policy will be shown it.

        It has the environment's shape and dtype, after an axis for the transitions. A `Tuple` or
        a `Dict` space gives a tuple or a dict of such arrays. A table gives the rows that `predict`
        takes, in which a label that is a number stands for itself, and text for its position.

        Examples:
            >>> import gymnasium as gym, offline_ggq as ggq
            >>> env = gym.make("CliffWalking-v1")
            >>> data = ggq.collect(env, lambda cell: 0, patients=1, max_steps=3)
            >>> data.observations, data.next_observations
            (array([36, 24, 12]), array([24, 12,  0]))
        """
        return self._shown(self._cohort.origins)

    @property
    def next_observations(self) -> Any:
        """The observation at the next visit, in the form of `observations`.

        A terminal transition has none, and repeats its own observation. So a value that is looked
        up there is finite, and must be multiplied by `~terminal`.
        """
        return self._shown(self._cohort.next_rows)

    def _shown(self, visits: Ints) -> Any:
        schema = self._cohort.schema
        rows = schema.to_observations(self._cohort.visits.states.values[visits])
        return rows if schema.layout is None else unflatten(rows, schema.layout)

    @property
    def truncated(self) -> Bools:
        """True on the last transition of an unbroken run, unless it is terminal.

        A run ends with follow-up, and before a gap or a row that gave no transition.
        """
        return self._cohort.run_ends(np.arange(len(self))) & ~self.terminal

    @property
    def steps(self) -> Ints | Floats:
        """The number of each transition's step, from 0 at the patient's first logged visit.

        So `gamma ** steps * rewards` sums to a patient's discounted return. Visits in the burn-in
        are not logged, and do not count. Gaps, and rows that gave no transition, do count, though
        their rewards are missing from that sum. Where steps have their own lengths, as with
        `gaps="discount"`, this is the time passed in intervals, which may have a fraction.
        """
        return self._cohort.steps

    def subset(self, ids: Iterable[Any]) -> "Transitions":
        """Keep some patients, with all their visits.

        Args:
            ids: The ids of the patients to keep, or a flag for each of the enrolled `ids`.

        Returns:
            Their transitions, with the same columns, labels and actions as these.

        Raises:
            InputError: If an id is unknown, or if no patient is chosen.
        """
        wanted = pd.Index([ids] if isinstance(ids, str | Real) else list(ids))
        if wanted.dtype == bool and len(wanted) == self.enrolled:
            chosen = wanted.to_numpy(bool)
        else:
            # A file's ids are text, also where they look like numbers.
            known = pd.Index(self._cohort.ids)
            wanted = wanted if pd.api.types.is_numeric_dtype(known) else wanted.astype(str)
            if len(strangers := wanted[~wanted.isin(known)]):
                raise InputError(f"no patient has the id {listing(strangers.tolist())}")
            chosen = known.isin(wanted)
        if not chosen.any():
            raise InputError("a subset needs at least one patient")
        return Transitions(self._cohort.of_patients(chosen))

    def split(self, share: float = 0.5, *, seed: Seed = 0) -> tuple["Transitions", "Transitions"]:
        """Divide the patients at random, so that a rule can be scored on patients new to it.

        Args:
            share: The share of the patients that goes to the first part.
            seed: Seeds the draw.

        Returns:
            The two parts. Each patient's visits all go to one of them.

        Raises:
            InputError: If either part would be empty.
        """
        count = round(share * self.enrolled) if isinstance(share, Real) and 0 < share < 1 else 0
        if not 0 < count < self.enrolled:
            raise InputError(f"share must leave patients in both parts; got {share!r}")
        first = np.random.default_rng(checked_seed(seed)).permutation(self.enrolled) < count
        return self.subset(first), self.subset(~first)

    def to_visits(self) -> pd.DataFrame:
        """Give the log back as a table.

        Returns:
            A visit table that `read_visits` reads as the same transitions.
        """
        data, visits, schema = self._cohort, self._cohort.visits, self._cohort.schema
        table = schema.to_frame(visits.states)
        for column, cells in table.select_dtypes(float).items():
            if ((cells % 1 == 0) & (cells.abs() < 2**53)).all():
                table[column] = cells.astype(np.int64)
        terminal: Any = visits.terminal
        if visits.censored is not None and (unknown := visits.censored & data.is_decision).any():
            terminal = pd.arrays.BooleanArray(visits.terminal.copy(), unknown)
        weights = visits.sampling
        if visits.weight is not None:
            weights = visits.weight * visits.sampling_weights(np.arange(len(table)))
            doubt = "These transitions have weights, which a table read back needs as weight."
            warnings.warn(DataWarning(doubt), stacklevel=2)
        roles = {
            "patient": data.ids[visits.patient],
            "visit": visits.time,
            **schema.action_table(visits.action),
            "reward": visits.reward,
            "terminal": terminal,
            "probability": visits.probability,
            "weight": weights,
            "cluster": visits.cluster,
            OBSERVED: visits.watched if visits.elapsed is None else None,
        }
        for position, (name, values) in enumerate(roles.items()):
            if values is not None:
                while name in table.columns:
                    name += "_"
                table.insert(position if position < 2 else table.shape[1], name, values)
        return table


class VisitParts(_Logged):
    """Transitions that stay on disk. `read_visits` makes them from a folder of Parquet files.

    `GGQ.fit` takes them as they are. For anything else, take a `sample`.
    """

    def sample(self, transitions: int = 300_000) -> Transitions:
        """Load some whole patients from every file.

        Args:
            transitions: About how many transitions to load at most.

        Returns:
            Those patients, in memory.
        """
        return Transitions(self._cohort.sample(checked_count("transitions", transitions)))


def usable_cohort(data: object, gamma: float) -> Cohort:
    """The transitions that count at a discount, out of what a user passed as data."""
    return cohort_of(data).for_discount(gamma)


def usable(data: object, gamma: float) -> Trajectories:
    """The same, for work that needs the visits in memory."""
    return as_read(data).for_discount(gamma)


def as_read(data: object) -> Trajectories:
    """The visits in memory, whether or not they give transitions."""
    if isinstance(cohort := cohort_of(data), Trajectories):
        return cohort
    raise InputError("this needs the visits in memory: pass data.sample(), not the parts")


def cohort_of(data: object) -> Cohort:
    """The patients behind what a user passed as data, in memory or in files."""
    if not isinstance(data, _Logged):
        kind = type(data).__name__
        raise InputError(f"data must be Transitions, from collect or read_visits; got {kind}")
    return data._cohort
