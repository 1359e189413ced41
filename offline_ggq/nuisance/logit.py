"""The propensity as a multinomial logit over the feasible actions, on automatic terms.

It is held as data, so a model file can store it. Its terms also tell Q what to adjust for.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from offline_ggq.base.arrays import Floats, Ints, Sparse, firsts_of
from offline_ggq.base.sparse_rows import cross, gram_of, summing
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.visits import Visits
from offline_ggq.features.auto import candidates
from offline_ggq.features.auto.budget import MOST_MAIN_FEATURES
from offline_ggq.features.auto.evidence import Prior, Regression, dispersion, pooled_log_odds, sweep
from offline_ggq.features.auto.regions import Confounders, Region, Shape
from offline_ggq.features.auto.screening import screened
from offline_ggq.model.basis import BlockBasis
from offline_ggq.model.expressions import feasible_pairs
from offline_ggq.model.support import NEVER, Propensity

# This bounds time and memory. A smooth model of practice gains little from more visits.
_MOST_PAIRS = 100_000
# Newton steps in all, and those in which terms are judged again. After those the variances stay
# fixed, so that the steps can settle.
_STEPS, _STEPS_WITH_SELECTION = 30, 4
# Prior variances, in log odds: nearly free for how common an action is, and small for other terms
# until they are judged.
_ACTION, _FIRST_GUESS = 25.0, 0.05
# In log odds. A longer step can overshoot where practice is nearly certain.
_LONGEST_STEP = 3.0
# After a step this short in the logits, little error is left.
_SETTLED = 0.01
# Log odds. Adjusting for a term in vain costs less than missing it, so 1 in 4 is likely enough.
_LIKELY, _REAL = -1.0, 20.0


class Curvature(NamedTuple):
    """What a fit to other visits can start from.

    Attributes:
        whitening, white: θ is their product.
        gram, prior: The log likelihood's curvature for a visit of weight 1, and the prior's.
    """

    whitening: Sparse
    white: Floats
    gram: Floats
    prior: Floats


@dataclass(frozen=True, eq=False)
class PropensityLogit(Propensity):
    """The propensity, with what its fit found out. A file keeps none of that.

    Attributes:
        settled: Whether the fit reached its maximum.
        confounders: The terms that are likely to move the choice.
        complete: Whether all of those had room.
    """

    settled: bool = True
    confounders: Confounders = ()
    complete: bool = True
    curvature: Curvature | None = None


# Features, support and the score all ask for the model of the same visits.
_FITTED: WeakKeyDictionary[Visits, PropensityLogit | None] = WeakKeyDictionary()


def fit_propensity(data: Trajectories) -> PropensityLogit | None:
    """None if the visits with a choice do not show two different actions."""
    if data.visits not in _FITTED:
        # Whether a visit gave a transition may depend on its action, so all of them count here.
        _FITTED[data.visits] = _fitted(data.decisions())
    return _FITTED[data.visits]


def lend_terms(whole: Trajectories, part: Trajectories) -> None:
    """Let the propensity of some patients keep the terms that were chosen from them all.

    Only its coefficients are then fitted to those patients. No outcome enters the choice of terms.
    """
    if part.visits in _FITTED or (model := fit_propensity(whole)) is None:
        return
    if (own := _refitted(model, part.decisions())) is not None:
        _FITTED[part.visits] = own


def confounders_in(data: Trajectories) -> Confounders:
    propensity = fit_propensity(data)
    return () if propensity is None else propensity.confounders


def _sample_of(data: Trajectories) -> Trajectories:
    return data.thinned(_MOST_PAIRS / max(data.feasible[data.current.has_choice].sum(), 1))


def _counts(data: Trajectories) -> tuple[int, Floats]:
    """The `choices` and the `shares`."""
    choice = data.current.has_choice
    counts = np.bincount(data.actions[choice], minlength=len(data.action_labels))
    return int(choice.sum()), counts / data.feasible[choice].sum(axis=0).clip(min=1)


def _refitted(model: PropensityLogit, data: Trajectories) -> PropensityLogit | None:
    """By Newton steps with the first fit's curvature. None if those do not settle."""
    sample, (choices, shares) = _sample_of(data), _counts(data)
    if model.curvature is None or ((shares > 0) != (model.shares > 0)).any():
        return None
    free = sample.current.has_choice
    states, weights = sample.current[free], sample.weights[free]
    examples, kinds = states.recurring() or (np.arange(len(states)),) * 2
    pairs, owners = feasible_pairs(states[examples])
    (design, defined), (whitening, white, gram, prior) = model.basis.design(pairs), model.curvature
    taken = np.zeros(states.feasible.shape)
    np.add.at(taken, (kinds, sample.actions[free]), weights)
    taken, offered = taken[owners, pairs.actions], taken.sum(axis=1)[owners]
    factor = linalg.cho_factor(weights.sum() * gram + np.diag(prior))
    logits = design @ model.theta
    for _ in range(_STEPS):
        chances = _softmax(np.where(defined, logits, NEVER), owners)
        slope = whitening.T @ (design.T @ (taken - offered * chances)) - prior * white
        move = linalg.cho_solve(factor, slope, check_finite=False)
        change = design @ (whitening @ move)
        if (reach := np.abs(change).max()) > _LONGEST_STEP:
            return None
        white, logits = white + move, logits + change
        if reach < _SETTLED:
            theta = whitening @ white
            return replace(model, theta=theta, choices=choices, shares=shares, curvature=None)
    return None


def _softmax(logits: Floats, owners: Ints) -> Floats:
    """Within each run of equal owners."""
    starts = firsts_of(owners)
    odds = np.exp(logits - np.maximum.reduceat(logits, starts)[owners])
    return np.asarray(odds / np.add.reduceat(odds, starts)[owners])


def _fitted(data: Trajectories) -> PropensityLogit | None:
    sample = _sample_of(data)
    if len(np.unique(sample.actions[sample.current.has_choice])) < 2:
        return None
    region = Region(sample, sample.current.has_choice)
    shapes = [shape for shape in candidates.first_shapes(region) if shape.contrast]
    logit = _Logit(region, {x: _FIRST_GUESS if x.variables else _ACTION for x in shapes})
    room = (MOST_MAIN_FEATURES - len(logit.theta)) // region.action.factor.width
    added, complete = screened(region, logit.shapes, logit.residuals(), room)
    if passed := {shape._replace(contrast=True): _FIRST_GUESS for shape in added}:
        logit = _Logit(region, logit.terms() | passed, logit.white, passed)
    return PropensityLogit(
        BlockBasis([region.block(logit.shapes)]),
        logit.theta,
        *_counts(data),
        settled=logit.settled,
        confounders=tuple(map(region.named, logit.likely())),
        complete=complete,
        curvature=logit.curvature,
    )


class _Logit:
    """The fit for some terms, by Newton's method. `start` has the first terms' coefficients.

    The terms that have `passed` the screen count as real, and only their size is judged.
    """

    def __init__(
        self,
        region: Region,
        terms: dict[Shape, float],
        start: Floats | None = None,
        passed: Collection[Shape] = (),
    ) -> None:
        self._region, self.shapes = region, list(terms)
        self._variances = np.array([*terms.values()])
        self._passed = passed
        self._priors = [Prior(_REAL) if x in passed else candidates.prior(region, x) for x in terms]
        self._log_odds = np.array([prior.log_odds for prior in self._priors])
        self._whitening, self._spans = region.whitening(self.shapes)
        offered = np.flatnonzero(np.isin(region.visits, region.visits[region.logged]))
        self._distinct, self._kinds = region.design(self.shapes), region.kinds[offered]
        self._design = self._distinct[self._kinds]
        self._logged = np.searchsorted(offered, region.logged)
        self._owners = np.unique(region.visits[offered], return_inverse=True)[1]
        self._actions = np.unique(region.pairs.actions[offered], return_inverse=True)[1]
        self.white = np.zeros(self._whitening.shape[1])
        if start is not None:
            self.white[: len(start)] = start
        self.curvature: Curvature | None = None
        self.settled = self._maximise()

    @property
    def theta(self) -> Floats:
        return np.asarray(self._whitening @ self.white)

    def terms(self) -> dict[Shape, float]:
        return dict(zip(self.shapes, self._variances.tolist(), strict=True))

    def likely(self) -> list[Shape]:
        odds = zip(self.shapes, self._log_odds, strict=True)
        return [shape for shape, own in odds if shape.variables and own > _LIKELY]

    def residuals(self) -> Floats:
        """For each visit and action, whether it was taken less its chance."""
        residuals = np.zeros((len(self._logged), self._actions.max() + 1))
        residuals[self._owners, self._actions] = -self._chances()
        residuals[np.arange(len(residuals)), self._actions[self._logged]] += 1
        return residuals

    def _maximise(self) -> bool:
        design, owners, weights = self._design, self._owners, self._region.weights
        distinct, taken, inflation = self._distinct, design[self._logged], None
        for step in range(_STEPS):
            chances = self._chances()
            means = summing(owners, chances, len(weights)) @ design
            totals = np.bincount(self._kinds, chances * weights[owners], distinct.shape[0])
            used = np.flatnonzero(totals)
            squares = gram_of(distinct, used, np.asarray(totals[used], np.float64))
            gram = self._whitened(squares - gram_of(means, np.arange(len(weights)), weights))
            slope = self._whitening.T @ (taken.T @ weights - distinct.T @ totals)
            regression = Regression(gram, gram @ self.white + slope, self._spans)
            if 0 < step <= _STEPS_WITH_SELECTION:
                inflation = self._inflation(taken - means, gram) if inflation is None else inflation
                self._judge(regression, inflation)
            precision = regression.precision(self._variances)
            move = np.linalg.solve(precision, regression.score) - self.white
            # Newton's method overshoots where practice is nearly certain.
            reach = np.abs(distinct @ (self._whitening @ move))[self._kinds].max()
            self.white += move * _LONGEST_STEP / max(reach, _LONGEST_STEP)
            if step > _STEPS_WITH_SELECTION and reach < _SETTLED:
                prior = np.diag(precision) - np.diag(gram)
                self.curvature = Curvature(self._whitening, self.white, gram / weights.sum(), prior)
                return True
        return False

    def _judge(self, regression: Regression, inflation: Floats) -> None:
        """Each term's evidence, and from that the prior odds of its family in the next step."""
        self._variances, self._log_odds = sweep(
            regression, self._variances, self._priors, inflation
        )
        kinds = {
            t: (len(x.variables), len(x.curves))
            for t, x in enumerate(self.shapes)
            if x.variables and x not in self._passed
        }
        for kind in set(kinds.values()):
            family = [t for t, own in kinds.items() if own == kind]
            factors = self._log_odds[family] - [self._priors[t].log_odds for t in family]
            sparse = candidates.prior(self._region, self.shapes[family[0]]).log_odds
            pooled = pooled_log_odds(factors, np.full(len(family), sparse))
            for t, odds in zip(family, pooled, strict=True):
                self._priors[t] = self._priors[t]._replace(log_odds=odds)

    def _inflation(self, scores: Sparse, gram: Floats) -> Floats:
        """A patient who keeps to one action is less evidence than as many different patients."""
        clusters = self._region.clusters
        totals = summing(clusters, self._region.weights, clusters[-1] + 1) @ scores
        spread = self._whitened(cross(totals, totals))
        return np.array([dispersion(gram[x, x], spread[x, x]) for x in self._spans])

    def _chances(self) -> Floats:
        return _softmax((self._distinct @ self.theta)[self._kinds], self._owners)

    def _whitened(self, gram: Floats) -> Floats:
        return np.asarray(self._whitening.T @ (self._whitening.T @ gram).T)
