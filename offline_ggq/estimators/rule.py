"""What every fitted rule offers its user. Each class is a view of a `FittedModel`."""

import warnings
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.errors import DataWarning, InputError
from offline_ggq.base.files import PathLike
from offline_ggq.base.markup import fragment
from offline_ggq.data.schema import Schema, States
from offline_ggq.model.advice import Fallback, choose
from offline_ggq.model.fitted import Candidate, FittedModel
from offline_ggq.model.short_rule import ShortQFunction
from offline_ggq.model.summary import Text, description_of, summarise
from offline_ggq.reading.states import doubts_on_feasibility, states_of
from offline_ggq.simulation.observations import observed_states
from offline_ggq.simulation.policy import PolicyView
from offline_ggq.tables.columns import ActionLabel
from offline_ggq.tables.opening import Table, open_table


def predicted(
    schema: Schema, act: Callable[[States], Ints], observation: Any, masks: ArrayLike | None
) -> NDArray[np.int64]:
    """The actions of `FittedRule.predict`, for any rule that gives positions by `act`."""
    if isinstance(observation, pd.DataFrame) and masks is None:
        states, single = states_of(observation, schema)[0], False
    else:
        states, single = observed_states(observation, masks, schema)
    actions = act(states)
    if schema.has_whole_number_actions:
        actions = np.array(schema.actions)[actions]
    return np.asarray(actions[0] if single else actions, np.int64)


class FittedRule(PolicyView):
    """What every fit can do: give Q values, and recommend the best of the actions that compete."""

    _fitted: FittedModel

    def __init__(self, fitted: FittedModel) -> None:
        self._fitted = fitted
        q, record = fitted.q_function, fitted.record
        self.gamma: float = fitted.gamma
        """The discount for each step."""
        self.kind: str = record.kind
        """The kind of Q: smooth, trees, simulated, tabular, formula, paper, custom or regressor."""
        self.state_names: tuple[str, ...] = fitted.schema.state_names
        """The state columns, in the order that arrays use."""
        self.action_labels: tuple[ActionLabel, ...] = fitted.schema.actions
        """The labels of the actions, in the order that arrays use."""
        self.converged: bool = record.converged
        """Whether the solver reached a solution."""
        self.iterations: int = record.iterations
        """The rounds of the solver, or its passes over the patients."""
        self.warnings: tuple[str, ...] = tuple(record.warnings)
        """The text of every warning that the fit gave."""
        self.cautions: dict[str, str] = dict(record.cautions)
        """Those of the warnings that say that an assumption fails, by the name of the check."""
        self.notes: tuple[str, ...] = tuple(record.notes)
        """How the table was read and weighted, and each limit that was reached."""
        self.params = pd.Series(q.theta, index=q.basis.names, name="estimate", copy=True)
        """The parameter of each feature. With redundant features, other values fit as well.

        With trees, a simulator's Q or a regressor they only average and shift the fitted functions.
        """
        self.not_estimable: list[str] = fitted.not_estimable
        """The features whose parameters the data cannot determine."""
        self.selection = pd.DataFrame(record.selection, columns=Candidate._fields).set_index("kind")
        """A row for each kind of Q that the default considered, and none for any other fit.

        It has the mean squared error of the Bellman targets on held-out patients as `loss`, its
        standard error `se`, and whether that kind was `chosen`.
        """

    def __repr__(self) -> str:
        features = f"{len(self.params)} features, " if self._fitted.is_linear else ""
        outcome = "converged" if self.converged else "NOT converged"
        cautions = f", CAUTION: {', '.join(self.cautions)}" if self.cautions else ""
        return f"<{self._fitted.title}: gamma={self.gamma:g}, {features}{outcome}{cautions}>"

    def _repr_html_(self) -> str:
        return fragment("model/summary.html", "fit", self._fitted, description_of(self._fitted))

    def q_values(self, frame: Table) -> pd.DataFrame:
        """Give the expected discounted reward of taking each action, and acting best after it.

        Args:
            frame: The states: a table with the state columns, or one patient as a dict or a Series.

        Returns:
            A column for each action, with NaN where it is infeasible or cannot be estimated.

        Raises:
            InputError: If a state column is missing or has a blank.
        """
        states, index = states_of(frame, self._fitted.schema)
        q = self._fitted.q_function.q(states)
        return pd.DataFrame(q, index=index, columns=list(self.action_labels))

    def recommend(self, frame: Table, *, skip_missing: bool = False) -> pd.DataFrame:
        """Give the best feasible action for each row, and say whether the data support it.

        Args:
            frame: The states: a table with the state columns, or one patient as a dict or a Series.
            skip_missing: Give no action to a row with a blank state, in place of an error.

        Returns:
            The columns `action`, `supported`, the `reason` for any lack of support, and
                `set_aside`, which lists the actions that were logged too rarely to be compared.

        Raises:
            InputError: If a state column is missing, or has a blank that is not to be skipped.
        """
        schema = self._fitted.schema
        states, index = self._states_to_advise(frame, skip_missing)
        choice = choose(self._fitted, states)
        table = {"action": schema.action_labels(choice.best)}
        return pd.DataFrame(table | choice.support_columns(schema.actions), index=index)

    def predict(
        self,
        observation: Any,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[NDArray[np.int64], None]:
        """Act on one observation or a batch, as a stable-baselines3 agent does.

        Args:
            observation: An array in the order of `state_names`, or a DataFrame, a Series or a
                dict, which is read by name.
            state: Ignored, since the rule has no memory.
            episode_start: Ignored for the same reason.
            deterministic: Ignored, since the rule never acts at random.
            action_masks: Which actions are feasible. By default all are.

        Returns:
            The actions, and None. Actions labelled by whole numbers come as those numbers,
                with a column for each of several treatments. Others come as positions among the
                `action_labels`.

        Raises:
            InputError: If the observation or the mask has the wrong shape, or allows no action.
        """
        q = self._fitted.q_function
        return predicted(q.schema, q.act, observation, action_masks), None

    def summary(self, *, full: bool = False) -> str:
        """Describe the fit on one screen.

        Args:
            full: Cut nothing, however long it gets. Cautions and warnings are never cut.

        Returns:
            Text with the kind of fit, the data used, the solver's outcome, any warnings, and the
                parameters of a formula, of your own features or of a tabular Q.
        """
        return summarise(self._fitted, full=full)

    def save(self, path: PathLike) -> None:
        """Write a JSON model file, which `load` opens.

        Args:
            path: The file to write. An interrupted write leaves any earlier file whole.

        Raises:
            InputError: If no file can go there.

        Warns:
            PrivacyWarning: If the file would describe fewer than 10 patients in some cell or label.
        """
        # Imported here because pydantic is slow to load, and a fit may never be saved.
        from offline_ggq.formats.storage import write_file
        from offline_ggq.formats.versions import MODEL

        write_file(path, MODEL.text_of(self._fitted), self._fitted.record.disclosures)

    def _states_to_advise(self, frame: Table, skip_missing: bool) -> tuple[States, pd.Index]:
        schema = self._fitted.schema
        # A first visit has no lags, which is no fault of the table.
        lagged = schema.reading is not None and bool(schema.reading.lags)
        sheet = open_table(frame, schema.state_names)
        for doubt in doubts_on_feasibility(sheet.frame, schema):
            warnings.warn(DataWarning(doubt), stacklevel=3)
        return states_of(sheet, schema, blanks_allowed=skip_missing or lagged)


class ValueIterationResult(FittedRule):
    """The rule from `ValueIteration`. Its `params` are the Q of each cell and action."""


class FittedQResult(FittedRule):
    """The rule from `FittedQIteration` with a regressor of your own.

    It has no intervals, since nothing is known of the regressor's bias. `off_policy_value` gives
    its value and its gain with theirs.
    """

    def save(self, path: PathLike) -> None:
        """Refuse, since a model file holds no code. A pickle of the fit works.

        Args:
            path: Nothing is written there.

        Raises:
            InputError: Always.
        """
        raise InputError(
            "a model file holds only data, so it cannot hold your regressor: pickle the fit, or "
            "use regressor='auto'"
        )


class ShortRule(FittedRule):
    """A few groups of states, each with one action. `GGQResult.simplify` makes it.

    It prints as sentences. It is a policy like any other fit, and its `q_values` and `params` are
    those of the full rule, after any costs.
    """

    @property
    def table(self) -> pd.DataFrame:
        """A row for each group: the values of the columns, the `action`, and `where` it applies."""
        return cast(ShortQFunction, self._fitted.q_function).table()

    def __repr__(self) -> str:
        return "\n".join(cast(ShortQFunction, self._fitted.q_function).sentences())

    def _repr_html_(self) -> str:
        return fragment("model/summary.html", "sentences", repr(self).splitlines())

    def summary(self, *, full: bool = False) -> str:
        """Describe the rule.

        Args:
            full: Cut nothing, however long it gets.

        Returns:
            Its sentences, and then the summary of the fit that it came from.
        """
        return Text(f"{self!r}\n\nThe full rule: {summarise(self._fitted, full=full)}")


class FallbackPolicy(PolicyView):
    """Follows a rule where its gain over logged practice is clear, and that practice elsewhere.

    `GGQResult.with_fallback` makes it. Like the practice, it acts at random.
    """

    def __init__(self, fallback: Fallback) -> None:
        super().__init__(fallback)

    def probabilities(self, observations: Any, action_masks: ArrayLike) -> Floats:
        """Give the probability of each action.

        Args:
            observations: A batch of states, in the order of the rule's `state_names`.
            action_masks: Which actions are feasible in each.

        Returns:
            A row for each state and a column for each action.
        """
        schema = self._fitted.schema
        aligned = self.aligned_to(schema.state_names, schema.actions)
        return aligned.probabilities(observations, action_masks)
