"""The options with which a table is read. A model keeps them, to read later tables alike."""

import math
from collections import Counter
from dataclasses import dataclass, field
from numbers import Real

from offline_ggq.base.errors import InputError, checked_count, unknown
from offline_ggq.tables.columns import Label
from offline_ggq.tables.headers import header_key

MOST_STATE_COLUMNS = 500
_CHOICES = {
    "gaps": ("break", "discount"),
    "last_row": ("survived", "censored"),
    "missing": ("drop", "carry", "indicator"),
    "reward_at": ("same", "next"),
}


@dataclass(frozen=True)
class Reading:
    """See `read_visits`. `reward` is None if it was a function.

    `fills` has the value that stands in for blanks, in each column with a missing indicator.
    `feasibility` has the columns that restricted the actions.
    """

    id: str
    time: str
    action: str | list[str]
    reward: str | None
    state: list[str]
    terminal: str | None = None
    available: str | None = None
    reference: Label | list[str] | None = None
    categorical: list[str] = field(default_factory=list)
    probability: str | None = None
    interval: float | None = None
    gaps: str = "break"
    reward_at: str = "same"
    terminal_reward: float | None = None
    burn_in: int = 0
    lags: dict[str, int] = field(default_factory=dict)
    missing: str = "drop"
    blanks: list[str] = field(default_factory=list)
    fills: dict[str, Label] | None = None
    feasibility: list[str] = field(default_factory=list)
    last_row: str = "survived"
    probability_of: Label | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                options = " or ".join(repr(x) for x in choices)
                raise InputError(f"{name} must be {options}; got {value!r}")
        checked_count("burn_in", self.burn_in, least=0)
        if self.interval is not None and not (_is_finite(self.interval) and self.interval > 0):
            raise InputError(f"interval must be a positive number; got {self.interval!r}")
        if self.gaps == "discount" and self.interval is None:
            raise InputError("gaps='discount' needs interval: the time over which gamma applies")
        if self.terminal_reward is not None and not _is_finite(self.terminal_reward):
            raise InputError(f"terminal_reward must be a number; got {self.terminal_reward!r}")
        if self.probability_of is not None and self.probability is None:
            raise InputError("probability_of needs probability: the column that holds the chance")
        lagged = sum(checked_count(f"the lag of {x!r}", n) for x, n in self.lags.items())
        if not self.action_columns:
            raise InputError("action must name at least one column")
        if not self.state:
            raise InputError("state must name at least one column")
        if (count := len(self.state) + lagged) > MOST_STATE_COLUMNS:
            raise InputError(f"the state has {count:,} columns; the limit is {MOST_STATE_COLUMNS}")
        self._check_roles()

    @property
    def action_columns(self) -> list[str]:
        return [self.action] if isinstance(self.action, str) else self.action

    @property
    def lagged(self) -> dict[str, tuple[str, int]]:
        """The name of each lagged column, with its origin and its number of steps back."""
        return {f"{x}_lag{k}": (x, k) for x, most in self.lags.items() for k in range(1, most + 1)}

    @property
    def state_names(self) -> list[str]:
        return [*self.state, *self.lagged, *(f"{name}_missing" for name in self.fills or ())]

    @property
    def measured(self) -> list[str]:
        """The columns, other than id and time, whose cells are read."""
        optional = [self.reward, self.terminal, self.available, self.probability]
        return [*self.action_columns, *self.state, *self.lags, *filter(None, optional)]

    def _check_roles(self) -> None:
        # Time may well be part of the state, and so may a reward that belongs to the visit before.
        reward = [self.reward] if self.reward else []
        later = reward if self.reward_at == "same" else []
        for names in (
            [self.id, self.time, *self.action_columns, *reward],
            [*self.action_columns, *later, *self.state],
        ):
            key, uses = Counter(map(header_key, names)).most_common(1)[0]
            if uses > 1:
                name = next(x for x in names if header_key(x) == key)
                raise InputError(
                    f"column {name!r} is given twice among id, time, action, reward and state"
                )
        for name in self.categorical:
            if header_key(name) not in map(header_key, [*self.state, *self.lags]):
                raise unknown("state column, for categorical,", name, self.state)


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)
