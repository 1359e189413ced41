"""The Wald test that Q, or the contrasts between actions, do not depend on a state column."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from offline_ggq.base.arrays import Floats, Seed
from offline_ggq.base.errors import InputError
from offline_ggq.base.sparse_rows import cross
from offline_ggq.data.schema import States
from offline_ggq.model.expressions import Pairs, feasible_pairs
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.intervals import DenseErrors
from offline_ggq.model.q_function import QFunction

# These only choose the directions to test, so a sample is enough.
_MOST_PAIRS = 40_000
# Shrunken features have many directions that hardly move Q; each would cost a degree of freedom.
_SHARE_KEPT = 0.99
# An error under this share of Q is rounding.
_ROUNDING = 1e-8


@dataclass(frozen=True)
class WaldTest:
    """What `GGQResult.wald_test` returns.

    Attributes:
        statistic: The chi-squared statistic.
        df: Its degrees of freedom.
        p_value: From Hotelling's F distribution, which allows for the number of patients.
    """

    statistic: float
    df: int
    p_value: float


def wald_test(
    model: FittedModel, states: States, name: str, *, contrasts_only: bool, seed: Seed
) -> WaldTest:
    """Tests the column `name` over some states."""
    q_function, errors = model.q_function, model.errors
    if model.record.kind == "simulated":
        raise InputError("a simulator's Q has no parameters to test; fit a formula for that")
    if not isinstance(errors, DenseErrors):
        raise InputError("a grid this large has too many parameters for a Wald test")
    if errors.method == "halves":
        raise InputError("boosted trees have no parameters to test; fit a formula for a Wald test")
    column = q_function.schema.state_position(name)
    changes = _changes(q_function, states, column, contrasts_only, seed)
    gram = changes[np.ix_(errors.occurring, errors.occurring)]
    scale = np.sqrt(np.diag(gram))
    moved = np.flatnonzero(scale > 1e-9 * q_function.span.scale[errors.occurring])
    if not len(moved):
        what = "contrasts" if contrasts_only else "features"
        raise InputError(f"the {what} do not depend on {name!r} in these states: nothing to test")
    theta, covariance = errors.sampling or (q_function.theta[errors.occurring], errors.covariance)
    covariance, scale = covariance[np.ix_(moved, moved)], scale[moved]
    if np.isnan(covariance).any():
        raise InputError(f"too few patients determine the parameters of {name!r} to test them")
    sizes, axes = np.linalg.eigh(gram[np.ix_(moved, moved)] / scale / scale[:, None])
    real = sizes > 1e-9 * sizes[-1]
    effects = (axes[:, real] * np.sqrt(sizes[real])).T * scale
    variances, directions = np.linalg.eigh(effects @ covariance @ effects.T)
    if variances[-1] <= (_ROUNDING * np.linalg.norm(q_function.theta * q_function.span.scale)) ** 2:
        raise InputError("the fit leaves no noise beyond rounding error, so there is no test")
    kept = variances > 1e-12 * variances[-1]
    if errors.sampling is not None:
        kept &= variances.cumsum() > (1 - _SHARE_KEPT) * variances.sum()
    df, patients = int(kept.sum()), errors.patients
    if not 0 < df < patients - 1:
        raise InputError(f"{patients} patients are too few to test {name!r}")
    statistic = float(((directions.T @ effects @ theta[moved])[kept] ** 2 / variances[kept]).sum())
    ratio = statistic * (patients - df) / (df * (patients - 1))
    return WaldTest(statistic, df, float(special.fdtrc(df, patients - df, ratio)))


def _changes(
    q_function: QFunction, states: States, column: int, contrasts_only: bool, seed: Seed
) -> Floats:
    """The Gram matrix of what happens to the features when states trade values of the column."""
    rng = np.random.default_rng(seed)
    states = states[states.has_choice] if contrasts_only else states
    states = states[np.lexsort(states.values.T)]
    count = _MOST_PAIRS // states.feasible.shape[1]
    picks = rng.integers(len(states), size=(2, count)) if len(states) else np.empty((2, 0), int)
    pairs, rows = feasible_pairs(states[picks[0]])
    values = pairs.states.values.copy()
    values[:, column] = states.values[picks[1][rows], column]
    before = q_function.design(pairs)
    after = q_function.design(Pairs(States(values, pairs.states.feasible), pairs.actions))
    known = np.flatnonzero(before.defined & after.defined)
    changes = (after.matrix - before.matrix)[known]
    if contrasts_only:
        changes = changes - changes[np.searchsorted(rows[known], rows[known])]
    return cross(changes, changes)
