"""The error that no residual can show: detail in the contrasts that is too fine for the data.

Where the contrasts bend or interact, the fit places that detail only to within some distance, its
*resolution*. The fit's own change over that distance measures the bias, as in bias-aware intervals
(Armstrong and Kolesár, Quantitative Economics 11:1, 2020). Their guarantee needs a given bound, and
we read ours off the fit: each column is moved a step each way, and whatever the contrasts do beyond
that column's average effect counts as error. Contrasts that are constant, straight or additive in
categories get none. Only values of Q are used, so it does not matter what learned them.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Floats, Sparse
from offline_ggq.base.sparse_rows import cross
from offline_ggq.data.kinds import column_kinds, own_order
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.legacy import Move, centred, changes_under
from offline_ggq.model.q_function import QFunction

# The step, in units of the resolution. Tuned on the test bed, where sepsis needs the most.
_STEP = 3.2
# Roughness is measured at about this many pairs of a visit and an action.
_PAIRS = 2_000
# Each column that is moved costs a few evaluations of Q in every interval. The roughest stand in
# for the others, and those whose variance is under this share of an average contrast's are skipped.
_MOST_COLUMNS, _NEGLIGIBLE = 6, 0.05
# A category with more levels is not moved. Its levels' own errors are large in any case.
_MOST_LEVELS = 12


def moves_for(model: QFunction, data: Trajectories, residuals: Floats) -> list[Move]:
    """The moves of the columns along which the contrasts are rough."""
    free = data.current.has_choice & ~np.isnan(residuals)
    counts = np.bincount(data.actions[free])
    if np.count_nonzero(counts) < 2:
        return []
    # The variance of a contrast between two typical actions, averaged over all states.
    noise = 2 * residuals[free].var() * np.count_nonzero(counts) / counts.sum()
    rows = np.flatnonzero(free)[np.argsort(data.keys()[free], kind="stable")]
    states = data.current[rows[:: 1 + int(data.feasible[free].sum()) // _PAIRS]]
    before, discrete = model.q(states), column_kinds(data).discrete
    before[~model.support.plausible(states)] = np.nan
    measured = [
        _measured(model, states, before, move)
        for column in own_order(states.values)
        if model.reads(column)
        and (move := _move_of(states.values[:, column], column, column in discrete))
    ]
    measured.sort(key=lambda entry: -entry[1])
    roughness = np.array(
        [
            x
            for _, x in measured
            if x > _NEGLIGIBLE * noise + 1e-20 * np.nanmax(before**2, initial=0)
        ]
    )
    if not len(roughness):
        return []
    # In standard deviations of a column. The form is a heuristic, suggested by the rates for
    # functions with jumps (Korostelev and Tsybakov, Minimax Theory of Image Reconstruction, 1993).
    dimension = np.sqrt(roughness).sum() ** 2 / roughness.sum()
    resolution = (noise / (noise + roughness.sum())) ** (1 / (1 + dimension))
    kept = roughness[:_MOST_COLUMNS]
    stand_in, reach = np.sqrt(roughness.sum() / kept.sum()), _STEP * resolution
    return [
        replace(
            move,
            step=float(move.step * reach),
            weight=float(stand_in / np.sqrt(move.count) * (1 if move.step else min(reach, 1))),
        )
        for move, _ in measured[: len(kept)]
        if reach > 0
    ]


def _move_of(values: Floats, column: int, is_discrete: bool) -> Move | None:
    if is_discrete:
        levels = np.unique(values)
        return Move(column, levels.tolist(), []) if len(levels) <= _MOST_LEVELS else None
    ends = np.quantile(values, [0.01, 0.99])
    spread = float(values.clip(*ends).std())
    return Move(column, ends.tolist(), [], spread) if ends[1] > ends[0] else None


def _measured(model: QFunction, states: States, before: Floats, move: Move) -> tuple[Move, float]:
    """The move with its average effects, and the variance of a contrast beyond those."""
    if move.step:
        values = states.values[:, move.column]
        inside = (values > move.places[0]) & (values < move.places[1])
        states, before = states[inside], before[inside]
    others = np.roll(states.values[:, move.column], 1)
    changes, known, shifts = changes_under(model, states, before, move, others)
    rows, actions = np.nonzero(known)
    width, count = shifts.shape[1], known.shape[1]
    columns = actions[:, None] * width + np.arange(width)
    entries = shifts[rows].ravel(), (np.arange(len(rows)).repeat(width), columns.ravel())
    design: Sparse = sparse.csr_array(entries, shape=(len(rows), count * width))
    # What moves all of a state's actions alike is no part of a contrast.
    shares = known / np.sqrt(known.sum(axis=1, keepdims=True).clip(min=1))
    common = (shares[:, :, None] * shifts[:, None, :]).reshape(len(known), count * width)
    gram = cross(design, design) - common.T @ common
    gram += np.eye(len(gram)) * (1e-10 * gram.max(initial=0) + 1e-300)
    effects = (
        np.linalg.solve(gram, design.T @ centred(changes, known)[known]).reshape(count, width).T
    )
    rest = centred(changes - shifts @ effects, known)
    freedom = max(known.sum() - known.any(axis=1).sum(), 1)
    return replace(move, effects=effects.tolist()), float(np.sum(rest**2) / freedom)
