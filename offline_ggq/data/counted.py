"""What is known of some transitions without looking at their rows."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Protocol, Self

from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import Schema
from offline_ggq.data.totals import Totals
from offline_ggq.tables.columns import ActionLabel

# A sample may hold this many feasible actions for each transition that it is allowed. Memory goes
# with those, so a table with many actions gets a smaller sample.
_PAIRS_FOR_A_TRANSITION = 5
# Without a discount, this share of the paths must be seen to end. The others are then dropouts.
_MOST_END = 0.8


@dataclass(frozen=True)
class Source:
    """What reading a table found: rows that never became visits, remarks, and warnings."""

    set_aside: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Counted(Protocol):
    """The names and totals of transitions, whether those lie in memory or in files.

    Attributes:
        enrolled: The number of patients, including those who left no transition.
    """

    schema: Schema
    source: Source
    enrolled: int

    @property
    @abstractmethod
    def totals(self) -> Totals: ...

    @abstractmethod
    def needing_next(self, needs_next: bool) -> Self: ...

    @abstractmethod
    def accruing(self, gamma: float) -> Self: ...

    def __len__(self) -> int:
        return self.totals.transitions

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.schema.state_names

    @property
    def action_labels(self) -> tuple[ActionLabel, ...]:
        return self.schema.actions

    def for_discount(self, gamma: float) -> Self:
        """The rows that a fit at this discount uses. There must be some."""
        data = self.needing_next(gamma > 0).accruing(gamma)
        if not len(data):
            _, *left_out = data.totals.accounting.items()
            reasons = ", ".join(f"{count:,} {why}" for why, count in left_out)
            where = f" for gamma={gamma:g}" if gamma else ""
            raise InputError(f"the data hold no transition{where} (rows: {reasons})")
        totals = data.totals
        if gamma == 1 and totals.ended < _MOST_END * totals.patients:
            raise InputError(
                f"gamma=1 needs every path to end, and only {totals.ended:,} of "
                f"{totals.patients:,} patients have a terminal row. Use a gamma below 1, or, if "
                "each last row ends the process, read the table with complete=True"
            )
        return data

    def share_for(self, most: int) -> float:
        """The share of the patients that has about that many transitions."""
        return min(most / len(self), most * _PAIRS_FOR_A_TRANSITION / self.totals.pairs)
