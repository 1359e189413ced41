"""A treatment rule that is greedy in an estimated Q function."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from offline_ggq.arrays import Bools, Floats, Ints
from offline_ggq.data import spaces
from offline_ggq.data.columns import Label, position_of
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.tables import Table, open_table
from offline_ggq.errors import DataWarning, InputError, listing
from offline_ggq.estimators.span import Span
from offline_ggq.estimators.support import Support
from offline_ggq.features.basis import Basis, Design
from offline_ggq.features.expressions import Pairs, feasible_pairs
from offline_ggq.files import PathLike

_ROWS_AT_ONCE = 4_000
NOT_CONVERGED = "the fit did not converge"
NOT_ESTIMABLE = "the data do not determine the value of one of the actions here"


@dataclass(frozen=True, eq=False)
class Model:
    """Q(s, a) = θᵀφ(s, a), and where it can be believed."""

    schema: Schema
    gamma: float
    basis: Basis
    theta: Floats
    span: Span
    support: Support

    def design(self, pairs: Pairs) -> Design:
        """Features that count as defined only where the data determine Q."""
        matrix, defined = self.basis.design(pairs)
        return Design(matrix, defined & self.span.covers(matrix))

    def q(self, states: States) -> Floats:
        """A column for each action, with NaN where it is infeasible or cannot be estimated."""
        q = np.full(states.feasible.shape, np.nan)
        for start in range(0, len(states), _ROWS_AT_ONCE):
            pairs, rows = feasible_pairs(states[start : start + _ROWS_AT_ONCE])
            matrix, known = self.design(pairs)
            q[start + rows, pairs.actions] = np.where(known, matrix @ self.theta, np.nan)
        return q

    def best(self, q: Floats, feasible: Bools) -> Ints:
        """The greedy actions. Ties, and states with no estimate, go to the reference action."""
        score = np.where(np.isnan(q), -np.inf, q)
        top = score.max(axis=1, keepdims=True)
        tied = feasible & (score >= top - 1e-12 * np.abs(top))
        return np.where(tied[:, self.schema.reference], self.schema.reference, tied.argmax(axis=1))

    def objections(self, states: States, q: Floats) -> NDArray[Any]:
        """For each state, why the data cannot compare its feasible actions, or an empty text."""
        pairs, rows = feasible_pairs(states)
        objections = self.support.objections(pairs)
        objections[(objections == "") & np.isnan(q[states.feasible])] = NOT_ESTIMABLE
        objected = (objections != "") & states.has_choice[rows]
        reasons = np.full(len(states), "", dtype=object)
        reasons[rows[objected]] = objections[objected]
        return reasons

    def act(self, states: States) -> Ints:
        actions = states.feasible.argmax(axis=1)
        free = np.flatnonzero(states.has_choice)
        actions[free] = self.best(self.q(states[free]), states.feasible[free])
        return np.asarray(actions)

    def chances(self, states: States) -> Floats:
        return np.eye(states.feasible.shape[1])[self.act(states)]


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


class Rule:
    """What every fit can do: give Q values, and recommend the feasible action with the highest.

    Attributes:
        params: θ by feature. Where features are redundant, this is one of many equal solutions.
        not_estimable: The features whose parameters the data cannot determine.
        converged: Whether the solver reached a solution.
        iterations: Rounds of the solver, or passes over the patients.
        warnings: The text of every warning that the fit gave.
    """

    _TITLE = ""

    def __init__(self, model: Model, record: Record) -> None:
        self._model = model
        self._record = record
        self.gamma = model.gamma
        self.state_names = model.schema.state_names
        self.action_labels = model.schema.actions
        self.converged = record.converged
        self.iterations = record.iterations
        self.warnings = tuple(record.warnings)
        self.params = pd.Series(model.theta, index=model.basis.names, name="estimate", copy=True)
        self.not_estimable: list[str] = self.params.index[~model.span.estimable].tolist()

    def __repr__(self) -> str:
        return (
            f"<{self._TITLE}: gamma={self.gamma:g}, {len(self.params)} features, "
            f"{'converged' if self.converged else 'NOT converged'}>"
        )

    def _repr_html_(self) -> str:
        from offline_ggq.report.page import fragment

        return fragment("fit", self)

    def q_values(self, frame: Table) -> pd.DataFrame:
        """A column for each action, with NaN where it is infeasible or cannot be estimated."""
        states, index = self._model.schema.from_table(frame)
        return pd.DataFrame(self._model.q(states), index=index, columns=list(self.action_labels))

    def recommend(self, frame: Table, *, skip_missing: bool = False) -> pd.DataFrame:
        """For each row, the best feasible ``action``, and whether the data support the choice.

        A blank in the state is an error, unless ``skip_missing`` lets that row go without action.
        """
        schema = self._model.schema
        states, index = self._states_to_advise(frame, skip_missing)
        _, actions, reasons = self._choose(states)
        table = {"action": schema.action_labels(actions), "supported": reasons == ""}
        return pd.DataFrame(table | {"reason": reasons}, index=index)

    def _states_to_advise(self, frame: Table, skip_missing: bool) -> tuple[States, pd.Index]:
        schema = self._model.schema
        # A first visit has no lags, which is no fault of the table.
        lagged = schema.reading is not None and bool(schema.reading.lags)
        sheet = open_table(frame, schema.state_names)
        for doubt in schema.doubts_on_feasibility(sheet.frame):
            warnings.warn(DataWarning(doubt), stacklevel=3)
        return schema.from_table(sheet, blanks_allowed=skip_missing or lagged)

    def _choose(self, states: States) -> tuple[Floats, Ints, NDArray[Any]]:
        """Q, the best actions, and why each choice lacks support, if it does."""
        whole = np.asarray(~np.isnan(states.values).any(axis=1))
        q = np.full(states.feasible.shape, np.nan)
        actions, reasons = np.full(len(states), -1), np.full(len(states), "missing state", object)
        q[whole] = self._model.q(states[whole])
        actions[whole] = self._model.best(q[whole], states.feasible[whole])
        reasons[whole] = self._model.objections(states[whole], q[whole])
        if not self.converged:
            reasons[whole & states.has_choice] = NOT_CONVERGED
        return q, actions, reasons

    def predict(
        self,
        observation: Any,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[NDArray[np.int64], None]:
        """Actions for one observation or a batch, as stable-baselines3 expects them.

        Columns follow ``state_names``. Actions labelled by whole numbers come as those numbers,
        and others as positions in ``action_labels``.
        """
        schema = self._model.schema
        if isinstance(observation, pd.DataFrame) and action_masks is None:
            states, single = schema.from_table(observation)[0], False
        else:
            rows, single = _rows(observation, self.state_names)
            states = schema.from_arrays(rows, action_masks)
        actions = self._model.act(states)
        if all(type(label) is int for label in schema.actions):
            actions = schema.action_labels(actions)
        return actions.astype(np.int64).reshape(() if single else -1), None

    def aligned_to(self, state_names: Sequence[str], action_labels: Sequence[Label]) -> "Aligned":
        """This rule as a policy for an environment with its own order of columns and actions."""
        return Aligned(self._model.schema, self._model.chances, state_names, action_labels)

    def summary(self) -> str:
        """The data, the solver's outcome, any warnings, and the parameters."""
        from offline_ggq.estimators.summary import summarise

        return summarise(self)

    def save(self, path: PathLike) -> None:
        """Write a JSON model file, which :func:`load` opens."""
        from offline_ggq.estimators.model_file import save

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
    if isinstance(observation, pd.DataFrame):
        observation = observation[list(names)]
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
