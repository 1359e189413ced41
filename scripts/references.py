"""Plain forms of the solvers, which the package's own are timed and tested against."""

from itertools import pairwise

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from offline_ggq.base.arrays import Floats
from offline_ggq.data.schema import States
from offline_ggq.data.transitions import Transitions
from offline_ggq.model.basis import Basis
from offline_ggq.model.expressions import Pairs
from offline_ggq.qlearning.linear.objective import find_span


class DenseProblem:
    """Features as dense arrays, without those that the others make redundant."""

    def __init__(self, data: Transitions, basis: Basis, gamma: float) -> None:
        phi = basis.design(Pairs(States(data.states, data.feasible), data.actions)).matrix.toarray()
        gram = phi.T @ phi
        occurring = np.flatnonzero(np.diag(gram))
        span, independent = find_span(gram[np.ix_(occurring, occurring)], occurring, len(gram))
        self.kept = occurring[independent]
        ahead = States(np.nan_to_num(data.next_states), data.next_feasible)
        actions = np.arange(len(data.action_labels)).repeat(len(data)).reshape(-1, len(data))
        options = [basis.design(Pairs(ahead, a)).matrix for a in actions]
        self.phi = phi.take(self.kept, axis=1)
        self.options = np.array([x[:, self.kept].toarray() for x in options])
        self.barred = np.where(ahead.feasible.T & [*map(span.covers, options)], 0, -np.inf)
        stranded = np.isinf(self.barred).all(axis=0) & ~data.terminal
        self.rewards = data.rewards + stranded * gamma * data.rewards.mean() / (1 - gamma)
        self.discounts = gamma * ~(data.terminal | stranded)
        self.starts = np.flatnonzero(np.diff(data.patients, prepend=-1, append=-1))

    def solve(self) -> tuple[Floats, Floats]:
        """θ by policy iteration, and its standard errors with the Mancl-DeRouen correction."""
        phi, every = self.phi, np.arange(len(self.phi))
        b, chosen = phi.T @ self.rewards, -every
        theta = np.linalg.solve(phi.T @ phi, b)
        for _ in range(100):
            previous, chosen = chosen, (self.options @ theta + self.barred).argmax(axis=0)
            if (chosen == previous).all():
                break
            change = phi - self.discounts[:, None] * self.options[chosen, every]
            inverse = np.linalg.inv(phi.T @ change)
            theta = inverse @ b
        residuals, spread, scores = self.rewards - change @ theta, change @ inverse, []
        for rows in (slice(*x) for x in pairwise(self.starts)):
            leverage = spread[rows] @ phi[rows].T
            corrected = np.linalg.solve(
                (1 + 1e-7) * np.eye(len(leverage)) - leverage, residuals[rows]
            )
            scores.append(corrected @ phi[rows])
        return theta, np.linalg.norm(np.array(scores) @ inverse.T, axis=0)

    def one_pass(self, alpha: float, beta: float, theta: Floats, w: Floats) -> None:
        """The stochastic solver's update of θ and w, in place, for each patient in turn."""
        for rows in (slice(*x) for x in pairwise(self.starts)):
            phi, options = self.phi[rows], self.options[:, rows]
            chosen = (options @ theta + self.barred[:, rows]).argmax(axis=0)
            ahead = self.discounts[rows, None] * options[chosen, np.arange(len(phi))]
            residuals, expected = self.rewards[rows] + (ahead - phi) @ theta, phi @ w
            theta += alpha * (residuals @ phi - expected @ ahead)
            w += beta * (residuals - expected) @ phi


def plain_fitted_q(data: Transitions, gamma: float, rounds: int) -> None:
    """The work of fitted Q iteration as it is usually written, with scikit-learn's boosting."""
    model = HistGradientBoostingRegressor(early_stopping=False, random_state=0)
    inputs, targets = np.column_stack([data.states, data.feasible, data.actions]), data.rewards
    going = ~data.terminal
    states, masks = data.next_states[going], data.next_feasible[going]
    rows, actions = np.nonzero(masks)
    options = np.column_stack([states[rows], masks[rows], actions])
    q = np.full(masks.shape, -np.inf)
    for _ in range(rounds - 1):
        q[masks] = model.fit(inputs, targets).predict(options)
        targets = data.rewards
        targets[going] += gamma * q.max(axis=1)
    model.fit(inputs, targets)
