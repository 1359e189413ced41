"""Gradient-boosted regression on a state and an action, with LightGBM.

    f(s, a) = the mean + 0.15 × Σ trees, each fitted to what those before it left

Units, labels and the order of columns must not change what the trees split on. LightGBM bins
numbers in its own way, treats 0 apart, and breaks ties by the order of its inputs. So it is given
only the numbers of our own bins, with the inputs in an order that the data fix.
"""

from typing import Any, NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Seed, group, ranked
from offline_ggq.base.settings import FEW_VALUES, LEAST_PATIENTS
from offline_ggq.data.schema import Schema, canonical_order
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model import expressions as ex
from offline_ggq.model.ensembles import Forests, inputs_at
from offline_ggq.regression.encoder import cuts_of

# LightGBM's time grows with the bins of an input, and finer cuts would mostly fit noise.
_MOST_BINS = 63
# One thread, since fits run side by side. Our bins are fewer than its 255, so each stays as it is.
_LIGHTGBM = {"min_data_in_bin": 1, "force_col_wise": True, "num_threads": 1, "verbose": -1}
# A search for a pattern has small trees, and stops after this many rounds without a gain.
_SMALL_TREES = {"num_leaves": 8, "learning_rate": 0.1, "min_data_in_leaf": 20, "lambda_l2": 5.0}
_PATIENCE = 6


class Size(NamedTuple):
    """The size of a forest."""

    trees: int
    leaves: int
    least_in_a_leaf: float
    # The share of the inputs that each split may choose from.
    share: float = 1.0


# Larger forests fit the noise in the targets, which the Bellman maximum then feeds on. Tuned on
# the test bed.
FULL = Size(trees=45, leaves=16, least_in_a_leaf=5, share=0.6)
# Where outcomes are nearly certain, detail pays.
DETAILED = Size(trees=80, leaves=40, least_in_a_leaf=3)


class Booster:
    """Fits forests to the transitions of some data. Rows in the same bins are merged.

    Args:
        outcomes: Those by which a column with many labels is ranked. Without them it is left out.

    Attributes:
        expressions: The inputs that vary among the transitions.
        table, codes: The distinct rows of their bins, and which of those each transition has.
    """

    def __init__(self, data: Trajectories, outcomes: Floats | None = None) -> None:
        pairs, inputs = ex.Pairs(data.current, data.actions), {}
        # A number for each row that follows from what the row holds, and is as good as random.
        marks = data.hashes / 2.0**64
        for expression in action_inputs(data.schema) + _state_inputs(data, outcomes):
            distinct, ranks = ranked(ex.evaluate(expression, pairs))
            if not ranks.any():
                continue
            signature = float(marks @ (ranks - ranks.mean()) / ranks.std())
            # A flag and its opposite are one input, whichever label came first.
            if signature < 0:
                expression = ["-", ex.number(0), expression]
                distinct, ranks = -distinct[::-1], len(distinct) - 1 - ranks
            cuts = cuts_of(distinct, np.bincount(ranks), _MOST_BINS, first_rank=0)
            inputs[round(abs(signature), 7)] = expression, cuts, cuts.searchsorted(distinct)[ranks]
        chosen = [inputs[signature] for signature in sorted(inputs)]
        self.expressions = [expression for expression, _, _ in chosen]
        self._cuts = [cuts for _, cuts, _ in chosen]
        self.table, self.codes = group([bins for _, _, bins in chosen] or [np.zeros(len(data))])
        self._examples = self.values(pairs[np.unique(self.codes, return_index=True)[1]])

    def values(self, pairs: ex.Pairs) -> Floats:
        """A column for each expression."""
        return np.ascontiguousarray(inputs_at(self.expressions, pairs).T)

    def fit(self, outcomes: Floats, weights: Floats, size: Size = FULL, seed: int = 0) -> Forests:
        """One forest. A transition of weight 0 is left out."""
        # Imported here because it is slow to load, and a formula never needs it.
        import lightgbm

        totals = np.bincount(self.codes, weights, len(self.table))
        used = np.flatnonzero(totals > 0)
        means = np.bincount(self.codes, weights * outcomes)[used] / totals[used]
        # LightGBM works in single precision, and has thresholds of its own for what is small.
        centre, scale = np.average(means, weights=totals[used]), float(means.std()) or 1.0
        leaves = {"num_leaves": size.leaves, "min_sum_hessian_in_leaf": size.least_in_a_leaf - 1e-6}
        draws = {"feature_fraction_bynode": size.share, "seed": seed}
        settings = _LIGHTGBM | leaves | draws | {"learning_rate": 0.15, "min_data_in_leaf": 1}
        rows = lightgbm.Dataset(self.table[used], (means - centre) / scale, weight=totals[used])
        trained = lightgbm.train(settings, rows, size.trees, keep_training_booster=True)
        forest = Forests(self.expressions, [[0]], [-1], [float(centre)], [0])
        for tree in trained.dump_model()["tree_info"]:
            forest.roots[0].append(len(forest.inputs))
            self._append(forest, tree["tree_structure"], scale)
        return forest

    def predict(self, forests: Forests) -> Floats:
        """Each forest's value at each transition."""
        return forests.at(self._examples)[self.codes]

    def errors(self, outcomes: Floats, weights: Floats, size: Size) -> Floats:
        """The outcomes less one forest's fit. Those of weight 0 are held out."""
        return outcomes - self.predict(self.fit(outcomes, weights, size))[:, 0]

    def _append(self, forest: Forests, node: dict[str, Any], scale: float) -> None:
        """Copies one of LightGBM's nodes, and all below it."""
        place, column = len(forest.inputs), node.get("split_feature", -1)
        forest.inputs.append(column)
        forest.rights.append(0)
        if column < 0:
            forest.numbers.append(node["leaf_value"] * scale)
            return
        forest.numbers.append(float(self._cuts[column][int(node["threshold"])]))
        self._append(forest, node["left_child"], scale)
        forest.rights[place] = len(forest.inputs)
        self._append(forest, node["right_child"], scale)


def pattern_in(data: Trajectories, residuals: Floats, seed: Seed) -> float:
    """The share of the residuals' variance that trees predict, while held-out patients gain."""
    from lightgbm import Dataset, early_stopping, train

    held_out, booster = data.folds(4, seed)[data.patients] == 0, Booster(data)
    parts = [x & (data.weights > 0) for x in (~held_out, held_out)]
    if not (booster.expressions and all(map(np.any, parts))):
        return 0.0
    table, y, weights = booster.table[booster.codes], residuals / residuals.std(), data.weights
    sets = [Dataset(table[x], y[x], weight=weights[x], init_score=np.zeros(x.sum())) for x in parts]
    stop = early_stopping(_PATIENCE, verbose=False)
    trees = train(_LIGHTGBM | _SMALL_TREES, sets[0], 200, valid_sets=sets[1:], callbacks=[stop])
    # LightGBM always keeps its first round, and a few more can help by luck.
    if trees.best_iteration < _PATIENCE:
        return 0.0
    return float(np.var(np.asarray(trees.predict(table, num_threads=1))))


def lightgbm_problem() -> str:
    """Why LightGBM cannot be used, or an empty text."""
    try:
        import lightgbm  # noqa: F401
    except (ImportError, OSError) as error:
        library = "the OpenMP library, which is libgomp on Linux and libomp on macOS"
        return f"LightGBM could not be loaded ({str(error).splitlines()[0]}). It needs {library}"
    return ""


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


def _state_inputs(data: Trajectories, outcomes: Floats | None) -> list[ex.Expression]:
    schema, states, inputs = data.schema, data.current, []
    for j in canonical_order(states.values):
        if (value := ex.ordered_value(schema, j)) is not None:
            inputs.append(value)
        elif (count := len(schema.levels[schema.state_names[j]])) <= FEW_VALUES:
            inputs += [["==", ex.state(j), ex.number(x)] for x in range(count)]
        elif outcomes is not None:
            labels = states.values[:, j].astype(np.intp)
            sums = np.bincount(labels, outcomes - outcomes.mean(), count)
            # Each mean is shrunk toward that of all, so that a rare label says little.
            means = sums / (np.bincount(labels, minlength=count) + LEAST_PATIENTS)
            # Equal means must stay equal, whatever the outcome's units.
            rounded = np.round(means / (outcomes.std() or 1), 8).tolist()
            inputs.append(ex.looked_up(rounded, 0.0, ex.state(j)))
    return inputs + [["allowed", a] for a in np.flatnonzero(~states.feasible.all(axis=0)).tolist()]


def has_many_labels(schema: Schema) -> bool:
    """Whether some column will be ranked by its outcomes."""
    return any(len(x) > FEW_VALUES for k, x in schema.levels.items() if k not in schema.orders)
