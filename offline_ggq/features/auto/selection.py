"""Alternates between Bellman targets and the choice of terms to fit them.

Terms are judged against targets r + γ V(s') that are held fixed. The noise in V(s') then adds the
same amount to every candidate's error. Each candidate's own squared TD error would not do: it
rewards a V that is too flat (Baird, ICML 1995). With fixed targets each backup is a regression, as
in fitted Q iteration (Ernst, Geurts and Wehenkel, JMLR 6:503, 2005).
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, Seed
from offline_ggq.base.progress import counted
from offline_ggq.data.bounds import are_impossible, value_bounds
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.auto.assembly import description_of, features_of
from offline_ggq.features.auto.held_out import tune
from offline_ggq.features.auto.jumps import best_jump
from offline_ggq.features.auto.regions import Confounders, regions
from offline_ggq.features.auto.regression import RegionRegression
from offline_ggq.features.auto.rivals import contest
from offline_ggq.features.basis import Features
from offline_ggq.features.boosting import lightgbm_problem

FOLDS = 5
# Each round can add one variable to a term, and a term has at most four.
_MOST_ROUNDS = 4
# The targets serve only to choose terms, so they may stop when a backup changes their shape by
# about 1% of their spread. A note says if this many backups do not get there.
_MOST_BACKUPS = 40
_SETTLED = 0.01
_FEWEST_VISITS = 10
# A cohort with over four times this many pairs of a visit and an action is first tried on a part
# of that size. If trees win there, the long search for smooth terms on the whole is spared.
_PILOT_PAIRS = 80_000


class Richer(NamedTuple):
    """A kind of Q that suits the data better than smooth terms, and why."""

    kind: Literal["trees", "cells"]
    why: str


UNSTABLE = Richer("trees", "smooth terms gave no solution that the rewards allow")


class _Grown(NamedTuple):
    """A regression for each region, with its terms chosen, and the targets that they fit."""

    fits: list[RegionRegression]
    targets: Floats
    diverged: bool = False
    unfinished: bool = False


def automatic_features(
    data: Trajectories,
    gamma: float,
    seed: Seed,
    confounders: Confounders,
    chances: Floats | None = None,
) -> Features:
    """Smooth terms for the optimal Q, or for a policy's with `chances` at each visited state."""
    fits, targets, *_ = grown = _grown(data, gamma, confounders, chances)
    factors, _ = _tuned(grown, data.folds(FOLDS, seed))
    return features_of(fits, targets, description_of(fits, targets, factors, False))


def best_kind(
    data: Trajectories, gamma: float, seed: Seed, confounders: Confounders
) -> Features | Richer:
    """Smooth terms for the optimal Q, unless the data call for more."""
    if trouble := lightgbm_problem():
        features = automatic_features(data, gamma, seed, confounders)
        note = f"Only smooth terms were tried, since {trouble}."
        return replace(features, notes=(*features.notes, note))
    if data.totals.pairs > 4 * _PILOT_PAIRS and data.totals.patients > 2 * FOLDS:
        part = data.thinned(max(_PILOT_PAIRS / data.totals.pairs, 2 * FOLDS / data.totals.patients))
        if isinstance(pilot := _contested(part, gamma, seed, confounders), Richer):
            return pilot
    return _contested(data, gamma, seed, confounders)


def untuned_features(data: Trajectories) -> Features:
    """Features for the mean of the rewards, chosen by evidence alone, with no random draw."""
    fits, targets, *_ = _grown(data, 0.0, (), None)
    return features_of(fits, targets)


def _contested(
    data: Trajectories, gamma: float, seed: Seed, confounders: Confounders
) -> Features | Richer:
    fits, targets, diverged, unfinished = grown = _grown(
        data, gamma, confounders, None, gives_up=data.totals.patients > 1
    )
    if diverged:
        return UNSTABLE
    folds = data.folds(FOLDS, seed)
    factors, errors = _tuned(grown, folds)
    winner, correction = contest(data, targets, errors, folds, unfinished)
    if winner != "smooth":
        return Richer(winner, "that predicts held-out patients better than smooth terms do")
    description = description_of(fits, targets, factors, correction is not None)
    return features_of(fits, targets, description, correction)


def _tuned(grown: _Grown, folds: Ints) -> tuple[list[dict[str, float]], Floats]:
    """The factors of each region, and each transition's error when its patient is held out."""
    factors, errors = [], np.zeros(len(grown.targets))
    for fit in grown.fits:
        rows = fit.region.transitions
        chosen, errors[rows] = tune(fit, grown.targets[rows], folds[fit.region.patients])
        factors.append(chosen)
    return factors, errors


def _grown(
    data: Trajectories,
    gamma: float,
    confounders: Confounders,
    chances: Floats | None,
    *,
    gives_up: bool = False,
) -> _Grown:
    """If it `gives_up`, it does so as soon as V runs far beyond what the rewards allow."""
    fits = [RegionRegression(region, confounders) for region in regions(data)]
    targets, growing = data.rewards, True
    # Starting from the rewards alone keeps a chance effect from feeding on itself through V(s').
    for fit in fits:
        fit.reweigh(targets[fit.region.transitions])
    for round_ in counted(range(_MOST_ROUNDS + 1), "Choosing terms"):
        targets, settled = _settled_targets(data, gamma, fits, targets, chances)
        ahead = (targets - data.rewards)[data.continuing] / data.discounts(gamma).clip(min=1e-300)
        if gives_up and are_impossible(ahead, value_bounds(data.totals, gamma)):
            return _Grown(fits, targets, diverged=True)
        for fit in fits:
            fit.reweigh(targets[fit.region.transitions])
            if round_ == 0:
                fit.choose_sharing(targets[fit.region.transitions])
                if added := fit.screened(targets[fit.region.transitions]):
                    fit.revise(added)
                    fit.reweigh(targets[fit.region.transitions])
        if round_ == _MOST_ROUNDS or not growing:
            break
        growing = sum(_extended(fit, targets[fit.region.transitions]) for fit in fits) > 0
    if growing:
        fits[0].region.note(f"The search for terms was stopped after {_MOST_ROUNDS} rounds.")
    if not settled:
        fits[0].region.note("The terms were chosen on targets that had not quite settled.")
    return _Grown(fits, targets, unfinished=growing)


def _extended(fit: RegionRegression, targets: Floats) -> bool:
    """Adds promising terms, or a jump if that explains more than the best of them does."""
    added = fit.promising(targets)
    jump = best_jump(fit, targets, max((x.log_odds for x in added.values()), default=-np.inf))
    return fit.revise(jump or {shape: x.variance for shape, x in added.items()})


def _settled_targets(
    data: Trajectories,
    gamma: float,
    fits: list[RegionRegression],
    targets: Floats,
    chances: Floats | None,
) -> tuple[Floats, bool]:
    """Fitted Q iteration, and whether the targets came to change by little more than a constant."""
    rewards, going, discounts = data.rewards, data.continuing, data.discounts(gamma)
    # V is held only loosely, so that terms which cannot keep it in range show that.
    low, high = value_bounds(data.totals, gamma)
    bounds = low - (high - low) / 2, high + (high - low) / 2
    # A stray action's Q is mostly extrapolation, so it enters the maximum only for want of others.
    taken = data.totals.taken
    is_stray = (taken < _FEWEST_VISITS) & (taken.max() >= _FEWEST_VISITS**2)
    for _ in range(_MOST_BACKUPS if len(going) else 0):
        values = np.full(len(data.visited), data.typical_value(gamma))
        for fit in fits:
            region = fit.region
            q = fit.values(targets[region.transitions])
            starts = np.flatnonzero(np.diff(region.visits, prepend=-1))
            if chances is None:
                best = np.maximum.reduceat(
                    np.where(is_stray[region.pairs.actions], -np.inf, q), starts
                )
                values[region.visits[starts]] = np.where(np.isinf(best), q[starts], best)
            else:
                weights = chances[region.visits, region.pairs.actions] + 1e-12
                total = np.add.reduceat(weights, starts)
                values[region.visits[starts]] = np.add.reduceat(weights * q, starts) / total
        previous, targets = targets, rewards.copy()
        targets[going] += discounts * values[data.next_places].clip(*bounds)
        if (targets - previous).std() <= _SETTLED * targets.std() / data.totals.horizon(gamma):
            return targets, True
    return targets, not len(going)
