"""The state columns and the actions as a report shows them: without what very few patients have."""

from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, count_patients, ranked
from offline_ggq.base.settings import LEAST_PATIENTS
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics.diagnose import commonest, pooled
from offline_ggq.diagnostics.fit_warnings import rare_labels, small
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.short_rule import flag_words, value_words

WITHHELD = "(withheld)"
# The most labels of a column, or of the action, that are shown. More would not be read.
MOST_LEVELS = 12
# The most actions that a table takes one by one. More columns would not fit a printed page.
MOST_ACTIONS = 6


class Mask:
    """Knows the rare labels of some data.

    Attributes:
        actions: The name to show for each action.
        crowded: The columns with more labels than are shown, even without the rare ones.
    """

    def __init__(self, fit: FittedModel, data: Trajectories) -> None:
        schema, rare = data.schema, rare_labels(data)
        hidden = rare.pop(schema.action_name)
        # If every action is rare the cohort is tiny, and no one action marks a patient out.
        hidden &= bool((~hidden & (data.totals.taken > 0)).any())
        self.actions = _action_names(data)
        for number, action in enumerate(np.flatnonzero(hidden), 1):
            self.actions[action] = f"rare action {number}"
        self.crowded = [name for name, flags in rare.items() if np.sum(~flags) > MOST_LEVELS]
        # A parameter that the data cannot determine is often named after a cell of one patient.
        self._secrets = [*fit.not_estimable, *(schema.actions[a] for a in np.flatnonzero(hidden))]
        for name, flags in rare.items():
            self._secrets += [schema.levels[name][k] for k in np.flatnonzero(flags)]

    def text(self, message: str) -> str:
        """A warning or a note, without the rare labels that it quotes."""
        for secret in self._secrets:
            message = message.replace(repr(str(secret)), WITHHELD)
        return message


def _action_names(data: Trajectories) -> list[str]:
    """Each action with the names of its columns, unless that would add nothing."""
    if data.schema.action_name == "action" and all(isinstance(x, str) for x in data.action_labels):
        return list(data.schema.action_names)
    columns = [
        [f"{x.name} = {flag_words(x.levels).get(x.levels[k], x.levels[k])}" for k in x.codes]
        for x in data.schema.treatments
    ]
    return [", ".join(parts) for parts in zip(*columns, strict=True)]


def withheld_cells(counts: Ints) -> Bools:
    """The small counts of a table, and those from which its totals would give them away."""
    hidden: Bools = small(counts)
    # Hiding a 0 protects least, so that comes last.
    costs, before = np.where(counts > 0, counts, counts.sum() + 1), -1
    while hidden.sum() > before:
        before = hidden.sum()
        for marks, line in [*zip(hidden, costs, strict=True), *zip(hidden.T, costs.T, strict=True)]:
            if marks.sum() == 1 < len(marks):
                marks[np.where(marks, np.inf, line).argmin()] = True
    return hidden


class Trait(NamedTuple):
    """A state column at some transitions.

    Attributes:
        values: Its numbers, or the codes of its labels.
        labels: By code, those that get a row. Of two, one says it all. It is None for a number.
    """

    name: str
    values: Floats
    labels: dict[int, str] | None

    def measures(self) -> dict[str, Floats]:
        """The number itself, or a flag for each label, by name."""
        if self.labels is None:
            return {self.name: self.values}
        return {f"{self.name}: {x}": (self.values == k) * 1.0 for k, x in self.labels.items()}


def traits_of(data: Trajectories, rows: Bools | Ints) -> list[Trait]:
    """Every state column that varies among some transitions. Its rarer labels are pooled."""
    schema, traits = data.schema, []
    for j in schema.table_columns:
        name, values = schema.state_names[j], data.current.values[rows, j]
        logged = np.unique(data.current.values[:, j]).tolist()
        if name not in schema.levels and len(logged) > 2:
            traits.append(Trait(name, values, None))
            continue
        levels, codes = ranked(values)
        holders = count_patients(codes, data.patients[rows], len(levels))
        shown = commonest(holders, LEAST_PATIENTS, MOST_LEVELS)
        if name in schema.orders:
            ranks = [schema.orders[name].index(schema.levels[name][int(x)]) for x in levels[shown]]
            shown = shown[np.argsort(ranks)]
        labels = dict(enumerate(value_words(schema, j, x, logged) for x in levels[shown]))
        if len(shown) < len(levels):
            labels[len(shown)] = "other"
        if len(labels) == 2:
            del labels[0]
        traits.append(Trait(name, pooled(codes, shown).astype(np.float64), labels))
    return [x for x in traits if np.ptp(x.values)]
