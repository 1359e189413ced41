"""A treatment rule that is greedy in an estimated Q function."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from offline_ggq.arrays import Bools, Floats, Ints, row_counts
from offline_ggq.data import spaces
from offline_ggq.data.alignment import in_order_of
from offline_ggq.data.cohort import Cohort
from offline_ggq.data.columns import Label, position_of
from offline_ggq.data.observations import masks_by_name, rows_by_name
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.tables import Table, open_table
from offline_ggq.data.transitions import Transitions
from offline_ggq.errors import DataWarning, InputError, PrivacyWarning, listing
from offline_ggq.estimators.model import Model
from offline_ggq.files import PathLike

_MOST_PICKLED = 300_000
NOT_CONVERGED = "the fit did not converge"


class Choice(NamedTuple):
    """A rule's answer for some states. ``best`` is -1 where a state has a blank.

    ``objections`` has a column for each action, and says why a feasible one lacks support.
    """

    states: States
    q: Floats
    best: Ints
    objections: NDArray[Any]

    @property
    def compared(self) -> Bools:
        return np.asarray(self.states.feasible & (self.objections == ""))

    @property
    def reasons(self) -> NDArray[Any]:
        """Why the data cannot compare the best action with any other, or an empty text."""
        rows, compared = np.arange(len(self.best)), self.compared
        own = self.objections[rows, self.best]
        first = self.objections[rows, (self.objections != "").argmax(axis=1)]
        return np.where((own == "") & (row_counts(compared) < 2), first, own)

    def set_aside(self, labels: Sequence[Label]) -> NDArray[Any]:
        """For each state, the other feasible actions that lack support, as one text."""
        aside = self.states.feasible & ~self.compared & (self.best >= 0)[:, None]
        aside[np.arange(len(aside)), self.best] = False
        kinds, codes = np.unique(aside, axis=0, return_inverse=True)
        texts = [", ".join(str(labels[a]) for a in np.flatnonzero(kind).tolist()) for kind in kinds]
        return np.array(texts, dtype=object)[codes.ravel()]


@dataclass(frozen=True)
class Record:
    """How a fit was made, and what went wrong in it."""

    features: str
    solver: str
    iterations: int
    converged: bool
    patients: int
    accounting: dict[str, int]
    warnings: list[str]
    # Tells the data that a rule was learned from apart from other data.
    reward_spread: float | None = None
    notes: list[str] = field(default_factory=list)
    # The estimator's arguments, with which the rule can be learned again.
    settings: dict[str, Any] = field(default_factory=dict)
    # What a file of the model would show of very few patients.
    exposure: list[str] = field(default_factory=list)


class Rule:
    """What every fit can do: give Q values, and recommend the best of the actions that compete.

    Attributes:
        params: θ by feature. Where features are redundant, this is one of many equal solutions.
        not_estimable: The features whose parameters the data cannot determine.
        converged: Whether the solver reached a solution.
        iterations: Rounds of the solver, or passes over the patients.
        warnings: The text of every warning that the fit gave.
        notes: How the table was read and weighted, and each limit that was reached.
    """

    _TITLE = ""

    def __init__(self, model: Model, record: Record, cohort: Cohort | None = None) -> None:
        self._model = model
        self._cohort = cohort
        self._record = record
        self.gamma = model.gamma
        self.state_names = model.schema.state_names
        self.action_labels = model.schema.actions
        self.converged = record.converged
        self.iterations = record.iterations
        self.warnings = tuple(record.warnings)
        self.notes = tuple(record.notes)
        self.params = pd.Series(model.theta, index=model.basis.names, name="estimate", copy=True)
        self.not_estimable: list[str] = self.params.index[~model.span.estimable].tolist()

    def __getstate__(self) -> dict[str, Any]:
        """The cohort serves only to find overlap, so a pickle drops it if large or in files."""
        small = isinstance(self._cohort, Transitions) and len(self._cohort) <= _MOST_PICKLED
        return vars(self) | ({} if small else {"_cohort": None})

    def __repr__(self) -> str:
        return (
            f"<{self._TITLE}: gamma={self.gamma:g}, {len(self.params)} features, "
            f"{'converged' if self.converged else 'NOT converged'}>"
        )

    @property
    def _p_value_of_any_gain(self) -> float:
        """Only a fit with errors can test it."""
        return 1.0

    def _repr_html_(self) -> str:
        from offline_ggq.report.page import fragment

        return fragment("fit", self)

    def q_values(self, frame: Table) -> pd.DataFrame:
        """A column for each action, with NaN where it is infeasible or cannot be estimated."""
        states, index = self._model.schema.from_table(frame)
        return pd.DataFrame(self._model.q(states), index=index, columns=list(self.action_labels))

    def recommend(self, frame: Table, *, skip_missing: bool = False) -> pd.DataFrame:
        """For each row, the best feasible ``action``, and whether the data support the choice.

        ``set_aside`` lists the other actions that were logged too rarely there to be compared.
        A blank in the state is an error, unless ``skip_missing`` lets that row go without action.
        """
        schema = self._model.schema
        states, index = self._states_to_advise(frame, skip_missing)
        choice = self._choose(states)
        table = {
            "action": schema.action_labels(choice.best),
            "supported": choice.reasons == "",
            "reason": choice.reasons,
            "set_aside": choice.set_aside(schema.actions),
        }
        return pd.DataFrame(table, index=index)

    def _states_to_advise(self, frame: Table, skip_missing: bool) -> tuple[States, pd.Index]:
        schema = self._model.schema
        # A first visit has no lags, which is no fault of the table.
        lagged = schema.reading is not None and bool(schema.reading.lags)
        sheet = open_table(frame, schema.state_names)
        for doubt in schema.doubts_on_feasibility(sheet.frame):
            warnings.warn(DataWarning(doubt), stacklevel=3)
        return schema.from_table(sheet, blanks_allowed=skip_missing or lagged)

    def _choose(self, states: States) -> Choice:
        whole = np.asarray(~np.isnan(states.values).any(axis=1))
        q, best = np.full(states.feasible.shape, np.nan), np.full(len(states), -1)
        objections = np.full(q.shape, "missing state", object)
        q[whole], best[whole] = self._model.valued(states[whole])
        objections[whole] = self._model.objections(states[whole], q[whole])
        if not self.converged:
            objections[whole & states.has_choice] = NOT_CONVERGED
        return Choice(states, q, best, objections)

    def predict(
        self,
        observation: Any,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[NDArray[np.int64], None]:
        """Actions for one observation or a batch, as stable-baselines3 expects them.

        A DataFrame, a Series or a dict is read by name, and an array in the order of
        ``state_names``. Actions labelled by whole numbers come as those numbers, and others as
        positions in ``action_labels``.
        """
        schema = self._model.schema
        if isinstance(observation, pd.DataFrame) and action_masks is None:
            states, single = schema.from_table(observation)[0], False
        else:
            states, single = self._observed(observation, action_masks)
        actions = self._model.act(states)
        if all(type(label) is int for label in schema.actions):
            actions = schema.action_labels(actions)
        return actions.astype(np.int64).reshape(() if single else -1), None

    def _observed(self, observation: Any, action_masks: Any) -> tuple[States, bool]:
        schema = self._model.schema
        masks = masks_by_name(action_masks, schema.actions)
        if (named := rows_by_name(observation, self.state_names)) is None:
            rows, single = _rows(observation, self.state_names)
            return schema.from_arrays(rows, masks), single
        frame, single = named
        if isinstance(observation, pd.DataFrame) and isinstance(action_masks, pd.DataFrame):
            masks = masks_by_name(in_order_of(frame, action_masks, "action_masks"), schema.actions)
        if all(pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes):
            return schema.from_arrays(frame.to_numpy(np.float64), masks), single
        feasible = schema.from_arrays(np.zeros(frame.shape), masks).feasible
        return States(schema.encoded(frame).values, feasible), single

    def aligned_to(self, state_names: Sequence[str], action_labels: Sequence[Label]) -> "Aligned":
        """This rule as a policy for an environment with its own order of columns and actions."""
        return Aligned(self._model.schema, self._model.chances, state_names, action_labels)

    def summary(self) -> str:
        """The data, the solver's outcome, any warnings, and the parameters."""
        from offline_ggq.estimators.summary import summarise

        return summarise(self)

    def save(self, path: PathLike) -> None:
        """Write a JSON model file, which :func:`load` opens.

        A :class:`PrivacyWarning` comes first if the file would describe very few patients.
        """
        from offline_ggq.estimators.model_file import save

        if self._record.exposure:
            shown = ", and ".join(self._record.exposure)
            advice = "Guard it as you would the table, or merge rare values and fit again"
            warnings.warn(PrivacyWarning(f"The file holds {shown}. {advice}."), stacklevel=2)
        save(self, path)


class Aligned:
    """A rule that reads an environment's observations by name, and answers in its actions."""

    def __init__(
        self,
        schema: Schema,
        chances: Callable[[States], Floats],
        names: Sequence[str],
        labels: Sequence[Label],
    ) -> None:
        self._schema, self._chances, self._names = schema, chances, tuple(names)
        if lacking := [name for name in schema.state_names if name not in names]:
            # An environment without names of its own can only be matched by position.
            if len(names) != len(schema.state_names) or not names[0].startswith("state"):
                raise InputError(
                    f"the rule reads {listing(lacking)}; the environment has {listing(names)}"
                )
            self._names = schema.state_names
        self._columns = [self._names.index(name) for name in schema.state_names]
        self._places = np.array([position_of(label, tuple(labels)) for label in schema.actions])
        if (self._places < 0).all() and set(schema.actions) <= set(range(len(labels))):
            self._places = np.array(schema.actions, dtype=np.intp)
        if (self._places < 0).any():
            raise InputError(
                f"the rule's actions are {listing(schema.actions)}; "
                f"the environment's are {listing(labels)}"
            )

    def probabilities(self, observations: Any, action_masks: ArrayLike) -> Floats:
        """For a batch, the chance of each action."""
        masks = np.asarray(action_masks, dtype=bool)
        rows = spaces.flatten(observations, len(masks))[:, self._columns]
        chances = np.eye(masks.shape[1])[masks.argmax(axis=1)]
        known = np.flatnonzero(masks[:, self._places].any(axis=1))
        states = self._schema.from_arrays(rows[known], masks[known][:, self._places])
        chances[known] = 0
        chances[np.ix_(known, self._places)] = self._chances(states)
        return np.asarray(chances)


def _rows(observation: Any, names: tuple[str, ...]) -> tuple[Floats, bool]:
    """Observations as rows, and whether there was just one, without a batch axis."""
    try:
        size, first = spaces.flatten(observation, 1).size, observation
        while isinstance(first, Mapping | tuple):
            first = first[min(first)] if isinstance(first, Mapping) else first[0]
        shape = np.shape(first)
    except (TypeError, ValueError) as error:
        raise InputError(f"observations must be arrays of numbers: {error}") from error
    if size == len(names):
        # One Discrete observation has shape (), so shape (1,) is a batch of one.
        return spaces.flatten(observation, 1), shape[:1] != (1,)
    if not shape or size != shape[0] * len(names):
        raise InputError(f"an observation must hold {listing(names)}; got shape {shape}")
    return spaces.flatten(observation, shape[0]) if size else np.empty((0, len(names))), False
