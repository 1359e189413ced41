"""The options with which a table is read. A model keeps them, to read later tables alike."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Annotated

from offline_ggq.base.errors import InputError, checked_count, checked_flag, unknown
from offline_ggq.tables.columns import Label
from offline_ggq.tables.headers import header_key, header_keys

# Beyond this a table is likelier to be wide by mistake, and every design would be huge.
MOST_STATE_COLUMNS = 500
# The columns that are made up for a table with one row a patient, where it has no id or no time.
MADE_UP = NO_ID, NO_TIME = "(row)", "(time)"
# Among the lags, this stands for the reward itself.
REWARD = "reward"


@dataclass(frozen=True)
class Reading:
    """See `read_visits`. `reward` is None if it was a function.

    An `Annotated` text lists the values that it may have.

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
    gaps: Annotated[str, "break", "discount", "time"] = "break"
    reward_at: Annotated[str, "auto", "same", "next", "last", "throughout", "stop"] = "same"
    terminal_reward: float | None = None
    burn_in: int = 0
    lags: dict[str, int] = field(default_factory=dict)
    missing: Annotated[str, "drop", "carry", "indicator"] = "drop"
    blanks: list[str] = field(default_factory=list)
    fills: dict[str, Label] | None = None
    feasibility: list[str] = field(default_factory=list)
    last_row: Annotated[str, "survived", "censored"] = "survived"
    probability_of: Label | None = None
    where: str | None = None
    stop: str | None = None
    infeasible: Annotated[str, "error", "drop"] = "error"
    action_bins: dict[str, int | list[float]] = field(default_factory=dict)
    complete: bool = False
    weight: str | None = None
    mean_weight: float | None = None
    cluster: str | None = None
    duplicates: Annotated[str, "error", "first", "last"] = "error"
    stays_on: list[str] = field(default_factory=list)
    piece: float | None = None
    last_time: float | None = None
    censored: str | None = None

    def __post_init__(self) -> None:
        self._check_types()
        if self.reward_at in ("throughout", "stop") and self.stop is None:
            raise InputError(f"reward_at={self.reward_at!r} needs stop: the time when a row ends")
        if (self.id == NO_ID or self.time == NO_TIME) and self.stop is None and not self.complete:
            raise InputError(
                f"{'id' if self.id == NO_ID else 'time'} is needed, unless each patient has one "
                "row: then give stop, the column with the end of follow-up, or set complete=True"
            )
        if self.gaps != "break" and self.interval is None and self.stop is None:
            meaning = "the time over which gamma applies"
            raise InputError(f"gaps={self.gaps!r} needs interval: {meaning}")
        if self.probability_of is not None and self.probability is None:
            raise InputError("probability_of needs probability: the column that holds the chance")
        self._check_columns()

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

    @property
    def accrues(self) -> bool:
        """Whether each row's reward is paid in the course of its length, and not at its start."""
        is_spread = self.gaps == "time" or self.reward_at in ("throughout", "stop")
        return is_spread and self.stop is not None

    def is_labelled(self, name: str) -> bool:
        """Whether the options say that a state column, or its lag, holds labels."""
        origin = self.lagged.get(name, (name,))[0]
        return header_key(origin) in header_keys([*self.categorical, *self.action_columns])

    def _require(self, option: str, holds: bool, kind: str) -> None:
        if not holds:
            raise InputError(f"{option} must be {kind}; got {getattr(self, option)!r}")

    def _check_types(self) -> None:
        for name, kind in Reading.__annotations__.items():
            if choices := getattr(kind, "__metadata__", None):
                self._require(name, getattr(self, name) in choices, " or ".join(map(repr, choices)))
        checked_count("burn_in", self.burn_in, least=0)
        checked_flag("complete", self.complete)
        for name, length in (("interval", self.interval), ("piece", self.piece)):
            self._require(name, _is_none_or_number(length, above=0), "a positive number")
        for name in ("terminal_reward", "last_time"):
            self._require(name, _is_none_or_number(getattr(self, name)), "a number")
        for name in ("where", "stop", "weight", "cluster", "censored"):
            self._require(name, isinstance(getattr(self, name), str | None), "text")
        kinds = "a column, a condition, or a dict from conditions to rewards"
        self._require("terminal", isinstance(self.ends, dict), kinds)
        for text, reward in self.ends.items():
            self._require("terminal", isinstance(text, str) and _is_none_or_number(reward), kinds)
        for bins in self.action_bins.values():
            if not isinstance(bins, list):
                checked_count("action_bins", bins)
            elif None in bins or not all(map(_is_none_or_number, bins)):
                raise InputError(f"action_bins must be a count or a list of cuts; got {bins!r}")

    def _check_columns(self) -> None:
        for option in ("stays_on", "action_bins"):
            for name in getattr(self, option):
                if name not in self.action_columns:
                    raise unknown(f"action column, for {option},", name, self.action_columns)
        lagged = sum(checked_count(f"the lag of {x!r}", n) for x, n in self.lags.items())
        for role, names in (("action", self.action_columns), ("state", self.state)):
            if not names:
                raise InputError(f"{role} must name at least one column")
        if (count := len(self.state) + lagged) > MOST_STATE_COLUMNS:
            raise InputError(f"the state has {count:,} columns; the limit is {MOST_STATE_COLUMNS}")
        # Time may well be part of the state, and so may a reward that belongs to the visit before.
        actions, reward = self.action_columns, [self.reward] if self.reward else []
        later = reward if self.reward_at != "next" else []
        for names in ([self.id, self.time, *actions, *reward], [*actions, *later, *self.state]):
            keys = [*map(header_key, names)]
            if len({*keys}) < len(keys):
                name = names[keys.index(max(keys, key=keys.count))]
                roles = "id, time, action, reward and state"
                raise InputError(f"column {name!r} is given twice among {roles}")
        for name in self.categorical:
            if header_key(name) not in header_keys([*self.state, *self.lags]):
                raise unknown("state column, for categorical,", name, self.state)


def _is_none_or_number(x: object, above: float = -math.inf) -> bool:
    return x is None or (isinstance(x, Real) and above < float(x) < math.inf)
