"""Alternates between Bellman targets and the choice of terms to fit them.

Terms are judged against targets r + γ V(s') that are held fixed. The noise in V(s') then adds the
same amount to every candidate's error. Each candidate's own squared TD error would not do: it
rewards a V that is too flat (Baird, ICML 1995). With fixed targets each backup is a regression, as
in fitted Q iteration (Ernst, Geurts and Wehenkel, JMLR 6:503, 2005).
"""

from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Seed
from offline_ggq.base.sparse_rows import block_diagonal
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.auto.held_out import tune
from offline_ggq.features.auto.regions import Shape, regions
from offline_ggq.features.auto.regression import RegionRegression
from offline_ggq.features.basis import BlockBasis, Features, Shrinkage

FOLDS = 5
AUTOMATIC = "automatic."
# Each round can add one variable to a term, and a term has at most four.
_MOST_ROUNDS = 4
# The targets serve only to choose terms, so they may stop when a backup changes their shape by
# about 1% of their spread. A note says if this many backups do not get there.
_MOST_BACKUPS = 40
_SETTLED = 0.01
# For intervals, the permanent terms of one variable share at least the first variance, and those of
# two the second: no evidence for an effect is not evidence that it is 0. More would widen every
# interval. Tuned on simulations.
_SHARED_BY_MAIN_EFFECTS, _SHARED_BY_PRODUCTS = 0.01, 0.002
# Shrinking the baselines of many small categories leaves some of their confounding in the
# contrasts, so for intervals those baselines go nearly free.
_MANY_CATEGORIES, _FREER_BASELINES = 12, 100.0


def automatic_features(
    data: Trajectories, gamma: float, seed: Seed, chances: Floats | None = None
) -> Features:
    """Features for the optimal Q, or for that of a policy with `chances` at each visited state."""
    fits, targets = _grown(data, gamma, chances)
    folds = data.folds(FOLDS, seed)
    factors = [tune(x, targets[x.region.transitions], folds[x.region.patients]) for x in fits]
    return _features(fits, _description(fits, factors))


def untuned_features(data: Trajectories) -> Features:
    """Features for the mean of the rewards, chosen by evidence alone, with no random draw."""
    return _features(_grown(data, 0.0, None)[0], AUTOMATIC)


def _grown(
    data: Trajectories, gamma: float, chances: Floats | None
) -> tuple[list[RegionRegression], Floats]:
    """A regression for each region, with its terms chosen, and the targets that they fit."""
    fits = [RegionRegression(region) for region in regions(data)]
    targets, growing = data.rewards, True
    # Starting from the rewards alone keeps a chance effect from feeding on itself through V(s').
    for fit in fits:
        fit.reweigh(targets[fit.region.transitions])
    for round_ in range(_MOST_ROUNDS + 1):
        targets, settled = _settled_targets(data, gamma, fits, targets, chances)
        for fit in fits:
            fit.reweigh(targets[fit.region.transitions])
        if round_ == _MOST_ROUNDS or not growing:
            break
        growing = sum(fit.revise(targets[fit.region.transitions]) for fit in fits) > 0
    if growing:
        fits[0].region.note(f"The search for terms was stopped after {_MOST_ROUNDS} rounds.")
    if not settled:
        fits[0].region.note("The terms were chosen on targets that had not quite settled.")
    return fits, targets


def _features(fits: list[RegionRegression], description: str) -> Features:
    found = [fit.region for fit in fits]
    return Features(
        BlockBasis([fit.region.block(fit.shapes) for fit in fits]),
        description,
        _shrinkage(fits),
        omissions=tuple(omission for region in found for omission in region.omissions),
        notes=tuple(dict.fromkeys(note for region in found for note in region.notes)),
    )


def _settled_targets(
    data: Trajectories,
    gamma: float,
    fits: list[RegionRegression],
    targets: Floats,
    chances: Floats | None,
) -> tuple[Floats, bool]:
    """Fitted Q iteration, and whether the targets came to change by little more than a constant."""
    rewards, going, discounts = data.rewards, data.continuing, data.discounts(gamma)
    ceiling = 1 / (1 - discounts.max(initial=0))
    bounds = rewards.min(initial=0) * ceiling, rewards.max(initial=0) * ceiling
    for _ in range(_MOST_BACKUPS if len(going) else 0):
        values = np.full(len(data.visited), data.mean_reward / (1 - gamma))
        for fit in fits:
            region = fit.region
            q = fit.values(targets[region.transitions])
            starts = np.flatnonzero(np.diff(region.visits, prepend=-1))
            if chances is None:
                values[region.visits[starts]] = np.maximum.reduceat(q, starts)
            else:
                weights = chances[region.visits, region.pairs.actions] + 1e-12
                total = np.add.reduceat(weights, starts)
                values[region.visits[starts]] = np.add.reduceat(weights * q, starts) / total
        previous, targets = targets, rewards.copy()
        targets[going] += discounts * values[data.next_places].clip(*bounds)
        if (targets - previous).std() <= _SETTLED * (1 - gamma) * targets.std():
            return targets, True
    return targets, not len(going)


def _shrinkage(fits: list[RegionRegression]) -> Shrinkage:
    penalties, light, bias = [], [], []
    for fit in fits:
        kinds = [_Kind(shape.contrast, len(shape.variables) > 1) for shape in fit.shapes]
        for shape, kind, variance, dispersion in zip(
            fit.shapes, kinds, fit.variances, fit.dispersion, strict=True
        ):
            loose, cells = variance, fit.region.cells(shape)
            if shape in fit.permanent:
                shared = _SHARED_BY_PRODUCTS if kind.is_product else _SHARED_BY_MAIN_EFFECTS
                loose = max(variance, shared / kinds.count(kind))
            is_main_baseline = not (kind.is_contrast or kind.is_product)
            if fit.region.compares and is_main_baseline and cells > _MANY_CATEGORIES:
                loose *= _FREER_BASELINES
            # The intercept goes free.
            unit = fit.region.penalty(shape) * (shape != Shape())
            penalties.append((unit / variance, cells))
            light.append((unit / loose, cells))
            bias.append((unit * (fit.noise**2 * dispersion / loose), cells))
    return Shrinkage(*map(block_diagonal, (penalties, light, bias)))


class _Kind(NamedTuple):
    is_contrast: bool
    is_product: bool


def _description(fits: list[RegionRegression], factors: list[dict[str, float]]) -> str:
    sentences = [AUTOMATIC]
    for fit, chosen in zip(fits, factors, strict=True):
        region, selected = fit.region, fit.selected()
        baseline, contrast = (
            ", ".join(region.describe(x) for x in selected if x.contrast == kind) or "no column"
            for kind in (False, True)
        )
        where = "With a choice" if region.choice else f"With {region.label}"
        sentences.append(f"{where}, the baseline depends on {baseline}.")
        if region.compares:
            sentences.append(f"The contrasts depend on {contrast}.")
        if chosen:
            scaled = ", ".join(f"{name} ×{factor:g}" for name, factor in chosen.items())
            sentences.append(f"Held-out patients set the shrinkage of {scaled}.")
    return " ".join(sentences)
