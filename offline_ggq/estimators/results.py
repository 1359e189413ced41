"""What the estimators return."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from offline_ggq.arrays import Floats, Ints, Sparse
from offline_ggq.data.columns import Label
from offline_ggq.data.schema import States
from offline_ggq.errors import checked_level
from offline_ggq.estimators.rule import NOT_CONVERGED, NOT_ESTIMABLE, Model, Record, Rule
from offline_ggq.features.expressions import Pairs

_CELLS_AT_ONCE = 2_000_000


class ValueIterationResult(Rule):
    """The rule from :class:`ValueIteration`. ``params`` holds Q for each cell and action."""

    _TITLE = "Value iteration"


class GGQResult(Rule):
    """The rule from :class:`GGQ`, with its uncertainty.

    Attributes:
        objective: M at the solution.
        std_errors: Clustered by patient; NaN where the data cannot give one.
    """

    _TITLE = "GGQ"

    def __init__(
        self, model: Model, record: Record, *, objective: float, covariance: Floats, method: str
    ) -> None:
        """``covariance`` covers the features that occur. A NaN on its diagonal means unknown."""
        super().__init__(model, record)
        self.objective = objective
        self._covariance = covariance
        self._method = method
        self._occurring = np.flatnonzero(model.span.scale)
        errors = np.full(len(model.theta), np.nan)
        errors[self._occurring] = np.sqrt(np.diag(covariance).clip(min=0))
        errors[~model.span.estimable] = np.nan
        self.std_errors = pd.Series(errors, index=self.params.index, name="se")

    def contrast(
        self, frame: pd.DataFrame, action: Label, versus: Label, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Q(s, action) - Q(s, versus) for each row: the gain from one choice, acting best after it.

        The columns are ``estimate``, ``se``, ``lower``, ``upper``, ``supported`` and ``reason``.
        A row without support has a reason, and no standard error or interval.
        """
        schema, quantile = self._model.schema, self._quantile(level)
        states = schema.from_frame(frame)
        first, second = (np.full(len(states), schema.action_position(x)) for x in (action, versus))
        difference, estimate, reasons = self._difference(states, first, second)
        errors = self._errors(difference)
        reasons[(reasons == "") & np.isnan(errors)] = "too few patients determine the estimate"
        errors[reasons != ""] = np.nan
        table = {
            "estimate": estimate,
            "se": errors,
            "lower": estimate - quantile * errors,
            "upper": estimate + quantile * errors,
            "supported": reasons == "",
            "reason": reasons,
        }
        return pd.DataFrame(table, index=frame.index)

    def _difference(
        self, states: States, first: Ints, second: Ints
    ) -> tuple[Sparse, Floats, NDArray[Any]]:
        """The difference in features and in Q, and the reason wherever it lacks support."""
        model, rows = self._model, np.arange(len(states))
        sides = [Pairs(states, actions) for actions in (first, second)]
        one, other = (model.design(pairs) for pairs in sides)
        feasible = states.feasible[rows, first] & states.feasible[rows, second]
        known = feasible & one.defined & other.defined
        reasons, others = (model.support.objections(pairs) for pairs in sides)
        reasons = np.where(reasons == "", others, reasons)
        reasons[(reasons == "") & ~known] = NOT_ESTIMABLE
        if not self.converged:
            reasons[:] = NOT_CONVERGED
        reasons[~feasible] = "one of the actions is not feasible here"
        difference = one.matrix - other.matrix
        return difference, np.where(known, difference @ model.theta, np.nan), reasons

    def _errors(self, combinations: Sparse) -> Floats:
        """The standard error of each row times θ."""
        combinations = combinations[:, self._occurring]
        covariance = np.nan_to_num(self._covariance)
        variances = np.empty(combinations.shape[0])
        rows = max(_CELLS_AT_ONCE // len(covariance), 1)
        for start in range(0, len(variances), rows):
            part = combinations[start : start + rows]
            variances[start : start + rows] = part.multiply(part @ covariance).sum(axis=1)
        unknown = abs(combinations) @ np.isnan(np.diag(self._covariance)) > 0
        return np.where(unknown, np.nan, np.sqrt(variances.clip(min=0)))

    def _quantile(self, level: float) -> float:
        freedom = max(self._record.patients - 1, 1)
        return float(special.stdtrit(freedom, (1 + checked_level(level)) / 2))
