"""Learns a Q that is linear in features: builds the features, and solves GGQ's equation for them.

    Σ w δ φ - Λθ = 0        (Maei, Szepesvári, Bhatnagar and Sutton, ICML 2010)

Smooth terms are judged against targets r + γ V(s') that are held fixed. The noise in V(s') then
adds the same amount to every candidate's error. Each candidate's own squared Bellman residual would
not do: it rewards a V that is too flat (Baird, ICML 1995).

A cautious fit leaves rare actions out of the Bellman maximum, and keeps the errors by which its
rule marks them down.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.base.settings import CALIBRATION, LEAST_PATIENTS, MOST_SAMPLED, NOTABLE_SHARE
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.visits import are_impossible, value_bounds
from offline_ggq.features.bases import HELD, Features, Recipe, features_of, with_lines
from offline_ggq.features.formula import custom_features, formula_features
from offline_ggq.features.tabular import Tabular
from offline_ggq.model.basis import Design, FeatureMap
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.q_function import NoiseScale, QFunction, are_usual, usual_in
from offline_ggq.model.support import Propensity, Support
from offline_ggq.nuisance.propensity import PropensityLogit, confounders_of, fit_propensity
from offline_ggq.positivity.support import DeferredSupport
from offline_ggq.qlearning.fitted_q import first_targets, fitted_q_iteration
from offline_ggq.qlearning.grid import EstimatedProcess
from offline_ggq.qlearning.learner import Backup, Solved, Task
from offline_ggq.qlearning.linear.objective import Objective, Solution, solve_exactly
from offline_ggq.regression.empirical_bayes import Gaussian, effects_of
from offline_ggq.regression.encoder import Encoder
from offline_ggq.regression.fitted import Regression, regress, thinned
from offline_ggq.regression.search import MOST_ROUNDS, Prior, Search

# A grid with more entries is solved through its cells, with no matrix of features × features.
# Below it, the dense solve takes under a second and allows Wald tests and the bootstrap.
_MOST_DENSE_ENTRIES = 1_000
_NAMES = ("auto", "smooth", "trees", "tabular")

FeatureChoice = str | Recipe | FeatureMap
Solver = Callable[[Objective], Solution]
_Problem = Objective | EstimatedProcess
# A solver that has been given its problem.
_Solving = Callable[[], Solution]


def named_kind(choice: FeatureChoice, schema: Schema) -> str | None:
    """The kind that `choice` asks for by name. The action column's own name is a formula."""
    if isinstance(choice, str) and choice in _NAMES:
        is_action = choice in [treatment.name for treatment in schema.treatments]
        return None if is_action and choice in ("smooth", "trees") else choice
    return None


def build_features(
    choice: FeatureChoice, data: Trajectories, gamma: float, policy: Floats | None = None
) -> Features:
    """From the `features` argument. A `policy` to evaluate is its probabilities where visited."""
    kind = named_kind(choice, data.schema)
    if kind == "trees":
        raise InputError("features cannot be 'trees' here: 'auto' has trees that correct its terms")
    if kind in ("auto", "smooth"):
        return SmoothTerms(data, fit_propensity(data)).for_discount(gamma, policy).features()
    choice = Tabular() if kind == "tabular" else choice
    if isinstance(choice, str):
        return formula_features(choice, data)
    if isinstance(choice, type):
        raise InputError(f"features needs an instance: write {choice.__name__}()")
    if hasattr(choice, "_build"):
        return choice._build(data)
    if callable(choice):
        return custom_features(choice, data)
    names = ", ".join(map(repr, _NAMES))
    raise InputError(f"features must be {names}, a formula or a function; got {choice!r}")


def solve_linear(task: Task, choice: FeatureChoice, solver: Solver = solve_exactly) -> Solved:
    """Builds the features from the sample, and solves over all patients."""
    features = build_features(choice, task.sample, task.gamma)
    support, notes = DeferredSupport(task.sample, features), [*features.notes]
    task = replace(task, cautious=features.cautious if task.cautious is None else task.cautious)
    shortlist, start = None, None
    if task.cautious and features.grid is None:
        shortlist, notes = partial(_usual_rows, support.propensity), notes + support.notes
    # A solve on a small share of the data costs less than the passes that its θ then saves.
    if solver is solve_exactly and task.gamma and NOTABLE_SHARE * len(task.data) >= MOST_SAMPLED:
        part = task.sample.sample(MOST_SAMPLED)
        small = Objective(part, features, task.gamma, task.workers, shortlist)
        solution = solve_exactly(small)
        start = small.widened(solution.theta) if solution.converged else None
    objective = Objective(task.data, features, task.gamma, task.workers, shortlist, start)
    solved = _solved(task, objective, partial(solver, objective), features, support)
    return replace(solved, solution=_within_bounds(objective, solved.solution), notes=notes)


def solve_tabular(task: Task, grid: Tabular, dense: bool, solver: Solver) -> Solved:
    """A small grid, or one that must be `dense`, is solved as any other features are."""
    data = task.data if isinstance(task.data, Trajectories) else task.sample
    task, features = replace(task, sample=data), build_features(grid, data, task.gamma)
    size = len(features.basis.names)
    # Errors through the cells would miss what the patients of one cluster share.
    if dense or size <= _MOST_DENSE_ENTRIES or data.visits.cluster is not None:
        return solve_linear(task, features, solver)
    if len(data) < len(task.data):
        raise InputError(f"{size:,} tabular features need the visits in one table, not in parts")
    return solve_by_cells(task, features)


def solve_by_cells(task: Task, grid: Recipe, sweeps: int | None = None) -> Solved:
    """Policy iteration on the estimated process, or at most some `sweeps` of value iteration."""
    features = build_features(grid, task.sample, task.gamma)
    process = EstimatedProcess(task.sample, features.basis, task.gamma)
    solve = process.solve if sweeps is None else partial(process.iterate, sweeps)
    return _solved(task, process, solve, features, DeferredSupport(task.sample, features))


def _solved(
    task: Task, problem: _Problem, solve: _Solving, features: Features, support: Support
) -> Solved:
    """Solves for Q. A cautious one gets the errors by which its rule marks rare actions down.

    A grid is first solved with all its actions, as a chain of rare ones may lead somewhere for
    certain. It is solved again without the rare actions that then lose.
    """
    solution, cautious, data = solve(), task.cautious is not False, task.sample
    linear = features.basis, problem.widened(solution.theta), problem.span
    noise_scale = _noise_scale(problem, solution, features) if cautious else None
    model = QFunction(data.schema, task.gamma, *linear, support, noise_scale, features.plan_errors)
    if features.grid is not None and cautious and task.gamma and solution.converged:
        problem.restrict(partial(_usual_or_best, replace(model, support=Support([], None))))
        again = solve()
        solution = replace(again, iterations=solution.iterations + again.iterations)
        model = replace(model, theta=problem.widened(solution.theta))
    return Solved(model, features, solution, data, problem=problem)


def _within_bounds(objective: Objective, solution: Solution) -> Solution:
    """Off-policy fixed points can lie far from the truth while solving their equation exactly."""
    chunk, bounds = objective.passes.leading, value_bounds(objective.totals, objective.gamma)
    q = (chunk.matrix @ objective.widened(solution.theta))[chunk.logged[chunk.defined]]
    if not (solution.converged and objective.gamma and are_impossible(q, bounds)):
        return solution
    advice = (
        f"Q is far beyond what the rewards can add up to, which is {bounds.low:.3g} to "
        f"{bounds.high:.3g}, so use other features or a lower gamma"
    )
    return replace(solution, converged=False, advice=advice)


def _usual_rows(propensity: Propensity | None, states: States, design: Design) -> Bools:
    """For each row of the design, whether practice takes its action often enough to compete."""
    return np.asarray(usual_in(propensity, states)[states.feasible] & design.defined)


def _usual_or_best(model: QFunction, states: States, design: Design) -> Bools:
    """The same on a grid, where a rare action also competes if it wins when marked down."""
    assert model.noise_scale is not None
    q: Floats = np.full(states.feasible.shape, np.nan)
    q[states.feasible] = np.where(design.defined, design.matrix @ model.theta, np.nan)
    marked = model.marked_down(states, q, design)
    is_best = marked == np.fmax.reduce(marked, axis=1, keepdims=True)
    is_usual = are_usual(model.noise_scale.cell_counts(states, design), are_visits=True)
    return np.asarray((is_usual | is_best)[states.feasible] & design.defined)


def _noise_scale(problem: _Problem, solution: Solution, features: Features) -> NoiseScale:
    """The noise is pooled over all transitions, since a rare action's own few cannot show it."""
    noise, totals = float(problem.residuals(solution.theta).std()), problem.totals
    if features.shrinkage is not None:
        noise *= CALIBRATION
    elif (dof := totals.transitions - np.count_nonzero(problem.span.scale)) >= LEAST_PATIENTS:
        noise *= np.sqrt(totals.transitions / dof)
    else:
        # With hardly any repeated rows, all the spread in the rewards could be noise.
        noise = totals.spread
    if isinstance(problem, EstimatedProcess) or features.grid is not None:
        counts = problem.span.scale**2
        return NoiseScale(noise, None, 1 / np.where(counts > 0, counts, np.inf))
    inverse = problem.solve_gram(np.eye(len(problem.kept)))
    return NoiseScale(noise, None, problem.widened_square(inverse + inverse.T) / 2)


class SmoothTerms:
    """Regressions of Bellman targets: one in the visits with a choice, and one in the forced ones.

    Forced visits say nothing of what another action would have done, and would otherwise pull the
    contrasts toward their own states.

    Args:
        backup: Another fit's Bellman target and Q at each transition, if the terms are to correct
            that `prior`. It has allowed for the confounders. Otherwise the `targets` are rewards.
    """

    def __init__(
        self, data: Trajectories, propensity: PropensityLogit | None, backup: Backup | None = None
    ) -> None:
        self._data, self._propensity, confounders = data, propensity, confounders_of(propensity)
        self.targets, self.prior = backup or (data.rewards, np.zeros(len(data)))
        self._regions, residuals = list[tuple[Ints, Search]](), self.targets - self.prior
        for has_choice in np.unique(data.current.has_choice[data.weights > 0])[::-1]:
            rows = np.flatnonzero((data.current.has_choice == has_choice) & (data.weights > 0))
            pairs, weights = Pairs(data.current[rows], data.actions[rows]), data.weights[rows]
            encoder = Encoder(data.schema, pairs, data.clusters[rows], confounders.latents)
            some = thinned(encoder.clusters, len(data.state_names))
            loadings = np.array([x.values for x in encoder.loadings])
            outcomes = residuals[rows] - residuals[rows].mean()
            likelihood = Gaussian(outcomes, weights / weights.mean(), pairs.actions, loadings)
            adjusted = confounders if has_choice and backup is None else Prior()
            search = Search(encoder, some, likelihood[some], encoder.inputs(), adjusted)
            self._regions.append((rows, search))

    def grown(self) -> Self:
        """For targets that stay as they are."""
        for _, search in self._regions:
            search.run()
        return self

    def without_contrasts(self) -> Self:
        """The terms so far, with those of the actions shrunk to nothing."""
        for _, search in self._regions:
            for term, judged in search.terms.items():
                judged.variance = HELD if term.loading else judged.variance
        return self

    def for_discount(self, gamma: float, policy: Floats | None = None) -> Self:
        """For the optimal Q, or that of a `policy`: its probabilities at each visited state.

        The search takes turns with fitted Q iteration. Starting from the rewards alone keeps a
        spurious effect from feeding on itself through V(s').
        """
        if not len(self._data.continuing):
            return self.grown()
        self.targets = first_targets(self._data, gamma)
        # The targets serve only to choose terms, so a loose tolerance will do.
        iterate = partial(fitted_q_iteration, self._data, gamma, most=40, tolerance=0.01)
        for turn in range(MOST_ROUNDS):
            have_grown = [search.extend() for _, search in self._regions]
            if turn > 1 and not any(have_grown):
                return self
            self.targets = iterate(self._backup(policy), start=self.targets).targets
            for rows, search in self._regions:
                search.retarget(self.targets[rows[search.rows]] - self.targets[rows].mean())
        self._regions[0][1].complete = False
        return self

    def features(self, opening: str = "Q is a sum of smooth terms.") -> Features:
        """The terms so far, with a description that starts with the `opening`."""
        regressions = []
        for _, search in self._regions:
            inputs = search.encoder.inputs() if search.encoder.pairs.states.has_choice[0] else []
            regressions.append(with_lines(Regression.of(search), inputs))
        built = features_of(regressions)
        text = f"automatic. {opening} {built.description}"
        return replace(built, description=text, propensity=self._propensity)

    @property
    def is_intricate(self) -> bool:
        """Whether over three terms are real products of columns, which suggests another form."""
        terms = (x for _, search in self._regions for x in search.terms.items())
        return sum(len(term.parts) > 1 and x.probability > 0.9 for term, x in terms) > 3

    def errors(self, targets: Floats, folds: Ints | None = None) -> Floats:
        """Each transition's error, with terms that are chosen again from the other `folds`.

        Without folds the terms stay, and generalised cross-validation allows for their fit.
        """
        errors, weights = np.zeros(len(targets)), self._data.weights
        for rows, search in self._regions:
            encoder, outcomes = search.encoder, (targets - self.prior)[rows]
            if folds is None:
                fit = Regression.of(search, outcomes.mean())
                ramps = fit.ramps(fit.fit(outcomes[search.rows], weights[rows[search.rows]])[0])
                left = 1 - sum(x.dof for x in fit.terms.values()) / len(search.rows)
                errors[rows] = (outcomes - ramps(encoder.pairs)) / max(left, 0.1)
                continue
            for inside in (folds[rows] == fold for fold in np.unique(folds[rows])):
                rest = np.flatnonzero(~inside | inside.all())
                fit = regress(encoder, rest, outcomes[rest], weights[rows[rest]])
                ramps = fit.ramps(fit.each("coefficients"))
                errors[rows[inside]] = outcomes[inside] - ramps(encoder.pairs[inside])
        return errors

    def _backup(self, policy: Floats | None) -> Callable[[Floats], Floats]:
        """Takes targets to V at each next state, with the terms and their variances fixed."""
        data, parts = self._data, []
        for rows, search in self._regions:
            regression, logged = Regression.of(search), search.encoder.pairs
            inside = data.following.has_choice == logged.states.has_choice[0]
            states, loadings = data.following[inside], search.likelihood.loadings
            design = regression.design * loadings[:, search.likelihood.actions][regression.owners]
            weighted = design * search.likelihood.weights
            gram = weighted @ design.T + np.diag(1 / regression.each("variance"))
            solver, ahead = np.linalg.solve(gram, weighted), regression.design_at(Pairs.of(states))
            offered = states.feasible & np.isin(np.arange(loadings.shape[1]), logged.actions)
            parts.append((rows[search.rows], regression, solver, ahead, inside, offered))

        def values_ahead(targets: Floats) -> Floats:
            q = np.full(data.following.feasible.shape, np.nan)
            for rows, regression, solver, ahead, inside, offered in parts:
                level, loadings = targets[rows].mean(), regression.likelihood.loadings
                coefficients = solver @ (targets[rows] - level)
                effects = effects_of(ahead, regression.owners, coefficients, len(loadings))
                q[inside] = np.where(offered, level + effects.T @ loadings, np.nan)
            if policy is None:
                return np.asarray(np.fmax.reduce(q, axis=1))
            shares = (policy[data.next_places] + 1e-12) * ~np.isnan(q)
            with np.errstate(invalid="ignore"):
                return np.asarray(np.nansum(shares * q, axis=1) / shares.sum(axis=1))

        return values_ahead
