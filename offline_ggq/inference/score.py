"""The orthogonal score: each patient's contribution to an average of a policy's Q.

With Q and V fitted on other patients, and δ = r + γV(s') - Q(s, a), a patient contributes

    Σ V(start) + Σ ω(s, a) δ

The weight ω stands for how much more often the policy meets (s, a), with discounting, than the log
does. It solves Σ ω (f - γf') = Σ f(start) for a set of features f (Uehara, Huang and Jiang, ICML
2020). An error in Q then cancels, to first order, and so does one in ω (Kallus and Uehara,
Operations Research 70:3282, 2022).

- Linear: ω is linear in the features of Q. This is linear fitted Q evaluation, cross-fitted.
- Doubly robust: ω = w(s) π(a | s) / b(a | s), with w linear in features of the state. If every
  visit is a start, w is 1 plus such a part for later visits. At discount 0 that is AIPW.
- Paths: ω is the product of the importance ratios since the start (Jiang and Li, ICML 2016). Any Q
  then cancels, so the state need not be Markov. Whatever a path drops at the end of follow-up is
  handed to the fitted weights, which do need that.
- Practice: ω = w(s), and δ = r + γV(s') - V(s). It needs no probabilities.

Where rows are lost, each ω is also multiplied by the transition's censoring weight.

A `Fold` holds what does not depend on the policy, a `Scorer` adds the policy, and a `System` does
the linear algebra for both.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from offline_ggq.base import settings
from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, Sparse
from offline_ggq.base.sparse_rows import accumulated, cross, scaled, summing
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.visits import Range
from offline_ggq.features.bases import Features
from offline_ggq.inference.starts import Starts
from offline_ggq.model.expressions import Pairs, feasible_pairs
from offline_ggq.nuisance.models import ByAction, inputs_of
from offline_ggq.qlearning.fitted_q import fitted_q_iteration
from offline_ggq.qlearning.linear.objective import Inverse

METHODS = DOUBLY_ROBUST, LINEAR, PATHS = "doubly robust", "linear", "paths"
# The user's regressor looks up to this many steps ahead. The smooth Q values what lies beyond them.
_BACKUPS = 5
# This keeps the systems solvable when features are redundant.
_RIDGE = 1e-8
# A tilted system is solved by iteration to this relative error, or else directly after so many
# steps. Its tilts are themselves settled far less closely. On sepsis, that halves the time.
_TOLERANCE, _GMRES_STEPS = 1e-4, 25


class Score(NamedTuple):
    """`value` is for each patient; `weights` has ω, and `residuals` δ, for each transition."""

    value: Floats
    weights: Floats
    residuals: Floats


class Equation(NamedTuple):
    """A Bellman equation: each transition's reward, the factor on its discount, and Q's range."""

    rewards: Floats
    tilts: Floats
    bounds: Range


class Fold:
    """Fits on the `training` patients, and scores all. `policy` is what was learned from them.

    Where states recur, each distinct one has its features once, which on sepsis is three times as
    fast. `propensities` are practice's probability of each transition's action.

    Attributes:
        rows: The transitions of the training patients.
        logged: The Bellman equation of the log itself.
        sources: For each state and feasible action, its row in the `design`.
        defined: For each state and action, whether it is feasible and has features.
        given_q: Q for each state and action, once the user's regressor has given it.
    """

    given_q: Floats | None = None

    def __init__(
        self, starts: Starts, features: Features, training: Bools, propensities: Floats, policy: Any
    ) -> None:
        self.starts, self.features, self.training = starts, features, training
        self.propensities, self.policy = propensities, policy
        log, states = starts.log, starts.states
        self.rows = np.flatnonzero(training[log.patients])
        self.logged = Equation(log.rewards, np.ones(len(log)), starts.bounds)
        examples, self._kinds = states.recurring() or (np.arange(len(states)),) * 2
        pairs, owners = feasible_pairs(distinct := states[examples])
        self.design, defined = features.basis.design(pairs)
        self.sources = distinct.feasible.cumsum().reshape(len(distinct), -1)[self._kinds] - 1
        self.defined = defined[self.sources] & states.feasible
        # A state's features are the mean of those of its actions.
        shares = defined / np.bincount(owners, defined).clip(min=1)[owners]
        self._state_design = summing(owners, shares, len(distinct)) @ self.design

    def state_system(self, weights: Floats) -> "System":
        """The system in the features of the state alone, with these weights on the transitions."""
        design, places = self._state_design, self._kinds[self.starts.log.places]
        mixing = sparse.eye_array(design.shape[0], format="csr")[self._kinds]
        return System(self, design, mixing, places, weights)

    def practice(self, equation: Equation | None = None) -> tuple[Score, Score]:
        """Practice's score: with fitted weights, as a policy's has; and along the logged paths."""
        equation, system = equation or self.logged, self.state_system(self.starts.weights)
        values, q = system.fitted(equation)
        alike = self.score(equation, values, q, system.occupancy(equation.tilts))
        if self.starts.owners is None:
            return alike, alike
        inherited, beyond = system.along_paths(1.0, equation.tilts)
        return alike, self.score(equation, values, q, inherited + beyond)

    def score(self, equation: Equation, values: Floats, q: Floats, weights: Floats) -> Score:
        """From V at each state, and Q and ω at each transition."""
        starts, log = self.starts, self.starts.log
        residuals = equation.rewards + equation.tilts * (starts.successor @ values) - q
        corrections = np.bincount(log.patients, weights * residuals, log.enrolled)
        return Score(starts.totals(values) + corrections, weights, residuals)


class Scorer:
    """Scores, in one fold, the policy that has these `probabilities` at each state.

    Attributes:
        ratios: Each transition's importance ratio.
        q_system: The system that gives Q.
        w_system: A function that gives the system for w, which is formed only if it is needed.
    """

    def __init__(self, fold: Fold, probabilities: Floats) -> None:
        self.fold, self.probabilities, starts = fold, probabilities, fold.starts
        self._taken = taken = starts.log.places, starts.log.actions
        self.ratios = probabilities[taken] / fold.propensities
        # V is a mean over the actions that have features, or over all if none has.
        known = probabilities * fold.defined
        totals = known.sum(axis=1, keepdims=True)
        self._shares = np.where(totals > 0, known / totals.clip(min=1e-300), probabilities)
        states, actions = np.nonzero(known)
        entries = self._shares[states, actions], (states, fold.sources[states, actions])
        mixing = sparse.csr_array(entries, shape=(len(known), fold.design.shape[0]))
        self.q_system = System(fold, fold.design, mixing, fold.sources[taken], starts.weights)
        self.w_system = cache(partial(fold.state_system, starts.weights * self.ratios))

    def q(self, equation: Equation | None = None) -> Floats:
        """The policy's Q, with a row for each state and a column for each action."""
        fold = self.fold
        # The user's regressor knows the equation of the log, and no other.
        if equation is None and fold.given_q is not None:
            return fold.given_q
        equation = equation or fold.logged
        by_row, level = self.q_system.solved(equation)
        q = (by_row + level).clip(*equation.bounds)[fold.sources]
        return np.where(fold.starts.states.feasible, q, 0)

    def refit(self, part: Trajectories, regressor: Any, seed: Seed) -> None:
        """Take Q from fitted Q evaluation with the user's regressor, on the training `part`."""
        fold, starts, smooth = self.fold, self.fold.starts, self.q()
        inputs, logged = inputs_of(part), Pairs(part.current, part.actions)

        def regress(targets: Floats) -> Floats:
            model = ByAction(regressor, inputs, logged, targets[fold.rows], part.weights, seed)
            fold.given_q = predicted_q(model, starts.states, smooth)
            return self._values(fold.given_q)[starts.log.next_places]

        targets = fold.logged.rewards + starts.successor @ self._values(smooth)
        fitted_q_iteration(starts.log, starts.gamma, regress, most=_BACKUPS, start=targets)

    def score(self, method: str = DOUBLY_ROBUST, equation: Equation | None = None) -> Score:
        """By one of the `METHODS`."""
        q, equation = self.q(equation), equation or self.fold.logged
        score = partial(self.fold.score, equation, self._values(q), q[self._taken])
        if method == LINEAR:
            return score(self.q_system.balanced(equation.tilts))
        if method == DOUBLY_ROBUST:
            return score(self.w_system().occupancy(equation.tilts))
        inherited, beyond = self.w_system().along_paths(self.ratios, equation.tilts)
        return self._shifted(score(inherited * self.ratios + beyond), inherited)

    def residuals(self, q: Floats) -> Floats:
        """Each transition's δ."""
        future = self.fold.starts.successor @ self._values(q)
        return np.asarray(self.fold.logged.rewards + future - q[self._taken])

    def _values(self, q: Floats) -> Floats:
        return np.asarray(np.sum(q * self._shares, axis=1))

    def _shifted(self, score: Score, inherited: Floats) -> Score:
        """With Q moved at each step to fit those who have followed the policy so far.

        A Q that knows only the state can be far off along a path, which costs precision. This is
        Bang and Robins' backward recursion (Biometrics 61:962, 2005).
        """
        starts, log = self.fold.starts, self.fold.starts.log
        steps, followed = starts.steps[log.origins], inherited * self.ratios
        weights = followed * self.fold.training[log.patients]
        totals, squares = (np.bincount(steps, x) for x in (weights, weights**2))
        # A mean of very few would add more noise than it removes.
        totals = np.where(totals**2 > settings.LEAST_PATIENTS * squares, totals, np.inf)
        ahead = starts.successor.sum(axis=1) * np.append(np.diff(log.origins) == 1, False)
        shifts = np.bincount(steps, weights * score.residuals) / totals
        carried = np.bincount(steps, weights * ahead) / totals
        for step in reversed(range(len(shifts) - 1)):
            shifts[step] += carried[step] * shifts[step + 1]
        added = np.bincount(log.patients, shifts[steps] * (inherited - followed), log.enrolled)
        return score._replace(value=score.value + added)


def predicted_q(model: ByAction, states: States, automatic: Floats) -> Floats:
    """For each state and action, the user's prediction, or the `automatic` one if it has none."""
    predicted = np.full(automatic.shape, np.nan)
    predicted[states.feasible] = model(feasible_pairs(states)[0])
    return np.where(np.isnan(predicted), automatic, predicted)


class System:
    """The matrix Σ w x (x - d x')ᵀ over the training patients. Q solves it, and ω its transpose.

    A transition has the weight w, the discount d, and the features x = `design[places]`. Its next
    state has the features x', which are a row of `mixing @ design`. *Tilts* are factors on d.
    """

    def __init__(
        self, fold: Fold, design: Sparse, mixing: Sparse, places: Ints, weights: Floats
    ) -> None:
        self._fold, self._design, self._mixing = fold, design, mixing
        self._places, self._weights = places, weights
        self._ahead = fold.starts.successor @ mixing
        rows = fold.rows[weights[fold.rows] != 0]
        used, owners = np.unique(places[rows], return_inverse=True)
        self._used = design[used]
        # This adds up the training transitions, with their weights, for each used row of features.
        self._adding = sparse.csr_array((weights[rows], (owners, rows)), (len(used), len(weights)))
        squares = self._used.power(2).T @ (self._adding @ weights)
        self._squares = np.where(squares > 0, squares, 1)
        self._matrix = self._formed(self._ahead)
        # A feature that training never saw can get no weight.
        self._is_seen = np.asarray(self._matrix.any(axis=1))
        self._inverses: dict[float, Inverse] = {}

    def solved(self, equation: Equation) -> tuple[Floats, float]:
        """Q at each row of the design, less a level; and that level.

        Rewards are fitted around their mean, which is then what an unknown state is worth.
        """
        starts, rows, (rewards, tilts, _) = self._fold.starts, self._fold.rows, equation
        mean = float(np.average(rewards[rows], weights=starts.weights[rows]))
        level = mean * starts.log.totals.horizon(starts.gamma)
        centred = rewards - level * (1 - tilts * starts.successor.sum(axis=1))
        theta = self._solve(self._used.T @ (self._adding @ centred), settings.Q_SHRINKAGE, tilts)
        return self._design @ theta, level

    def fitted(self, equation: Equation) -> tuple[Floats, Floats]:
        """V at each state, and Q at each transition."""
        by_row, level = self.solved(equation)
        values, q = self._mixing @ by_row + level, by_row[self._places] + level
        return values.clip(*equation.bounds), q.clip(*equation.bounds)

    def balanced(self, tilts: Floats, mass: Floats | None = None) -> Floats:
        """ω, for the `mass` that each state has as a start. By default that is of the starts."""
        starts = self._fold.starts
        mass = starts.of(self._fold.training) if mass is None else mass
        is_fixed = starts.owners is None
        shrinkage = settings.WEIGHT_SHRINKAGE_IF_FIXED if is_fixed else settings.WEIGHT_SHRINKAGE
        target = self._design.T @ (self._mixing.T @ mass) * self._is_seen
        theta = self._solve(target, shrinkage, tilts, transposed=True)
        return np.asarray(self._weights * (self._design @ theta)[self._places])

    def occupancy(self, tilts: Floats) -> Floats:
        """ω, from a system in the features of the state."""
        starts, rows = self._fold.starts, self._fold.rows
        if starts.kind != "all":
            return self.balanced(tilts)
        # Each transition is a start. That leaves its next state, and the rows that were lost.
        rest = starts.of(self._fold.training)
        rest[starts.log.places[rows]] -= starts.weights[rows]
        rest += starts.successor[rows].T @ self._weights[rows]
        return self._weights + self.balanced(tilts, rest)

    def along_paths(self, ratios: Floats | float, tilts: Floats) -> tuple[Floats, Floats]:
        """Each transition's ω along its path, before its ratio; and ω for what the paths drop."""
        starts, places = self._fold.starts, self._fold.starts.log.places
        moves = summing(places, starts.path_weights * ratios, len(starts.shares)) @ starts.successor
        reached = accumulated(moves.T, starts.shares)
        inherited = reached[places] * starts.path_weights
        reached[places] -= inherited
        return inherited, self.balanced(tilts, reached * self._fold.training[starts.owners])

    def later(self, first_steps: Sparse) -> tuple[Sparse, Floats]:
        """ω at the held-out visits that follow some first steps, as a product of two matrices.

        A column of `first_steps` weighs the transitions that took some action as a first step, by
        their inverse propensity.
        """
        fold, shrinkage = self._fold, settings.WEIGHT_SHRINKAGE_IF_FIXED
        arrivals = sparse.csr_array(self._ahead[fold.rows].T @ first_steps[fold.rows])
        targets = cross(self._design, arrivals) * self._is_seen[:, None]
        theta = self._solve(targets, shrinkage, fold.logged.tilts, transposed=True)
        held_out = np.where(fold.training[fold.starts.log.patients], 0, self._weights)
        return scaled(self._design[self._places], held_out), theta

    def _solve(
        self, right: Floats, shrinkage: float, tilts: Floats, *, transposed: bool = False
    ) -> Floats:
        """Under that share of the penalty. The factors of the untilted matrix serve all tilts."""
        if shrinkage not in self._inverses:
            self._inverses[shrinkage] = self._inverse(self._matrix, shrinkage)
        inverse = partial(self._inverses[shrinkage], transposed=transposed)
        guess, changes, scale = inverse(right), tilts - 1, np.sqrt(self._squares)
        if not changes.any():
            return guess

        def moved(theta: Floats) -> Floats:
            if transposed:
                flows = changes * (self._adding.T @ (self._used @ theta))
                return inverse(self._design.T @ (self._ahead.T @ flows))
            flows = changes * (self._ahead @ (self._design @ theta))
            return inverse(self._used.T @ (self._adding @ flows))

        # The unknown is what the tilts add to the guess, in units that make the features alike.
        shape, wanted = self._matrix.shape, scale * moved(guess)
        operator = LinearOperator(shape, lambda x: x - scale * moved(x / scale), dtype=np.float64)
        added, failed = gmres(operator, wanted, rtol=_TOLERANCE, restart=_GMRES_STEPS, maxiter=1)
        if not failed:
            return np.asarray(guess + added / scale)
        matrix = self._formed(scaled(self._ahead, tilts))
        return self._inverse(matrix, shrinkage)(right, transposed=transposed)

    def _formed(self, ahead: Sparse) -> Floats:
        present = scaled(self._used, self._adding.sum(axis=1))
        return cross(self._used, present - self._adding @ ahead @ self._design)

    def _inverse(self, matrix: Floats, share: float) -> Inverse:
        shrinkage = self._fold.features.shrinkage
        penalty = np.zeros(matrix.shape) if shrinkage is None else share * shrinkage.light.toarray()
        scale = np.sqrt(self._squares + np.diag(penalty))
        return Inverse(matrix + penalty + np.diag(_RIDGE * self._squares), scale)
