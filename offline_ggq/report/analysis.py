"""Works out all that a report says. One set of folds, with their models, serves every part."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from offline_ggq.base.errors import InputError
from offline_ggq.data.trajectories import MOST_SAMPLED, Cohort, Trajectories
from offline_ggq.data.transitions import Transitions
from offline_ggq.diagnostics.diagnose import Diagnostics, run_checks
from offline_ggq.evaluation.off_policy import OffPolicyValue, PolicyEvaluation, value_of
from offline_ggq.evaluation.sensitivity import Sensitivity, fragility, worst_cases
from offline_ggq.inference.effects import Effects
from offline_ggq.model.advice import CLEAR, CLOSE, UNSUPPORTED, Advice, advise
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.short_rule import ShortQFunction
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.policies.fits import simplified
from offline_ggq.report import cohort, plots, strategies, weighting
from offline_ggq.report.curve_plots import strategy_curves
from offline_ggq.report.curves import Course, course_of, default_outcomes
from offline_ggq.report.groups import group_table
from offline_ggq.report.masking import Mask
from offline_ggq.report.modifiers import Ranking, ranking_of
from offline_ggq.report.request import Request
from offline_ggq.report.sensitivity_plot import plot_sensitivity
from offline_ggq.report.slices import Slicer
from offline_ggq.report.strategies import FULL, SHORT

MOST_CONTRASTS = 4


@dataclass(eq=False)
class Analysis:
    """A part that the data do not allow is None, or is missing from the tables and figures.

    Attributes:
        own: All the patients in memory.
        data: The transitions on which the report rests.
        no_value: Why there is no value, if there is none.
        influential: The state columns, by how much they move the choice.
        agreement: The share of the choices at which the short rule takes the full rule's action.
    """

    fit: FittedModel
    own: Trajectories
    data: Trajectories
    request: Request
    mask: Mask
    checks: Diagnostics
    advice: Advice
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    no_value: str = "no visit had a choice"
    influential: list[str] = field(default_factory=list)
    agreement: float = np.nan
    value: OffPolicyValue | None = None
    course: Course | None = None
    ranking: Ranking | None = None
    bounds: Sensitivity | None = None

    @property
    def verdicts(self) -> dict[str, float]:
        """The full rule's, as shares of the choices."""
        return {x: float(np.mean(self.advice.verdict == x)) for x in (CLEAR, CLOSE, UNSUPPORTED)}

    @property
    def set_aside(self) -> dict[str, float]:
        """For some actions, the share of the comparisons that had to leave them out."""
        choice = self.advice.choice
        aside = (choice.states.feasible & ~choice.compared)[self.advice.verdict != UNSUPPORTED]
        return {
            k: float(x.mean()) for k, x in zip(self.mask.actions, aside.T, strict=True) if x.any()
        }

    @property
    def failures(self) -> list[str]:
        """A check gives one caution, though the fit and its value have both run it."""
        found = self.value.cautions if self.value else {}
        found = found | {k: x.caution for k, x in self.checks.items() if x.caution}
        return [*map(self.mask.text, (found | self.fit.record.cautions).values())]

    @property
    def cautions(self) -> list[str]:
        """All that a reader must know before the numbers."""
        is_observational = self.bounds is not None and not self.data.records_chances
        fragile = fragility(self.bounds) if self.bounds and is_observational else ""
        warned = map(self.mask.text, self.fit.record.other_warnings)
        return [*filter(None, [*self.failures, fragile, *self.doubts, *warned])]


def analyse(
    fit: FittedModel,
    whole: Cohort,
    own: Trajectories,
    request: Request,
    begin: Callable[[str], None],
) -> Analysis:
    """`own` are patients of the `whole` cohort, in memory. `begin` is told of each stage."""
    begin("checking the assumptions")
    data = own.sample(MOST_SAMPLED)
    advice = advise(fit, data.current[data.current.has_choice], 0.95)
    checks = run_checks(fit, data, None, request.seed, advice)
    found = Analysis(fit, own, data, request, Mask(fit, data), checks, advice)
    found.tables |= {"flow": cohort.flow_table(whole, data), "rows": cohort.rows_table(fit.record)}
    if not data.totals.choices:
        return found
    begin("drawing the full rule")
    if (baseline := cohort.baseline_table(data, found.mask.actions)) is not None:
        found.tables["baseline"] = baseline
    _draw_full_rule(found)
    if data.totals.patients < LEAST_PATIENTS:
        found.no_value = f"there are fewer than {LEAST_PATIENTS} patients"
        return found
    begin("learning the rule without each fold")
    try:
        crossed = PolicyEvaluation(
            Transitions(data),
            fit,
            fit.gamma,
            cross_fit=True,
            folds=request.folds,
            seed=request.seed,
            jobs=request.jobs,
        )
    except InputError as error:
        found.no_value = str(error)
        return found
    begin("valuing the rule")
    found.value = value_of(crossed)
    found.notes += found.value.notes
    begin("estimating effects")
    _add_effects(found, crossed)
    begin("comparing strategies")
    followed = _add_strategies(found, crossed)
    begin("following the curves")
    _add_curves(found, crossed, followed)
    begin("checking the weights")
    _add_weighting(found, crossed)
    if found.value.gain.lower > 0:
        begin("bounding hidden confounding")
        found.bounds = bounds = worst_cases(crossed, request.seed)
        found.tables["sensitivity"] = bounds.table[["least", "lower"]].reset_index()
        found.figures["sensitivity"] = plot_sensitivity(bounds)
        found.notes += bounds.notes
    return found


def _draw_full_rule(found: Analysis) -> None:
    seed, checks = found.request.seed, found.checks
    slicer = Slicer(found.fit, found.data, seed)
    found.influential = columns = slicer.influential
    found.figures["rule"] = plots.draw_rule(slicer, None, None)
    for number, name in enumerate(columns[:MOST_CONTRASTS], 1):
        found.figures[f"contrast-{number}"] = plots.draw_contrast(slicer, name, None, seed)
    for name in [x for x in columns if x in checks["residuals"].table.index][:1]:
        found.figures["residuals"] = plots.plot_residuals(checks, name)
    if len(checks["time"].table):
        found.figures["residuals-by-visit"] = plots.plot_residuals(checks)


def _add_effects(found: Analysis, crossed: PolicyEvaluation) -> None:
    effects, actions = Effects(crossed), found.mask.actions
    short = simplified(found.fit, found.request.limits, found.own).q_function
    assert isinstance(short, ShortQFunction)
    groups = group_table(short, crossed.log, effects, actions)
    # A rule of which no part can be judged is not shown.
    if groups["supported"].any():
        found.tables["rule"] = groups
        found.agreement = float(np.mean(short.act(found.advice.choice.states) == found.advice.best))
    found.ranking = ranking_of(crossed.log, effects, actions, found.request.seed)
    if found.ranking is not None:
        found.tables["modifiers"] = found.ranking.table


def _add_strategies(found: Analysis, crossed: PolicyEvaluation) -> dict[str, strategies.Judged]:
    """Returns those that get curves."""
    request, seed, followed = found.request, found.request.seed, {}
    if "rule" in found.tables:
        followed[SHORT] = strategies.short_rules(crossed, found.fit, request.limits, seed)
    followed[FULL] = strategies.full_rules(crossed)
    for name, policy in request.strategies.items():
        followed[name] = own = strategies.given_rule(crossed, policy, seed)
        found.doubts += [f"For {name!r}: {own.doubt}"] * bool(own.doubt)
    constants = strategies.constant_rules(crossed, found.mask.actions)
    assert found.value is not None
    everything = followed | {k: x for k, x in constants.items() if k not in followed}
    found.tables["strategies"] = strategies.strategy_table(crossed, found.value, everything, seed)
    return followed


def _add_curves(
    found: Analysis, crossed: PolicyEvaluation, followed: dict[str, strategies.Judged]
) -> None:
    request, outcomes = found.request, found.request.outcomes
    if outcomes is None:
        outcomes = default_outcomes(found.data.needing_next(True), found.influential)
    found.course = course = course_of(crossed, followed, request.horizon, outcomes, request.seed)
    found.notes += course.notes
    if course.table is not None:
        found.tables["curves"] = course.table
        for number, (_, own) in enumerate(course.table.groupby("outcome", sort=False), 1):
            found.figures[f"curves-{number}"] = strategy_curves(own)


def _add_weighting(found: Analysis, crossed: PolicyEvaluation) -> None:
    offers = weighting.offers_of(crossed, found.mask.actions)
    found.tables["overlap"] = weighting.overlap_table(offers)
    if (figure := weighting.plot_overlap(offers)) is not None:
        found.figures["overlap"] = figure
    if len(balance := weighting.balance_table(crossed, offers)):
        found.tables["balance"] = balance
        found.figures["balance"] = weighting.plot_balance(balance)
