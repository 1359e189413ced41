"""The part of a GGQ result that averages contrasts over a table, or over its groups."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import DataWarning, InputError, checked_level
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.data.schema import States
from offline_ggq.estimators.rule import FittedRule
from offline_ggq.model.fitted import FEWEST_ROWS, are_feasible
from offline_ggq.model.intervals import Estimate, estimate_of
from offline_ggq.reading.compared import Compared, compared_actions
from offline_ggq.reading.states import states_of, weights_of
from offline_ggq.tables.alignment import in_order_of
from offline_ggq.tables.headers import column_of, header_key
from offline_ggq.tables.opening import Table, open_table

if TYPE_CHECKING:
    from offline_ggq.inference.working import Working

_NOT_OF_THE_STATE = (
    "These groups do not follow from the state, and the fit knows a row by its state alone. Any "
    "effect of the group itself is missed: make it a state column, and fit again."
)
# Whether the groups follow from the state is judged on about this many rows.
_ROWS_JUDGED = 5_000


class _Question(NamedTuple):
    """A table's rows, and each one's two actions. Rows with both, and with weight, are `usable`."""

    frame: pd.DataFrame
    states: States
    weights: Floats
    usable: Bools
    actions: Ints


class Averaging(FittedRule):
    """`GGQResult` inherits these methods."""

    def average_contrast(
        self, frame: Table, action: Compared, versus: Compared, *, level: float = 0.95
    ) -> Estimate:
        """Estimate the mean gain from one action now in place of another, with the rule after.

        With automatic features this comes from a cross-fitted orthogonal score, so it need not
        equal the mean of `contrast`. The score is worked out at the first call, or on saving.

        Args:
            frame: The states to average over. Rows that do not allow both actions are left out.
                If the fitted table had a weight column and this one has it too, it is used.
            action: The action whose gain is wanted, as for `contrast`.
            versus: The action that it replaces.
            level: The confidence level.

        Returns:
            The mean. It has no interval if over a tenth of the rows lack support.

        Raises:
            InputError: If no row allows both actions.
        """
        asked = self._question(frame, action, versus)
        return self._average(asked, np.flatnonzero(asked.usable), level)

    def group_contrasts(
        self,
        frame: Table,
        action: Compared,
        versus: Compared,
        *,
        by: str | Sequence[str] | pd.Series,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate the `average_contrast` in each group of a table's rows.

        A group is known by its states alone. So `by` should be a state column, or follow from the
        state, as a band of ages does.

        Args:
            frame: The states to average over.
            action: The action whose gain is wanted, as for `contrast`.
            versus: The action that it replaces.
            by: A column of `frame`, a list of them, or a Series with the index of `frame`.
            level: The confidence level of each interval on its own.

        Returns:
            A table of intervals with a row for each group, and the number of `rows` averaged.

        Raises:
            InputError: If a column is missing, or if no row allows both actions.

        Warns:
            DataWarning: If a group's label does not follow from the state.
        """
        asked = self._question(frame, action, versus)
        keys = _keys(asked.frame, by)
        groups = pd.Series(np.arange(len(asked.frame))).groupby(keys, observed=True, dropna=False)
        sizes, codes, table = groups.size(), np.asarray(groups.ngroup(), np.intp), []
        known = {header_key(name) for name in self.state_names}
        is_state = not isinstance(by, pd.Series) and all(header_key(x.name) in known for x in keys)
        if not (is_state or _follows(codes, asked.states)):
            warnings.warn(DataWarning(_NOT_OF_THE_STATE), stacklevel=2)
        for number in range(len(sizes)):
            rows = np.flatnonzero(asked.usable & (codes == number))
            table.append(vars(self._average(asked, rows, level)) | {"rows": len(rows)})
        return pd.DataFrame(table, index=sizes.index)

    def working(self, frame: Table, action: Compared, versus: Compared) -> "Working":
        """Show what goes into the orthogonal score of an `average_contrast`.

        Args:
            frame: The states to average over.
            action: The action whose gain is wanted, as for `contrast`.
            versus: The action that it replaces.

        Returns:
            The propensities, weights, influence values, held-out losses and any truncation.

        Raises:
            InputError: If the model was loaded, or if its averages do not come from the score.
        """
        training, asked = self._fitted.training, self._question(frame, action, versus)
        if training.working is None:
            raise InputError(
                "a loaded model holds no visits: fit it again to see the working"
                if training.sample is None
                else "this fit has classical errors, and no orthogonal score. That needs automatic "
                "features, or propensity= or regressor=, and a converged fit to 10 patients or more"
            )
        rows = asked.usable
        working: Working = training.working(
            asked.states[rows], asked.weights[rows], asked.actions[:, rows]
        )
        return working

    def _question(self, frame: Table, action: Compared, versus: Compared) -> _Question:
        schema = self._fitted.schema
        sheet = open_table(frame, schema.state_names)
        states, weights = states_of(sheet, schema)[0], weights_of(sheet.frame, schema)
        actions = compared_actions(sheet, schema, action, versus)
        both = are_feasible(states, actions)
        if not both.any():
            raise InputError(f"no row allows both {action!r} and {versus!r}")
        if not weights[both].any():
            raise InputError(f"no row that allows both {action!r} and {versus!r} has any weight")
        return _Question(sheet.frame, states, weights, both & (weights > 0), actions)

    @one_blas_thread()
    def _average(self, asked: _Question, rows: Ints, level: float) -> Estimate:
        if not len(rows):
            return estimate_of(np.nan, np.nan, 0, "no row with any weight allows both actions")
        shares, actions = asked.weights[rows] / asked.weights[rows].sum(), asked.actions[:, rows]
        return self._fitted.average(asked.states[rows], shares, actions, checked_level(level))


def _keys(frame: pd.DataFrame, by: object) -> list[pd.Series]:
    """The columns that make the groups, by position."""
    if isinstance(by, pd.Series):
        return [pd.Series(in_order_of(frame, by, "by")).reset_index(drop=True)]
    names = [by] if isinstance(by, str) else by
    if not (isinstance(names, list | tuple) and names and all(isinstance(x, str) for x in names)):
        raise InputError("by must be a column's name, a list of names, or a Series")
    return [column_of(frame, name).reset_index(drop=True) for name in names]


def _follows(codes: Ints, states: States) -> bool:
    """Whether a tree on the state errs under half as often as always guessing the largest group."""
    # Imported here because it is slow to load.
    from sklearn.tree import DecisionTreeClassifier

    if len(codes) < 2 * FEWEST_ROWS:
        return True
    step = 1 + len(codes) // _ROWS_JUDGED
    inputs, codes = np.hstack([states.values, states.feasible])[::step], codes[::step]
    # Neighbouring rows may be one patient's, so runs of rows are held out together.
    held_out = np.arange(len(codes)) * 10 // len(codes) % 2 == 0
    seen = held_out & np.isin(codes, codes[~held_out])
    if not seen.any():
        return True
    tree = DecisionTreeClassifier(random_state=0).fit(inputs[~held_out], codes[~held_out])
    errors = np.sum(tree.predict(inputs[seen]) != codes[seen])
    return bool(2 * errors <= seen.sum() - np.bincount(codes[seen]).max())
