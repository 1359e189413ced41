"""Works out all that a report says. One set of folds, with their models, serves every part."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from offline_ggq.base.arrays import commonest
from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import LEAST_PATIENTS, MOST_SAMPLED
from offline_ggq.data.follow_up import follow_up_of
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.data.transitions import Transitions
from offline_ggq.diagnostics.assumptions import one_for_each_cause
from offline_ggq.diagnostics.diagnose import run_checks
from offline_ggq.diagnostics.fit_warnings import small
from offline_ggq.evaluation.comparison import PRACTICE, Comparison, Judged, judged
from offline_ggq.evaluation.off_policy import OffPolicyValue, PolicyEvaluation, value_of
from offline_ggq.evaluation.sensitivity import fragility, in_words, worst_cases
from offline_ggq.inference.contrasts import Effects
from offline_ggq.inference.cross_fit import unsettled
from offline_ggq.inference.curves import Outcomes
from offline_ggq.model.advice import UNSUPPORTED, advise
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.intervals import Estimate, estimate_of
from offline_ggq.model.short_rule import ShortQFunction
from offline_ggq.policies.adapter import Adapter
from offline_ggq.policies.fits import relearned, shortened, simplified
from offline_ggq.report import plots, tables
from offline_ggq.report.figures import PANELS_IN_A_ROW, strategy_curves
from offline_ggq.report.request import FULL, SHORT, Request

# By default the curves last as long as this share of the patients were followed, within a limit.
_STILL_FOLLOWED, _LONGEST = 0.25, 12


class Analysis:
    """A report's tables, figures and remarks. A part that the data do not allow is missing or None.

    Attributes:
        visits: All the patients in memory.
        data: The transitions on which the report rests.
        no_value: Why there is no value, if there is none.
        influential: The state columns, by how much they move the choice.
        agreement: The share of the choices at which the short rule takes the full rule's action.
        doubts: The cautions that the analysis gave rise to, other than failed assumptions.
        imbalance: If there is a table of balance, each trait's largest differences in it.
        on_curves: What is missing from the curves.
        on_confounding: What a hidden confounder could do to the gain.
    """

    no_value = "no visit had a choice"
    agreement = np.nan
    influential: Sequence[str] = ()
    on_curves: Sequence[str] = ()
    on_confounding: Sequence[str] = ()
    value: OffPolicyValue | None = None
    ranking: tables.Ranking | None = None

    def __init__(self, fit: FittedModel, visits: Trajectories, request: Request) -> None:
        """Checks the assumptions. `complete` does the rest."""
        self.fit, self.visits, self.request = fit, visits, request
        self.data = data = visits.sample(MOST_SAMPLED)
        self.advice = advise(fit, data.current[data.current.has_choice], 0.95)
        self.checks = run_checks(fit, data, None, request.seed, self.advice)
        self.mask = tables.Mask(fit, data)
        self.tables: dict[str, pd.DataFrame] = {}
        self.figures: dict[str, Figure] = {}
        self.notes, self.doubts = list(fit.record.notes), list[str]()
        checked = {name: x.caution for name, x in self.checks.items() if x.caution}
        self._failures = [fit.record.cautions, checked]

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
        return [*map(self.mask.text, one_for_each_cause(*self._failures).values())]

    @property
    def cautions(self) -> list[str]:
        """All that a reader must know before the numbers."""
        return [*self.failures, *self.doubts, *map(self.mask.text, self.fit.record.other_warnings)]

    def complete(self, whole: Cohort, begin: Callable[[str], None]) -> None:
        """The visits are from the `whole` cohort. `begin` is told of each stage."""
        fit, data, request = self.fit, self.data, self.request
        self.tables["flow"] = tables.flow_table(whole, data)
        self.tables["rows"] = tables.rows_table(fit.record.accounting)
        if not data.totals.choices:
            return
        begin("drawing the full rule")
        if (baseline := tables.baseline_table(data, self.mask.actions)) is not None:
            self.tables["baseline"] = baseline
        self._draw_full_rule()
        if data.totals.patients < LEAST_PATIENTS:
            self.no_value = f"there are fewer than {LEAST_PATIENTS} patients"
            return
        begin("learning the rule without each fold")
        options = request.options._replace(nuisance=fit.training.nuisance)
        try:
            self._crossed = PolicyEvaluation(Transitions(data), fit, fit.gamma, options)
        except InputError as error:
            self.no_value = str(error)
            return
        begin("valuing the rule")
        self.value = value_of(self._crossed)
        self.notes += self.value.notes
        self._failures.append(self.value.cautions)
        begin("estimating effects")
        self._add_effects()
        begin("comparing strategies")
        strategies = self._strategies()
        self.tables["strategies"] = self._values(strategies, self.value)
        begin("following the curves")
        self.on_curves = self._add_curves(strategies)
        begin("checking the weights")
        self._add_weighting()
        if self.value.gain.lower > 0:
            begin("bounding hidden confounding")
            self._add_sensitivity()

    def _draw_full_rule(self) -> None:
        slicer, checks = plots.Slicer(self.fit, self.data, self.request.seed), self.checks
        self.influential = columns = slicer.influential
        if slicer.sampling:
            self.notes.append(f"For the pictures, a random {slicer.sampling}.")
        self.figures["rule"] = plots.draw_rule(slicer, None, None)
        for number, name in enumerate(columns[: plots.MOST_CONTRASTS], 1):
            self.figures[f"contrast-{number}"] = plots.draw_contrast(slicer, name, None)
        if profiled := [x for x in columns if x in checks["residuals"].table.index]:
            self.figures["residuals"] = plots.plot_residuals(checks, profiled[0])
        if len(checks["time"].table):
            self.figures["residuals-by-visit"] = plots.plot_residuals(checks)

    def _add_effects(self) -> None:
        log, effects, actions = self._crossed.log, Effects(self._crossed), self.mask.actions
        shortest = simplified(self.fit, self.request.limits, self.visits)
        short = shortest.q_function
        self.notes += [x for x in shortest.record.notes if x.startswith("The short rule")]
        assert isinstance(short, ShortQFunction)
        groups = tables.group_table(short, log, effects, actions)
        # A rule of which no part can be judged is not shown.
        if groups["supported"].any():
            self.tables["rule"] = groups
            self.agreement = np.mean(short.act(self.advice.choice.states) == self.advice.best)
        self.ranking = tables.ranking_of(log, effects, actions, self.request.seed)
        if self.ranking is not None:
            self.tables["modifiers"] = self.ranking.table

    def _strategies(self) -> dict[str, Judged]:
        """The learned rules and the user's strategies, each as it is in every fold."""
        crossed, limits, seed = self._crossed, self.request.limits, self.request.seed

        def short_rule(fold: int) -> FittedModel:
            # The groups are chosen again without each fold. With costs, so is the Q behind them.
            full: FittedModel = crossed.folds[fold].policy
            part = crossed.part(fold)
            if limits.costs is not None:
                full = relearned(self.fit, limits.charged(part), seed)
            return shortened(full, part, limits)

        learned = {SHORT: crossed.split.each(short_rule)} if "rule" in self.tables else {}
        learned[FULL] = [x.policy for x in crossed.folds]
        strategies = {name: Judged(x, unsettled(x)) for name, x in learned.items()}
        for name, policy in self.request.strategies.items():
            parts = map(crossed.part, range(len(crossed.folds)))
            whole = crossed.plain.uncut or crossed.plain
            strategies[name] = judged(policy, whole, parts, None, seed)
        self.doubts += [f"For {name!r}: {x.doubt}" for name, x in strategies.items() if x.doubt]
        return strategies

    def _values(self, strategies: dict[str, Judged], full: OffPolicyValue) -> pd.DataFrame:
        """Those of some strategies, of always taking a common action, and of practice."""
        log, strategies = self._crossed.log, dict(strategies)
        for a in commonest(np.bincount(log.actions[log.current.has_choice]), 1, tables.MOST_LEVELS):
            strategies.setdefault(f"always {self.mask.actions[a]}", Judged([log.action_labels[a]]))
        rows = {name: self._judged_row(name, x) for name, x in strategies.items() if name != FULL}
        rows |= {FULL: _row(FULL, full.policy, full.gain), PRACTICE: _row(PRACTICE, full.practice)}
        return pd.DataFrame([rows[name] for name in (*strategies, PRACTICE)])

    def _judged_row(self, name: str, strategy: Judged) -> dict[str, Any]:
        crossed, schema, seed = self._crossed, self._crossed.plain.schema, self.request.seed
        adapters = [Adapter(x, schema, seed) for x in strategy.policies]
        # Each fold's probabilities of the actions. A fixed strategy has the same in all.
        by_fold = [x.action_probabilities(crossed.starts.states) for x in adapters]
        by_fold *= len(crossed.folds) // len(by_fold)
        scores = crossed.scores(by_fold)
        if reason := strategy.reason or crossed.objection(by_fold, scores):
            return _row(name, estimate_of(np.nan, np.nan, 0, reason))
        return _row(name, crossed.value(scores, ""), crossed.gain(scores, ""))

    def _add_curves(self, strategies: dict[str, Judged]) -> list[str]:
        """Those of some strategies and of practice. Returns remarks on what is missing."""
        log, split, request = self._crossed.plain, self._crossed.split, self.request
        if log.uncut is not None:
            return ["Curves need more patients than these."]
        if not self.fit.gamma and request.horizon is None:
            return ["At discount 0 the rule looks at one visit only, so there are no curves."]
        follow_up, columns, undrawn = follow_up_of(log), request.outcomes, []
        lengths = np.bincount(follow_up.data.visits.patient, follow_up.watched > 0)
        usual = max(int(np.quantile(lengths[lengths > 0], 1 - _STILL_FOLLOWED)), 1)
        horizon = request.horizon or min(usual, _LONGEST)
        if columns is None:
            changing = _changing_numbers(self.data.needing_next(True), self.influential)
            # With the risk, they fill one row of panels.
            columns, undrawn = changing[: PANELS_IN_A_ROW - 1], changing[PANELS_IN_A_ROW - 1 :]
        outcomes = Outcomes(follow_up, columns if follow_up.data.visits.followed.any() else [])
        hidden, remarks = _hidden(outcomes)
        if {*outcomes.names} <= {*hidden}:
            return [*remarks, "There is no risk to draw, and no column to follow."]
        folds = split.assignment[pd.Index(log.ids).get_indexer(pd.Index(follow_up.data.ids))]
        columns = [*dict.fromkeys(log.state_names[j] for j in outcomes.columns)]
        nuisance, seed = split.nuisance, request.seed
        compared = Comparison(follow_up, strategies, columns, horizon, folds, nuisance, seed)
        self._show_curves(compared, hidden)
        remarks += [f"The curves of {k!r} stop early: {x}." for k, x in compared.stops().items()]
        if horizon > lengths.max():
            remarks.append(f"No patient was followed for over {lengths.max():.0f} steps.")
        if request.horizon is None and usual > horizon:
            remarks.append(f"The curves stop at {horizon} steps, though follow-up goes on.")
        if undrawn:
            remarks.append(f"Other columns that change are not drawn: {', '.join(undrawn)}.")
        return remarks

    def _show_curves(self, compared: Comparison, hidden: list[str]) -> None:
        self.notes += compared.notes
        self._failures.append(compared.cautions)
        curves, observed = compared.table(0.95), compared.observed.table(0.95)
        curves["estimate"] = curves["estimate"].where(curves["supported"])
        observed = observed[observed["at_risk"] >= LEAST_PATIENTS]
        for name, table in (("curves", curves), ("observed", observed)):
            self.tables[name] = table[~table["outcome"].isin(hidden)].reset_index(drop=True)
        for k, (_, table) in enumerate(self.tables["curves"].groupby("outcome", sort=False), 1):
            self.figures[f"curves-{k}"] = strategy_curves(table, self.tables["observed"])

    def _add_weighting(self) -> None:
        offers = tables.offers_of(self._crossed, self.mask.actions)
        self.tables["overlap"] = tables.overlap_table(offers)
        if len(offers) == 2:
            # Each is the mirror of the other.
            del offers[next(iter(offers))]
        if (figure := plots.plot_overlap(offers)) is not None:
            self.figures["overlap"] = figure
        if len(balance := tables.balance_table(self._crossed.log, offers)):
            self.tables["balance"], self.imbalance = balance, tables.largest_differences(balance)
            self.figures["balance"] = plots.plot_balance(self.imbalance)

    def _add_sensitivity(self) -> None:
        bounds = worst_cases(self._crossed)
        self.tables["sensitivity"] = bounds.table[["least", "lower"]].reset_index()
        self.figures["sensitivity"] = plots.plot_sensitivity(bounds)
        self.notes += bounds.notes
        self.on_confounding = in_words(bounds)
        if not self.data.records_propensities and (fragile := fragility(bounds)):
            self.doubts.insert(0, fragile)


def _row(strategy: str, value: Estimate, gain: Estimate | None = None) -> dict[str, Any]:
    """A strategy without support has no numbers."""
    row: dict[str, Any] = {"strategy": strategy}
    for name, x in (("value", value), ("gain", gain)):
        numbers = (x.estimate, x.lower, x.upper) if x and x.supported else (np.nan,) * 3
        row |= dict(zip((name, f"{name}_lower", f"{name}_upper"), numbers, strict=True))
    return row | {"supported": (gain or value).supported, "reason": (gain or value).reason}


def _changing_numbers(data: Trajectories, influential: Sequence[str]) -> list[str]:
    """Numbers that change, other than clocks. Those in the reward come first."""
    schema, reading, names = data.schema, data.schema.reading, data.schema.state_names
    changes = data.following.values - data.current.values[data.continuing]
    reward, ranks = (reading and reading.reward) or "", {}
    labels_and_lags = [*schema.levels, *(reading.lagged if reading else ())]
    for name in dict.fromkeys([*influential, *names]):
        # Such a column only says something more of another.
        is_age = name.removesuffix("_age") in {*names} - {name}
        if is_age or name.endswith(("_before", "_missing")) or name in labels_and_lags:
            continue
        j = schema.state_position(name)
        values = data.current.values[:, j]
        if len(changes) and np.ptp(changes[:, j]) > 1e-3 * np.ptp(values) > 0:
            is_paid = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", reward) is not None
            ranks[name] = not is_paid, len(np.unique(values)) <= 2
    return sorted(ranks, key=lambda name: ranks[name])


def _hidden(outcomes: Outcomes) -> tuple[list[str], list[str]]:
    """The outcomes that too few patients have for them to be shown, and any remark on them."""
    follow_up, names, risks = outcomes.follow_up, outcomes.names, outcomes.risks
    holders = [np.unique(follow_up.data.visits.patient[np.abs(x) > 0]) for x in outcomes.values]
    rare = [name for name, x in zip(names[risks:], holders, strict=True) if len(x) < LEAST_PATIENTS]
    ends = np.array([np.sum(follow_up.marks == k) for k in np.flatnonzero(follow_up.is_risk)])
    if ends.sum() < LEAST_PATIENTS:
        remark = f"Fewer than {LEAST_PATIENTS} patients reached an end, so no risk is drawn."
        return rare + names[:risks], [remark] if ends.any() else []
    if small(ends).any():
        remark = "One kind of end is too rare to show, so the kinds are not drawn apart."
        return rare + names[1:risks], [remark]
    return rare + names[1:risks] if len(ends) == 1 else rare, []
