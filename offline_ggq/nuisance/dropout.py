"""Weights that make a logged reward count, though its row has no next state.

Patients may leave after a bad outcome. The rows that are followed by another then hold too few
such outcomes. Let c be the chance that a survivor's row with a reward is followed. Weighting each
followed row by c(s, a) / c(s, a, r) restores the logged rewards, and the futures that go with them.
The weights are then tilted until each action's mean reward is exactly that of all its rows, as in
entropy balancing (Hainmueller, Political Analysis 20:25, 2012).
"""

from dataclasses import dataclass, replace

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, places_within
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.support import MOST_WEIGHT
from offline_ggq.nuisance.clearing import Flag, Present, p_value_of, standardised
from offline_ggq.nuisance.regression import Smoother, fit_smoother

# The level of the test that the loss follows the reward.
_LEVEL = 0.002
# The tilt sees rewards up to this many standard deviations out, and has at most this slope.
_REACH, _STEEPEST = 4.0, 1.5
# An action with fewer followed rows is not tilted.
_FEWEST_ROWS = 20


@dataclass(frozen=True, eq=False)
class Dropout:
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


@dataclass(frozen=True, eq=False)
class DropoutWeights:
    """Regressions on the first `width` state columns, and the tilts.

    Attributes:
        followed, by_reward: c(s, a), and c(s, a, r).
        usual, spread: The mean reward of a state and action, and the noise around it.
        tilts: For each action, the level and the slope of the log weight.
        unmatched: The share of the rewards that no followed row can stand for.
    """

    found: Dropout
    width: int
    followed: Smoother
    by_reward: Smoother
    usual: Smoother
    spread: float
    tilts: Floats
    unmatched: float = 0.0

    def __call__(self, data: Trajectories) -> Floats:
        weights, going = np.ones(len(data)), ~data.terminal
        _, ratios, surprises = self.parts(data, data.origins[going])
        level, slope = self.tilts[data.actions[going]].T
        weights[going] = ratios * np.exp(level + slope * surprises)
        return weights

    def parts(self, data: Trajectories, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """At some visits: c(s, a), its ratio to c(s, a, r), and how unusual the reward is."""
        visits = data.visits
        states, actions, rewards = visits.states[rows], visits.action[rows], visits.reward[rows]
        values = states.values[:, : self.width]
        pairs = Pairs(States(values, states.feasible), actions)
        paid = Pairs(States(np.column_stack([values, rewards]), states.feasible), actions)
        chances = self.followed(pairs).clip(1e-3, 1)
        ratios = chances / self.by_reward(paid).clip(chances / MOST_WEIGHT, 1)
        surprises = ((rewards - self.usual(pairs)) / self.spread).clip(-_REACH, _REACH)
        return chances, ratios, surprises


def dropout_in(data: Trajectories) -> Dropout | None:
    """Tests whether the reward predicts the lack of a next state. None if that cannot be told."""
    rows, lost = _rewarded(data)
    rewards = data.visits.reward[rows]
    if lost.all() or not lost.any() or not np.ptp(rewards):
        return None
    present = Present(data, rows)
    taken = present.taken[rows]
    arms = np.column_stack([~taken.any(axis=1), taken, np.ones(len(rows))]).astype(float)
    wholes = standardised(np.column_stack([lost, rewards]))
    loss, reward = present.clear(wholes).T
    if min(loss.var(), reward.var()) < 1e-10:
        return None
    scores = np.abs(present.z_scores(arms * reward[:, None], loss))
    if p_value_of(scores.max(), len(scores)) < _LEVEL:
        loss, reward = present.by_trees(loss), present.by_trees(reward)
        scores = np.abs(present.z_scores(arms * reward[:, None], loss))
    worst = int(scores[:-1].argmax())
    own = arms[:, worst] * loss
    difference = own @ reward / max(own @ loss, 1e-300) * rewards.std() / lost.std()
    flag = [None, *present.flags][worst]
    is_alone = sum(p_value_of(z, len(scores)) < _LEVEL for z in scores[:-1]) == 1
    return Dropout(p_value_of(scores.max(), len(scores)), flag, float(difference), is_alone)


def dropout_weights(data: Trajectories) -> DropoutWeights | None:
    """None unless the loss clearly follows the reward, and the user's weights leave that so."""
    if (found := dropout_in(data)) is None or found.p_value >= _LEVEL:
        return None
    rows, lost = _rewarded(data)
    if _are_weighted_already(data, rows, lost):
        return None
    is_followed, rewards = np.full((2, len(data.visits.patient)), np.nan)
    is_followed[rows], rewards[rows] = ~lost, data.visits.reward[rows]
    usual = fit_smoother(logged := data.as_regression(rewards))
    noise = logged.rewards - usual(Pairs(logged.current, logged.actions))
    if not noise.any():
        return None
    weights = DropoutWeights(
        found=found,
        width=len(data.state_names),
        followed=fit_smoother(data.as_regression(is_followed)),
        by_reward=fit_smoother(data.with_column(rewards).as_regression(is_followed)),
        usual=usual,
        spread=float(noise.std()),
        tilts=np.zeros((len(data.action_labels), 2)),
    )
    return _tilted(weights, data, rows, lost)


def _rewarded(data: Trajectories) -> tuple[Ints, Bools]:
    """The survivors' visits that have a reward, and which of them gave no transition."""
    owners = data.visits.patient
    numbers = places_within(owners)
    # Where the study ends for everyone, the loss cannot follow the reward.
    lost = data.is_unfollowed & (numbers <= numbers[data.origins[~data.terminal]].max(initial=-1))
    if data.schema.reading is not None and data.schema.reading.stop is not None:
        # Censoring cuts a last row short, so its reward is not that of a whole row.
        lost &= np.diff(owners, append=-1) == 0
    counted = lost.copy()
    counted[data.origins[~data.terminal]] = True
    return np.flatnonzero(counted), lost[counted]


def _are_weighted_already(data: Trajectories, rows: Ints, lost: Bools) -> bool:
    """Whether the user's weights change from visit to visit, and restore the mean reward."""
    followed = rows[~lost]
    weights, actions = data.visits.own_weights(followed), data.visits.action[followed]
    if not np.any(np.diff(weights)[np.diff(data.visits.patient[followed]) == 0]):
        return False
    noise = Present(data, rows).clear(data.visits.reward[rows])[~lost]
    weighted, plain = (np.bincount(actions, x * noise) for x in (weights / weights.mean(), 1))
    return bool(np.abs(weighted).sum() < np.abs(plain).sum() / 2)


def _tilted(weights: DropoutWeights, data: Trajectories, rows: Ints, lost: Bools) -> DropoutWeights:
    chances, ratios, surprises = weights.parts(data, rows)
    own, actions = data.visits.own_weights(rows), data.visits.action[rows]
    tilts, unmatched = weights.tilts.copy(), lost & (ratios >= MOST_WEIGHT * (1 - 1e-9))
    for action in np.flatnonzero(np.bincount(actions[~lost]) >= _FEWEST_ROWS):
        every = actions == action
        kept, shares = every & ~lost, (own * chances)[every]
        gaps = surprises[kept] - np.average(surprises[every], weights=shares)
        slope = _balancing_slope((own * ratios)[kept], gaps)
        total = (own * ratios)[kept] @ np.exp(slope * surprises[kept])
        tilts[action] = np.log(own[kept].sum() / total), slope
        unmatched |= every & lost & (abs(slope) == _STEEPEST)
    return replace(weights, tilts=tilts, unmatched=float(unmatched.mean()))


def _balancing_slope(weights: Floats, gaps: Floats) -> float:
    """The tilt under which the gaps have mean 0, or else the steepest that is allowed."""

    def excess(slope: float) -> float:
        return float(weights @ (gaps * np.exp(slope * gaps)))

    if excess(-_STEEPEST) * excess(_STEEPEST) < 0:
        # Imported here so that opening a rule does not wait for it.
        from scipy.optimize import brentq

        return float(brentq(excess, -_STEEPEST, _STEEPEST))
    return -_STEEPEST * float(np.sign(excess(0)))
