"""Grows the terms of each region, taking turns with whatever works out the targets.

A jump is added if it explains more than the terms that a regression already has.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Floats
from offline_ggq.base.progress import counted
from offline_ggq.base.sparse_rows import cross, summing
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.auto.boxes import BoxSearch, Edge
from offline_ggq.features.auto.evidence import Evidence, Prior, dispersion, weigh
from offline_ggq.features.auto.regions import Confounders, Shape, regions
from offline_ggq.features.auto.regression import RegionRegression

# Each round can add one variable to a term, and a term has at most four.
_MOST_ROUNDS = 4

# From the regressions and their targets to new targets, or None if the search should be given up.
Retarget = Callable[[list[RegionRegression], Floats], Floats | None]


class _Judged(NamedTuple):
    evidence: Evidence
    edges: list[Edge]
    # The part of the jump that the present terms mimic, at each row.
    mimicked: Floats


def best_jump(fit: RegionRegression, targets: Floats, to_beat: float) -> dict[Shape, float]:
    """The terms of the likeliest jump with their variances, if it has log odds over `to_beat`."""
    region, roots = fit.region, np.sqrt(fit.region.weights)
    if (search := region.box_search) is None:
        return {}
    residuals = fit.residuals(targets) / fit.noise
    # What is left shows a jump that curves have missed, and the contrasts one that they mimic.
    views = [residuals / roots]
    if region.compares:
        views.append((residuals + fit.contrasts(targets) / fit.noise) / roots)
    boxes = {tuple(edges) for view in views for edges in search.grown(view)}
    judged = [x for edges in sorted(boxes) if (x := _judged(fit, search, [*edges], residuals))]
    best = max(judged, key=lambda x: x.evidence.log_odds, default=None)
    if best is None or best.evidence.log_odds < to_beat:
        return {}
    outcomes = (residuals + best.mimicked) / roots
    shape = Shape(lines=(region.add_jump(search.jump(best.edges, outcomes)),))
    shapes = [shape, shape._replace(contrast=True)] if region.compares else [shape]
    return dict.fromkeys(shapes, best.evidence.variance)


def _judged(
    fit: RegionRegression, search: BoxSearch, edges: list[Edge], residuals: Floats
) -> _Judged | None:
    region, inside = fit.region, search.inside(edges)
    if inside.all() or not inside.any():
        return None
    values, starts = np.sqrt(region.weights[inside]), np.append(0, inside.cumsum())
    size = len(inside), search.actions.max() + 1
    box = sparse.csr_array((values, search.actions[inside], starts), shape=size)
    squares, score = box.power(2).sum(axis=0), box.T @ residuals
    root = np.ones((size[1], 1))
    if region.compares:
        root = np.hstack([root, region.root(Shape(contrast=True))])
    # As a variable, the box is scaled to a standard deviation of 1.
    root /= inside.std()
    overlap = (fit.whitening.T @ cross(box, fit.logged).T) @ root
    mimicry, gram = fit.solve(overlap), root.T @ (squares[:, None] * root)
    by_patient = (summing(region.clusters, residuals, region.clusters[-1] + 1) @ box) @ root
    inflation = dispersion(gram, by_patient.T @ by_patient)
    information, axes = np.linalg.eigh(gram - overlap.T @ mimicry)
    along = score @ root @ axes
    evidence = weigh(information, along / np.sqrt(inflation), Prior(search.log_odds(edges)))
    white = axes @ (along / (information.clip(min=0) + 1 / evidence.variance))
    mimicked = fit.logged @ (fit.whitening @ (mimicry @ white))
    return _Judged(evidence, edges, mimicked)


class Grown(NamedTuple):
    """A regression for each region, with its terms chosen, and the targets that they fit."""

    fits: list[RegionRegression]
    targets: Floats
    given_up: bool = False
    unfinished: bool = False


def grown(
    data: Trajectories,
    confounders: Confounders = (),
    retarget: Retarget = lambda _, same: same,
    targets: Floats | None = None,
) -> Grown:
    """By default the targets are the rewards, and stay so."""
    fits = [RegionRegression(region, confounders) for region in regions(data)]
    targets, growing = data.rewards if targets is None else targets, True
    # Starting from the rewards alone keeps a chance effect from feeding on itself through V(s').
    for fit in fits:
        fit.reweigh(data.rewards[fit.region.transitions])
    for round_ in counted(range(_MOST_ROUNDS + 1), "Choosing terms"):
        if (new := retarget(fits, targets)) is None:
            return Grown(fits, targets, given_up=True)
        targets = new
        for fit in fits:
            own = targets[fit.region.transitions]
            fit.reweigh(own)
            if round_ == 0:
                fit.choose_sharing(own)
                if added := fit.screened(own):
                    fit.revise(added)
                    fit.reweigh(own)
        if round_ == _MOST_ROUNDS or not growing:
            break
        growing = sum(_extended(fit, targets[fit.region.transitions]) for fit in fits) > 0
    if growing:
        fits[0].region.note(f"The search for terms was stopped after {_MOST_ROUNDS} rounds.")
    return Grown(fits, targets, unfinished=growing)


def _extended(fit: RegionRegression, targets: Floats) -> bool:
    """Adds promising terms, or a jump if that explains more than the best of them does."""
    added = fit.promising(targets)
    jump = best_jump(fit, targets, max((x.log_odds for x in added.values()), default=0))
    return fit.revise(jump or {shape: x.variance for shape, x in added.items()})
