"""A feature for each cell of a grid over the state, and each action feasible there.

    φ(s, a) has a 1 for the entry (cell of s, a), and is 0 elsewhere

GGQ's equation is then Bellman's equation for the logged moves between cells.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from offline_ggq.base.arrays import Floats, group
from offline_ggq.base.errors import InputError, checked_count
from offline_ggq.base.settings import FEW_VALUES
from offline_ggq.data.schema import Schema, States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.bases import Features
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Block, BlockBasis, Indicator, Term
from offline_ggq.model.ensembles import inputs_at

Bins = int | Mapping[str, int | Sequence[float]] | None

# A column with many values is cut into only so many bins, as cells multiply with each column.
_DEFAULT_BINS = 3
# Beyond this, the names of the entries alone take hundreds of megabytes.
_MOST_ENTRIES = 500_000


@dataclass(frozen=True)
class Tabular:
    """One parameter for each cell and action.

    A cell whose rows differ in their feasible sets is split by feasible set.

    Args:
        bins: For some columns, the cut points (a cut belongs to the bin above it) or a number of
            equally filled bins; or one such number for every column with over 12 values. Left
            alone, a column of labels, whole numbers or few values has a cell for each value, and
            any other is cut at its terciles.
        columns: The state columns to use; by default all.
    """

    bins: Bins = None
    columns: Sequence[str] | None = None

    def _build(self, data: Trajectories) -> Features:
        schema = data.schema
        used = schema.state_names if self.columns is None else self.columns
        if isinstance(used, str) or not len(used):
            raise InputError(f"columns must be a list of state columns; got {used!r}")
        for name in self.bins if isinstance(self.bins, Mapping) else ():
            schema.state_position(name)
            if name not in used or name in schema.levels:
                raise InputError(f"bins names {name!r}, which is not a numeric column in use")
        if not isinstance(self.bins, Mapping | Integral | None):
            raise InputError(f"bins must be a number, or map columns to cuts; got {self.bins!r}")
        keys = [self._key(data, name) for name in used]
        cells = inputs_at(keys, ex.Pairs.of(data.visited))
        examples = States(cells.T, data.visited.feasible).distinct()[0]
        pairs, owners = ex.feasible_pairs(data.visited[examples])
        if len(pairs) > _MOST_ENTRIES:
            raise InputError(
                f"the grid has {len(pairs):,} pairs of a cell and an action, and the limit is "
                f"{_MOST_ENTRIES:,}; use fewer columns, categories or bins"
            )
        # There is one example for each cell and feasible set.
        numbers, blocks = group(list(cells[:, examples]))[1], []
        split = np.bincount(numbers)[numbers[owners]] > 1
        for sets, rows in (([], ~split), (ex.feasible_set(len(schema.actions)), split)):
            entries = Indicator.of([*keys, *sets, ex.ACTION], pairs[rows])
            term = Term([entries], [_name(schema, keys, level) for level in entries.levels])
            blocks.append(Block([term], gate=entries))
        description = f"tabular, on {', '.join(used)}"
        return Features(BlockBasis(blocks), description, grid=keys, kind="tabular")

    def _key(self, data: Trajectories, name: str) -> ex.Expression:
        column = data.schema.state_position(name)
        values = data.current.values[:, column]
        many = name not in data.schema.levels and len(np.unique(values)) > FEW_VALUES
        given = self.bins if isinstance(self.bins, Mapping) else {name: self.bins if many else None}
        bins = given.get(name)
        if bins is None and many and (values % 1 != 0).any():
            bins = _DEFAULT_BINS
        value = ex.state(column)
        return value if bins is None else ["bin", _cuts(name, bins, values).tolist(), value]


def _cuts(name: str, bins: int | Sequence[float], values: Floats) -> Floats:
    if np.ndim(bins) == 0:
        count = checked_count(f"the number of bins for {name!r}", bins)
        return np.unique(np.quantile(values, np.arange(1, count) / count))
    try:
        cuts = np.array(bins, dtype=np.float64)
    except (TypeError, ValueError):
        cuts = np.array([np.nan])
    if cuts.ndim != 1 or np.isnan(cuts).any() or (cuts[1:] <= cuts[:-1]).any():
        raise InputError(f"the bins for {name!r} must be increasing numbers; got {bins!r}")
    return cuts[np.isfinite(cuts)]


def _name(schema: Schema, keys: list[ex.Expression], level: list[float]) -> str:
    parts = []
    for key, value in zip(keys, level, strict=False):
        column = next(ex.leaves(key))[1]
        if key[0] == "bin":
            low, high = [-np.inf, *key[1], np.inf][int(value) : int(value) + 2]
            parts.append(f"{schema.state_names[column]}=[{low:.6g}, {high:.6g})")
        else:
            parts.append(f"{schema.state_names[column]}={schema.value_label(column, value)}")
    if feasible := level[len(keys) : -1]:
        parts.append(f"feasible={schema.set_label(feasible)}")
    return f"{schema.actions[int(level[-1])]} | {', '.join(parts)}"
