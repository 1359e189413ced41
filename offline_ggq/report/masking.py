"""Keeps out of a report the labels that very few patients have."""

import numpy as np

from offline_ggq.data.trajectories import Trajectories
from offline_ggq.policies.protocols import Fit
from offline_ggq.report.privacy import rare_labels

WITHHELD = "(withheld)"


class Mask:
    """Knows the rare labels of some data.

    Attributes:
        actions: The name to show for each action.
    """

    def __init__(self, fit: Fit, data: Trajectories) -> None:
        schema, rare = data.schema, rare_labels(data)
        self._fit = fit
        hidden = rare.pop(schema.action_name)
        # If every action is rare the cohort is tiny, and no one action marks a patient out.
        hidden &= bool((~hidden & (data.totals.taken > 0)).any())
        names = schema.action_names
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
        facts = self._fit.facts() | {"Actions": ", ".join(self.actions)}
        if self._fit.not_estimable:
            facts["Not estimable"] = f"{len(self._fit.not_estimable):,} parameters"
        return facts
