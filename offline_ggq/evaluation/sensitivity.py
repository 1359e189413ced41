"""How much hidden confounding, or informative dropout, it would take to undo a policy's gain.

A Bellman equation gives the worst, or the best, Q that a hidden confounder allows.

This is the marginal sensitivity model (Tan, JASA 101:1619, 2006), in the recursive form of
Bruns-Smith and Zhou (arXiv:2302.00662). Something unmeasured, drawn afresh at each visit, may
multiply the odds of an action by up to Λ either way. With p the propensity of the action and
Y = r + γV(s'), the least Q is the mean of

    w Y + (1 - w) z        w = p + (1 - p) Λ where Y < z, and p + (1 - p) / Λ elsewhere

where z is the 1 / (1 + Λ) quantile of Y, given s and a. Any other z gives a lower bound still, so
an error in the quantile is on the safe side.

Where a row was cut into pieces, Y is what all of them give, since one decision stands behind them.
"""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special

from offline_ggq.base.arrays import Floats, Ints, Seed, Sparse, binned, group, ranked, sorting_order
from offline_ggq.base.errors import InputError
from offline_ggq.base.parallel import counted, one_blas_thread
from offline_ggq.base.settings import FEW_LABELS, NOTABLE_SHARE, PAIRS_MEASURED
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions
from offline_ggq.data.visits import Range
from offline_ggq.evaluation.off_policy import PolicyEvaluation
from offline_ggq.inference.cross_fit import Options
from offline_ggq.inference.score import Equation, Score, Scorer
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.intervals import Estimate
from offline_ggq.nuisance.models import fit_smoother
from offline_ggq.nuisance.propensity import fit_propensity
from offline_ggq.qlearning.linear_ggq import FeatureChoice
from offline_ggq.tables.opening import Table

# Each round solves for Q under the latest weights, as policy iteration does, and a few suffice.
_MOST_ROUNDS, _SETTLED = 30, 5e-3
# A state and action with this many training visits has a quantile to itself. The others share
# one with those of the same action and a like Q, in a few bands.
_VISITS_FOR_A_QUANTILE = 40
# The strengths that are tried by default. 1 stands for no confounding.
STRENGTHS = (1.0, 1.5, 2.0, 3.0)
# The tipping point is sought up to this strength, and to about 2% of itself.
_STRONGEST, _PRECISION = 32.0, 0.02
# A column is averaged out over this many shuffles. Its strength is what the change in the odds
# stays under at this share of the visits.
_SHUFFLES, _STRENGTH_QUANTILE = 8, 0.95
_APPROXIMATE = (
    "Some bounds under hidden confounding are approximate, since the search for the worst case "
    "reached its limit of rounds."
)


class Confounded:
    """The bounds of one fold's `scorer`.

    Attributes:
        settled: Whether every search for an extreme has come to rest so far.
    """

    settled = True

    def __init__(self, scorer: Scorer) -> None:
        self._scorer, fold, log = scorer, scorer.fold, scorer.fold.starts.log
        self._unconfounded = scorer.q_system.fitted(fold.logged)
        self._groups = _groups(log, self._unconfounded[1], fold.rows)
        self._weights = log.weights * fold.training[log.patients]
        self._pieces = _later_pieces(log, fold.starts.gamma)

    def extreme(self, strength: float, sign: int) -> Equation:
        """The equation of the least Q for a `sign` of 1, and of the greatest for -1."""
        fold, (values, q), moves = self._scorer.fold, self._unconfounded, [np.inf]
        rewards, tilts, bounds = fold.logged
        low, high = fold.propensities + np.outer([1 / strength, strength], 1 - fold.propensities)
        for _ in range(_MOST_ROUNDS):
            residuals = fold.logged.rewards + fold.starts.successor @ values - q
            # The discounted residuals of each transition's later pieces.
            rest, term = np.zeros(len(residuals)), residuals
            while (term := self._pieces @ term).any():
                rest += term
            residuals = sign * (residuals + rest)
            cuts, below = self._quantiles(residuals, 1 / (1 + strength))
            w = low + (high - low) * below
            paid = w * fold.logged.rewards + (1 - w) * (q + sign * cuts - rest)
            # Q can swing between two values for ever. Half steps bring it to rest between them.
            step = 0.5 if any(later > earlier / 2 for earlier, later in pairwise(moves)) else 1
            rewards, tilts = rewards + step * (paid - rewards), tilts + step * (w - tilts)
            before, (values, q) = q, self._scorer.q_system.fitted(Equation(rewards, tilts, bounds))
            moves.append(np.abs(q - before).mean() / step)
            if moves[-1] <= _SETTLED * residuals.std():
                break
        else:
            self.settled = False
        return Equation(rewards, tilts, bounds)

    def _quantiles(self, values: Floats, level: float) -> tuple[Floats, Floats]:
        """For each row, the weighted quantile of its group, and how far the row counts as below it.

        A group with no weight has the quantile 0. Rows on a quantile share what is left of the
        `level`, so that w has mean 1.
        """
        weights, groups = self._weights, self._groups
        order = sorting_order(groups * len(values) + ranked(values)[1])
        totals = np.bincount(groups, weights)
        wanted = totals.cumsum() - (1 - level) * totals
        places = np.searchsorted(weights[order].cumsum(), wanted).clip(max=len(order) - 1)
        cuts = np.where(totals > 0, values[order[places]], 0)[groups]
        tied = np.abs(values - cuts) <= 1e-9 * np.abs(values - cuts).max()
        below = (values < cuts) & ~tied
        left = np.bincount(groups, weights * (level - below))
        share = (left / np.bincount(groups, weights * tied).clip(min=1e-12)).clip(0, 1)
        return cuts, below + tied * share[groups]


def _later_pieces(data: Trajectories, gamma: float) -> Sparse:
    """Takes each transition to the next piece of its row, with the discount.

    A piece that censoring cut short is replaced by a like one at random, as in Kaplan-Meier
    imputation (Taylor, Murray and Hsu, Statistics and Probability Letters 58:221, 2002). A fitted
    value in its place would hide the spread of Y.
    """
    visits, rows = data.visits, np.arange(len(data.visits.action))
    is_later = ~visits.states.has_choice & np.roll(visits.followed, 1) & (visits.action >= 0)
    is_later &= visits.watched is not None and visits.timing is not None
    pieces = rows - np.maximum.accumulate(rows * ~is_later)
    cells = pieces * len(data.action_labels) + visits.action
    origins = data.continuing[is_later[data.origins[data.continuing] + 1]]
    wanted, order = data.origins[origins] + 1, np.argsort(cells[data.origins], kind="stable")
    totals, ordered = np.append(0, data.weights[order].cumsum()), cells[data.origins][order]
    low, high = (totals[ordered.searchsorted(cells[wanted], x)] for x in ("left", "right"))
    # The draws only spread the cut pieces over the whole ones, so any fixed sequence will do.
    draws = low + (high - low) * (data.hashes[origins] / 2.0**64)
    donors = order[(totals.searchsorted(draws, "right") - 1).clip(max=len(order) - 1)]
    is_whole = np.isin(wanted, data.origins)
    discounts = data.discounts(gamma)[data.continuing.searchsorted(origins)]
    discounts = discounts * (is_whole | (high > low))
    places = origins, np.where(is_whole, origins + 1, donors)
    return sparse.csr_array((discounts, places), shape=(len(data), len(data)))


def _groups(data: Trajectories, q: Floats, training: Ints) -> Ints:
    cells = group([data.actions, data.current.distinct()[1]])[1]
    is_full = np.bincount(cells[training], minlength=len(data))[cells] >= _VISITS_FOR_A_QUANTILE
    per_action = len(training) // len(data.action_labels)
    count = np.clip(per_action // (5 * _VISITS_FOR_A_QUANTILE), 1, FEW_LABELS)
    keys = np.where(is_full, cells, -1), data.actions, data.current.has_choice
    return group([*keys, binned(q, count) * ~is_full])[1]


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """What `sensitivity` returns.

    Attributes:
        table: A row for each strength. The gain lies from `least` to `most`, or, with sampling
            error, from `lower` to `upper`. They are NaN where the data cannot give them.
        tipping_point: The strength at which `lower` reaches 0. It is 1 if there is no clear gain
            in the first place, infinite if it stays clear at 32, and NaN without support.
        measured: For scale, the strength that each state column would have if it were hidden.
        dropout: By how much the future of patients who left early must be worse than the fit
            assumes, for the gain to be clear no longer. The first entry is for a shortfall under
            both the policy and practice, and the second for one under the policy alone. An
            entry is infinite if no shortfall would do it.
        gain: The gain if nothing is hidden.
        level: The confidence level.
        notes: Any patients who were left out, and any limit that was reached.
        cautions: As for `OffPolicyValue`. The bounds do not cover what these say.
    """

    table: pd.DataFrame
    tipping_point: float
    measured: pd.Series
    dropout: pd.Series
    gain: Estimate
    level: float
    notes: tuple[str, ...] = ()
    cautions: dict[str, str] = field(default_factory=dict, kw_only=True)

    def __repr__(self) -> str:
        if not self.gain.supported:
            return f"There is no gain to examine: {self.gain.reason}."
        table = self.table.to_string(float_format=lambda x: f"{x:.3g}", na_rep="-")
        sentences = [*in_words(self), *self.notes]
        sentences += [f"Caution: {x}" for x in self.cautions.values()]
        paragraphs = [textwrap.fill(x, 100) for x in sentences]
        return "\n".join(["Gain over logged practice", table, *paragraphs])


def in_words(result: Sensitivity) -> list[str]:
    """The finding on confounding, its scale, and the finding on dropout."""
    if result.gain.upper < 0:
        lasting = result.table.index[result.table["upper"] < 0].max()
        harm = "The policy does clearly worse than practice, if nothing is hidden."
        stays = "That stays so if a hidden factor multiplies the odds of a treatment by up to"
        return [harm, f"{stays} {lasting:g}."] if lasting > 1 else [harm]
    if result.tipping_point == 1:
        return ["The gain is not clear even if nothing is hidden."]
    factor = "hidden factor that multiplies the odds of a treatment by"
    sentences = [f"No {factor} up to {_STRONGEST:g} could undo the gain."]
    if math.isfinite(result.tipping_point):
        sentences = [f"A {factor} {result.tipping_point:.2f} could undo the gain."]
    for name, x in result.measured.head(1).items():
        scale = f"For scale, the strongest measured column, {name}, does so by up to {x:.2f}."
        sentences.append(scale)
    both, alone = result.dropout
    if math.isinf(alone):
        return [*sentences, "The future of patients who left early cannot undo the gain."]
    equally = "the gain would stand" if math.isinf(both) else f"it would take {both:.3g}"
    return [
        *sentences,
        f"To undo the gain, the future of patients who left early would have to be worse than "
        f"assumed by {alone:.3g} under the rule, and not at all under practice. If they fared "
        f"equally badly under both, {equally}.",
    ]


def fragility(result: Sensitivity) -> str:
    """A sentence, if a confounder that is weaker than a measured one would undo a clear gain."""
    if not (len(result.measured) and 1 < result.tipping_point < result.measured.iloc[0]):
        return ""
    return (
        "The gain is fragile. A hidden factor that multiplies the odds of a treatment by "
        f"{result.tipping_point:.2f} could undo it, and the measured column "
        f"{result.measured.index[0]} does so by up to {result.measured.iloc[0]:.2f}. Unless "
        "treatment was assigned at random, look for what else moved it."
    )


@one_blas_thread()
def sensitivity(
    data: Transitions,
    policy: Any,
    gamma: float,
    *,
    strengths: Sequence[float] = STRENGTHS,
    start: Literal["first", "all"] | Table = None,
    features: FeatureChoice = "auto",
    cross_fit: bool | None = None,
    folds: int = 5,
    level: float = 0.95,
    seed: Seed = 0,
    jobs: int = -1,
) -> Sensitivity:
    """Bound a policy's gain over logged practice, if something unmeasured moved the treatment.

    A confounder of strength Λ may multiply the odds of an action by up to Λ either way, and may
    bear on the outcome without limit. It is drawn afresh at each visit. One that lasts from visit
    to visit, such as an unrecorded frailty, is not covered.

    Args:
        data: The logged visits.
        policy: Any policy or learner that `off_policy_value` takes.
        gamma: The discount for each step.
        strengths: The values of Λ, each at least 1. At 1 nothing is hidden.
        start: As for `off_policy_value`.
        features: As for `off_policy_value`.
        cross_fit: As for `off_policy_value`.
        folds: The number of groups that the patients are split into.
        level: The confidence level.
        seed: Seeds that split.
        jobs: As for `off_policy_value`.

    Returns:
        The bounds at each strength, the tipping point, and the same for dropout.

    Raises:
        InputError: If a strength is below 1, or wherever `off_policy_value` would.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=300, burn_in=4, seed=0)
        >>> result = ggq.sensitivity(data, "augment", 0.6, strengths=[1, 2])
        >>> result.table["lower"].is_monotonic_decreasing
        True
    """
    listed = np.ravel(np.array(strengths, dtype=object)).tolist()
    if not listed or not all(isinstance(x, Real) and 1 <= float(x) < math.inf for x in listed):
        raise InputError(f"strengths must be numbers of at least 1; got {strengths!r}")
    options = Options(start, features, folds, level, seed, jobs, cross_fit=cross_fit)
    crossed = PolicyEvaluation(data, policy, gamma, options)
    bounds, rows = _Bounds(crossed), {}
    for strength in counted(sorted({*map(float, listed)}), "Bounding hidden confounding"):
        least, most = bounds.at(strength, 1), bounds.at(strength, -1)
        rows[strength] = least.lower, least.estimate, most.estimate, most.upper
    result = bounds.result(rows, bounds.tipping_point([*rows]))
    return replace(result, cautions=crossed.cautions())


def worst_cases(crossed: PolicyEvaluation) -> Sensitivity:
    """Only the least gain, at the strengths that the search for the tipping point tries."""
    bounds = _Bounds(crossed)
    tipping_point = bounds.tipping_point(STRENGTHS)
    tried = sorted((x, least) for (x, sign), least in bounds.known.items() if sign > 0)
    rows = {x: (least.lower, least.estimate, math.nan, math.nan) for x, least in tried}
    return bounds.result(rows, tipping_point)


class _Bounds:
    """The least and the most that the gain could be. Each is worked out once."""

    def __init__(self, crossed: PolicyEvaluation) -> None:
        self._crossed, self._gain = crossed, crossed.gain(crossed.scores_by())
        self.known = {(1.0, sign): self._gain for sign in (1, -1)}
        self._folds = [Confounded(scorer) for scorer in crossed.scorers]

    def at(self, strength: float, sign: int) -> Estimate:
        """For a `sign` of 1 the least gain, and for -1 the most."""

        def score(k: int) -> Score:
            return self._crossed.scorers[k].score(equation=self._folds[k].extreme(strength, sign))

        if self._gain.supported and (strength, sign) not in self.known:
            self.known[strength, sign] = self._crossed.gain(self._crossed.each_score(score))
        return self.known.get((strength, sign), self._gain)

    def tipping_point(self, tried: Sequence[float]) -> float:
        """The strength at which the least gain is clear no longer."""
        if not self._gain.lower > 0:
            return 1.0 if self._gain.supported else math.nan

        def margin(strength: float) -> float:
            return float(np.nan_to_num(self.at(strength, 1).lower, nan=-self._gain.lower))

        steps = sorted({1.0, *tried, *(x for x in (4.0, 10.0, _STRONGEST) if x > max(tried))})
        for weaker, stronger in pairwise(steps):
            if margin(stronger) <= 0:
                return max(float(optimize.brentq(margin, weaker, stronger, rtol=_PRECISION)), 1.001)
        return math.inf

    def result(self, rows: dict[float, Any], tipping_point: float) -> Sensitivity:
        """`rows` has the table's four numbers at each strength."""
        crossed, gain, settled = self._crossed, self._gain, all(x.settled for x in self._folds)
        table = pd.DataFrame([*rows.values()], [*rows], ["lower", "least", "most", "upper"])
        # A stronger confounder can do all that a weaker one can.
        table = table.cummin().assign(most=table["most"].cummax(), upper=table["upper"].cummax())
        table = table.rename_axis("strength") * (1 if gain.supported else np.nan)
        remarks = [*crossed.notes, crossed.plan.doubt, "" if settled else _APPROXIMATE]
        notes = tuple(dict.fromkeys(filter(None, remarks)))
        measured, dropout = _measured_strengths(crossed), _dropout(crossed, gain)
        return Sensitivity(table, tipping_point, measured, dropout, gain, crossed.level, notes)


def _measured_strengths(crossed: PolicyEvaluation) -> pd.Series:
    """The odds of the logged action, over what they are when a column is averaged out."""
    data, rng = crossed.plain, np.random.default_rng(crossed.seed)
    propensity, free, strengths = fit_propensity(data), np.flatnonzero(data.current.has_choice), {}
    rows = rng.permutation(free)[: PAIRS_MEASURED // len(data.action_labels)]
    states, logged = data.current[rows], (np.arange(len(rows)), data.actions[rows])
    for j, name in enumerate(data.state_names if propensity else ()):
        assert propensity is not None
        values, blind = states.values.copy(), []
        for _ in range(_SHUFFLES):
            values[:, j] = rng.permutation(values[:, j])
            blind.append(propensity.probabilities(States(values, states.feasible))[logged])
        seeing = propensity.probabilities(states)[logged]
        logits = special.logit(np.clip([seeing, np.mean(blind, axis=0)], 1e-9, 1 - 1e-9))
        strengths[name] = np.exp(np.quantile(np.ptp(logits, axis=0), _STRENGTH_QUANTILE))
    return pd.Series(strengths, dtype=float, name="strength").sort_values(ascending=False)


def _dropout(crossed: PolicyEvaluation, gain: Estimate) -> pd.Series:
    """A shortfall in the future of leavers lowers a value by that times their discounted number."""
    shifts = pd.Series(0.0 if gain.supported else np.nan, ["under both", "under the policy alone"])
    if not gain.lower > 0:
        return shifts
    log, real = crossed.log, crossed.log.uncut or crossed.log
    visits = real.visits
    firsts = np.searchsorted(visits.patient, visits.patient)
    elapsed, last = visits.time - visits.time[firsts], np.diff(visits.patient, append=-1) != 0
    # A patient left early who missed a notable share of the longest follow-up.
    leaves = last & ~visits.terminal & (elapsed < (1 - NOTABLE_SHARE) * elapsed.max())
    # A closing row with no action belongs to the decision before it.
    leaves |= np.roll(leaves & ~real.is_decision, -1) & ~last
    smoother = fit_smoother(real.as_regression(np.where(real.is_decision, leaves, np.nan)))
    leaving = crossed.gamma * smoother(Pairs(log.current, log.actions)).clip(0, 1)
    equation, counts = Equation(leaving, np.ones(len(log)), Range(0, np.inf)), np.zeros(2)
    for scorer in crossed.scorers:
        ruled, usual = scorer.score(equation=equation), scorer.fold.practice(equation)[0]
        counts += [x[~scorer.fold.training].sum() for x in (ruled.value - usual.value, ruled.value)]
    counts /= crossed.starts.counts.sum()
    return shifts + np.where(counts > 1e-6, gain.lower / counts.clip(min=1e-6), np.inf)
