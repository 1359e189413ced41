"""Works out all that a report says. One set of folds, with their models, serves every part."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import LEAST_PATIENTS, MOST_SAMPLED
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.data.transitions import Transitions
from offline_ggq.diagnostics.assumptions import one_for_each_cause
from offline_ggq.diagnostics.diagnose import run_checks
from offline_ggq.evaluation.off_policy import OffPolicyValue, PolicyEvaluation, value_of
from offline_ggq.evaluation.relearning import unsettled
from offline_ggq.evaluation.sensitivity import Sensitivity, fragility, worst_cases
from offline_ggq.evaluation.strategies import Judged, judged
from offline_ggq.inference.effects import Effects
from offline_ggq.model.advice import CLEAR, CLOSE, UNSUPPORTED, advise
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.short_rule import ShortQFunction
from offline_ggq.policies.fits import simplified
from offline_ggq.report import cohort, plots, strategies
from offline_ggq.report.curve_plots import strategy_curves
from offline_ggq.report.effects import Ranking, group_table, ranking_of
from offline_ggq.report.privacy import Mask
from offline_ggq.report.request import Request
from offline_ggq.report.sensitivity_plot import plot_sensitivity
from offline_ggq.report.strategies import FULL, SHORT, Course

MOST_CONTRASTS = 4


class Analysis:
    """A part that the data do not allow is None, or is missing from the tables and figures.

    Attributes:
        visits: All the patients in memory.
        data: The transitions on which the report rests.
        no_value: Why there is no value, if there is none.
        influential: The state columns, by how much they move the choice.
        agreement: The share of the choices at which the short rule takes the full rule's action.
    """

    no_value = "no visit had a choice"
    agreement = np.nan
    influential: Sequence[str] = ()
    value: OffPolicyValue | None = None
    course: Course | None = None
    ranking: Ranking | None = None
    bounds: Sensitivity | None = None

    def __init__(self, fit: FittedModel, visits: Trajectories, request: Request) -> None:
        """Checks the assumptions. `complete` does the rest."""
        self.fit, self.visits, self.request = fit, visits, request
        self.data = data = visits.sample(MOST_SAMPLED)
        self.advice = advise(fit, data.current[data.current.has_choice], 0.95)
        self.checks = run_checks(fit, data, None, request.seed, self.advice)
        self.mask = Mask(fit, data)
        self.tables: dict[str, pd.DataFrame] = {}
        self.figures: dict[str, Figure] = {}
        self.notes: list[str] = []
        self.doubts: list[str] = []

    @property
    def verdicts(self) -> dict[str, float]:
        """The full rule's, as shares of the choices."""
        return {x: float(np.mean(self.advice.verdict == x)) for x in (CLEAR, CLOSE, UNSUPPORTED)}

    @property
    def set_aside(self) -> dict[str, float]:
        """For some actions, the share of the comparisons that had to leave them out."""
        choice = self.advice.choice
        aside = (choice.states.feasible & ~choice.compared)[self.advice.verdict != UNSUPPORTED]
        columns = zip(self.mask.actions, aside.T, strict=True)
        return {action: float(x.mean()) for action, x in columns if x.any()}

    @property
    def failures(self) -> list[str]:
        """A check gives one caution, though the fit, its value and its curves have all run it."""
        checked = {k: x.caution for k, x in self.checks.items() if x.caution}
        later = [x.cautions for x in (self.value, self.course and self.course.compared) if x]
        cautions = one_for_each_cause(self.fit.record.cautions, checked, *later)
        return [*map(self.mask.text, cautions.values())]

    @property
    def cautions(self) -> list[str]:
        """All that a reader must know before the numbers."""
        fragile = (
            fragility(self.bounds) if self.bounds and not self.data.records_propensities else ""
        )
        warned = map(self.mask.text, self.fit.record.other_warnings)
        return [*filter(None, [*self.failures, fragile, *self.doubts, *warned])]

    def complete(self, whole: Cohort, begin: Callable[[str], None]) -> None:
        """The visits are from the `whole` cohort. `begin` is told of each stage."""
        fit, data, seed = self.fit, self.data, self.request.seed
        self.tables["flow"] = cohort.flow_table(whole, data)
        self.tables["rows"] = cohort.rows_table(fit.record)
        if not data.totals.choices:
            return
        begin("drawing the full rule")
        if (baseline := cohort.baseline_table(data, self.mask.actions)) is not None:
            self.tables["baseline"] = baseline
        self._draw_full_rule()
        if data.totals.patients < LEAST_PATIENTS:
            self.no_value = f"there are fewer than {LEAST_PATIENTS} patients"
            return
        begin("learning the rule without each fold")
        options = {"folds": self.request.folds, "nuisance": fit.training.nuisance}
        try:
            crossed = PolicyEvaluation(
                Transitions(data),
                fit,
                fit.gamma,
                cross_fit=True,
                seed=seed,
                jobs=self.request.jobs,
                **options,
            )
        except InputError as error:
            self.no_value = str(error)
            return
        begin("valuing the rule")
        self.value = value_of(crossed)
        self.notes += self.value.notes
        begin("estimating effects")
        self._add_effects(crossed)
        begin("comparing strategies")
        followed = self._add_strategies(crossed)
        begin("following the curves")
        self._add_curves(crossed, followed)
        begin("checking the weights")
        self._add_weighting(crossed)
        if self.value.gain.lower > 0:
            begin("bounding hidden confounding")
            self.bounds = bounds = worst_cases(crossed, seed)
            self.tables["sensitivity"] = bounds.table[["least", "lower"]].reset_index()
            self.figures["sensitivity"] = plot_sensitivity(bounds)
            self.notes += bounds.notes

    def _draw_full_rule(self) -> None:
        slicer, checks = plots.Slicer(self.fit, self.data, self.request.seed), self.checks
        self.influential = columns = slicer.influential
        self.figures["rule"] = plots.draw_rule(slicer, None, None)
        for number, name in enumerate(columns[:MOST_CONTRASTS], 1):
            self.figures[f"contrast-{number}"] = plots.draw_contrast(slicer, name, None)
        for name in [x for x in columns if x in checks["residuals"].table.index][:1]:
            self.figures["residuals"] = plots.plot_residuals(checks, name)
        if len(checks["time"].table):
            self.figures["residuals-by-visit"] = plots.plot_residuals(checks)

    def _add_effects(self, crossed: PolicyEvaluation) -> None:
        effects, actions = Effects(crossed), self.mask.actions
        short = simplified(self.fit, self.request.limits, self.visits).q_function
        assert isinstance(short, ShortQFunction)
        groups = group_table(short, crossed.log, effects, actions)
        # A rule of which no part can be judged is not shown.
        if groups["supported"].any():
            self.tables["rule"] = groups
            self.agreement = np.mean(short.act(self.advice.choice.states) == self.advice.best)
        self.ranking = ranking_of(crossed.log, effects, actions, self.request.seed)
        if self.ranking is not None:
            self.tables["modifiers"] = self.ranking.table

    def _add_strategies(self, crossed: PolicyEvaluation) -> dict[str, Judged]:
        """Returns those that get curves."""
        request, seed, followed = self.request, self.request.seed, {}
        if "rule" in self.tables:
            followed[SHORT] = strategies.short_rules(crossed, self.fit, request.limits, seed)
        followed[FULL] = Judged(rules := [x.policy for x in crossed.folds], unsettled(rules))
        for name, policy in request.strategies.items():
            whole = crossed.plain.uncut or crossed.plain
            parts = map(crossed.part, range(request.folds))
            followed[name] = own = judged(policy, whole, parts, None, seed)
            self.doubts += [f"For {name!r}: {own.doubt}"] * bool(own.doubt)
        constants = strategies.constant_rules(crossed, self.mask.actions)
        assert self.value is not None
        everything = followed | {k: x for k, x in constants.items() if k not in followed}
        self.tables["strategies"] = strategies.strategy_table(crossed, self.value, everything, seed)
        return followed

    def _add_curves(self, crossed: PolicyEvaluation, followed: dict[str, Judged]) -> None:
        request, outcomes = self.request, self.request.outcomes
        if outcomes is None:
            outcomes = strategies.default_outcomes(self.data.needing_next(True), self.influential)
        course = strategies.course_of(crossed, followed, request.horizon, outcomes, request.seed)
        self.course = course
        if course.compared is not None:
            self.notes += course.compared.notes
            self.tables |= course.tables
            for number, (_, own) in enumerate(
                self.tables["curves"].groupby("outcome", sort=False), 1
            ):
                self.figures[f"curves-{number}"] = strategy_curves(own, self.tables["observed"])

    def _add_weighting(self, crossed: PolicyEvaluation) -> None:
        offers = cohort.offers_of(crossed, self.mask.actions)
        self.tables["overlap"] = cohort.overlap_table(offers)
        if (figure := cohort.plot_overlap(offers)) is not None:
            self.figures["overlap"] = figure
        if len(balance := cohort.balance_table(crossed, offers)):
            self.tables["balance"] = balance
            self.figures["balance"] = cohort.plot_balance(balance)
