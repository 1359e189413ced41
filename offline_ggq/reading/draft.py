"""A table while it is read: what each step of reading is given, and adds to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.data.options import Reading
from offline_ggq.reading.expressions import Evaluator, columns_in, expression_in
from offline_ggq.tables.columns import flags
from offline_ggq.tables.headers import column_of, columns_among, header_key, header_keys

RewardFunction = Callable[[pd.DataFrame, pd.DataFrame], Any]
# Two of the reasons for which rows are set aside.
AFTER, IDLE = "after the end", "no decision"
# Fewer steps could all repeat their reward by chance.
FEWEST_REPEATS = 20


@dataclass
class Draft:
    """A table and its options. Steps replace `frame` and `reading`, and never change those.

    Attributes:
        function: The reward, if the user gave it as a function.
        settling: Whether this table decides what the reading leaves open. It must then hold every
            label that a condition names, which one part of a cohort need not.
        doubts: The warnings for the user, where `notes` are only remarks.
        set_aside: How many rows became no visit, for each reason.
    """

    frame: pd.DataFrame
    reading: Reading
    date_order: str | None
    function: RewardFunction | None = None
    settling: bool = False
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    set_aside: dict[str, int] = field(default_factory=dict)

    def column(self, name: str | None) -> pd.Series:
        """The one column of that name."""
        return column_of(self.frame, name)

    def evaluator(self, role: str, followed: Bools | None = None) -> Evaluator:
        """Works out an option's expression on this table."""
        return Evaluator(self.frame, role, followed, self.settling, self.date_order)

    def flags(self, role: str, condition: Any) -> Floats:
        """For an option that is a column or a condition: 1, 0, or NaN where that is blank."""
        if (tree := expression_in(self.frame, condition)) is None:
            return flags(self.column(condition))
        return self.evaluator(role).truth(tree)

    def reward_columns(self) -> list[str]:
        """The columns that the reward may draw on. A function gets all whose names are unique."""
        if self.reading.reward is None:
            return [*self.frame.columns.drop_duplicates(keep=False)]
        return columns_in(self.frame, self.reading.reward)

    def status_columns(self) -> list[str]:
        """The columns that the ends are read from, other than the row's own times."""
        times = header_keys([self.reading.time, self.reading.stop])
        names = [x for text in self.reading.ends for x in columns_in(self.frame, text)]
        others = columns_among(self.frame, [x for x in names if header_key(x) not in times])
        return [str(column.name) for column in others]
