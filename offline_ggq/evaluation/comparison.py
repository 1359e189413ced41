"""Compares candidate features on held-out patients."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from offline_ggq.arrays import Floats, Seed, checked_seed
from offline_ggq.data.folds import patient_folds
from offline_ggq.data.transitions import Transitions, usable
from offline_ggq.errors import InputError, checked_count, checked_gamma
from offline_ggq.estimators.ggq import GGQ, MOST_FOR_SELECTION
from offline_ggq.estimators.objective import unknown_future
from offline_ggq.estimators.survival import balanced
from offline_ggq.evaluation.residuals import targets_and_values
from offline_ggq.features.choose import FeatureChoice
from offline_ggq.parallel import one_blas_thread
from offline_ggq.progress import counted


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

    Returns:
        A row for each candidate, best first: its mean squared error ``loss``; its ``excess`` over
        the best, with a standard error ``se``; the share of visits whose Q was ``not_estimable``
        and so got the mean; and whether it ``converged`` in every fold.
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
    data = balanced(usable(data, gamma))._sample(MOST_FOR_SELECTION)
    dealt = patient_folds(data, folds, checked_seed(seed))
    if dealt.max() < folds - 1:
        raise InputError(f"{folds} folds need at least {folds} patients")
    errors: Floats = np.empty((len(candidates), len(data)))
    blind, converged = np.zeros(len(candidates)), np.ones(len(candidates), bool)
    for fold in counted(range(folds), "Comparing"):
        training, held_out = data._of_patients(dealt != fold), data._of_patients(dealt == fold)
        pilot = GGQ(gamma, seed=seed)._solve(training)
        targets, _ = targets_and_values(pilot.model, held_out)
        for i, choice in enumerate(candidates.values()):
            solved = pilot if choice == "auto" else GGQ(gamma, features=choice)._solve(training)
            _, q = targets_and_values(solved.model, held_out)
            blind[i] += np.isnan(q).sum() / len(data)
            converged[i] &= solved.solution.converged
            q[np.isnan(q)] = unknown_future(training._mean_reward, gamma)
            errors[i, dealt[data.patients] == fold] = (q - targets) ** 2
    errors *= data._weights / data._weights.mean()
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
