"""Inverse probability of censoring weights (IPCW), so that death cannot decide if a row counts.

A terminal row needs no next state, so it is nearly always complete, while a survivor is lost to a
gap, a blank or the end of follow-up. Let c(s, a) be the probability that a survivor's row is
complete, and d(s, a) that of a terminal row. Weighting survivors by 1 / c and deaths by 1 / d
restores the true risk (Robins, Rotnitzky and Zhao, JASA 89:846, 1994).

Only the ratio within a state and action matters to Q. So the weight is

    w = 1 for a survivor, and c / d for a death

which stays bounded where c is small, and changes nothing in a table with no deaths.

Where follow-up can end within a step, c is the share of the survivors' time that lies in complete
rows. Deaths for each unit of time watched are then the same with the weights as in the whole log.

Dropout weights come on top, if the loss of a row also follows its logged reward. Patients may leave
after a bad outcome, and the rows that are followed by another then hold too few such outcomes. Let
f be the probability that a survivor's row with a reward is followed. Weighting each followed row by
f(s, a) / f(s, a, r) restores the logged rewards, and the futures that go with them.

Each of these comes from `probability_of_being_seen`, as do the weights behind the observed curves.
"""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, places_within
from offline_ggq.base.errors import InputError
from offline_ggq.base.parallel import Workers, one_blas_thread
from offline_ggq.base.settings import BEYOND_NOISE, CAUTION_LEVEL, MOST_SAMPLED, MOST_WEIGHT
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.data.visits import Visits
from offline_ggq.model.expressions import Pairs, feasible_pairs
from offline_ggq.nuisance.models import Smoother, fit_smoother
from offline_ggq.nuisance.residualising import Flag, Present, p_value_of, standardised

_Data = TypeVar("_Data", bound=Cohort)


class Dropout(NamedTuple):
    """How the rewards of rows without a next state differ from those of the others.

    Attributes:
        flag: The treatment for which they differ most. None stands for no treatment.
        difference: By how much they are higher there, given the state.
        is_alone: Whether they differ for no other treatment.
    """

    p_value: float
    flag: Flag | None
    difference: float
    is_alone: bool


class DropoutWeights:
    """Fits f(s, a) and f(s, a, r), and weights transitions by their ratio.

    Attributes:
        test: What showed that they are needed.
        unmatched: The share of the rewards that no followed row can stand for.
    """

    def __init__(self, data: Trajectories, test: Dropout) -> None:
        self.test, self._width = test, len(data.state_names)
        counted, lost = _rewarded(data)
        paid = data.with_column(np.nan_to_num(data.visits.reward), "(reward)")
        self._followed = probability_of_being_seen(data, counted, ~lost)
        self._by_reward = probability_of_being_seen(paid, counted, ~lost)
        is_capped = self._at(data.visits[lost]) >= MOST_WEIGHT * (1 - 1e-9)
        self.unmatched = is_capped.sum() / counted.sum()

    def __call__(self, data: Trajectories) -> Floats:
        return np.where(data.terminal, 1, self._at(data.visits[data.origins]))

    def _at(self, visits: Visits) -> Floats:
        """The weight that each visit would have if it were followed. Later columns are not read."""
        values, feasible = visits.states.values[:, : self._width], visits.states.feasible
        overall = self._followed(Pairs(visits.states, visits.action)).clip(1e-3, 1)
        paid = Pairs(States(np.column_stack([values, visits.reward]), feasible), visits.action)
        return np.asarray(overall / self._by_reward(paid).clip(overall / MOST_WEIGHT, 1))


def probability_of_being_seen(
    data: Trajectories, among: Bools, seen: Bools, exposures: Floats | None = None
) -> Smoother:
    """The one model of censoring: among some decisions, who is `seen`, by state and action."""
    if not (among & data.is_decision).any():
        return Smoother(1.0)
    problem = data.as_regression(np.where(among, seen, np.nan))
    return fit_smoother(problem.replace(visits=replace(problem.visits, weight=exposures)))


def inverse_probabilities(data: Trajectories, among: Bools, seen: Bools) -> Floats:
    """For each visit, one over that probability. It is 1 where that is not modelled."""
    rows, weights = among & data.is_decision, np.ones(len(among))
    pairs = Pairs(data.visits.states[rows], data.visits.action[rows])
    weights[rows] = 1 / _bounded(probability_of_being_seen(data, among, seen), pairs)
    return weights


def dropout_in(data: Trajectories) -> Dropout | None:
    """Tests whether the reward predicts the lack of a next state. None if that cannot be told."""
    counted, lost = _rewarded(data)
    rewards, lost = data.visits.reward[counted], lost[counted]
    if lost.all() or not lost.any() or not np.ptp(rewards):
        return None
    present = Present(data, np.flatnonzero(counted))
    taken = present.taken[counted]
    arms = np.column_stack([~taken.any(axis=1), taken, np.ones(len(taken))]).astype(float)
    loss, reward = present.residualise(standardised(np.column_stack([lost, rewards]))).T
    if min(loss.var(), reward.var()) < 1e-10:
        return None
    scores = np.abs(present.z_scores(arms * reward[:, None], loss))
    if p_value_of(scores.max(), len(scores)) < CAUTION_LEVEL:
        loss, reward = present.by_regression(loss), present.by_regression(reward)
        scores = np.abs(present.z_scores(arms * reward[:, None], loss))
    p_values, worst = [p_value_of(z, len(scores)) for z in scores], int(scores[:-1].argmax())
    in_arm = arms[:, worst] * loss
    difference = in_arm @ reward / max(in_arm @ loss, 1e-300) * rewards.std() / lost.std()
    is_alone = sum(p < CAUTION_LEVEL for p in p_values[:-1]) == 1
    return Dropout(min(p_values), [None, *present.flags][worst], float(difference), is_alone)


def dropout_weights(data: Trajectories) -> DropoutWeights | None:
    """None unless the loss clearly follows the reward, and the user's weights leave that so."""
    test = dropout_in(data)
    if test is None or test.p_value >= CAUTION_LEVEL or _are_dropout_weights(data):
        return None
    return DropoutWeights(data, test)


def _rewarded(data: Trajectories) -> tuple[Bools, Bools]:
    """Which visits are survivors' and have a reward; and which of those gave no transition."""
    owners, followed = data.visits.patient, data.origins[~data.terminal]
    numbers = places_within(owners)
    # Where the study ends for everyone, the loss cannot follow the reward.
    lost = data.is_unfollowed & (numbers <= numbers[followed].max(initial=-1))
    if data.schema.reading is not None and data.schema.reading.stop is not None:
        # Censoring cuts a last row short, so its reward is not that of a whole row.
        lost &= np.diff(owners, append=-1) == 0
    return lost | np.isin(np.arange(len(lost)), followed), lost


def _are_dropout_weights(data: Trajectories) -> bool:
    """Whether the user's weights change from visit to visit, and restore the mean reward."""
    (counted, lost), followed = _rewarded(data), data.origins[~data.terminal]
    weights, actions = data.visits.sampling_weights(followed), data.visits.action[followed]
    if not np.any(np.diff(weights)[np.diff(data.visits.patient[followed]) == 0]):
        return False
    present = Present(data, np.flatnonzero(counted))
    noise = present.residualise(data.visits.reward[counted])[~lost[counted]]
    weighted, plain = (np.bincount(actions, x * noise) for x in (weights / weights.mean(), 1))
    return bool(np.abs(weighted).sum() < np.abs(plain).sum() / 2)


class CensoringWeights:
    """Fits c and d to a sample, and weights transitions by them and by any `dropout` weights."""

    def __init__(self, sample: Trajectories, dropout: DropoutWeights | None) -> None:
        known, dead = sample.survival_known, sample.visits.terminal
        complete, watched = np.isin(np.arange(len(known)), sample.origins), sample.visits.watched
        self._survivors = probability_of_being_seen(sample, known & ~dead, complete, watched)
        if not self._survivors.mean:
            raise InputError(
                "only terminal rows gave transitions, so every action would look fatal: no "
                "survivor has both a reward and a next state. See accounting(). If the time column "
                "says how long each patient was followed, give it as stop. gamma=0 needs no next "
                "state"
            )
        deaths = probability_of_being_seen(sample, known & dead, complete)
        # A sample of a very large cohort may hold no complete death.
        self._deaths = deaths if deaths.mean else Smoother(1.0)
        self._trims, self.dropout = self._is_trimmed(sample).any(), dropout

    def __call__(self, data: Trajectories) -> Floats:
        weights, dead = np.ones(len(data)), np.flatnonzero(data.terminal)
        pairs = Pairs(data.visits.states[data.origins[dead]], data.actions[dead])
        weights[dead] = _bounded(self._survivors, pairs) / _bounded(self._deaths, pairs)
        if self._trims:
            weights[self._is_trimmed(data)] = 0
        return weights if self.dropout is None else weights * self.dropout(data)

    def _is_trimmed(self, data: Trajectories) -> Bools:
        """Where rows are so rarely complete, the estimated probability is mostly error.

        Dropping every row of such a state and action loses data, but biases no other.
        """
        complete = self._survivors(Pairs(data.current, data.actions))
        return complete < self._survivors.mean / MOST_WEIGHT


@one_blas_thread()
def with_ipcw(data: _Data, workers: Workers | None = None) -> _Data:
    """The data, weighted if lost rows would mislead, and the user has not done so."""
    totals = data.totals
    if data.weigher is not None or not totals.is_censored:
        return data
    sample = data.sample(MOST_SAMPLED, workers)
    if not (totals.deaths and totals.incomplete):
        return data if (dropout := dropout_weights(sample)) is None else data.weighed_by(dropout)
    if not are_censoring_weights(sample):
        return data.weighed_by(CensoringWeights(sample, dropout_weights(sample)))
    if not isinstance(data, Trajectories) or data.visits.sampling is None:
        return data
    # Censoring weights belong to transitions. On starts they would favour those who survive.
    weight = data.visits.sampling * (1 if data.visits.weight is None else data.visits.weight)
    return data.replace(visits=replace(data.visits, weight=weight, sampling=None))


def dropout_of(data: Trajectories) -> DropoutWeights | None:
    """The part of the data's weights that follows the reward, if there is one."""
    weigher = data.weigher.dropout if isinstance(data.weigher, CensoringWeights) else data.weigher
    return weigher if isinstance(weigher, DropoutWeights) else None


def within(data: Trajectories, steps: Ints) -> Trajectories:
    """The data, weighted to restore the true risk at each of the visits' steps too.

    Follow-up ends late, never at a first visit. A sum that treats visits differently by their
    number therefore needs weights that know the number.
    """
    timed = data.with_column(steps, "(number)").replace(weigher=None)
    return timed.weighed_by(CensoringWeights(timed, dropout_of(data)))


def practice_weights(data: Trajectories) -> Floats:
    """Weights under which, in each state, the transitions also have the logged mix of actions.

    Q does not need that, since it is conditional on the action. The value of practice does.
    """
    if np.count_nonzero(data.is_decision) == len(data):
        return data.weights
    kept = np.where(data.is_decision, 0.0, np.nan)
    kept[data.origins] = data.weights / data.visits.sampling_weights(data.origins)
    decisions = data.as_regression(kept)
    pairs, rows = feasible_pairs(data.current)
    by_action = _bounded(fit_smoother(decisions), pairs, most=np.inf)
    # Any function of the state would do on top. This one keeps the weights near 1.
    shares = decisions.totals.taken[pairs.actions]
    by_state = np.bincount(rows, shares * by_action) / np.bincount(rows, shares)
    return np.asarray(data.weights * by_state / by_action[pairs.actions == data.actions[rows]])


def are_censoring_weights(data: Trajectories) -> bool:
    """Whether the user's weights change from visit to visit, and restore the risk of death."""
    if not (data.totals.deaths and data.totals.incomplete):
        return False
    if data.visits.weight is not None:
        return True
    weights, dead = data.weights, data.terminal
    if not np.any(np.diff(weights)[np.diff(data.patients) == 0]) or not weights.any():
        return False
    true, complete = data.visits.terminal[data.survival_known].mean(), dead.mean()
    weighted = np.average(dead, weights=weights)
    error = np.linalg.norm((weights / weights.mean() - 1) * (dead - complete)) / len(data)
    is_nearer = abs(weighted - true) < abs(complete - true) / 2
    return bool(is_nearer and abs(complete - weighted) > BEYOND_NOISE * error)


def _bounded(smoother: Smoother, pairs: Pairs, most: float = 1.0) -> Floats:
    """Its predictions, raised so that no inverse is over `MOST_WEIGHT` times the usual one."""
    return smoother(pairs).clip(max(smoother.mean, 1e-9) / MOST_WEIGHT, most)
