"""From the `features` argument of an estimator to a basis.

Smooth terms are judged against targets r + γ V(s') that are held fixed. The noise in V(s') then
adds the same amount to every candidate's error. Each candidate's own squared Bellman residual would
not do: it rewards a V that is too flat (Baird, ICML 1995).
"""

from functools import partial

import numpy as np

from offline_ggq.base.arrays import Floats, firsts_of
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import Schema
from offline_ggq.data.totals import Range, value_bounds
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.auto.assembly import features_of
from offline_ggq.features.auto.growth import Grown, grown
from offline_ggq.features.auto.regression import RegionRegression
from offline_ggq.features.formula import Formula
from offline_ggq.features.recipes import Features, Recipe, custom_features
from offline_ggq.features.tabular import Tabular
from offline_ggq.model.basis import FeatureMap
from offline_ggq.nuisance.logit import confounders_in
from offline_ggq.qlearning.fitted_q import first_targets, fitted_q_iteration

FeatureChoice = str | Recipe | FeatureMap
_NAMES = ("auto", "smooth", "trees", "tabular")
# The targets serve only to choose terms, so a loose tolerance will do. A note says if this many
# rounds do not reach it.
_TOLERANCE, _MOST_ROUNDS = 0.01, 40


def named_kind(choice: FeatureChoice, schema: Schema) -> str | None:
    """The kind that `choice` asks for by name. The action column's own name is a formula."""
    if isinstance(choice, str) and choice in _NAMES:
        is_action = choice in [treatment.name for treatment in schema.treatments]
        return None if is_action and choice in ("smooth", "trees") else choice
    return None


def build_features(
    choice: FeatureChoice, data: Trajectories, gamma: float, chances: Floats | None = None
) -> Features:
    """`chances` are those of a policy to be evaluated, at each visited state."""
    kind = named_kind(choice, data.schema)
    if kind == "trees":
        raise InputError("features cannot be 'trees' here: 'auto' has trees that correct its terms")
    if kind in ("auto", "smooth"):
        return features_of(smooth_terms(data, gamma, chances).fits)
    if isinstance(choice, str):
        choice = Tabular() if kind == "tabular" else Formula(choice)
    if isinstance(choice, type):
        raise InputError(f"features needs an instance: write {choice.__name__}()")
    if hasattr(choice, "_build"):
        return choice._build(data)
    if callable(choice):
        return custom_features(choice, data)
    names = ", ".join(map(repr, _NAMES))
    raise InputError(f"features must be {names}, a formula or a function; got {choice!r}")


def smooth_terms(
    data: Trajectories, gamma: float, chances: Floats | None = None, *, gives_up: bool = False
) -> Grown:
    """Terms for the optimal Q, or for that of a policy with `chances` at each visited state.

    If it `gives_up`, it does so as soon as V runs far beyond what the rewards allow.
    """
    # V is held only loosely, so that terms which cannot keep it in range show that.
    low, high = value_bounds(data.totals, gamma)
    loose, settled = Range(low - (high - low) / 2, high + (high - low) / 2), [True]

    def retarget(fits: list[RegionRegression], targets: Floats) -> Floats | None:
        if not len(data.continuing):
            return targets
        regress = partial(_next_values, data, fits, chances)
        found = fitted_q_iteration(
            data,
            gamma,
            regress,
            most=_MOST_ROUNDS,
            start=targets,
            bounds=loose,
            tolerance=_TOLERANCE,
        )
        settled.append(found.settled)
        return None if gives_up and not found.possible else found.targets

    found = grown(data, confounders_in(data), retarget, first_targets(data, gamma))
    if not settled[-1]:
        found.fits[0].region.note("The terms were chosen on targets that had not quite settled.")
    return found


def _next_values(
    data: Trajectories, fits: list[RegionRegression], chances: Floats | None, targets: Floats
) -> Floats:
    values = np.full(len(data.visited), np.nan)
    for fit in fits:
        region = fit.region
        q, starts = fit.values(targets[region.transitions]), firsts_of(region.visits)
        if chances is None:
            values[region.visits[starts]] = np.maximum.reduceat(q, starts)
        else:
            weights = chances[region.visits, region.pairs.actions] + 1e-12
            total = np.add.reduceat(weights, starts)
            values[region.visits[starts]] = np.add.reduceat(weights * q, starts) / total
    return values[data.next_places]
