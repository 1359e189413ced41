"""The facts of a fit that outlive its data."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Record:
    """How a fit was made, and what went wrong in it."""

    kind: str
    features: str
    solver: str
    iterations: int
    converged: bool
    patients: int
    accounting: dict[str, int]
    warnings: list[str]
    # Tells the data that a rule was learned from apart from other data.
    reward_spread: float | None = None
    notes: list[str] = field(default_factory=list)
    # The estimator's arguments, with which the rule can be learned again.
    settings: dict[str, Any] = field(default_factory=dict)
    # What a file of the model would show of very few patients.
    disclosures: list[str] = field(default_factory=list)
    # Those of the warnings that a check of an assumption gave, by the name of the check.
    cautions: dict[str, str] = field(default_factory=dict)

    @property
    def other_warnings(self) -> list[str]:
        return [text for text in self.warnings if text not in self.cautions.values()]
