"""How a solver is told which actions may enter the Bellman maximum."""

from typing import Protocol

from offline_ggq.base.arrays import Bools
from offline_ggq.data.schema import States
from offline_ggq.features.basis import Design


class Shortlisting(Protocol):
    def of(self, states: States, design: Design) -> Bools:
        """For each row of the design, which has each state's feasible actions, if it competes."""
