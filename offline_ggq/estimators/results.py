"""What the estimators return."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from offline_ggq.arrays import Floats, Ints, Seed, Sparse
from offline_ggq.data.cohort import Cohort
from offline_ggq.data.columns import Label
from offline_ggq.data.schema import States
from offline_ggq.data.tables import Table
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.errors import InputError, checked_level
from offline_ggq.estimators.advice import advise
from offline_ggq.estimators.fallback import (
    FallbackPolicy,
    beats_practice,
    p_value_of_any_gain,
    practice_chances,
)
from offline_ggq.estimators.intervals import Errors, Estimate, estimate_of, t_quantile
from offline_ggq.estimators.model import NOT_ESTIMABLE, Model
from offline_ggq.estimators.rule import NOT_CONVERGED, Record, Rule
from offline_ggq.estimators.survival import balanced
from offline_ggq.estimators.wald import WaldTest, wald_test
from offline_ggq.features.expressions import Pairs, feasible_pairs
from offline_ggq.files import PathLike

Simultaneous = bool | Literal["states", "actions"]
# An average may lean on the model for this share of its states.
MOST_UNSUPPORTED = 0.1


class ValueIterationResult(Rule):
    """The rule from :class:`ValueIteration`. ``params`` holds Q for each cell and action."""

    _TITLE = "Value iteration"


class GGQResult(Rule):
    """The rule from :class:`GGQ`, with its uncertainty.

    Tables of intervals have the columns ``estimate``, ``se``, ``lower``, ``upper``, ``supported``
    and ``reason``. A row without support has a reason, and no standard error or interval. With
    ``simultaneous=True`` all the intervals of a table hold together, at the stated level; with
    ``"states"`` those of each action do, and with ``"actions"`` those of each state.

    Attributes:
        objective: M at the solution.
        std_errors: Clustered by patient; NaN where the data cannot give one.
    """

    _TITLE = "GGQ"

    def __init__(
        self,
        model: Model,
        record: Record,
        *,
        objective: float,
        errors: Errors,
        data: Transitions | None = None,
        cohort: Cohort | None = None,
        any_gain: float | None = None,
    ) -> None:
        super().__init__(model, record, cohort)
        self.objective = objective
        self._errors = errors = errors.with_rounding(model.theta, model.span.scale)
        self._any_gain = any_gain
        self._data = data
        spread = errors.of(sparse.eye_array(len(model.theta), format="csr"))
        spread[~model.span.estimable] = np.nan
        self.std_errors = pd.Series(spread, index=self.params.index, name="se")

    @property
    def _p_value_of_any_gain(self) -> float:
        if self._any_gain is None:
            seed = self._record.settings.get("seed") or 0
            self._any_gain = p_value_of_any_gain(self, self._errors, self._own(None)._now, seed)
        return self._any_gain

    def recommend(
        self,
        frame: Table,
        *,
        skip_missing: bool = False,
        level: float = 0.95,
        fallback: bool = False,
    ) -> pd.DataFrame:
        """For each row, the best feasible ``action``, its ``margin`` over the ``runner_up``, and a
        ``verdict``: clear, too close to call, unsupported or forced.

        Only actions with support are compared, and ``set_aside`` lists the others. Where there
        is nothing to compare, the action is practice's, unless the evidence is overwhelming.

        Args:
            skip_missing: Let a row with a blank state go without action, in place of an error.
            level: Of the margin's interval. Clear means that the interval against every other
                action compared excludes 0.
            fallback: Where the gain over logged practice is not clear, give the action that
                practice most often takes. Adds the columns ``best`` and ``fallback``.
        """
        schema = self._model.schema
        states, index = self._states_to_advise(frame, skip_missing)
        advice = advise(self, self._errors, states, level)
        table = {
            "action": schema.action_labels(advice.best),
            "verdict": advice.verdict,
            "runner_up": schema.action_labels(advice.runner_up),
            "margin": advice.margin,
            "lower": advice.margin - advice.reach,
            "upper": advice.margin + advice.reach,
            "supported": advice.choice.reasons == "",
            "reason": advice.choice.reasons,
            "set_aside": advice.choice.set_aside(schema.actions),
        }
        if fallback:
            sure = beats_practice(self, self._errors, advice.choice, level)
            unsure = states.has_choice & ~sure & (advice.best >= 0)
            actions = advice.best.copy()
            actions[unsure] = practice_chances(self, states[unsure]).argmax(axis=1)
            table |= {"best": table["action"], "fallback": unsure}
            table["action"] = schema.action_labels(actions)
        return pd.DataFrame(table, index=index)

    def with_fallback(self, *, level: float = 0.95) -> FallbackPolicy:
        """The policy that keeps to logged practice unless this rule's gain over it is clear."""
        return FallbackPolicy(self, self._errors, checked_level(level))

    def conf_int(
        self, *, level: float = 0.95, simultaneous: bool = False, seed: Seed = 0
    ) -> pd.DataFrame:
        """``estimate``, ``se``, ``lower`` and ``upper`` for each parameter."""
        known, size = self._model.span.estimable, len(self.params)
        table = self._errors.table(
            sparse.eye_array(size, format="csr"),
            np.where(known, self._model.theta, np.nan),
            np.where(known, "", NOT_ESTIMABLE),
            level,
            families=np.zeros(size, np.intp) if simultaneous else None,
            seed=seed,
        )
        return pd.DataFrame(table, index=self.params.index).iloc[:, :4]

    def q_intervals(
        self,
        frame: Table,
        *,
        versus: Label | None = None,
        level: float = 0.95,
        simultaneous: Simultaneous = False,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """A row for each state and feasible ``action``: its Q, or its contrast with ``versus``."""
        schema = self._model.schema
        states, index = schema.from_table(frame)
        pairs, rows = feasible_pairs(states)
        if versus is None:
            combinations, estimates, reasons = self._values(pairs)
        else:
            others = pairs.actions != (base := schema.action_position(versus))
            pairs, rows = pairs[others], rows[others]
            combinations, estimates, reasons = self._difference(pairs, base)
        families = _families(simultaneous, rows, pairs.actions)
        table = self._errors.table(
            combinations, estimates, reasons, level, families=families, seed=seed
        )
        labels = {"action": schema.action_labels(pairs.actions)}
        return pd.DataFrame(labels | table, index=index[rows])

    def contrast(
        self,
        frame: Table,
        action: Label,
        versus: Label,
        *,
        level: float = 0.95,
        simultaneous: Simultaneous = False,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Q(s, action) - Q(s, versus) for each row: the gain from one choice, acting best after."""
        schema = self._model.schema
        states, index = schema.from_table(frame)
        pairs = self._taking(states, action)
        table = self._errors.table(
            *self._difference(pairs, schema.action_position(versus)),
            level,
            families=_families(simultaneous, np.arange(len(pairs)), pairs.actions),
            seed=seed,
        )
        return pd.DataFrame(table, index=index)

    def average_contrast(
        self, frame: Table, action: Label, versus: Label, *, level: float = 0.95
    ) -> Estimate:
        """The mean contrast over the rows in which both actions are feasible.

        The rows count as fixed. There is no interval if over a tenth of them lack support.
        """
        schema = self._model.schema
        states, base = schema.from_table(frame)[0], schema.action_position(versus)
        both = states.feasible[:, schema.action_position(action)] & states.feasible[:, base]
        if not both.any():
            raise InputError(f"no row allows both {action!r} and {versus!r}")
        differences, estimates, reasons = self._difference(self._taking(states[both], action), base)
        reason, lacking = "", reasons != ""
        if lacking.mean() > MOST_UNSUPPORTED or np.isnan(estimates).any():
            commonest = pd.Series(reasons[lacking]).mode()[0]
            reason = f"{lacking.sum():,} of {len(lacking):,} rows lack support, as {commonest}"
        se = self._errors.of(sparse.csr_array(differences.mean(axis=0)[None]))[0]
        return estimate_of(estimates.mean(), se, t_quantile(level, self._errors.patients), reason)

    def wald_test(
        self,
        column: str,
        frame: Table = None,
        *,
        contrasts_only: bool = False,
        seed: Seed = 0,
    ) -> WaldTest:
        """Test that a state column can be dropped: that Q does not depend on it.

        Args:
            frame: The states over which to test; by default those that were fitted.
            contrasts_only: Test only that it does not matter to the choice of action.
        """
        if frame is None and self._data is None:
            raise InputError("a loaded model holds no visits: pass the states as frame")
        schema = self._model.schema
        states = self._own(None)._now if frame is None else schema.from_table(frame)[0]
        return wald_test(
            self._model, self._errors, states, column, contrasts_only=contrasts_only, seed=seed
        )

    def report(self, path: PathLike, data: Transitions | None = None, *, seed: Seed = 0) -> None:
        """Write one self-contained HTML page: the rule, its gain, pictures and diagnostics.

        Args:
            data: The visits that the rule was fitted to. Needed only for a loaded model.
        """
        from offline_ggq.report.page import write_report

        write_report(self, path, data, seed)

    def _own(self, data: Transitions | None) -> Transitions:
        """The data given, in this model's terms, or else the data that it was fitted to."""
        if data is None and self._data is None:
            raise InputError("a loaded model holds no visits: pass them as data")
        checked = usable(self._data if data is None else data, self.gamma)
        return balanced(usable(checked._under(self._model.schema), self.gamma))

    def _taking(self, states: States, action: Label) -> Pairs:
        return Pairs(states, np.full(len(states), self._model.schema.action_position(action)))

    def _values(self, pairs: Pairs) -> tuple[Sparse, Floats, NDArray[Any]]:
        """The features, Q, and the reason wherever that lacks support."""
        features, known = self._model.design(pairs)
        reasons = self._model.support.objections(pairs)
        reasons[(reasons == "") & ~known] = NOT_ESTIMABLE
        if not self.converged:
            reasons[:] = NOT_CONVERGED
        return features, np.where(known, features @ self._model.theta, np.nan), reasons

    def _difference(self, pairs: Pairs, base: int) -> tuple[Sparse, Floats, NDArray[Any]]:
        one, q, reasons = self._values(pairs)
        other, base_q, others = self._values(Pairs(pairs.states, np.full(len(pairs), base)))
        allowed = pairs.states.feasible
        feasible = allowed[np.arange(len(pairs)), pairs.actions] & allowed[:, base]
        reasons = np.where(reasons == "", others, reasons)
        reasons[~feasible] = "one of the actions is not feasible here"
        return one - other, np.where(feasible, q - base_q, np.nan), reasons


def _families(simultaneous: object, rows: Ints, actions: Ints) -> Ints | None:
    families = {False: None, True: 0 * rows, "states": actions, "actions": rows}
    if not isinstance(simultaneous, bool | str) or simultaneous not in families:
        raise InputError(
            f"simultaneous must be True, False, 'states' or 'actions'; got {simultaneous!r}"
        )
    return families[simultaneous]
