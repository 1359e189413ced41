"""What the columns, treatments and actions are called, and how a user's rows become arrays."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from offline_ggq.base.arrays import Bools, Floats, Ints, firsts_of, group, row_counts
from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.base.lookup import row_hashes
from offline_ggq.data.options import Reading
from offline_ggq.tables import columns
from offline_ggq.tables.columns import ActionLabel, Label
from offline_ggq.tables.headers import column_of, header_key, matching

_Method = TypeVar("_Method", bound=Callable[..., Any])
# The shape of an observation, in a form that JSON can hold: see `layout_of` in `simulation`.
Layout = dict[str, Any]
# The name of the column that counts the steps since entry, where curves need one.
CLOCK = "(step)"
ALLOWED = "allowed_"
# These only save time. Rows recur if so many of them are not nearly all different.
_GLIMPSE, _MOSTLY_NEW = 1000, 0.9


class Treatment(NamedTuple):
    """One treatment column.

    Attributes:
        levels: Its labels, in their order if they have one.
        codes: For each action, the position of its label among those.
        doses: For each action, the number that its label is or ranks as. None without an order.
    """

    name: str
    levels: tuple[Label, ...]
    codes: Ints
    doses: Floats | None

    def codes_at(self, actions: Ints) -> Ints:
        """The codes in some actions. A blank action, which is -1, stays blank."""
        return np.append(self.codes, -1)[actions]


def _treatment(name: str, labels: Sequence[Any], order: tuple[Label, ...]) -> Treatment:
    """`labels` has the column's label in each action, and `order` any that was declared."""
    is_numeric = not any(isinstance(label, str) for label in labels)
    is_ranked = set(order) >= set(labels)
    logged = sorted({*labels}) if is_numeric else dict.fromkeys(labels)
    levels = order if is_ranked else tuple(logged)
    codes = np.array([*map(levels.index, labels)])
    doses = np.array(labels if is_numeric and not is_ranked else codes, np.float64)
    return Treatment(name, levels, codes, doses if is_ranked or is_numeric else None)


@dataclass(frozen=True, eq=False)
class States:
    """Rows of state values, with categories as codes, and the actions feasible in each."""

    values: Floats
    feasible: Bools

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Ints | Bools | slice) -> "States":
        if isinstance(rows, slice):
            return States(self.values[rows], self.feasible[rows])
        # take is several times faster than indexing, for rows this short.
        places = np.flatnonzero(rows) if rows.dtype == bool else rows
        return States(self.values.take(places, axis=0), self.feasible.take(places, axis=0))

    @property
    def has_choice(self) -> Bools:
        """Whether more than one action is feasible."""
        return row_counts(self.feasible) > 1

    def distinct(self) -> tuple[Ints, Ints]:
        """One example of each distinct row, and for every row the number of its example."""
        kinds = group([*self.values.T, *np.packbits(self.feasible, axis=1).T])[1]
        return np.unique(kinds, return_index=True)[1], kinds

    def hashes(self) -> Ints:
        """The same number for equal rows."""
        return row_hashes(np.ascontiguousarray(self.values), np.ascontiguousarray(self.feasible))

    def recurring(self, actions: Ints | None = None) -> tuple[Ints, Ints] | None:
        """As `distinct`, unsorted and with any `actions`. None if working on those saves little."""
        if len(self) < 2 * _GLIMPSE:
            return None
        glimpse = self[:: len(self) // _GLIMPSE]
        if len(np.unique(glimpse.hashes())) > _MOSTLY_NEW * len(glimpse):
            return None
        kinds = pd.factorize(self.hashes() + (0 if actions is None else actions))[0]
        # The kinds are numbered as they first appear, so each raises the running maximum.
        examples = firsts_of(np.maximum.accumulate(kinds))
        return (examples, kinds) if 2 * len(examples) < len(self) else None


def once_for_each(method: _Method) -> _Method:
    """For a method that gives each state a row of an array, or of each array in a named tuple."""

    @wraps(method)
    def merged(owner: object, states: States) -> Any:
        if (recurring := states.recurring()) is None:
            return method(owner, states)
        few, kinds = method(owner, states[recurring[0]]), recurring[1]
        return few[kinds] if isinstance(few, np.ndarray) else type(few)(*(x[kinds] for x in few))

    return cast(_Method, merged)


@dataclass(frozen=True)
class Schema:
    """The names behind the arrays.

    Attributes:
        levels: For each categorical state column, the labels that its codes stand for.
        reference: The position of the action that stands for no treatment.
        available: The column that, where false, leaves only the reference action.
        reading: How the table was read, if the visits came from one.
        action_columns: The treatment columns, if there are several. Labels are then tuples.
        orders: For each column of ordered categories, its labels from lowest to highest.
        stage_column: In a trial with stages, the position of the stage among the state columns.
        stage_actions: The value of each stage that lacks some actions, with those that it has.
        layout: The shape of an observation, if the visits came from an environment.
    """

    state_names: tuple[str, ...]
    actions: tuple[ActionLabel, ...]
    levels: Mapping[str, tuple[Label, ...]] = field(default_factory=dict)
    action_name: str = "action"
    reference: int = 0
    available: str | None = None
    reading: Reading | None = field(default=None, compare=False)
    action_columns: tuple[str, ...] = ()
    orders: Mapping[str, tuple[Label, ...]] = field(default_factory=dict, compare=False)
    stage_column: int = field(default=0, compare=False)
    stage_actions: Sequence[tuple[float, list[int]]] = field(default=(), compare=False)
    layout: Layout | None = field(default=None, compare=False)

    @cached_property
    def treatments(self) -> list[Treatment]:
        """The action as one or more columns."""
        columns = [*zip(*self.actions, strict=True)] if self.action_columns else [self.actions]
        named = zip(self.action_columns or [self.action_name], columns, strict=True)
        return [_treatment(name, labels, self.orders.get(name, ())) for name, labels in named]

    @property
    def table_columns(self) -> list[int]:
        """The positions of the state columns, other than a clock that an estimator has added."""
        return [j for j, name in enumerate(self.state_names) if CLOCK not in name]

    @property
    def has_whole_number_actions(self) -> bool:
        """Whether an agent's `predict` gives the labels themselves, and not their positions."""
        return all(type(label) is int for x in self.treatments for label in x.levels)

    @property
    def action_names(self) -> list[str]:
        """Each action as it is shown: its label, or with several treatments `action_text`."""
        texts = map(self.action_text, range(len(self.actions)))
        return list(texts if self.action_columns else map(str, self.actions))

    def action_text(self, position: int) -> str:
        """The action in words that name its columns."""
        return ", ".join(f"{x.name} = {x.levels[x.codes[position]]}" for x in self.treatments)

    def action_table(self, positions: Ints) -> dict[str, NDArray[Any]]:
        """The treatment columns for some actions, with None at -1."""
        return {x.name: _decoded(x.levels, x.codes_at(positions)) for x in self.treatments}

    def action_position(self, label: object) -> int:
        """That of the action with this label, however it is typed or spelt."""
        if (position := columns.position_of(label, self.actions)) < 0:
            raise unknown("action", label, self.actions)
        return position

    def state_position(self, name: str) -> int:
        """That of the state column with exactly this name."""
        if name not in self.state_names:
            raise unknown("state column", name, self.state_names)
        return self.state_names.index(name)

    def time_position(self) -> int:
        """That of the table's time column, which must be in the state."""
        assert self.reading is not None
        return [*map(header_key, self.state_names)].index(header_key(self.reading.time))

    def action_labels(self, positions: Ints) -> NDArray[Any]:
        """The labels at some positions, with None at -1."""
        return _decoded(self.actions, positions)

    def value_label(self, column: int, value: float) -> str:
        """A value of a state column, as it is shown."""
        levels = self.levels.get(self.state_names[column])
        return f"{value:.10g}" if levels is None else str(levels[int(value)])

    def set_label(self, feasible: ArrayLike) -> str:
        """A feasible set, as it is shown."""
        return "{" + ", ".join(str(self.actions[a]) for a in np.flatnonzero(feasible)) + "}"

    def encoded(self, frame: pd.DataFrame, *, blanks_allowed: bool = False) -> States:
        """The states of a table that has them all.

        If blanks are allowed, each gives a NaN. So does a feasible set that is blank or empty, in
        every column of its row.
        """
        strict = not blanks_allowed
        values = np.empty((len(frame), len(self.state_names)))
        for j, name in enumerate(self.state_names):
            column = column_of(frame, name)
            levels = self.levels.get(name)
            values[:, j] = columns.numbers(column) if levels is None else _codes(column, levels)
            columns.refuse(column, np.isnan(values[:, j]) & strict, "cannot be used as a state")
        feasible = np.ones((len(frame), len(self.actions)), bool)
        governed = self.feasibility_columns(frame)
        for name, actions in governed.items():
            column = column_of(frame, name)
            allowed = columns.flags(column)
            columns.refuse(column, np.isnan(allowed) & strict, "does not say what is feasible")
            values[np.isnan(allowed)] = np.nan
            feasible[:, actions] &= (allowed != 0)[:, None]
        stuck = row_counts(feasible) == 0
        if strict and stuck.any():
            row = frame.index[int(stuck.argmax())]
            raise InputError(f"row {row} allows no action: see {listing(governed)}")
        values[stuck] = np.nan
        return self._within_stages(values, feasible)

    def _within_stages(self, values: Floats, feasible: Bools) -> States:
        for stage, actions in self.stage_actions:
            offered = feasible & np.isin(np.arange(len(self.actions)), actions)
            rows = (values[:, self.stage_column] == stage) & offered.any(axis=1)
            feasible = np.where(rows[:, None], offered, feasible)
        return States(values, feasible)

    def from_arrays(self, rows: Floats, masks: ArrayLike | None) -> States:
        """The states of flattened observations, in the order of `state_names`."""
        if not np.isfinite(rows).all():
            row, j = np.argwhere(~np.isfinite(rows))[0]
            raise InputError(f"observation {row} has {rows[row, j]} for {self.state_names[j]!r}")
        values = rows.copy()
        for name, labels in self.levels.items():
            j = self.state_names.index(name)
            # An array can hold a text label only as its position.
            known = labels if name in self.numeric_levels else tuple(range(len(labels)))
            values[:, j] = _codes(pd.Series(rows[:, j], name=name), known)
        shape = (len(rows), len(self.actions))
        feasible = np.ones(shape, bool) if masks is None else np.asarray(masks, dtype=bool)
        if feasible.shape not in (shape, shape[1:]):
            raise InputError(f"action_masks must have shape {shape}; got {feasible.shape}")
        feasible = np.broadcast_to(feasible, shape)
        if (stuck := ~feasible.any(axis=1)).any():
            raise InputError(f"action_masks allows no action in row {stuck.argmax()}")
        return self._within_stages(values, feasible)

    def to_frame(self, states: States) -> pd.DataFrame:
        """State columns in the user's labels, and a column `allowed_<action>` for each action."""
        table: dict[str, Any] = {}
        for name, values in zip(self.state_names, states.values.T, strict=True):
            table[name] = _decoded(self.levels[name], values) if name in self.levels else values
        for label, allowed in zip(self.actions, states.feasible.T, strict=True):
            table[f"{ALLOWED}{label}"] = allowed
        return pd.DataFrame(table)

    def to_observations(self, values: Floats) -> Floats:
        """Rows as an environment shows them: labels that are numbers stand for their codes."""
        rows = values.copy()
        for name, labels in self.numeric_levels.items():
            j = self.state_names.index(name)
            rows[:, j] = np.array(labels, np.float64)[values[:, j].astype(np.intp)]
        return rows

    @property
    def numeric_levels(self) -> dict[str, tuple[Label, ...]]:
        """The `levels` of the columns whose labels are all numbers."""
        return {k: x for k, x in self.levels.items() if not any(isinstance(y, str) for y in x)}

    def feasibility_columns(self, frame: pd.DataFrame) -> dict[str, list[int]]:
        """The table's columns that restrict actions, and the positions of those actions."""
        governed: dict[str, list[int]] = {}
        available = matching(frame, self.available) if self.available else []
        starts = self.reading.start_columns if self.reading else {}
        for x in (x for x in self.treatments if x.name in starts):
            untreated = np.flatnonzero(x.codes == x.codes[self.reference]).tolist()
            governed |= dict.fromkeys(matching(frame, starts[x.name]), untreated)
        for name in map(str, frame.columns):
            if name in available:
                governed[name] = [a for a in range(len(self.actions)) if a != self.reference]
            elif (label := allowed_label(name)) is not None:
                if (action := columns.position_of(label, self.actions)) >= 0:
                    governed[name] = [action]
                for x in self.treatments if self.action_columns else ():
                    if header_key(x.name) == header_key(label):
                        governed[name] = np.flatnonzero(x.codes != x.codes[self.reference]).tolist()
        return governed


def unflatten(rows: Floats, layout: Layout) -> Any:
    """A batch of observations in their own shapes and types, from rows of their columns."""
    columns = iter(rows.T)

    def built(part: Layout) -> Any:
        if "dict" in part:
            return {key: built(part["dict"][key]) for key in sorted(part["dict"])}
        if "tuple" in part:
            return tuple(map(built, part["tuple"]))
        block = np.column_stack([next(columns) for _ in range(math.prod(part["shape"]))])
        return block.reshape(len(rows), *part["shape"]).astype(part["dtype"])

    return built(layout)


def allowed_label(column: str) -> str | None:
    """The action that a column `allowed_<action>` is about, or None for any other column."""
    match = re.fullmatch(r"allowed[-_. ](.+)", column.strip(), re.IGNORECASE | re.DOTALL)
    return match[1] if match else None


def _codes(column: pd.Series, known: tuple[Label, ...]) -> Floats:
    """Each cell's position among the known labels: -1 for another label, and NaN for a blank."""
    codes, labels = columns.labels(column, keep_text=True, known=known)
    return np.array([*columns.positions_of(labels, known), np.nan])[codes]


def _decoded(labels: tuple[ActionLabel, ...], codes: Ints | Floats) -> NDArray[Any]:
    """The label of each code, or None where that is negative or NaN."""
    places = np.where(codes >= 0, codes, len(labels)).astype(np.intp)
    if len(labels) in places or any(isinstance(label, str | tuple) for label in labels):
        return np.fromiter([*labels, None], dtype=object)[places]
    return np.array(labels)[places]


def canonical_order(values: Floats) -> list[int]:
    """The columns that vary, in an order that names, places, units and labels cannot change."""

    def profile(column: int) -> tuple[int, int, float]:
        levels, counts = np.unique(values[:, column], return_counts=True)
        if counts.max() > 1:
            return len(levels), int(counts @ counts), 0.0
        return len(levels), len(levels), float((levels.mean() - levels[0]) / np.ptp(levels))

    return sorted((j for j in range(values.shape[1]) if np.ptp(values[:, j]) > 0), key=profile)
