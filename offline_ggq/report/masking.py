"""Keeps out of a report the labels and the counts of very few patients."""

import re
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Bools, Ints
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.short_rule import flag_words
from offline_ggq.model.summary import description_of
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.report.privacy import rare_labels

WITHHELD = "(withheld)"


class Mask:
    """Knows the rare labels of some data.

    Attributes:
        actions: The name to show for each action.
    """

    def __init__(self, fit: FittedModel, data: Trajectories) -> None:
        schema, rare = data.schema, rare_labels(data)
        self._fit = fit
        hidden = rare.pop(schema.action_name)
        # If every action is rare the cohort is tiny, and no one action marks a patient out.
        hidden &= bool((~hidden & (data.totals.taken > 0)).any())
        names = _in_words(schema)
        self.actions = [
            f"rare action {number}" if is_hidden else label
            for label, is_hidden, number in zip(names, hidden, hidden.cumsum(), strict=True)
        ]
        secrets: list[object] = [schema.actions[a] for a in np.flatnonzero(hidden)]
        for name, flags in rare.items():
            secrets += [schema.levels[name][i] for i in np.flatnonzero(flags)]
        # A parameter that the data cannot determine is often named after a cell of one patient.
        self._quoted = [repr(str(secret)) for secret in [*fit.not_estimable, *secrets]]

    def text(self, message: str) -> str:
        """A warning or a note, without the rare labels that it quotes."""
        for quoted in self._quoted:
            message = message.replace(quoted, WITHHELD)
        return message

    def facts(self) -> dict[str, str]:
        facts = description_of(self._fit) | {"Actions": "; ".join(self.actions)}
        if self._fit.record.converged:
            del facts["Solver"]
        # The report has its own test of what the effects depend on.
        facts["Features"] = re.sub(r" The contrasts [^()]*\(Wald[^()]*\)\.", "", facts["Features"])
        facts["Errors at a single state"] = facts.pop("Errors")
        if self._fit.not_estimable:
            facts["Not estimable"] = f"{len(self._fit.not_estimable):,} parameters"
        return facts


def small(counts: Any) -> Any:
    """Whether a count of patients, or each of several, is too small to show. 0 is not."""
    return (counts > 0) & (counts < LEAST_PATIENTS)


def withheld_cells(counts: Ints) -> Bools:
    """The small counts of a table, and those from which its totals would give them away."""
    hidden: Bools = small(counts)
    # Hiding a 0 protects least, so that comes last.
    costs, before = np.where(counts > 0, counts, counts.sum() + 1), -1
    while hidden.sum() > before:
        before = hidden.sum()
        for marks, own in [*zip(hidden, costs, strict=True), *zip(hidden.T, costs.T, strict=True)]:
            if marks.sum() == 1 < len(marks):
                marks[np.where(marks, np.inf, own).argmin()] = True
    return hidden


def _in_words(schema: Schema) -> list[str]:
    """Each action with the names of its columns, unless that would add nothing."""
    if schema.action_name == "action" and all(isinstance(x, str) for x in schema.actions):
        return schema.action_names
    columns = [
        [f"{x.name} = {flag_words(x.levels).get(x.levels[k], x.levels[k])}" for k in x.codes]
        for x in schema.treatments
    ]
    return [", ".join(parts) for parts in zip(*columns, strict=True)]
