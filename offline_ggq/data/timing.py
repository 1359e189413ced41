"""When, in the course of a step, its reward is paid."""

from dataclasses import dataclass

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints


def lasting(steps: Floats, gamma: float) -> Floats:
    """What a rate of 1 earns. So a step of length 2 earns what two steps of length 1 would."""
    return steps if gamma == 1 else np.asarray((1 - gamma**steps) / (1 - gamma))


@dataclass(frozen=True, eq=False)
class Timing:
    """The parts of each visit's reward that are not paid at the start of its step.

    Attributes:
        rate: What is paid for each interval, throughout the step.
        delayed, delays: Sums that are paid later, and after how many intervals. A visit has a row.
    """

    rate: Floats
    delayed: Floats
    delays: Floats

    @classmethod
    def immediate(cls, visits: int, width: int = 0) -> "Timing":
        return cls(np.zeros(visits), np.zeros((visits, width)), np.zeros((visits, width)))

    def change(self, elapsed: Floats, gamma: float) -> Floats:
        """What discounting adds to each step's total. At discount 0 the total counts as it is."""
        if gamma == 0:
            return np.zeros(len(elapsed))
        later = np.sum(self.delayed * (gamma**self.delays - 1), axis=1)
        return np.asarray(self.rate * (lasting(elapsed, gamma) - elapsed) + later)

    def widened(self, width: int) -> "Timing":
        more = ((0, 0), (0, width - self.delays.shape[1]))
        return Timing(self.rate, np.pad(self.delayed, more), np.pad(self.delays, more))

    def __getitem__(self, rows: Bools | Ints | slice) -> "Timing":
        return Timing(self.rate[rows], self.delayed[rows], self.delays[rows])
