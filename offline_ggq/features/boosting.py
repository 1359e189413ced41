"""Gradient-boosted regression on a state and an action, with LightGBM."""

from typing import Any, NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.tree_inputs import (
    MOST_BINS,
    TreeInputs,
    action_inputs,
    principal_axes,
    state_inputs,
)
from offline_ggq.model import expressions as ex
from offline_ggq.model.ensembles import Forests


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


# One thread, since fits run side by side. Every bin of the inputs is kept as it is.
LIGHTGBM = {
    "max_bin": 2 * MOST_BINS,
    "min_data_in_bin": 1,
    "force_col_wise": True,
    "num_threads": 1,
    "verbose": -1,
}


def lightgbm_problem() -> str:
    """Why LightGBM cannot be used, or an empty text."""
    try:
        import lightgbm  # noqa: F401
    except (ImportError, OSError) as error:
        return (
            f"LightGBM could not be loaded ({str(error).splitlines()[0]}). It needs the OpenMP "
            "library, which is libgomp on Linux and libomp on macOS"
        )
    return ""


class Booster:
    """Fits forests to the transitions of some data. Rows in the same bins are merged.

    Args:
        slanted: Whether trees may also split along the measurements' principal axes.
        outcomes: Those by which labels are ranked.
    """

    def __init__(self, data: Trajectories, outcomes: Floats, *, slanted: bool = False) -> None:
        expressions = action_inputs(data.schema) + state_inputs(data, outcomes)
        self.inputs = TreeInputs(data, expressions + (principal_axes(data) if slanted else []))
        examples = np.unique(self.inputs.codes, return_index=True)[1]
        self._values = self.inputs.values(ex.Pairs(data.current, data.actions)[examples])

    def fit(self, outcomes: Floats, weights: Floats, size: Size = FULL, seed: int = 0) -> Forests:
        """One forest. A transition of weight 0 is left out."""
        # Imported here because it is slow to load, and a formula never needs it.
        import lightgbm

        table, codes = self.inputs.table, self.inputs.codes
        totals = np.bincount(codes, weights, len(table))
        used = np.flatnonzero(totals > 0)
        means = np.bincount(codes, weights * outcomes)[used] / totals[used]
        # LightGBM works in single precision, and has thresholds of its own for what is small.
        centre, scale = np.average(means, weights=totals[used]), float(means.std()) or 1.0
        settings = LIGHTGBM | {
            "objective": "l2",
            "num_leaves": size.leaves,
            "learning_rate": size.rate,
            "min_sum_hessian_in_leaf": size.least_in_a_leaf - 1e-6,
            "min_data_in_leaf": 1,
            "feature_fraction_bynode": size.share,
            "seed": seed,
        }
        rows = lightgbm.Dataset(table[used], (means - centre) / scale, weight=totals[used])
        trained = lightgbm.train(settings, rows, size.trees, keep_training_booster=True)
        forest = Forests(self.inputs.expressions, [[0]], [-1], [float(centre)], [0])
        for tree in trained.dump_model()["tree_info"]:
            forest.roots[0].append(len(forest.inputs))
            self._append(forest, tree["tree_structure"], scale)
        return forest

    def predict(self, forests: Forests) -> Floats:
        """Each forest's value at each transition."""
        return forests.at(self._values)[self.inputs.codes]

    def _append(self, forest: Forests, node: dict[str, Any], scale: float) -> None:
        place, column = len(forest.inputs), node.get("split_feature", -1)
        forest.inputs.append(column)
        forest.rights.append(0)
        if column < 0:
            forest.numbers.append(node["leaf_value"] * scale)
            return
        forest.numbers.append(float(self.inputs.cuts[column][int(node["threshold"])]))
        self._append(forest, node["left_child"], scale)
        forest.rights[place] = len(forest.inputs)
        self._append(forest, node["right_child"], scale)
