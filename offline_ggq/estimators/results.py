"""The result of a fit that has intervals, and the choice of the result that suits a model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Ints, Seed
from offline_ggq.base.errors import InputError, checked_level
from offline_ggq.base.files import PathLike, checked_page
from offline_ggq.data.transitions import Transitions
from offline_ggq.estimators import rule
from offline_ggq.estimators.averages import AverageContrast
from offline_ggq.model.advice import Fallback, advise, beats_practice, practice_propensities
from offline_ggq.model.expressions import Pairs, feasible_pairs
from offline_ggq.model.fitted import FittedModel, WaldTest, wald_test
from offline_ggq.model.intervals import Estimate
from offline_ggq.model.short_rule import ShortQFunction
from offline_ggq.policies.fits import simplified, visits_of
from offline_ggq.policies.short import limits_of
from offline_ggq.reading.actions import Compared, compared_actions
from offline_ggq.reading.states import states_of
from offline_ggq.tables.columns import ActionLabel
from offline_ggq.tables.opening import Table, open_table

if TYPE_CHECKING:
    from offline_ggq.inference.variance import Working
    from offline_ggq.report.page import Report

Simultaneous = bool | Literal["states", "actions"]


class GGQResult(rule.FittedRule):
    """The rule from `GGQ`, with its uncertainty.

    A table of intervals has the columns `estimate`, `se`, `lower`, `upper`, `supported` and
    `reason`. A row without support has a reason, and no standard error or interval.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("DiabetesSideEffects-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=2000, burn_in=4, seed=0)
        >>> fit = ggq.GGQ(gamma=0.6).fit(data)
        >>> patient = {"nat": 3, "discontinued": 0, "a1c": 7.5, "bp": 13, "weight": 160}
        >>> fit.recommend(patient).loc[0, ["action", "verdict"]].tolist()
        ['continue', 'clear']
        >>> bool(fit.contrast(patient, "augment", "continue").loc[0, "upper"] < 0)
        True
    """

    def __init__(self, fitted: FittedModel) -> None:
        super().__init__(fitted)
        self.objective: float = fitted.objective
        """How far the estimating equation is from 0 at the solution. The manual calls this M.

        With trees it is that of the two features that scale them, and need not reach 0.
        """
        self.std_errors: pd.Series = fitted.parameters()["se"]
        """The standard error of each parameter, or NaN where the data cannot give one."""

    def recommend(
        self,
        frame: Table,
        *,
        skip_missing: bool = False,
        level: float = 0.95,
        fallback: bool = False,
    ) -> pd.DataFrame:
        """Give the best feasible action for each row, and say how sure that is.

        Only actions with support are compared. Where there is nothing to compare, the action is
        the one that practice takes, unless another still leads after rare ones are marked down.

        Args:
            frame: The states: a table with the state columns, or one patient as a dict or a Series.
            skip_missing: Give no action to a row with a blank state, in place of an error.
            level: The confidence level. A verdict is clear if the interval against every other
                action that was compared excludes 0.
            fallback: Where the gain over logged practice is not clear, give the action that
                practice takes most often. This adds the columns `best` and `fallback`.

        Returns:
            The `action` and its `verdict`, which is clear, too close to call, unsupported or
                forced; its `margin` over the `runner_up`, from `lower` to `upper`; whether it is
                `supported`, with a `reason` if not; and the actions that were `set_aside`.

        Raises:
            InputError: If a state column is missing, or has a blank that is not to be skipped.
        """
        fitted, schema = self._fitted, self._fitted.schema
        states, index = self._states_to_advise(frame, skip_missing)
        advice = advise(fitted, states, level)
        table = {
            "action": schema.action_labels(advice.best),
            "verdict": advice.verdict,
            "runner_up": schema.action_labels(advice.runner_up),
            "margin": advice.margin,
            "lower": advice.margin - advice.reach,
            "upper": advice.margin + advice.reach,
            **advice.choice.support_columns(schema.actions),
        }
        if fallback:
            sure = beats_practice(fitted, advice.choice, level)
            unsure = states.has_choice & ~sure & (advice.best >= 0)
            actions = advice.best.copy()
            actions[unsure] = practice_propensities(fitted, states[unsure]).argmax(axis=1)
            table |= {"best": table["action"], "fallback": unsure}
            table["action"] = schema.action_labels(actions)
        return pd.DataFrame(table, index=index)

    def with_fallback(self, *, level: float = 0.95) -> rule.FallbackPolicy:
        """Make a policy that keeps to logged practice unless this rule's gain over it is clear.

        Args:
            level: The confidence with which the gain must be shown.

        Returns:
            A policy for `off_policy_value`, `collect` or `rollout_value`.
        """
        return rule.FallbackPolicy(Fallback(**vars(self._fitted), level=checked_level(level)))

    def simplify(
        self,
        groups: int = 4,
        *,
        columns: Sequence[str] | None = None,
        costs: Mapping[Any, float] | None = None,
        data: Transitions | None = None,
    ) -> rule.ShortRule:
        """Find a rule with a few groups that loses as little of this one's value as it can.

        Its thresholds are round numbers. It cuts an ordered category in its order, and may group
        the labels of any other. Where a group's action is not feasible, or was seldom logged, it
        takes the action that practice takes most.

        Args:
            groups: The most groups that it may have.
            columns: The state columns that it may ask about. By default it may use any. All of
                them still adjust for confounding.
            costs: For some actions, what each step with that action costs, in units of the reward.
                The name of a treatment column charges every action that gives that treatment. The
                full rule is then learned again, from the rewards less these costs.
            data: The visits that the rule was fitted to. Only a loaded model needs them.

        Returns:
            A policy that prints as sentences, and can be saved and scored like this one.

        Raises:
            InputError: If a column or an action is unknown, if no visit had a choice, or if a
                loaded model is given no data.
        """
        limits = limits_of(self._fitted.schema, groups, columns, costs)
        return rule.ShortRule(simplified(self._fitted, limits, visits_of(self._fitted, data)))

    def conf_int(
        self, *, level: float = 0.95, simultaneous: bool = False, seed: Seed = 0
    ) -> pd.DataFrame:
        """Give an interval for each parameter.

        Args:
            level: The confidence level.
            simultaneous: Whether all the intervals hold together.
            seed: Seeds the simulation behind simultaneous intervals.

        Returns:
            The columns `estimate`, `se`, `lower` and `upper`, with a row for each feature.
        """
        return self._fitted.parameters(level, together=simultaneous, seed=seed)

    def q_intervals(
        self,
        frame: Table,
        *,
        versus: ActionLabel | None = None,
        level: float = 0.95,
        simultaneous: Simultaneous = False,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Give an interval for the Q of every feasible action.

        Args:
            frame: The states: a table with the state columns, or one patient as a dict or a Series.
            versus: An action. If it is given, each interval is for the contrast with it.
            level: The confidence level.
            simultaneous: Whether all the intervals hold together. With `"states"` those of each
                action do, and with `"actions"` those of each state.
            seed: Seeds the simulation behind simultaneous intervals.

        Returns:
            A table of intervals, with a row for each state and `action`.

        Raises:
            InputError: If a state column is missing or has a blank, or if `versus` is unknown.
        """
        fitted, schema = self._fitted, self._fitted.schema
        states, index = states_of(frame, schema)
        pairs, rows = feasible_pairs(states)
        if versus is None:
            combinations = fitted.values(pairs)
        else:
            others = pairs.actions != (base := schema.action_position(versus))
            pairs, rows = pairs[others], rows[others]
            combinations = fitted.contrasts(pairs, base)
        families = _families(simultaneous, rows, pairs.actions)
        table = fitted.errors.intervals(combinations, level, families, seed)
        labels = {"action": schema.action_labels(pairs.actions)}
        return pd.DataFrame(labels | table, index=index[rows])

    def contrast(
        self,
        frame: Table,
        action: Compared,
        versus: Compared,
        *,
        level: float = 0.95,
        simultaneous: Simultaneous = False,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Estimate the gain from taking one action now in place of another, and acting best after.

        Args:
            frame: The states: a table with the state columns, or one patient as a dict or a Series.
            action: The label of the action whose gain is wanted. With several treatment columns it
                may be a dict such as `{"statin": 1}`. The other treatments then stay as each row
                has them, or as in the reference action where the table does not say.
            versus: The action that it replaces, such as `{"statin": 0}`.
            level: The confidence level.
            simultaneous: Whether all the intervals hold together. With `"states"` those of each
                action do, and with `"actions"` those of each state.
            seed: Seeds the simulation behind simultaneous intervals.

        Returns:
            A table of intervals for Q(s, action) - Q(s, versus), with a row for each state.

        Raises:
            InputError: If a state column is missing or has a blank, or if an action is unknown.
        """
        schema = self._fitted.schema
        sheet = open_table(frame, schema.state_names)
        states, index = states_of(sheet, schema)
        taken, base = compared_actions(sheet, schema, action, versus)
        combinations = self._fitted.contrasts(Pairs(states, taken), base)
        rows = np.arange(len(states))
        families = _families(simultaneous, rows, np.zeros_like(rows))
        table = self._fitted.errors.intervals(combinations, level, families, seed)
        return pd.DataFrame(table, index=index)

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
            The mean. It has no interval if over a tenth of the rows lack support. If its
                interval is wider than a typical single state's, its `note` says why.

        Raises:
            InputError: If no row allows both actions.
        """
        contrast = AverageContrast(self._fitted, frame, action, versus)
        return contrast.over(contrast.usable, level)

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
            A table of intervals with a row for each group, the number of `rows` averaged, and
                any `note` on its width.

        Raises:
            InputError: If a column is missing, or if no row allows both actions.

        Warns:
            DataWarning: If a group's label does not follow from the state.
        """
        return AverageContrast(self._fitted, frame, action, versus).in_groups(by, level)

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
        asked = AverageContrast(self._fitted, frame, action, versus)
        training, rows = self._fitted.training, asked.usable
        if training.working is None:
            raise InputError(
                "a loaded model holds no visits: fit it again to see the working"
                if training.sample is None
                else "this fit has classical errors, and no orthogonal score. That needs automatic "
                "features, or propensity= or regressor=, and a converged fit to 10 patients or more"
            )
        states, weights, actions = asked.states[rows], asked.weights[rows], asked.actions[:, rows]
        return cast("Working", training.working(states, weights, actions))

    def wald_test(
        self, column: str, frame: Table = None, *, contrasts_only: bool = False, seed: Seed = 0
    ) -> WaldTest:
        """Test that Q does not depend on a state column, which could then be dropped.

        Args:
            column: The name of the state column.
            frame: The states over which to test. By default they are those that were fitted.
            contrasts_only: Test only that the column does not matter to the choice of action.
            seed: Seeds the draw of the states that are compared.

        Returns:
            The statistic, its degrees of freedom and the p-value.

        Raises:
            InputError: If the features ignore the column, or the patients are too few.
        """
        fitted = self._fitted
        if frame is not None:
            states = states_of(frame, fitted.schema)[0]
        elif fitted.training.sample is not None:
            states = fitted.training.sample.current
        else:
            raise InputError("a loaded model holds no visits: pass the states as frame")
        return wald_test(fitted, states, column, contrasts_only=contrasts_only, seed=seed)

    def report(
        self,
        path: PathLike | None = None,
        data: Transitions | None = None,
        *,
        seed: Seed = 0,
        groups: int = 4,
        columns: Sequence[str] | None = None,
        costs: Mapping[Any, float] | None = None,
        strategies: Any = None,
        horizon: int | None = None,
        outcomes: Sequence[str] | None = None,
        folds: int = 3,
        jobs: int = -1,
    ) -> "Report":
        """Make the report: a short rule with its effects and curves, and a paper's tables.

        Args:
            path: A file for the page, whose name must end in `.html`. By default none is written.
            data: The visits that the rule was fitted to. Only a loaded model needs them.
            seed: Seeds the folds, the joint test and the simultaneous bands.
            groups: The most groups that the short rule may have.
            columns: The columns that it may ask about, as for `simplify`.
            costs: What it charges for each action, as for `simplify`.
            strategies: Your own, to set beside the learned rules, as for `compare_strategies`.
            horizon: The steps that the curves last. By default it is as many as a quarter of the
                patients were followed for, up to 12.
            outcomes: The state columns whose means get curves. By default they are two that change,
                with any that the reward names first.
            folds: The number of groups that the patients are split into. More take longer, and
                judge a rule learned from more of them. With 5 the gain is `off_policy_value`'s.
            jobs: The threads among which the folds are shared. By default each core has one.

        Returns:
            The page, with its tables as DataFrames, its figures and its paragraph of methods.

        Raises:
            InputError: If no file can go there, if a column, an action or a strategy is unknown, or
                if a loaded model is given no data.
        """
        # Imported here because matplotlib is slow to load, and most fits draw nothing.
        from offline_ggq.report.page import report_of
        from offline_ggq.report.request import Request

        fitted = self._fitted
        if path is not None:
            checked_page(path)
        request = Request(
            fitted.schema, groups, columns, costs, strategies, horizon, outcomes, folds, seed, jobs
        )
        visits, cohort = visits_of(fitted, data), fitted.training.cohort
        whole = cohort if data is None and cohort is not None else visits.uncut or visits
        report = report_of(fitted, whole, visits, request)
        if path is not None:
            report.save(path)
        return report


def result_of(model: FittedModel) -> Any:
    """The public result that suits a model."""
    if isinstance(model.q_function, ShortQFunction):
        return rule.ShortRule(model)
    if model.has_intervals:
        return GGQResult(model)
    is_tabular = model.record.kind == "tabular"
    return rule.ValueIterationResult(model) if is_tabular else rule.FittedQResult(model)


def _families(simultaneous: object, rows: Ints, actions: Ints) -> Ints | None:
    families = {False: None, True: 0 * rows, "states": actions, "actions": rows}
    if not isinstance(simultaneous, bool | str) or simultaneous not in families:
        raise InputError(
            f"simultaneous must be True, False, 'states' or 'actions'; got {simultaneous!r}"
        )
    return families[simultaneous]
