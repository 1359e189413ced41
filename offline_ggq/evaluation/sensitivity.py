"""How much hidden confounding, or informative dropout, it would take to undo a policy's gain.

A Bellman equation gives the worst, or the best, Q that a hidden confounder allows.

This is the marginal sensitivity model (Tan, JASA 101:1619, 2006), in the recursive form of
Bruns-Smith and Zhou (arXiv:2302.00662). Something unmeasured, drawn afresh at each visit, may
multiply the odds of an action by up to Λ either way. With p practice's chance of the action and
Y = r + γV(s'), the least Q is the mean of

    w Y + (1 - w) z        w = p + (1 - p) Λ where Y < z, and p + (1 - p) / Λ elsewhere

where z is the 1 / (1 + Λ) quantile of Y, given s and a. Any other z gives a lower bound still, so
an error in the quantile is on the safe side.

Where a row was cut into pieces, Y is what all of them give, since one decision stands behind them.
"""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import pairwise
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special

from offline_ggq.base.arrays import Floats, Ints, Seed, Sparse, binned, group, ranked, sorting_order
from offline_ggq.base.errors import InputError
from offline_ggq.base.parallel import counted, one_blas_thread
from offline_ggq.data.schema import States
from offline_ggq.data.totals import Range
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions
from offline_ggq.evaluation.off_policy import PolicyEvaluation, value_cautions
from offline_ggq.inference.cross_fit import Fold
from offline_ggq.inference.score import METHODS, Contributions, Equation, Scorer
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.intervals import Estimate
from offline_ggq.nuisance.propensity import fit_propensity
from offline_ggq.nuisance.regression import fit_smoother
from offline_ggq.qlearning.features import FeatureChoice
from offline_ggq.tables.opening import Table

# Each round solves for Q under the latest weights, as policy iteration does, and a few suffice.
_MOST_ROUNDS, _SETTLED = 30, 5e-3
# A state and action with this many training visits has a quantile of its own. The others share
# one with those of the same action and a like Q, in up to this many bands.
_VISITS_FOR_A_QUANTILE, _BANDS = 40, 8
STRENGTHS = (1.0, 1.5, 2.0, 3.0)
# The tipping point is sought up to this strength, and to about 2% of itself.
_STRONGEST, _PRECISION = 32.0, 0.02
# A column's strength is what it stays under at this share of the visits.
_MOST_VISITS = 0.95
# It is measured at about this many pairs of a visit and an action, with this many shuffles.
_PAIRS, _SHUFFLES = 4_000, 8
# A patient left early if their follow-up is under this share of the longest.
_EARLY = 0.9
_APPROXIMATE = (
    "Some bounds under hidden confounding are approximate, since the search for the worst case "
    "reached its limit of rounds."
)


class Confounded:
    """What the bounds of one fold share, for the policy with these `chances`."""

    def __init__(self, data: Trajectories, scorer: Scorer, chances: Floats, gamma: float) -> None:
        self._scorer, self._chances, self._following = scorer, chances, scorer.under(chances)
        self._unconfounded = scorer.fitted(chances, self._following, scorer.logged)
        self._groups = _groups(data, self._unconfounded.q, scorer.rows)
        self._weights = np.zeros(len(data))
        self._weights[scorer.rows] = data.weights[scorer.rows]
        self._pieces = _later_pieces(data, gamma)

    def _rest_of_row(self, residuals: Floats) -> Floats:
        """The discounted residuals of each transition's later pieces."""
        rest, term = np.zeros(len(residuals)), residuals
        while (term := self._pieces @ term).any():
            rest += term
        return rest

    def extreme(self, strength: float, sign: int) -> tuple[Equation, bool]:
        """For a `sign` of 1 the least Q, and for -1 the greatest. Also says whether it settled."""
        scorer, fitted = self._scorer, self._unconfounded
        weights, groups = self._weights, self._groups
        rewards, chances, level = scorer.logged.rewards, scorer.propensities, 1 / (1 + strength)
        low, high = (chances + (1 - chances) * x for x in (1 / strength, strength))
        equation, moves = scorer.logged, [np.inf]
        for _ in range(_MOST_ROUNDS):
            residuals = rewards + scorer.future(fitted.values) - fitted.q
            rest = self._rest_of_row(residuals)
            residuals = sign * (residuals + rest)
            cuts = _quantiles(residuals, weights, groups, level)
            tilts = low + (high - low) * _shares_below(residuals - cuts, weights, groups, level)
            new = Equation(tilts * rewards + (1 - tilts) * (fitted.q + sign * cuts - rest), tilts)
            # Q can swing between two values for ever. Half steps bring it to rest between them.
            step = 0.5 if any(later > earlier / 2 for earlier, later in pairwise(moves)) else 1
            equation = Equation(
                equation.rewards + step * (new.rewards - equation.rewards),
                equation.tilts + step * (new.tilts - equation.tilts),
            )
            before, fitted = fitted, scorer.fitted(self._chances, self._following, equation)
            moves.append(np.abs(fitted.q - before.q).mean() / step)
            if moves[-1] <= _SETTLED * residuals.std():
                return equation, True
        return equation, False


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
    draws = low + (high - low) * (data.keys()[origins] / 2.0**64)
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
    count = np.clip(per_action // (5 * _VISITS_FOR_A_QUANTILE), 1, _BANDS)
    keys = np.where(is_full, cells, -1), data.actions, data.current.has_choice
    return group([*keys, binned(q, count) * ~is_full])[1]


def _quantiles(values: Floats, weights: Floats, groups: Ints, level: float) -> Floats:
    """For each row, the weighted quantile of its group. That of a group with no weight is 0."""
    order = sorting_order(groups * len(values) + ranked(values)[1])
    totals = np.bincount(groups, weights)
    wanted = totals.cumsum() - (1 - level) * totals
    places = np.searchsorted(weights[order].cumsum(), wanted).clip(max=len(order) - 1)
    return np.asarray(np.where(totals > 0, values[order[places]], 0)[groups])


def _shares_below(gaps: Floats, weights: Floats, groups: Ints, level: float) -> Floats:
    """1 below the quantile and 0 above. Rows on it share what is left, so that w has mean 1."""
    tied = np.abs(gaps) <= 1e-9 * np.abs(gaps).max()
    below = (gaps < 0) & ~tied
    left = np.bincount(groups, weights * (level - below))
    share = (left / np.bincount(groups, weights * tied).clip(min=1e-12)).clip(0, 1)
    return np.asarray(below + tied * share[groups])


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
        lasting = result.table.index[result.table["upper"] < 0]
        harm = "The policy does clearly worse than practice, if nothing is hidden."
        return [harm] + [
            f"That stays so if a hidden factor multiplies the odds of a treatment by up to {x:g}."
            for x in lasting[lasting > 1][-1:]
        ]
    if result.tipping_point == 1:
        return ["The gain is not clear even if nothing is hidden."]
    factor = "hidden factor that multiplies the odds of a treatment by"
    sentences = [f"No {factor} up to {_STRONGEST:g} could undo the gain."]
    if math.isfinite(result.tipping_point):
        sentences = [f"A {factor} {result.tipping_point:.2f} could undo the gain."]
    sentences += [
        f"For scale, the strongest measured column, {name}, does so by up to {strength:.2f}."
        for name, strength in result.measured.head(1).items()
    ]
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
        folds: The number of groups that the patients are dealt into.
        level: The confidence level.
        seed: Seeds the deal.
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
    options: dict[str, Any] = {"start": start, "features": features, "folds": folds, "level": level}
    crossed = PolicyEvaluation(
        data, policy, gamma, cross_fit=cross_fit, seed=seed, jobs=jobs, **options
    )
    bounds, rows = _Bounds(crossed), {}
    for strength in counted(sorted({*map(float, listed)}), "Bounding hidden confounding"):
        least, most = bounds.at(strength, 1), bounds.at(strength, -1)
        rows[strength] = least.lower, least.estimate, most.estimate, most.upper
    result = bounds.result(rows, bounds.tipping_point([*rows]), seed)
    return replace(result, cautions=value_cautions(crossed, crossed.own_scores, METHODS[0]))


def worst_cases(crossed: PolicyEvaluation, seed: Seed) -> Sensitivity:
    """Only the least gain, at the strengths that the search for the tipping point tries."""
    bounds = _Bounds(crossed)
    tipping_point = bounds.tipping_point(STRENGTHS)
    tried = sorted((x, least) for (x, sign), least in bounds.known.items() if sign > 0)
    rows = {x: (least.lower, least.estimate, math.nan, math.nan) for x, least in tried}
    return bounds.result(rows, tipping_point, seed)


class _Bounds:
    """The least and the most that the gain could be. Each is worked out once."""

    def __init__(self, crossed: PolicyEvaluation) -> None:
        self._crossed, self._settled = crossed, True
        self._gain = crossed.gain(crossed.own_scores)
        self.known = {(1.0, sign): self._gain for sign in (1, -1)}
        self._confounded = cache(
            lambda fold: Confounded(crossed.log, fold.scorer, fold.chances, crossed.gamma)
        )

    def at(self, strength: float, sign: int) -> Estimate:
        """For a `sign` of 1 the least gain, and for -1 the most."""

        def score(fold: Fold) -> Contributions:
            equation, settled = self._confounded(fold).extreme(strength, sign)
            if not settled:
                self._settled = False
            return fold.scorer.policy(fold.chances, METHODS[0], equation)

        if self._gain.supported and (strength, sign) not in self.known:
            self.known[strength, sign] = self._crossed.gain(self._crossed.each_fold(score))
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

    def result(
        self, rows: Mapping[float, tuple[float, ...]], tipping_point: float, seed: Seed
    ) -> Sensitivity:
        """`rows` has the table's four numbers at each strength."""
        crossed, gain = self._crossed, self._gain
        table = pd.DataFrame([*rows.values()], [*rows], ["lower", "least", "most", "upper"])
        # A stronger confounder can do all that a weaker one can.
        table = table.cummin().assign(most=table["most"].cummax(), upper=table["upper"].cummax())
        notes = [*crossed.notes, crossed.plan.doubt, "" if self._settled else _APPROXIMATE]
        return Sensitivity(
            table=table.rename_axis("strength") * (1 if gain.supported else np.nan),
            tipping_point=tipping_point,
            measured=_measured_strengths(crossed.plain, seed),
            dropout=_dropout(crossed, gain),
            gain=gain,
            level=crossed.level,
            notes=tuple(dict.fromkeys(filter(None, notes))),
        )


def _measured_strengths(data: Trajectories, seed: Seed) -> pd.Series:
    """The odds of the logged action, over what they are when a column is averaged out."""
    propensity, strengths, rng = fit_propensity(data), {}, np.random.default_rng(seed)
    free = np.flatnonzero(data.current.has_choice)
    rows = rng.permutation(free)[: _PAIRS // len(data.action_labels)]
    states, logged = data.current[rows], (np.arange(len(rows)), data.actions[rows])
    for j, name in enumerate(data.state_names if propensity else ()):
        assert propensity is not None
        values, blind = states.values.copy(), []
        for _ in range(_SHUFFLES):
            values[:, j] = rng.permutation(values[:, j])
            blind.append(propensity.probabilities(States(values, states.feasible))[logged])
        seeing = propensity.probabilities(states)[logged]
        chances = np.clip([seeing, np.mean(blind, axis=0)], 1e-9, 1 - 1e-9)
        strengths[name] = np.exp(np.quantile(np.ptp(special.logit(chances), axis=0), _MOST_VISITS))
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
    leaves = last & ~visits.terminal & (elapsed < _EARLY * elapsed.max())
    # A closing row with no action belongs to the decision before it.
    leaves |= np.roll(leaves & ~real.is_decision, -1) & ~last
    smoother = fit_smoother(real.as_regression(np.where(real.is_decision, leaves, np.nan)))
    leaving = crossed.gamma * smoother(Pairs(log.current, log.actions)).clip(0, 1)
    equation, counts = Equation(leaving, np.ones(len(log)), Range(0, np.inf)), np.zeros(2)
    for fold in crossed.folds:
        ruled = fold.scorer.policy(fold.chances, METHODS[0], equation)
        usual = fold.scorer.practice(crossed.path_weights, equation)[0]
        counts += [x[~fold.training].sum() for x in (ruled.value - usual.value, ruled.value)]
    counts /= crossed.starts.counts.sum()
    return shifts + np.where(counts > 1e-6, gain.lower / counts.clip(min=1e-6), np.inf)
