"""Finds what lasts from visit to visit, where no single column shows it.

Several noisy tests may reflect one underlying condition. The sum of them that the visit before
predicts best is that condition with the least noise. Such sums are the canonical variates of one
visit against the last (Akaike, SIAM Journal on Control 13:162, 1975).
"""

import numpy as np

from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.base.settings import FEW_LABELS
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model import expressions as ex
from offline_ggq.regression.encoder import Encoder, Latent, total_of


def latents_of(encoder: Encoder, data: Trajectories) -> list[Latent]:
    """`encoder` has the inputs of the same columns."""
    lines = [x.line for x in encoder.inputs(feasible=False) if x.coarse]
    owners = [x for x in lines for _ in x.table]
    numbers = {x for x in lines if x.expression[0] == "state"}
    plain = {x for x in numbers if len(np.unique(encoder.values(x))) > FEW_LABELS}
    is_plain = np.array([x in plain for x in owners])
    if is_plain.sum() < 3 or len(data.continuing) < 20 * len(is_plain):
        return []
    logged = ex.Pairs(data.current, data.actions)[data.continuing]
    actions, following = logged.actions, ex.Pairs.of(data.following)
    before, after = (np.vstack([x.at(pairs) for x in lines]) for pairs in (logged, following))
    before = np.vstack([before, np.eye(actions.max() + 1)[:, actions]])
    before, after = (x - x.mean(axis=1, keepdims=True) for x in (before, after))
    count, (left, right) = len(actions), map(_whitening, (before, after))
    _, correlations, axes = np.linalg.svd(left @ (before @ after.T) @ right.T / count, False)
    # Chance alone gives correlations up to about this bound (Wachter, 1980).
    bound = (np.sqrt(len(left)) + np.sqrt(len(right))) / np.sqrt(count)
    weights, covariance = axes[correlations > 1.5 * bound] @ right, after @ after.T / count
    # A column speaks for itself if those sums hold all of it, as far as their own error can tell.
    error = len(right) / count * np.max(correlations[: len(weights)] ** -2.0 - 1, initial=0)
    held = np.sum((weights @ covariance) ** 2, axis=0)
    shown = held > max(0.98 - 2 * error, 0.6) * np.diag(covariance)
    shown |= _follows_only_itself(before, after, left)
    weights, kept = weights * (is_plain & ~shown), np.empty((0, len(covariance)))
    for row in weights:
        rest = row - np.linalg.solve(kept @ covariance @ kept.T, kept @ covariance @ row) @ kept
        kept = np.vstack([kept, row]) if rest @ covariance @ rest > 0.5 else kept
    slopes = np.linalg.solve(kept @ covariance @ kept.T, kept @ covariance)
    shares = np.einsum("kj,kj->j", slopes, kept @ covariance) / np.diag(covariance).clip(min=1e-300)
    mixed = np.flatnonzero(is_plain & ~shown & (shares > 0.02))
    units = {k: np.diff(owners[k].table)[0, 0] / np.diff(owners[k].knots)[0] for k in mixed}
    latents = []
    for column, (row, slope) in enumerate(zip(kept, slopes, strict=True), len(data.state_names)):
        total = total_of([["*", ex.number(row[k] * units[k]), owners[k].expression] for k in mixed])
        on_total = {owners[k].expression[1]: slope[k] / units[k] for k in mixed}
        latents.append(Latent(column, total, on_total))
    return latents


def _follows_only_itself(before: Floats, after: Floats, whitening: Floats) -> Bools:
    """Whether each row of `after` is predicted by its own past as well as by the whole past.

    Among many such columns that last equally long, the canonical variates are arbitrary sums.
    """
    count, rank = after.shape[1], len(whitening)
    past, variances = before[: len(after)], after.var(axis=1)
    by_all = np.sum((whitening @ (before @ after.T) / count) ** 2, axis=0)
    by_own = np.mean(past * after, axis=1) ** 2 / past.var(axis=1).clip(min=1e-300)
    # By chance the gain is chi-squared, with about this mean and variance.
    by_chance = (rank + 4 * np.sqrt(2 * rank)) * (variances - by_all)
    return np.asarray(count * (by_all - by_own) <= by_chance)


def _whitening(values: Floats) -> Floats:
    variances, axes = np.linalg.eigh(values @ values.T / values.shape[1])
    real = variances > 1e-8 * variances[-1]
    return np.asarray((axes[:, real] / np.sqrt(variances[real])).T)
