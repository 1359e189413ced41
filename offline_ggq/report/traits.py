"""The state columns as the report's tables show them, without any label that few patients have."""

from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, count_patients, ranked
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.short_rule import value_words
from offline_ggq.model.support import LEAST_PATIENTS

MOST_LEVELS = 12
OTHER = "other"


class Trait(NamedTuple):
    """A column at some transitions. If it has `labels`, its values are positions among them."""

    name: str
    values: Floats
    labels: list[str] | None

    @property
    def shown(self) -> range:
        """The labels that get a row. Of two, one says it all."""
        count = len(self.labels or ())
        return range(count == 2, count)

    def measures(self) -> dict[str, Floats]:
        """The number itself, or a flag for each label, by name."""
        if self.labels is None:
            return {self.name: self.values}
        return {f"{self.name}: {self.labels[k]}": (self.values == k) * 1.0 for k in self.shown}


def traits_of(data: Trajectories, rows: Bools) -> list[Trait]:
    """Every state column, at the transitions that are marked."""
    schema, patients, found = data.schema, data.patients[rows], []
    for j, name in enumerate(schema.state_names):
        levels, codes = ranked(values := data.current.values[rows, j])
        logged = np.unique(data.current.values[:, j]).tolist()
        if name not in schema.levels and len(logged) > 2:
            found.append(Trait(name, values, None))
            continue
        holders = count_patients(codes, patients, len(levels))
        commonest = np.argsort(-holders, kind="stable")[:MOST_LEVELS]
        shown = np.sort(commonest[holders[commonest] >= LEAST_PATIENTS])
        if name in schema.orders:
            ranks = [schema.orders[name].index(schema.levels[name][int(x)]) for x in levels[shown]]
            shown = shown[np.argsort(ranks)]
        labels = [value_words(schema, j, x, logged) for x in levels[shown]]
        places = np.full(len(levels), float(len(shown)))
        places[shown] = np.arange(len(shown))
        found.append(Trait(name, places[codes], labels + [OTHER] * (len(shown) < len(levels))))
    return found
