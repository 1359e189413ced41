"""Greedy gradient Q-learning from logged visits, and the comparison of its features."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, replace
from functools import partial
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats, Seed, checked_seed, stored_seed
from offline_ggq.base.errors import InputError, checked_count, checked_gamma, unknown
from offline_ggq.base.parallel import Workers, counted, one_blas_thread
from offline_ggq.base.settings import MOST_SAMPLED
from offline_ggq.data.trajectories import Cohort
from offline_ggq.data.transitions import Transitions, VisitParts, usable
from offline_ggq.estimators.estimator import QEstimator, checked_record
from offline_ggq.estimators.results import GGQResult
from offline_ggq.features.bases import AUTOMATIC_KINDS, Features
from offline_ggq.features.tabular import Tabular
from offline_ggq.inference.contrasts import Scoring, scoring_of
from offline_ggq.inference.variance import METHODS, ErrorOptions, uncertainty_of
from offline_ggq.model.advice import contradicted_leads, p_value_of_any_gain
from offline_ggq.model.fitted import Deferred, FittedModel, Record, Training
from offline_ggq.model.intervals import Errors
from offline_ggq.nuisance.censoring import with_ipcw
from offline_ggq.nuisance.models import NuisanceOptions, checked_nuisance
from offline_ggq.qlearning.automatic import PLAN_NAME, default_fit
from offline_ggq.qlearning.fitted_q import solve_with_trees
from offline_ggq.qlearning.learner import UNWEIGHTED, QLearner, Solved, targets_and_values
from offline_ggq.qlearning.linear.objective import solve_exactly
from offline_ggq.qlearning.linear.stochastic import StochasticSolver, solve_stochastically
from offline_ggq.qlearning.linear_ggq import FeatureChoice, named_kind, solve_linear, solve_tabular

_SOLVERS = ("exact", "stochastic")
# The bootstrap's default gives a standard error to about 5%. The limits guard against slips.
_RESAMPLES, _FEWEST_RESAMPLES, _MOST_RESAMPLES = 200, 20, 100_000
# The user's features are built from at most this many transitions. Building takes one pass, so only
# memory limits it.
_MOST_FOR_BUILDING = 2_000_000
_NO_SIMULATOR = (
    "simulator=True was not used. It needs automatic features, the exact solver, a discount above "
    "0, steps of one length, 30 patients or more with a choice, at most 300,000 "
    "transitions, and a plan that converges."
)
_NOT_FOR_TREES = (
    "Q is made of trees, so {} was not used. They come from fitted Q iteration, and their errors "
    "from the spread among forests. features='smooth' would use it."
)
_NO_SCORE = (
    "propensity, regressor and min_propensity were not used. They serve the orthogonal score, "
    "which needs a converged fit to 10 patients or more, and two actions to compare."
)


@dataclass(eq=False, repr=False)
class GGQ(QEstimator):
    """Greedy gradient Q-learning: estimates the best long-run rule from logged visits.

    It writes the optimal Q function as a weighted sum of features, and solves for the weights.
    The default plans in a simulator that it learns, and corrects that plan with smooth terms.
    Where those do not suit the data, it turns to fitted Q iteration with boosted trees, or to a
    table of cells. The result's `kind` says which it is, and its `selection` why.

    As with scikit-learn's estimators, the constructor only stores its arguments, and `get_params`,
    `set_params` and `clone` work. Unlike theirs, `fit` returns a separate result.

    Args:
        gamma: The discount for each step, from 0 to 1. It may be 1 only if every path ends.
        features: `"auto"`, which chooses among the next three; `"smooth"`; `"trees"`; `"tabular"`
            or a `Tabular`; a formula in the state and action columns; or a function
            `(states, actions)` that returns a row of features for each row of the DataFrame
            `states` and its label in `actions`.
        solver: `"exact"`, `"stochastic"` or a `StochasticSolver`. With either of the last two,
            `"auto"` tries only smooth terms. Trees have no solver.
        covariance: `"corrected"` for the sandwich with a small-sample correction, `"plain"` for
            the sandwich alone, or `"bootstrap"` to resample patients. Trees have errors of their
            own.
        resamples: How many times the bootstrap solves again, from 20 to 100,000.
        cautious: Whether a rarely logged action needs stronger evidence to be chosen, by the
            rule or in the Bellman maximum. By default it does, except with the paper's features.
            With automatic features, so does any departure from a practice that proves skilled.
        seed: Assigns patients to folds, and draws the trees and the bootstrap.
        propensity: `"auto"`, or a scikit-learn classifier for the propensity, which is
            practice's probability of each action. It serves average contrasts, and does not change
            the rule. Propensities that the table records come first.
        regressor: `"auto"`, or a scikit-learn regressor for the Q that those averages correct.
        min_propensity: In those averages, smaller propensities are raised to this. By default
            estimated ones are raised to 0.005, and recorded ones are left as they are.
        simulator: Whether a simulator that is learned from the visits proposes Q, which the real
            visits then correct. With `"auto"` it does unless that would take long. With True,
            trees and cells are not tried. It applies only to `features="auto"`.

    Examples:
        >>> import gymnasium as gym, diabetes_env, offline_ggq as ggq
        >>> env = gym.make("Diabetes-v0")
        >>> data = ggq.collect(env, diabetes_env.usual_care, patients=300, seed=0)
        >>> method = ggq.GGQ(0.6).set_params(features="a1c * action")
        >>> method
        GGQ(features='a1c * action', gamma=0.6)
        >>> method.fit(data).converged
        True
    """

    _selects = True

    gamma: float
    _: KW_ONLY
    features: FeatureChoice = "auto"
    solver: str | StochasticSolver = "exact"
    covariance: str = "corrected"
    resamples: int = _RESAMPLES
    cautious: bool | None = None
    seed: Seed = 0
    propensity: Any = "auto"
    regressor: Any = "auto"
    min_propensity: float | None = None
    simulator: bool | Literal["auto"] = "auto"

    def fit(
        self, data: Transitions | VisitParts, *, jobs: int = -1, client: Any = None
    ) -> GGQResult:
        """Learn the rule.

        Args:
            data: The logged visits, from `read_visits` or `collect`.
            jobs: The threads for a large cohort or a bootstrap. By default each core has one.
            client: A Dask client, whose workers then do the bootstrap and read Parquet parts.

        Returns:
            The rule, with its uncertainty.

        Raises:
            InputError: If a setting is wrong, or if the data hold no transition.

        Warns:
            FitWarning: For whatever in the result should not be trusted, and for each option that
                does not apply to it.
        """
        return cast(GGQResult, self._result(data, Workers(jobs, client)))

    def _learn(self, cohort: Cohort, workers: Workers) -> FittedModel:
        """Solve, standard errors, checks, and the frozen model."""
        nuisance, error_options = self._inference_options(workers)
        solved = self._solve(cohort, workers)
        scoring = scoring_of(solved, nuisance, self.seed)
        errors, doubts = uncertainty_of(solved, error_options)
        self._check_options(solved, nuisance, has_score=scoring is not None)
        record = checked_record(cohort, solved, self._settings(solved), doubts)
        return frozen_model(solved, record, errors, scoring, nuisance)

    def _inference_options(self, workers: Workers) -> tuple[NuisanceOptions, ErrorOptions]:
        if self.covariance not in METHODS:
            raise unknown("covariance", self.covariance, METHODS)
        nuisance = checked_nuisance(self.propensity, self.regressor, self.min_propensity)
        count = checked_count("resamples", self.resamples, _FEWEST_RESAMPLES, _MOST_RESAMPLES)
        return nuisance, ErrorOptions(self.covariance, count, self.seed, workers)

    def _learner(self, data: Cohort) -> QLearner:
        if not isinstance(self.solver, StochasticSolver) and self.solver not in _SOLVERS:
            raise unknown("solver", self.solver, _SOLVERS)
        steps = self.solver if isinstance(self.solver, StochasticSolver) else StochasticSolver()
        is_exact = self.solver == "exact"
        solver = solve_exactly if is_exact else partial(solve_stochastically, steps)
        grid = self.features if isinstance(self.features, Tabular) else Tabular()
        dense = not is_exact or self.covariance == "bootstrap"
        tabular = partial(solve_tabular, grid=grid, dense=dense, solver=solver)
        match named_kind(self.features, data.schema):
            case "auto" if is_exact:
                automatic = partial(default_fit, tabular=tabular, selects=self._selects)
                return QLearner(partial(automatic, simulates=self._wants_simulator()))
            case "auto" | "smooth":
                return QLearner(partial(solve_linear, choice="smooth", solver=solver))
            case "trees":
                return QLearner(solve_with_trees)
            case kind if kind == "tabular" or grid is self.features:
                return QLearner(tabular, False, _MOST_FOR_BUILDING)
        linear = partial(solve_linear, choice=self.features, solver=solver)
        return QLearner(linear, False, _MOST_FOR_BUILDING)

    def _wants_simulator(self) -> bool | None:
        if isinstance(self.simulator, str) and self.simulator == "auto":
            return None
        if not isinstance(self.simulator, bool | np.bool_):
            raise InputError(f"simulator must be 'auto', True or False; got {self.simulator!r}")
        return bool(self.simulator)

    def _check_options(self, solved: Solved, nuisance: NuisanceOptions, has_score: bool) -> None:
        """Adds the notes on the options, and a warning for each one that was not used."""
        if not self._learner(solved.sample).is_automatic and solved.stabiliser():
            solved.notes.append(UNWEIGHTED)
        solved.notes.extend(nuisance.description())
        unused, are_trees = solved.warnings, solved.features.kind == "trees"
        if self._wants_simulator() and solved.features.plan_errors is None:
            unused.append(_NO_SIMULATOR)
        if are_trees and self.covariance != "corrected":
            unused.append(_NOT_FOR_TREES.format(f"covariance={self.covariance!r}"))
        if are_trees and self.solver != "exact":
            unused.append(_NOT_FOR_TREES.format("the stochastic solver"))
        if self.resamples != _RESAMPLES and self.covariance != "bootstrap":
            unused.append("resamples was not used: it applies only to covariance='bootstrap'.")
        if not nuisance.are_automatic:
            unused.extend(nuisance.unused(solved.sample) if has_score else [_NO_SCORE])

    def _settings(self, solved: Solved) -> dict[str, Any]:
        # None is for features that only the model's own basis can stand for.
        name = self.features if isinstance(self.features, str) else None
        solver: Any = self.solver
        if isinstance(solver, StochasticSolver):
            solver = asdict(solver) | {"nu": np.ravel(solver.nu).tolist()}
        return {
            "features": stored_grid(self.features) if isinstance(self.features, Tabular) else name,
            "solver": solver,
            "covariance": self.covariance,
            "resamples": int(self.resamples),
            "cautious": solved.model.noise_scale is not None,
            "seed": stored_seed(self.seed),
            "simulator": "auto" if (wanted := self._wants_simulator()) is None else wanted,
        }


@one_blas_thread()
def compare_features(
    data: Transitions,
    gamma: float,
    candidates: Mapping[str, FeatureChoice] | Sequence[FeatureChoice],
    *,
    folds: int = 5,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Rank features by how well their Q predicts held-out patients' Bellman targets.

    All candidates face the same targets r + γ max Q(s', a'), from automatic features fitted on
    the same training patients, so that none can gain by flattening its own. From a cohort of over
    300,000 transitions, a sample of that size is used.

    Args:
        data: The logged visits.
        gamma: The discount for each step.
        candidates: A list of values for GGQ's `features`, or a dict of them by name.
        folds: The number of groups that the patients are split into.
        seed: Seeds that split.

    Returns:
        A row for each candidate, best first: its mean squared error `loss`; its `excess` over
            the best, with a standard error `se`; the share of visits whose Q was `not_estimable`
            and so got the mean; and whether it `converged` in every fold.

    Raises:
        InputError: If a candidate cannot be built, or there are fewer patients than folds.
    """
    gamma, folds = checked_gamma(gamma), checked_count("folds", folds, least=2)
    is_collection = isinstance(candidates, Mapping | Sequence) and not isinstance(candidates, str)
    if not (is_collection and candidates):
        raise InputError("candidates must be a list of features, or a dict of them by name")
    if not isinstance(candidates, Mapping):
        candidates = {getattr(x, "__name__", str(x)): x for x in candidates}
    sample = with_ipcw(usable(data, gamma)).sample(MOST_SAMPLED)
    fold_of = sample.folds(folds, checked_seed(seed))
    if fold_of.max() < folds - 1:
        raise InputError(f"{folds} folds need at least {folds} patients")
    errors: Floats = np.empty((len(candidates), len(sample)))
    blind, converged = np.zeros(len(candidates)), np.ones(len(candidates), bool)
    for fold in counted(range(folds), "Comparing"):
        training = sample.of_patients(fold_of != fold)
        held_out = sample.of_patients(fold_of == fold)
        default = GGQ(gamma, seed=seed)._solve(training, Workers())
        targets, _ = targets_and_values(default.model, held_out)
        for i, choice in enumerate(candidates.values()):
            method = GGQ(gamma, features=choice)
            solved = default if choice == "auto" else method._solve(training, Workers())
            _, q = targets_and_values(solved.model, held_out)
            blind[i] += np.isnan(q).sum() / len(sample)
            converged[i] &= solved.solution.converged
            q[np.isnan(q)] = training.typical_value(gamma)
            errors[i, fold_of[sample.patients] == fold] = (q - targets) ** 2
    errors *= sample.weights / sample.weights.mean()
    excess = errors - errors[errors.sum(axis=1).argmin()]
    spread = [np.linalg.norm(np.bincount(sample.patients, x - x.mean())) for x in excess]
    table = pd.DataFrame({"loss": errors.mean(axis=1)}, index=list(candidates))
    table["excess"], table["se"] = excess.mean(axis=1), np.array(spread) / len(sample)
    return table.assign(not_estimable=blind, converged=converged).sort_values("loss")


class _Smooth(GGQ):
    """Learns again where smooth terms were selected, and so tries no other candidate."""

    _selects = False


def frozen_model(
    solved: Solved, record: Record, errors: Errors, score: Scoring | None, nuisance: NuisanceOptions
) -> FittedModel:
    """The model of a solved fit. Its score and its test of any gain wait until they are wanted."""
    q, logged, seed = solved.model, solved.sample.current, record.settings["seed"] or 0
    training = Training(ggq_like, sample=solved.sample, nuisance=nuisance)
    model = FittedModel(q, record, errors, solved.solution.objective, training=training)
    model = replace(model, any_gain=Deferred(partial(p_value_of_any_gain, model, logged, seed)))
    if score is None:
        return model
    training = replace(training, working=partial(score.working, q))
    model = replace(model, projection=Deferred(partial(score.projection, q)), training=training)
    if not nuisance.are_automatic:
        # A model of the user's that cannot be fitted should fail now, and not on saving.
        model.projection()
    return replace(model, contradicted=Deferred(partial(contradicted_leads, model, logged)))


def ggq_like(fit: FittedModel, gamma: float, seed: Seed) -> GGQ:
    """The estimator with a fit's own settings. `seed` serves if its own was not a number."""
    stored, kind, basis = dict(fit.record.settings), fit.record.kind, fit.q_function.basis
    # What the default decided on stands, so that the same kind of rule is learned again.
    stored["simulator"] = kind in AUTOMATIC_KINDS and PLAN_NAME in basis.names
    if (features := stored["features"]) is None:
        stored["features"] = Features(basis, "the fitted model's own")
    elif isinstance(features, dict):
        stored["features"] = Tabular(**features)
    elif features == "auto" and kind == "trees" == named_kind("trees", fit.schema):
        stored["features"] = "trees"
    if isinstance(stored["solver"], dict):
        stored["solver"] = StochasticSolver(**stored["solver"])
    stored["seed"] = seed if stored["seed"] is None else stored["seed"]
    return (_Smooth if kind == "smooth" else GGQ)(gamma, **stored)


def stored_grid(grid: Tabular) -> dict[str, Any]:
    """The arguments of a grid, as plain JSON."""
    columns = None if grid.columns is None else [*grid.columns]
    return {"bins": _stored_bins(grid.bins), "columns": columns}


def _stored_bins(bins: Any) -> Any:
    """A number of bins, a list of cut points, None, or a dict of those by column."""
    if isinstance(bins, Mapping):
        return {name: _stored_bins(cuts) for name, cuts in bins.items()}
    if np.ndim(bins) == 0:
        return None if bins is None else int(bins)
    return [float(cut) for cut in bins if np.isfinite(cut)]
