"""What a fit needs of its data, whether they lie in memory or in files."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol, Self

import pandas as pd

from offline_ggq.arrays import Floats
from offline_ggq.data.columns import Label
from offline_ggq.data.schema import Schema
from offline_ggq.data.totals import Totals
from offline_ggq.errors import InputError, checked_gamma
from offline_ggq.parallel import Workers

if TYPE_CHECKING:
    from offline_ggq.data.transitions import Transitions

# A sample may hold this many feasible actions for each transition that it is allowed.
_PAIRS_FOR_A_TRANSITION = 5


@dataclass(frozen=True)
class Source:
    """What reading a table found: rows that never became visits, remarks, and warnings."""

    set_aside: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Piece(Protocol):
    """Some whole patients, for one worker."""

    @property
    def _patient_count(self) -> int: ...

    def _chunks(self) -> Iterator["Transitions"]: ...


class Weigher(Protocol):
    """Gives each transition a weight, from its own row alone."""

    def __call__(self, data: "Transitions") -> Floats: ...


class Cohort(ABC):
    """Transitions in memory or in files."""

    _schema: Schema
    _source: Source
    _needs_next: bool
    _weigher: Weigher | None = None
    enrolled: int

    def __len__(self) -> int:
        return self._totals.transitions

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self):,} transitions from {self.enrolled:,} patients; "
            f"state {list(self.state_names)}; actions {list(self.action_labels)}>"
        )

    @property
    def state_names(self) -> tuple[str, ...]:
        return self._schema.state_names

    @property
    def action_labels(self) -> tuple[Label, ...]:
        return self._schema.actions

    def accounting(self, gamma: float | None = None) -> pd.Series:
        """How many rows became transitions, and why each of the others did not.

        A row counts under the first reason that applies. At ``gamma=0`` no next state is needed.
        """
        data = self if gamma is None else self._needing_next(checked_gamma(gamma) > 0)
        return pd.Series(data._totals.accounting, name="rows")

    def _for_discount(self, gamma: float) -> Self:
        """The rows that a fit at this discount uses."""
        data = self._needing_next(gamma > 0)
        if not len(data):
            reasons = ", ".join(f"{n:,} {why}" for why, n in data.accounting().iloc[1:].items())
            where = f" for gamma={gamma:g}" if gamma else ""
            raise InputError(f"the data hold no transition{where} (rows: {reasons})")
        return data

    def _share_for(self, most: int) -> float:
        return min(most / len(self), most * _PAIRS_FOR_A_TRANSITION / self._totals.pairs)

    @property
    @abstractmethod
    def _totals(self) -> Totals: ...

    @abstractmethod
    def _needing_next(self, needs_next: bool) -> Self: ...

    @abstractmethod
    def _weighed_by(self, weigher: Weigher) -> Self:
        """The same transitions with weights, which last until other rows are asked to count."""

    @abstractmethod
    def _pieces(self) -> Sequence[Piece]: ...

    @abstractmethod
    def _sample(self, most: int, workers: Workers | None = None) -> "Transitions":
        """Whole patients, with at most about that many transitions."""


def usable_cohort(data: object, gamma: float) -> Cohort:
    if not isinstance(data, Cohort):
        raise InputError(
            f"data must be Transitions, from collect or read_visits; got {type(data).__name__}"
        )
    return data._for_discount(gamma)
