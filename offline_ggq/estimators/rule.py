"""What every fitted rule offers its user."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from offline_ggq.base.errors import DataWarning, InputError
from offline_ggq.base.facade import Facade
from offline_ggq.base.files import PathLike
from offline_ggq.base.markup import fragment
from offline_ggq.data.schema import States
from offline_ggq.estimators import model_file
from offline_ggq.estimators.fitted import Fitted, Shortened
from offline_ggq.estimators.summary import Text, summarise
from offline_ggq.policies.choice import choose
from offline_ggq.reading.states import doubts_on_feasibility, states_of
from offline_ggq.report.privacy import warn_of
from offline_ggq.simulation.aligned import PolicyView
from offline_ggq.simulation.observations import observed_states
from offline_ggq.tables.columns import ActionLabel
from offline_ggq.tables.opening import Table, open_table


class FittedRule(PolicyView, Facade):
    """What every fit can do: give Q values, and recommend the best of the actions that compete."""

    _fitted: Fitted

    def __init__(self, fitted: Fitted) -> None:
        model, record = fitted.model, fitted.record
        self._fitted = fitted
        self.gamma: float = model.gamma
        """The discount for each step."""
        self.kind: str = record.kind
        """The kind of Q: smooth, trees, simulated, tabular, formula, paper, custom or regressor."""
        self.state_names: tuple[str, ...] = model.schema.state_names
        """The state columns, in the order that arrays use."""
        self.action_labels: tuple[ActionLabel, ...] = model.schema.actions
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
        self.params = pd.Series(model.theta, index=model.basis.names, name="estimate", copy=True)
        """The parameter of each feature. With redundant features, other values fit as well.

        With trees, a simulator's Q or a regressor they only average and shift the fitted functions.
        """
        self.not_estimable: list[str] = fitted.not_estimable
        """The features whose parameters the data cannot determine."""

    @property
    def _inner(self) -> Fitted:
        return self._fitted

    def __repr__(self) -> str:
        return (
            f"<{self._fitted.title}: gamma={self.gamma:g}, "
            + f"{len(self.params)} features, " * self._fitted.is_linear
            + f"{'converged' if self.converged else 'NOT converged'}"
            + f", CAUTION: {', '.join(self.cautions)}" * bool(self.cautions)
            + ">"
        )

    def _repr_html_(self) -> str:
        return fragment("report/facts.html", "fit", self._fitted)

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
        q = self._fitted.model.q(states)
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
        choice = choose(self._fitted.model, states, converged=self.converged)
        table = {
            "action": schema.action_labels(choice.best),
            "supported": choice.reasons == "",
            "reason": choice.reasons,
            "set_aside": choice.set_aside(schema.actions),
        }
        return pd.DataFrame(table, index=index)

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
        schema = self._fitted.schema
        if isinstance(observation, pd.DataFrame) and action_masks is None:
            states, single = states_of(observation, schema)[0], False
        else:
            states, single = observed_states(observation, action_masks, schema)
        actions = self._fitted.model.act(states)
        if schema.has_whole_number_actions:
            actions = np.array(schema.actions)[actions]
        return np.asarray(actions[0] if single else actions, np.int64), None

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
        warn_of(self._fitted.record.disclosures)
        model_file.save(self._fitted, path)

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

    _fitted: Shortened

    @property
    def table(self) -> pd.DataFrame:
        """A row for each group: the values of the columns, the `action`, and `where` it applies."""
        return self._fitted.model.table()

    def __repr__(self) -> str:
        return "\n".join(self._fitted.model.sentences())

    def _repr_html_(self) -> str:
        return fragment("report/facts.html", "sentences", repr(self).splitlines())

    def summary(self, *, full: bool = False) -> str:
        """Describe the rule.

        Args:
            full: Cut nothing, however long it gets.

        Returns:
            Its sentences, and then the summary of the fit that it came from.
        """
        return Text(f"{self!r}\n\nThe full rule: {summarise(self._fitted, full=full)}")
