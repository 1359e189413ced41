"""The options with which a table is read. A model keeps them, to read later tables alike."""

import math
from collections import Counter
from dataclasses import dataclass, field
from numbers import Real

from offline_ggq.base.errors import InputError, checked_count, checked_flag, unknown
from offline_ggq.tables.columns import Label
from offline_ggq.tables.headers import header_key

MOST_STATE_COLUMNS = 500
# The columns that are made up for a table with one row a patient, where it has no id or no time.
MADE_UP = NO_ID, NO_TIME = "(row)", "(time)"
_CHOICES = {
    "duplicates": ("error", "first", "last"),
    "gaps": ("break", "discount", "time"),
    "infeasible": ("error", "drop"),
    "last_row": ("survived", "censored"),
    "missing": ("drop", "carry", "indicator"),
    "reward_at": ("auto", "same", "next", "last", "throughout", "stop"),
}


@dataclass(frozen=True)
class Reading:
    """See `read_visits`. `reward` is None if it was a function.

    `fills` has the value that stands in for blanks, in each column with a missing indicator.
    `feasibility` has the columns that restricted the actions.
    `mean_weight` is what the weights are divided by.
    `piece` is the length, in intervals, at which long rows are cut.
    `last_time` is where the time in the state stops counting.
    """

    id: str
    time: str
    action: str | list[str]
    reward: str | None
    state: list[str]
    terminal: str | dict[str, float | None] | None = None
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
    where: str | None = None
    stop: str | None = None
    infeasible: str = "error"
    action_bins: dict[str, int | list[float]] = field(default_factory=dict)
    complete: bool = False
    weight: str | None = None
    mean_weight: float | None = None
    cluster: str | None = None
    duplicates: str = "error"
    stays_on: list[str] = field(default_factory=list)
    piece: float | None = None
    last_time: float | None = None
    censored: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                options = " or ".join(repr(x) for x in choices)
                raise InputError(f"{name} must be {options}; got {value!r}")
        checked_count("burn_in", self.burn_in, least=0)
        for name in ("interval", "piece"):
            if (value := getattr(self, name)) is not None and not (_is_finite(value) and value > 0):
                raise InputError(f"{name} must be a positive number; got {value!r}")
        if self.reward_at in ("throughout", "stop") and self.stop is None:
            raise InputError(f"reward_at={self.reward_at!r} needs stop: the time when a row ends")
        for name, made_up in (("id", NO_ID), ("time", NO_TIME)):
            if getattr(self, name) == made_up and self.stop is None and not self.complete:
                raise InputError(
                    f"{name} is needed, unless each patient has one row: then give stop, the "
                    "column with the end of follow-up, or set complete=True"
                )
        for name in self.stays_on:
            if name not in self.action_columns:
                raise unknown("action column, for stays_on,", name, self.action_columns)
        if self.gaps != "break" and self.interval is None and self.stop is None:
            raise InputError(
                f"gaps={self.gaps!r} needs interval: the time over which gamma applies"
            )
        for name in ("terminal_reward", "last_time"):
            if (value := getattr(self, name)) is not None and not _is_finite(value):
                raise InputError(f"{name} must be a number; got {value!r}")
        if self.probability_of is not None and self.probability is None:
            raise InputError("probability_of needs probability: the column that holds the chance")
        lagged = sum(checked_count(f"the lag of {x!r}", n) for x, n in self.lags.items())
        if not self.action_columns:
            raise InputError("action must name at least one column")
        if not self.state:
            raise InputError("state must name at least one column")
        if (count := len(self.state) + lagged) > MOST_STATE_COLUMNS:
            raise InputError(f"the state has {count:,} columns; the limit is {MOST_STATE_COLUMNS}")
        checked_flag("complete", self.complete)
        self._check_texts()
        self._check_bins()
        self._check_roles()

    @property
    def ends(self) -> dict[str, float | None]:
        """Each column or condition that marks an end, with its own reward if it has one."""
        return {self.terminal: None} if isinstance(self.terminal, str) else self.terminal or {}

    @property
    def start_columns(self) -> dict[str, str]:
        """For each treatment that stays on, the column that says it has not begun before a row."""
        return {name: f"{name}_not_started" for name in self.stays_on}

    @property
    def has_time_in_state(self) -> bool:
        return header_key(self.time) in map(header_key, self.state)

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
        """The columns, other than id and time, whose cells are read; and the `computed` texts."""
        optional = filter(None, [self.available, self.probability, self.stop, self.weight])
        return [*self.action_columns, *self.state, *self.lags, *optional, *self.computed]

    @property
    def computed(self) -> list[str]:
        """The options that may be either a column or an expression."""
        return [*filter(None, [self.reward, self.where, self.censored]), *self.ends]

    def _check_texts(self) -> None:
        for name in ("where", "stop", "weight", "cluster", "censored"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InputError(f"{name} must be text; got {value!r}")
        if not isinstance(self.ends, dict) or not all(
            isinstance(k, str) and (x is None or _is_finite(x)) for k, x in self.ends.items()
        ):
            raise InputError(
                "terminal must be a column, a condition, or a dict from conditions to rewards; "
                f"got {self.terminal!r}"
            )

    def _check_bins(self) -> None:
        for name, bins in self.action_bins.items():
            if name not in self.action_columns:
                raise unknown("action column, for action_bins,", name, self.action_columns)
            if not isinstance(bins, list):
                checked_count("action_bins", bins)
            elif not all(map(_is_finite, bins)):
                raise InputError(f"action_bins must be a count or a list of cuts; got {bins!r}")

    def _check_roles(self) -> None:
        # Time may well be part of the state, and so may a reward that belongs to the visit before.
        reward = [self.reward] if self.reward else []
        later = reward if self.reward_at != "next" else []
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
