"""How a class says that a file may hold it, and what a sound file has in each of its fields.

The fields of a `Stored` class are the keys of a JSON object, in order. A field's annotation gives
its type, and may add marks: `Bounds`, a `Key` for its name in the file, an `Array` for its shape
and packing, and any number of `Limit` functions. The `formats` room reads, checks and writes by
these alone. Nothing is checked when an object is made in memory.

So to add, move or rename a field is to change a format: see `formats/versions.py`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import numpy as np

# For each type that a file may hold, the class that declares its keys. Mostly that is itself.
DECLARATIONS: dict[type, type["Stored"]] = {}


class Scope(SimpleNamespace):
    """The fields that have been read so far: those of an object, and of the objects around it."""

    def size(self, name: str | int) -> int:
        """A number itself, or the one that a name in a mark stands for."""
        sizes: dict[str, Callable[[], int]] = {
            "actions": lambda: len(self.schema.actions),
            "actions and forced": lambda: len(self.schema.actions) + 1,
            "width": lambda: self.width,
            "features and errors": lambda: len(self.theta) + getattr(self.plan_errors, "width", 0),
            "columns": lambda: len(self.schema.state_names),
            "features": lambda: len(self.basis.names),
            "occurring features": lambda: int(np.count_nonzero(self.span.scale)),
            "sieve terms": lambda: len(self.sieve.names),
            "sieve terms of all actions": lambda: self.size("sieve terms") * self.size("actions"),
        }
        if isinstance(name, int):
            return name
        return sizes[name]() if name in sizes else len(getattr(self, name))


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
class Stored:
    """A class that derives from this becomes a frozen dataclass, which a file may hold.

    A subclass of that class is left as it is, and a file keeps nothing that it adds. The class
    statement may take:

    - `kind`, which tells it apart in a file, under the key "kind";
    - `builds`, if it is only the layout in a file of another type. It then overrides `build`, and
      mostly `values_of`.
    """

    stored_kind: ClassVar[str]

    def __init_subclass__(cls, kind: str = "", builds: type | None = None) -> None:
        if builds or Stored in cls.__bases__:
            cls.stored_kind = kind
            DECLARATIONS[builds or cls] = dataclass(frozen=True, eq=False)(cls)

    def check(self, scope: Scope) -> None:
        """Raises a ValueError if the fields that a file gave do not agree with each other."""

    def build(self, scope: Scope) -> Any:
        """The object that these fields stand for."""
        return self

    @classmethod
    def values_of(cls, thing: Any) -> dict[str, Any]:
        """The inverse of `build`. Entries that are not fields are never written."""
        return dict(vars(thing))


class Key(NamedTuple):
    """Marks how a field differs from its key in a file.

    Attributes:
        name: The name of the key, if that is not the field's.
        optional: Whether the key is left out where the field is None.
        has_kind: False if the object under the key is written without its `kind`.
    """

    name: str = ""
    optional: bool = False
    has_kind: bool = True


class Bounds:
    """Marks a range or a length, in the terms of `pydantic.Field`, which is slow to import."""

    def __init__(self, **constraints: float) -> None:
        self.constraints: dict[str, Any] = constraints


class Array:
    """Marks a NumPy array, whose `shape` is in the terms of `Scope.size`.

    Attributes:
        form: A plain `"list"`; `"packed"`, as little-endian float64 in base64; or a `"triangle"`,
            which is the packed lower half of a symmetric matrix, or a list of such halves.
        finite: Whether it can hold no NaN and no infinity.
    """

    def __init__(self, form: str, *shape: str | int, finite: bool = True) -> None:
        self.form, self.shape, self.finite = form, shape, finite


# A mark that is given a value which has been read, and raises a ValueError if it is unsound.
Limit = Callable[[Any, Scope], None]


def demand(holds: object, complaint: str) -> None:
    """Refuses the value that is being read, unless something `holds`.

    A complaint that starts as ".key" is about that key of the value.
    """
    if not holds:
        raise ValueError(complaint)


def require(holds: Callable[[Any, Scope], object], complaint: str) -> Limit:
    """The limit that something `holds` of a value and of the fields before it."""
    return lambda value, scope: demand(holds(value, scope), complaint)


def one_of(*names: str) -> Limit:
    """For a text that has only a few meanings."""
    return require(lambda name, _: name in names, f"it must be one of {str(names)[1:-1]}")


def position_among(name: str) -> Limit:
    """For a position among the things that `Scope.size` counts under a name."""
    complaint = f"it is out of range for the {name}"
    return require(lambda position, scope: 0 <= position < scope.size(name), complaint)


def one_for_each(name: str) -> Limit:
    """For a list that is as long as `Scope.size` says under a name."""
    complaint = f"it does not have a value for each of the {name}"
    return require(lambda items, scope: len(items) == scope.size(name), complaint)


in_order = require(lambda numbers, _: numbers == sorted(numbers), "its numbers are not in order")
distinct = require(lambda items, _: len({*items}) == len(items), "an entry is listed twice")


def probability(values: Any, scope: Scope) -> None:
    """The limit for a probability, or for an array of them."""
    demand(np.all((values >= 0) & (values <= 1)), "it must lie between 0 and 1")


def finite(value: Any, scope: Scope) -> None:
    """The limit for JSON that has no declaration."""
    if isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            finite(entry, scope)
    elif isinstance(value, float):
        demand(math.isfinite(value), "it has a number that is not finite")
