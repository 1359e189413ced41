"""Curves of risks and means with their errors, and the observed ones that check all the others.

The observed risks are Aalen and Johansen's (Scandinavian Journal of Statistics 5:141, 1978), at the
exact times t of the ends. With h the hazard of each kind of end, the risk of kind k is

    Σ_t h_k(t) Π_{u < t} (1 - Σ h(u))

With one kind of end that is Kaplan and Meier's estimate. They need no model.

If censoring follows the state, those who are still followed differ from the rest. They are then
weighted to stand for all (Robins and Finkelstein, Biometrics 56:779, 2000).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from offline_ggq.base import settings
from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.data.follow_up import UNKNOWN, FollowUp
from offline_ggq.data.visits import Range
from offline_ggq.inference.variance import Influence, degrees_of_freedom
from offline_ggq.model import expressions as ex
from offline_ggq.model.ensembles import inputs_at
from offline_ggq.model.intervals import Estimate, t_quantile
from offline_ggq.nuisance.censoring import are_censoring_weights, inverse_probabilities

_BY_THE_STATE = "Censoring follows the state, so practice's curve departs from the observed one."


@dataclass(frozen=True, eq=False)
class Curves:
    """The arrays have a row for each of the `names`, and a column for each step.

    Attributes:
        reasons: Why each estimate lacks support, or an empty text.
        risks: How many of the first rows are risks.
    """

    names: list[str]
    influence: Influence
    reasons: np.ndarray
    risks: int = 0

    def table(self, level: float, strategy: str = "", **labels: str) -> pd.DataFrame:
        """Each estimate with its interval, which for a risk stays within 0 and 1."""
        estimates, supported = self.influence.estimates, self.reasons == ""
        se = np.where(supported, self.influence.se, np.nan)
        ends = estimates + np.multiply.outer([-1, 1], t_quantile(level, self.influence.dof) * se)
        ends[:, : self.risks] = ends[:, : self.risks].clip(0, 1)
        rows, steps = np.indices(estimates.shape)
        columns = {"strategy": strategy, "outcome": np.take(self.names, rows), "step": steps + 1}
        columns |= labels | {"estimate": estimates, "lower": ends[0], "upper": ends[1], "se": se}
        columns |= {"supported": supported, "reason": self.reasons}
        return pd.DataFrame({name: np.ravel(x) if np.ndim(x) else x for name, x in columns.items()})

    def contrasts(self, other: "Curves", level: float, strategy: str) -> list[pd.DataFrame]:
        """The differences from the others; and the risks' ratios, by way of their logarithms."""
        reasons = np.where(self.reasons == "", other.reasons, self.reasons)
        differences = Curves(self.names, self.influence - other.influence, reasons)
        logs = (self.influence.logarithm() - other.influence.logarithm())[: self.risks]
        is_void = np.isnan(logs.estimates) & (reasons[: self.risks] == "")
        reasons = np.where(is_void, "one of the risks is 0", reasons[: self.risks])
        ratios = Curves(self.names, logs, reasons).table(level, strategy, measure="ratio")
        with np.errstate(over="ignore"):
            ratios[["estimate", "lower", "upper"]] = np.exp(ratios[["estimate", "lower", "upper"]])
        ratios["se"] *= ratios["estimate"]
        return [differences.table(level, strategy, measure="difference"), ratios]


class Outcomes:
    """What curves follow: the risks, and the means of some state `columns`.

    Attributes:
        measures: What is averaged: a number itself, or a flag for each label.
        columns: The state column behind each measure.
        risks: How many of the first `names` are risks.
        values: A row for each measure, with its value at each visit, or NaN if not measured.
    """

    def __init__(
        self, follow_up: FollowUp, columns: list[str], most_labels: int | None = None
    ) -> None:
        self.follow_up, schema = follow_up, follow_up.data.schema
        named: dict[str, tuple[int, ex.Expression]] = {}
        for name in columns:
            j, labels = schema.state_position(name), schema.levels.get(name, ())
            shown = enumerate(labels[:most_labels])
            flags = {f"{name} = {x}": ["==", ex.state(j), ex.number(k)] for k, x in shown}
            if {*labels} == {0, 1}:
                flags = {name: flags[f"{name} = {labels[labels.index(1)]}"]}
            named |= {key: (j, x) for key, x in (flags or {name: ex.state(j)}).items()}
        self.columns, self.measures = [j for j, _ in named.values()], [x for _, x in named.values()]
        self.values = inputs_at(self.measures, ex.Pairs.of(follow_up.data.visits.states))
        for row, column in zip(self.values, self.columns, strict=True):
            row[~follow_up.measured(column)] = np.nan
        each = np.flatnonzero(follow_up.is_risk & (len(follow_up.kinds) > 1))
        # This gives the risk of any end, and then that of each kind if there are several.
        self._sums = np.vstack([follow_up.is_risk, np.eye(len(follow_up.kinds))[each]])
        risks = ["risk", *(f"risk: {follow_up.kinds[k]}" for k in each)]
        self.risks = len(risks)
        self.names = risks + [f"mean {x}" if x in risks else x for x in named]

    def curves(self, totals: Influence, event: Floats, reasons: np.ndarray) -> Curves:
        """From a row for each kind of end, and then for each measure with the ended counted as 0.

        Args:
            event: At each step, what one more logged event would add to a risk.
            reasons: Why the risks, and in a second row the means, lack support at each step.
        """
        ends, sums = totals[: self._sums.shape[1]], totals[self._sums.shape[1] :]
        going = 1 - ends.estimates.sum(axis=0)
        # With hardly any of the patients left, their mean is one error over another.
        going[going < settings.LEAST_PROPENSITY] = np.nan
        reasons[1, np.isnan(going) & (reasons[1] == "")] = "hardly anyone is left"
        errors = sums.errors + sums.estimates / going * ends.errors.sum(axis=1, keepdims=True)
        means = Influence(sums.estimates / going, errors / going, sums.unseen / going**2, sums.dof)
        reasons = reasons.repeat([self.risks, len(self.measures)], axis=0)
        return self.stack(ends, [means], event, reasons)

    def stack(self, ends: Influence, means: list[Influence], event: Floats, reasons: Any) -> Curves:
        """From the probabilities of each kind of end, and the measures' means."""
        risks = (self._sums @ ends.estimates).clip(0, 1)
        estimates = np.vstack([risks, *(x.estimates for x in means)])
        errors = np.hstack([self._sums @ ends.errors, *(x.errors for x in means)])
        events = self._sums @ ends.unseen + settings.ADDED_EVENTS * event**2
        unseen = np.vstack([events, *(x.unseen for x in means)])
        influence = Influence(estimates, errors, unseen, ends.dof)
        return Curves(self.names, influence, reasons, self.risks)


class Observed:
    """The `outcomes` over so many steps. If `weighted`, they allow for censoring by the state.

    Attributes:
        at_risk: For each outcome and step, how many patients show it.
    """

    def __init__(self, outcomes: Outcomes, horizon: int, *, weighted: bool = False) -> None:
        self._outcomes, self._horizon, self._is_weighted = outcomes, horizon, weighted
        self._follow_up = follow_up = outcomes.follow_up
        visits, steps = follow_up.data.visits, follow_up.steps
        self._units = np.unique(visits.unit, return_inverse=True)[1]
        weights = visits.sampling_weights(np.arange(len(steps)))
        if are_censoring_weights(follow_up.data):
            # Here the lost rows speak for themselves.
            weights = np.ones(len(steps))
        elif visits.weight is not None:
            weights = weights * np.where(visits.action >= 0, visits.weight, 1)
        self._dof = degrees_of_freedom(np.bincount(self._units, weights * (steps == 0)))
        reached, at_risk = _standing_in(follow_up.with_clock()) if weighted else (1, 1)
        self._weights, self._risk_weights = weights * reached, weights * at_risk
        shown = [steps[follow_up.watched > 0] + 1] * outcomes.risks
        shown += [steps[~np.isnan(x)] for x in outcomes.values]
        self.at_risk = np.array([np.bincount(x, None, horizon + 1)[1 : horizon + 1] for x in shown])

    @cached_property
    def curves(self) -> Curves:
        """A step that shows nothing has no support."""
        follow_up, means, counts = self._follow_up, [], self.at_risk[0]
        for values in self._outcomes.values:
            weights = self._weights
            if self._is_weighted:
                data, is_measured = follow_up.with_clock().data, np.roll(~np.isnan(values), -1)
                standing_for = inverse_probabilities(data, data.visits.followed, is_measured)
                weights = weights * np.roll(standing_for, 1)
            means.append(self._means(values, follow_up.steps - 1, weights)[None])
        event = np.maximum.accumulate(self._going.estimates * (counts > 0) / counts.clip(min=1))
        reasons = np.where(self.at_risk > 0, "", "nobody was followed")
        return self._outcomes.stack(self._ends, means, event, reasons)

    def table(self, level: float) -> pd.DataFrame:
        """The steps that anyone was followed through."""
        table = self.curves.table(level).assign(at_risk=self.at_risk.ravel())
        columns = ["outcome", "step", "estimate", "lower", "upper", "at_risk"]
        return table.loc[table["supported"], columns].reset_index(drop=True)

    def against_curves(self, practice: Curves) -> tuple[list[str], list[str]]:
        """In words, where practice's curves depart from these; or a note, if censoring is why."""
        if not (off := self.is_off(practice)).any():
            return [], []
        off &= Observed(self._outcomes, self._horizon, weighted=True).is_off(practice)
        return self.departures(practice, off), [] if off.any() else [_BY_THE_STATE]

    def is_off(self, practice: Curves, doubt: float | None = None) -> Bools:
        """Where some curves are further from these than noise would put them.

        In a large cohort any model is wrong. So a mean must also be off by a notable share of its
        column's standard deviation, and a risk from other patients by that of its last value.

        With a `doubt`, they come from other patients, and add that share to the variance.
        """
        modelled, observed, risks = practice.influence, self.curves.influence, practice.risks
        quantile = -special.ndtri(settings.CURVE_LEVEL / 2 / modelled.estimates.size)
        bars = quantile * observed.se * np.sqrt(1 + (doubt or 0))
        spreads = [np.ma.masked_invalid(x).std() or 1e-8 for x in self._outcomes.values]
        bars[risks:] = np.maximum(bars[risks:], settings.NOTABLE_SHARE * np.c_[spreads])
        if doubt is None:
            # A modelled risk shares the observed one's noise, as in Hausman's test.
            apart = np.sqrt((observed.se**2 - np.nan_to_num(modelled.se) ** 2).clip(min=0))
            bars[:risks] = np.maximum(quantile * apart, 2 * observed.se)[:risks]
        else:
            notable = settings.NOTABLE_SHARE * observed.estimates[:risks, -1:]
            bars[:risks] = np.maximum(bars[:risks], notable)
        is_judged = (practice.reasons == "") & (self.at_risk >= settings.LEAST_PATIENTS)
        return np.asarray(is_judged & (np.abs(modelled.estimates - observed.estimates) > bars))

    def departures(self, practice: Curves, off: Bools) -> list[str]:
        """For each outcome that is `off`, the step at which it is furthest from this one."""
        ours, theirs = practice.influence.estimates, self.curves.influence.estimates
        steps = np.where(off, np.abs(ours - theirs), 0).argmax(axis=1)
        return [
            f"{name} is {ours[k, t]:.3g} after step {t + 1}, where theirs is {theirs[k, t]:.3g}"
            for k, (name, t) in enumerate(zip(practice.names, steps, strict=True))
            if off[k, t]
        ]

    def against_value(self, practice: Estimate, gamma: float, possible: Range, slack: float) -> str:
        """A caution, if the rewards that were seen step by step rule out practice's value.

        What comes after the last step that enough patients show can be anything `possible`. A
        gap of under that `slack`, as a share of the rewards, does not count.
        """
        rewards, last = self._rewards()
        discounts, going = gamma ** np.arange(last + 1), self._going[: last + 1]
        sides = [("least", 1, min(possible.low, 0.0)), ("most", -1, max(possible.high, 0.0))]
        for side, sign, rest in sides if last else ():
            paid = discounts * np.append(rewards.estimates[:last], rest)
            limit = paid @ going.estimates
            shares = (discounts * going.estimates)[:-1]
            errors = going.errors @ paid + rewards.errors[:, :last] @ shares
            se = max(float(np.linalg.norm(errors)), practice.se)
            noise = se * -special.ndtri(settings.CURVE_LEVEL / 2)
            if sign * (limit - practice.estimate) <= noise + slack * np.abs(paid[:-1]).sum():
                continue
            if not self._is_weighted:
                weighted = Observed(self._outcomes, self._horizon, weighted=True)
                return weighted.against_value(practice, gamma, possible, slack)
            return (
                f"Practice's value is {practice.estimate:.4g}, but the table's own Kaplan-Meier "
                f"curve and rewards through step {last} make it at {side} {limit:.4g}, with "
                "censoring allowed for. The steps that were followed to the end do not stand for "
                "the others, so the policy's value is in doubt too."
            )
        return ""

    def beyond_follow_up(self, gamma: float) -> list[str]:
        """A note, if much of a value comes after the last step that enough patients show."""
        last = int(np.sum(self.at_risk[0, :-1] >= settings.LEAST_PATIENTS))
        going, discount = self._going.estimates[last], gamma**last
        note = (
            f"Follow-up ends after step {last}, when {going:.0%} of the patients go on and the "
            f"discount is {discount:.2g}. From then on, the values and their intervals assume that "
            "risks and rewards change no more."
        )
        return [note] if going * discount > settings.NOTABLE_SHARE else []

    def _rewards(self) -> tuple[Influence, int]:
        """The mean reward of those at risk in each step, and for how many steps that is known."""
        follow_up, rewards = self._follow_up, self._follow_up.data.visits.reward
        at_risk, steps = self._risk_weights * follow_up.exposures, follow_up.steps.clip(min=0)
        cells, known = 2 * steps + (follow_up.marks >= 0), ~np.isnan(rewards) & (at_risk > 0)
        # Deaths and survivors without a reward each have others of the same fate to stand in.
        every, shown = (np.bincount(cells, at_risk * x, 2 * steps.max() + 2) for x in (True, known))
        is_shown = ((shown > 0) | (every == 0)).reshape(-1, 2).all(axis=1)
        is_shown &= np.bincount(steps, known) >= settings.LEAST_PATIENTS
        weights = at_risk * (every / shown.clip(min=1e-300))[cells]
        last = int(np.append(is_shown[: self._horizon - 1], False).argmin())
        return self._means(rewards, follow_up.steps, weights), last

    def _means(self, values: Floats, steps: Ints, weights: Floats) -> Influence:
        """At each step, of the values that are not NaN."""
        rows = ~np.isnan(values) & (steps >= 0) & (steps < self._horizon)
        steps, values, weights = steps[rows], values[rows], weights[rows]
        shares = weights / np.bincount(steps, weights).clip(min=1e-300)[steps]
        means = np.bincount(steps, shares * values, self._horizon)
        errors = np.zeros((self._units.max() + 1, self._horizon))
        np.add.at(errors, (self._units[rows], steps), shares * (values - means[steps]))
        return Influence(means, errors, np.zeros(self._horizon), self._dof)

    @cached_property
    def _ends(self) -> Influence:
        """A row for each kind of end. The errors are those of the life table."""
        follow_up, kinds = self._follow_up, range(len(self._follow_up.kinds))
        estimates = _aalen_johansen(follow_up, self._risk_weights, self._horizon)
        errors = np.zeros((self._units.max() + 1, *estimates.shape))
        steps, weights = follow_up.steps, self._risk_weights * follow_up.exposures
        hazards = [self._means(1.0 * (follow_up.endings == k), steps, weights) for k in kinds]
        for step, going in enumerate(np.append(1, 1 - estimates.sum(axis=0))[:-1]):
            errors[..., step] = errors[..., step - 1]
            ended = errors[..., step].sum(axis=1)
            for k, x in enumerate(hazards):
                errors[:, k, step] += going * x.errors[:, step] - x.estimates[step] * ended
        return Influence(estimates, errors, 0 * estimates, self._dof)

    @cached_property
    def _going(self) -> Influence:
        """The share who begin each step."""
        going = np.append(1, 1 - self._ends.estimates.sum(axis=0)[:-1])
        errors = np.pad(-self._ends.errors.sum(axis=1)[:, :-1], ((0, 0), (1, 0)))
        return Influence(going, errors, 0 * going, self._dof)


def _aalen_johansen(follow_up: FollowUp, weights: Floats, horizon: int) -> Floats:
    """A row for each kind of end, with its cumulative incidence after each step."""
    rows = (follow_up.watched > 0) & (follow_up.steps < horizon)
    watched, reading = follow_up.watched, follow_up.data.schema.reading
    if reading is not None and reading.stop is None:
        # An end has no time within its step, so this is the life table.
        watched, weights = np.ceil(watched), weights * follow_up.exposures
    times, places = np.unique(follow_up.steps[rows] + watched[rows], return_inverse=True)
    later = np.append(np.bincount(places, weights[rows])[::-1].cumsum()[::-1], 0)
    steps = np.ceil(times)
    at_risk = (later[:-1] - later[steps.searchsorted(steps, "right")]).clip(min=1e-300)
    ends = [weights[rows] * (follow_up.endings[rows] == k) for k in range(len(follow_up.kinds))]
    hazards = np.reshape([np.bincount(places, x) / at_risk for x in ends], (len(ends), len(times)))
    going = np.append(1, np.cumprod(1 - hazards.sum(axis=0)))[:-1]
    risks = np.pad((going * hazards).cumsum(axis=1), ((0, 0), (1, 0)))
    return risks[:, steps.searchsorted(np.arange(horizon) + 1, "right")]


def _standing_in(follow_up: FollowUp) -> tuple[Floats, Floats]:
    """How many each visit stands for: among those who came to it, and those at risk in it."""
    data, is_known = follow_up.data, follow_up.endings != UNKNOWN
    known = inverse_probabilities(data, follow_up.steps >= 0, is_known)
    staying = inverse_probabilities(data, is_known & (follow_up.marks < 0), ~follow_up.is_lost)
    logs = pd.Series(np.log(known * staying))
    passed = logs.groupby(data.visits.patient).cumsum() - logs
    # Only the weights' ratios within a step matter.
    passed -= passed.groupby(follow_up.steps).transform("median")
    reached = np.exp(passed.to_numpy()).clip(max=settings.MOST_WEIGHT)
    return reached, reached * known
