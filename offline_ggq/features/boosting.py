"""Gradient-boosted regression on a state and an action, with LightGBM."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints, group
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features import expressions as ex
from offline_ggq.features.forests import Forests
from offline_ggq.features.kinds import column_kinds, ordered_value, own_order

# A column with up to this many labels gets an input for each. Any other is ranked by its outcome.
_FEW_LABELS = 12
# In that ranking, each label also has this many visits with the mean outcome.
_PRIOR_VISITS = 10.0
# Each axis is a sum over all the measurements, so many would be slow, and would crowd them out.
_MOST_AXES = 8


class Size(NamedTuple):
    trees: int
    leaves: int
    rate: float
    least_in_a_leaf: float
    # The share of the inputs that each split may choose from.
    share: float = 1.0


# Larger forests fit the noise in the targets, which the Bellman maximum then feeds on. Tuned on
# the test bed.
FULL = Size(trees=45, leaves=16, rate=0.15, least_in_a_leaf=5, share=0.6)
# Where outcomes are nearly certain, detail pays.
DETAILED = Size(trees=80, leaves=40, rate=0.15, least_in_a_leaf=3)


def lightgbm_problem() -> str:
    """Why LightGBM cannot be used, or an empty text. On macOS it needs the library libomp."""
    try:
        import lightgbm  # noqa: F401
    except (ImportError, OSError) as error:
        return f"LightGBM could not be loaded ({str(error).splitlines()[0]})"
    return ""


def has_many_labels(schema: Schema) -> bool:
    """Whether some column will be ranked by its outcomes."""
    return any(len(x) > _FEW_LABELS for k, x in schema.levels.items() if k not in schema.orders)


class Booster:
    """Fits forests to the transitions of some data. Equal rows are merged.

    Args:
        slanted: Whether trees may also split along the measurements' principal axes.
        outcomes: Those by which labels are ranked, with NaN at rows that must play no part.

    Attributes:
        table, codes: The distinct rows of inputs, and which of them each transition has.
    """

    def __init__(self, data: Trajectories, outcomes: Floats, *, slanted: bool = False) -> None:
        pairs = ex.Pairs(data.current, data.actions)
        self.expressions = action_inputs(data.schema) + state_inputs(data, outcomes)
        self.expressions += _principal_axes(data) if slanted else []
        self.table, self.codes = group([ex.evaluate(x, pairs) for x in self.expressions])

    def fit(self, outcomes: Floats, weights: Floats, size: Size = FULL, seed: int = 0) -> Forests:
        """One forest. A transition of weight 0 is left out."""
        # Imported here because it is slow to load, and a formula never needs it.
        import lightgbm

        totals = np.bincount(self.codes, weights, len(self.table))
        used = np.flatnonzero(totals > 0)
        means = np.bincount(self.codes, weights * outcomes)[used] / totals[used]
        # LightGBM works in single precision, and has thresholds of its own for what is small.
        centre, scale = np.average(means, weights=totals[used]), float(means.std()) or 1.0
        settings = {
            "objective": "l2",
            "num_leaves": size.leaves,
            "learning_rate": size.rate,
            "min_sum_hessian_in_leaf": size.least_in_a_leaf - 1e-6,
            "min_data_in_leaf": 1,
            "min_data_in_bin": 1,
            "feature_fraction_bynode": size.share,
            "seed": seed,
            "max_bin": 63,
            "force_col_wise": True,
            "num_threads": 1,
            "verbose": -1,
        }
        rows = lightgbm.Dataset(self.table[used], (means - centre) / scale, weight=totals[used])
        trained = lightgbm.train(settings, rows, size.trees, keep_training_booster=True)
        forest = Forests(self.expressions, [[0]], [-1], [float(centre)], [0])
        for tree in trained.dump_model()["tree_info"]:
            forest.roots[0].append(len(forest.inputs))
            _append(forest, tree["tree_structure"], scale)
        return forest


def _append(forest: Forests, node: dict[str, Any], scale: float) -> None:
    place, is_leaf = len(forest.inputs), "leaf_value" in node
    forest.inputs.append(-1 if is_leaf else node["split_feature"])
    forest.numbers.append(node["leaf_value"] * scale if is_leaf else node["threshold"])
    forest.rights.append(0)
    if not is_leaf:
        _append(forest, node["left_child"], scale)
        forest.rights[place] = len(forest.inputs)
        _append(forest, node["right_child"], scale)


def action_inputs(schema: Schema) -> list[ex.Expression]:
    """Each treatment's dose, if it has any, and a flag for each of its levels."""
    inputs = []
    for treatment in schema.treatments:
        codes = ["decode", treatment.codes.astype(float).tolist(), ex.ACTION]
        if treatment.doses is not None or len(treatment.levels) <= 2:
            inputs.append(codes)
        if len(treatment.levels) > 2:
            inputs += [["==", codes, ex.number(x)] for x in range(len(treatment.levels))]
    return inputs


def state_inputs(data: Trajectories, outcomes: Floats | None = None) -> list[ex.Expression]:
    """A column with many labels is ranked by the `outcomes`, and left out without them."""
    schema, states, inputs = data.schema, data.current, []
    for j in own_order(states.values):
        if (value := ordered_value(schema, j)) is not None:
            inputs.append(value)
        elif (count := len(schema.levels[schema.state_names[j]])) <= _FEW_LABELS:
            inputs += [["==", ex.state(j), ex.number(x)] for x in range(count)]
        elif outcomes is not None:
            means = _label_means(states.values[:, j].astype(np.intp), outcomes, count)
            inputs.append(ex.looked_up([*means.tolist()], 0.0, ex.state(j)))
    flags = ex.feasible_set(len(schema.actions))
    return inputs + [flags[a] for a in np.flatnonzero(~states.feasible.all(axis=0))]


def _label_means(labels: Ints, outcomes: Floats, count: int) -> Floats:
    known = ~np.isnan(outcomes)
    sums = np.bincount(labels[known], outcomes[known] - outcomes[known].mean(), count)
    return np.asarray(sums / (np.bincount(labels[known], minlength=count) + _PRIOR_VISITS))


def _principal_axes(data: Trajectories) -> list[ex.Expression]:
    """Trees follow a difference between correlated columns only by many small steps."""
    values, measured = data.current.values, column_kinds(data).continuous
    columns = [j for j in own_order(values) if j in measured]
    if not 1 < len(columns) <= _MOST_AXES:
        return []
    axes = np.linalg.eigh(np.corrcoef(values[:, columns].T))[1]
    return [
        reduce(
            lambda total, term: ["+", total, term],
            [["*", ex.number(x), ex.state(j)] for j, x in zip(columns, axis, strict=True)],
        )
        for axis in axes.T / values[:, columns].std(axis=0)
    ]
