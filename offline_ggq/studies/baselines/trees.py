"""The baselines with boosted trees: behaviour cloning, and fitted Q iteration.

That iteration regresses r + γ max Q(s', a') on (s, a), again and again. Averaging its last rounds
steadies it, and is a heuristic of this package.
"""

from functools import partial
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from offline_ggq.base.arrays import Floats, Ints, group
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.ensembles import Forests
from offline_ggq.qlearning.fitted_q import fitted_q_iteration
from offline_ggq.qlearning.learner import NextStates
from offline_ggq.studies.baselines.greedy import Scores


def behaviour_cloning(log: Trajectories, gamma: float, seed: int, **trees: Any) -> Scores:
    """The likeliest logged action, learned where there was a choice."""
    free = log.current.has_choice & (log.weights > 0)
    if len(taken := np.unique(log.actions[free])) < 2:
        return partial(_always, np.eye(len(log.action_labels))[taken].sum(axis=0))
    model = HistGradientBoostingClassifier(early_stopping=False, random_state=seed, **trees)
    model.fit(log.states[free], log.actions[free], sample_weight=_unless_1(log.weights[free]))
    return partial(_likelihoods, model)


def _unless_1(weights: Any) -> Any:
    """scikit-learn finds its bins many times faster without weights."""
    return None if (weights == 1).all() else weights


def _always(scores: Floats, states: States) -> Floats:
    return scores


def _likelihoods(model: Any, states: States) -> Floats:
    places = np.eye(states.feasible.shape[1])[model.classes_]
    return np.asarray(model.predict_proba(states.values) @ places)


def fitted_q(
    log: Trajectories, gamma: float, seed: int, *, rounds: int, averaged: int, **trees: Any
) -> Scores:
    """Each treatment is a column. Equal rows are merged, and V is held to its possible range."""
    inputs, ahead = partial(_inputs, log.schema, ~log.feasible.all(axis=0)), NextStates(log)
    used = log.weights > 0
    rows, codes = group([*inputs(log.current, log.actions)[used].T])
    totals = np.bincount(codes, log.weights[used])
    options, models = inputs(ahead.pairs.states, ahead.pairs.actions), []
    # The least size of a leaf is in transitions, of which a merged row may hold many.
    trees["min_samples_leaf"] = -(-trees["min_samples_leaf"] * len(rows) // len(codes))

    def regress(targets: Floats) -> Floats:
        means = np.bincount(codes, (targets * log.weights)[used]) / totals
        model = HistGradientBoostingRegressor(early_stopping=False, random_state=seed, **trees)
        models.append(model.fit(rows, means, sample_weight=_unless_1(totals)))
        return ahead.best(_forests([model]).at(options)[:, 0]) if len(options) else np.empty(0)

    rounds = rounds if gamma else 1
    fitted_q_iteration(log, gamma, regress, least=rounds, most=rounds, start=log.rewards)
    return partial(_q_values, _forests(models[-averaged:]), inputs)


def _inputs(schema: Schema, restricted: Any, states: States, actions: Ints) -> Floats:
    treatments = [treatment.codes[actions] for treatment in schema.treatments]
    return np.column_stack([states.values, states.feasible[:, restricted], *treatments])


def _q_values(forests: Forests, inputs: Any, states: States) -> Floats:
    # Action by action, neighbouring rows mostly take the same branches, which is faster.
    (actions, rows), q = np.nonzero(states.feasible.T), np.zeros(states.feasible.shape)
    q[rows, actions] = forests.at(inputs(states[rows], actions)).mean(axis=1)
    return q


def _forests(models: list[Any]) -> Forests:
    """The same trees in the package's own form, which predicts several times faster."""
    forests = Forests([], [], [], [], [])
    for model in models:
        roots: list[int] = []
        forests.roots.append(roots)
        for (tree,) in model._predictors:
            nodes, is_leaf = tree.nodes, tree.nodes["is_leaf"] > 0
            leaves = nodes["value"] + (0 if roots else model._baseline_prediction.item())
            roots.append(len(forests.inputs))
            forests.inputs.extend(np.where(is_leaf, -1, nodes["feature_idx"]).tolist())
            forests.numbers.extend(np.where(is_leaf, leaves, nodes["num_threshold"]).tolist())
            forests.rights.extend((roots[-1] + nodes["right"]).tolist())
    return forests
