"""The table's own curves, which need no model, and the checks of practice against them.

The risks are Aalen and Johansen's (Scandinavian Journal of Statistics 5:141, 1978), at the exact
times of the ends. With one kind of end that is Kaplan and Meier's estimate.

If censoring follows the state, those who are still followed differ from the rest. They are then
weighted to stand for all (Robins and Finkelstein, Biometrics 56:779, 2000).
"""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.settings import LEAST_PATIENTS, MOST_WEIGHT, NOTABLE_SHARE
from offline_ggq.data.follow_up import UNKNOWN, FollowUp
from offline_ggq.data.totals import Range
from offline_ggq.inference.curves import Curves, Outcomes
from offline_ggq.inference.influence import Influence, degrees_of_freedom
from offline_ggq.model.intervals import Estimate
from offline_ggq.nuisance.censoring import are_censoring_weights, inverse_probabilities

# The level of a comparison with the observed curves, with Bonferroni's allowance within it.
LEVEL = 0.005
# In a large cohort any model is wrong. A mean must also be off by this share of its column's
# standard deviation, and a risk from other patients by this share of its last value.
_OFF = 0.1
_BY_THE_STATE = "Censoring follows the state, so practice's curve departs from the observed one."
_RULED_OUT = (
    "Practice's value is {:.4g}, but the table's own Kaplan-Meier curve and rewards through step "
    "{} make it at {} {:.4g}, with censoring allowed for. The steps that were followed to the end "
    "do not stand for the others, so the policy's value is in doubt too."
)
_BEYOND = (
    "Follow-up ends after step {}, when {:.0%} of the patients go on and the discount is {:.2g}. "
    "From then on, the values and their intervals assume that risks and rewards change no more."
)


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
        return self._outcomes.joined(self._ends, means, event, reasons)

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
        return self.departures(practice, off), [_BY_THE_STATE] * (not off.any())

    def is_off(self, practice: Curves, doubt: float | None = None) -> Bools:
        """Where some curves are further from these than chance would put them.

        With a `doubt`, they come from other patients, and add that share to the variance.
        """
        own, theirs, risks = practice.influence, self.curves.influence, practice.risks
        quantile = -special.ndtri(LEVEL / 2 / own.estimates.size)
        bars = quantile * theirs.se * np.sqrt(1 + (doubt or 0))
        spreads = [np.ma.masked_invalid(x).std() or 1e-8 for x in self._outcomes.values]
        bars[risks:] = np.maximum(bars[risks:], _OFF * np.c_[spreads])
        if doubt is None:
            # A modelled risk shares the observed one's noise, as in Hausman's test.
            apart = np.sqrt((theirs.se**2 - np.nan_to_num(own.se) ** 2).clip(min=0))
            bars[:risks] = np.maximum(quantile * apart, 2 * theirs.se)[:risks]
        else:
            bars[:risks] = np.maximum(bars, _OFF * theirs.estimates[:, -1:])[:risks]
        is_judged = (practice.reasons == "") & (self.at_risk >= LEAST_PATIENTS)
        return np.asarray(is_judged & (np.abs(own.estimates - theirs.estimates) > bars))

    def departures(self, practice: Curves, off: Bools) -> list[str]:
        """For each outcome that is `off`, the step at which it is furthest from this one."""
        own, theirs = practice.influence.estimates, self.curves.influence.estimates
        steps = np.where(off, np.abs(own - theirs), 0).argmax(axis=1)
        return [
            f"{name} is {own[k, t]:.3g} after step {t + 1}, where theirs is {theirs[k, t]:.3g}"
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
        for sign, rest in ((1, min(possible.low, 0.0)), (-1, max(possible.high, 0.0))) * (last > 0):
            paid = discounts * np.append(rewards.estimates[:last], rest)
            limit = paid @ going.estimates
            shares = (discounts * going.estimates)[:-1]
            errors = going.errors @ paid + rewards.errors[:, :last] @ shares
            noise = max(float(np.linalg.norm(errors)), practice.se) * -special.ndtri(LEVEL / 2)
            if sign * (limit - practice.estimate) <= noise + slack * np.abs(paid[:-1]).sum():
                continue
            if self._is_weighted:
                side = "least" if sign > 0 else "most"
                return _RULED_OUT.format(practice.estimate, last, side, limit)
            weighted = Observed(self._outcomes, self._horizon, weighted=True)
            return weighted.against_value(practice, gamma, possible, slack)
        return ""

    def beyond_follow_up(self, gamma: float) -> list[str]:
        """A note, if much of a value comes after the last step that enough patients show."""
        last = int(np.sum(self.at_risk[0, :-1] >= LEAST_PATIENTS))
        going = self._going.estimates[last]
        return [_BEYOND.format(last, going, gamma**last)] * bool(
            going * gamma**last > NOTABLE_SHARE
        )

    def _rewards(self) -> tuple[Influence, int]:
        """The mean reward of those at risk in each step, and for how many steps that is known."""
        follow_up, rewards = self._follow_up, self._follow_up.data.visits.reward
        at_risk, steps = self._risk_weights * follow_up.exposures, follow_up.steps.clip(min=0)
        cells, known = 2 * steps + (follow_up.marks >= 0), ~np.isnan(rewards) & (at_risk > 0)
        # Deaths and survivors without a reward each have others of their own fate to stand in.
        every, shown = (np.bincount(cells, at_risk * x, 2 * steps.max() + 2) for x in (True, known))
        is_shown = ((shown > 0) | (every == 0)).reshape(-1, 2).all(axis=1)
        is_shown &= np.bincount(steps, known) >= LEAST_PATIENTS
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
    reached = np.exp(passed.to_numpy()).clip(max=MOST_WEIGHT)
    return reached, reached * known
