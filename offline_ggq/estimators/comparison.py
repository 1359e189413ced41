"""Compares candidate features on held-out patients."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats, Seed, checked_seed
from offline_ggq.base.errors import InputError, checked_count, checked_gamma
from offline_ggq.base.parallel import one_blas_thread
from offline_ggq.base.progress import counted
from offline_ggq.data.trajectories import MOST_SAMPLED, Trajectories
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.estimators.ggq import GGQ
from offline_ggq.nuisance.censoring import with_ipcw
from offline_ggq.qlearning.features import FeatureChoice
from offline_ggq.qlearning.fitted_q import targets_and_values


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
        folds: The number of groups that the patients are dealt into.
        seed: Seeds the deal.

    Returns:
        A row for each candidate, best first: its mean squared error `loss`; its `excess` over
            the best, with a standard error `se`; the share of visits whose Q was `not_estimable`
            and so got the mean; and whether it `converged` in every fold.

    Raises:
        InputError: If a candidate cannot be built, or there are fewer patients than folds.
    """
    gamma, folds = checked_gamma(gamma), checked_count("folds", folds, least=2)
    if (
        isinstance(candidates, str)
        or not isinstance(candidates, Mapping | Sequence)
        or not candidates
    ):
        raise InputError("candidates must be a list of features, or a dict of them by name")
    if not isinstance(candidates, Mapping):
        candidates = {getattr(x, "__name__", str(x)): x for x in candidates}
    sample = with_ipcw(usable(data, gamma)).sample(MOST_SAMPLED)
    return _compared(sample, gamma, candidates, folds, seed)


def _compared(
    data: Trajectories,
    gamma: float,
    candidates: Mapping[str, FeatureChoice],
    folds: int,
    seed: Seed,
) -> pd.DataFrame:
    dealt = data.folds(folds, checked_seed(seed))
    if dealt.max() < folds - 1:
        raise InputError(f"{folds} folds need at least {folds} patients")
    errors: Floats = np.empty((len(candidates), len(data)))
    blind, converged = np.zeros(len(candidates)), np.ones(len(candidates), bool)
    for fold in counted(range(folds), "Comparing"):
        training, held_out = data.of_patients(dealt != fold), data.of_patients(dealt == fold)
        pilot = GGQ(gamma, seed=seed)._solve(training)
        targets, _ = targets_and_values(pilot.model, held_out)
        for i, choice in enumerate(candidates.values()):
            solved = pilot if choice == "auto" else GGQ(gamma, features=choice)._solve(training)
            _, q = targets_and_values(solved.model, held_out)
            blind[i] += np.isnan(q).sum() / len(data)
            converged[i] &= solved.solution.converged
            q[np.isnan(q)] = training.typical_value(gamma)
            errors[i, dealt[data.patients] == fold] = (q - targets) ** 2
    errors *= data.weights / data.weights.mean()
    excess = errors - errors[errors.sum(axis=1).argmin()]
    spread = [np.linalg.norm(np.bincount(data.patients, x - x.mean())) for x in excess]
    table = {
        "loss": errors.mean(axis=1),
        "excess": excess.mean(axis=1),
        "se": np.array(spread) / len(data),
        "not_estimable": blind,
        "converged": converged,
    }
    return pd.DataFrame(table, index=list(candidates)).sort_values("loss")
