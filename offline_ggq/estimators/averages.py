"""A contrast between two actions, averaged over the rows of a user's table, or in groups."""

import warnings

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Ints
from offline_ggq.base.errors import DataWarning, InputError, checked_level
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.base.settings import SMALL_SAMPLE, VISITS_FOR_A_TREE
from offline_ggq.model.fitted import FittedModel, are_feasible
from offline_ggq.model.intervals import Estimate, estimate_of
from offline_ggq.reading.actions import Compared, compared_actions
from offline_ggq.reading.states import states_of, weights_of
from offline_ggq.tables.headers import column_of, header_key, in_order_of
from offline_ggq.tables.opening import Table, open_table

_NOT_OF_THE_STATE = (
    "These groups do not follow from the state, and the fit knows a row by its state alone. Any "
    "effect of the group itself is missed: make it a state column, and fit again."
)


class AverageContrast:
    """A table's rows, and each one's two actions. Rows with both, and with weight, are `usable`."""

    def __init__(self, fit: FittedModel, frame: Table, action: Compared, versus: Compared) -> None:
        schema, sheet = fit.schema, open_table(frame, fit.schema.state_names)
        self._fitted, self._frame = fit, sheet.frame
        self.states, self.weights = states_of(sheet, schema)[0], weights_of(sheet.frame, schema)
        self.actions = compared_actions(sheet, schema, action, versus)
        if not (both := are_feasible(self.states, self.actions)).any():
            raise InputError(f"no row allows both {action!r} and {versus!r}")
        self.usable = both & (self.weights > 0)
        if not self.usable.any():
            raise InputError(f"no row that allows both {action!r} and {versus!r} has any weight")

    @one_blas_thread()
    def over(self, rows: Bools, level: float) -> Estimate:
        """The weighted mean over some of the usable rows."""
        if not rows.any():
            return estimate_of(np.nan, np.nan, 0, "no row with any weight allows both actions")
        shares, actions = self.weights[rows] / self.weights[rows].sum(), self.actions[:, rows]
        return self._fitted.average(self.states[rows], shares, actions, checked_level(level))

    def in_groups(self, by: object, level: float) -> pd.DataFrame:
        """A row for each group. Warns on behalf of the caller's caller."""
        keys = _keys(self._frame, by)
        groups = pd.Series(np.arange(len(self._frame))).groupby(keys, observed=True, dropna=False)
        codes, table = np.asarray(groups.ngroup(), np.intp), []
        known = {header_key(name) for name in self._fitted.schema.state_names}
        is_state = not isinstance(by, pd.Series) and all(header_key(x.name) in known for x in keys)
        if not (is_state or self._follow_from_state(codes)):
            warnings.warn(DataWarning(_NOT_OF_THE_STATE), stacklevel=3)
        for rows in (self.usable & (codes == number) for number in range(len(groups.size()))):
            mean = self.over(rows, level)
            table.append(vars(mean) | {"rows": rows.sum(), "note": getattr(mean, "note", "")})
        return pd.DataFrame(table, index=groups.size().index)

    def _follow_from_state(self, codes: Ints) -> bool:
        """Whether a tree on the state errs under half as often as guessing the largest group."""
        # Imported here because it is slow to load.
        from sklearn.tree import DecisionTreeClassifier

        step = 1 + len(codes) // VISITS_FOR_A_TREE
        inputs, codes = np.hstack([self.states.values, self.states.feasible])[::step], codes[::step]
        # Neighbouring rows may be one patient's, so runs of rows are held out together.
        held_out = np.arange(len(codes)) * 10 // len(codes) % 2 == 0
        seen = held_out & np.isin(codes, codes[~held_out])
        if len(codes) < 2 * SMALL_SAMPLE or not seen.any():
            return True
        tree = DecisionTreeClassifier(random_state=0).fit(inputs[~held_out], codes[~held_out])
        errors = np.sum(tree.predict(inputs[seen]) != codes[seen])
        return bool(2 * errors <= seen.sum() - np.bincount(codes[seen]).max())


def _keys(frame: pd.DataFrame, by: object) -> list[pd.Series]:
    """The columns that make the groups, by position."""
    if isinstance(by, pd.Series):
        return [pd.Series(in_order_of(frame, by, "by")).reset_index(drop=True)]
    names = [by] if isinstance(by, str) else by
    if not (isinstance(names, list | tuple) and names and all(isinstance(x, str) for x in names)):
        raise InputError("by must be a column's name, a list of names, or a Series")
    return [column_of(frame, name).reset_index(drop=True) for name in names]
