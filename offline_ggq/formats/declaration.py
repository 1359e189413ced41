"""How a format is declared. Reading, checking and writing all follow from the declaration.

A *part* is a JSON object. Its class lists its keys, with the type and the limits of each, and says
which object of the `model` room it `builds`. pydantic reads the keys in order and builds from the
inside out, so a key that is declared as a part holds that part's object once it has been read.
"""

import base64
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import pydantic

from offline_ggq.base.arrays import Floats

# What a wrong value can raise in a check or a migration, besides a ValueError.
FAULTS = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError)


PARTS_BY_KIND: dict[str, type["Part"]] = {}
_PARTS_BY_TYPE: dict[type, type["Part"]] = {}


class Scope(SimpleNamespace):
    """The keys that have been read so far: those of the part, and then those of the document."""

    def size(self, name: str | int) -> int:
        """A number itself, or the one that a name in a declaration stands for."""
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


class Part(pydantic.BaseModel):
    """A subclass names the type that it `builds`, and any `kind` that marks it in a file."""

    model_config = pydantic.ConfigDict(
        strict=True, allow_inf_nan=False, extra="forbid", defer_build=True, validate_default=True
    )
    _builds: ClassVar[Any]
    _kind: ClassVar[str]

    def __init_subclass__(cls, builds: Any = dict, kind: str = "", **config: Any) -> None:
        super().__init_subclass__()
        cls._builds, cls._kind = builds, kind
        PARTS_BY_KIND[kind] = _PARTS_BY_TYPE[builds] = cls

    def check(self, scope: Scope) -> None:
        """Raises if the keys do not agree with each other."""

    def build(self, scope: Scope) -> Any:
        """The object that these keys stand for."""
        return self._builds(**vars(self))

    @classmethod
    def values_of(cls, thing: Any) -> dict[str, Any]:
        """The inverse of `build`. Entries that are not declared are never written."""
        is_dict = isinstance(thing, dict)
        return thing if is_dict else {name: getattr(thing, name) for name in cls.model_fields}

    @classmethod
    def written(cls, values: dict[str, Any]) -> dict[str, Any]:
        """The declared keys, as a file has them. An optional one is left out if it is None."""
        keys = {}
        for name, key in cls.model_fields.items():
            array = next((x for x in key.metadata if isinstance(x, Array)), None)
            if (value := values[name]) is not None or key.is_required():
                keys[key.alias or name] = array.write(value) if array else value
        return keys

    @pydantic.model_validator(mode="after")
    def _built(self, info: pydantic.ValidationInfo) -> Any:
        return _in_scope(lambda part, scope: part.check(scope) or part.build(scope), self, info)


class Document(Part, extra="ignore"):
    """The outermost part of a file, whose keys the checks of all later parts can see."""

    @classmethod
    def variant(cls, values: dict[str, Any]) -> type["Document"]:
        """The declaration that applies, where a format has several."""
        return cls

    @classmethod
    def read(cls, document: dict[str, Any], **context: Any) -> Any:
        """The document's object, or a ValueError that names the first key that is wrong."""
        try:
            return cls.variant(document).model_validate(document, context=context)
        except pydantic.ValidationError as error:
            fault = error.errors()[0]
        place, reason = [*map(str, fault["loc"])], fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "missing":
            reason = f"{place.pop()!r} is missing"
        elif fault["type"] == "extra_forbidden":
            reason = f"it has an unexpected keyword {place.pop()!r}"
        elif fault["type"] == "model_type":
            reason = "it must be an object with keys"
        message = ".".join(place) + (reason if reason.startswith(".") else f": {reason}")
        raise ValueError(message.lstrip(".: "))

    @pydantic.field_validator("*")
    @classmethod
    def _shared(cls, value: Any, info: Any) -> Any:
        info.context[cls.model_fields[info.field_name].alias or info.field_name] = value
        return value


def as_json(thing: Any) -> Any:
    """For `json.dumps`, which calls it on whatever it cannot write itself."""
    if isinstance(thing, np.generic | np.ndarray):
        return thing.tolist()
    part = next(_PARTS_BY_TYPE[base] for base in type(thing).__mro__ if base in _PARTS_BY_TYPE)
    return ({"kind": part._kind} if part._kind else {}) | part.written(part.values_of(thing))


def demand(holds: object, complaint: str) -> None:
    """Refuses the key or the part that is being read, unless something `holds`.

    A complaint that starts as ".key" is about that key of the part.
    """
    if not holds:
        raise ValueError(complaint)


def parsed(parse: Callable[[Any, Scope], Any]) -> pydantic.AfterValidator:
    """Replaces a key's value, unless that is null, by what a function makes of it."""
    return pydantic.AfterValidator(lambda x, info: None if x is None else _in_scope(parse, x, info))


class Array:
    """Marks a key that holds a NumPy array, whose `shape` is in the terms of `Scope.size`.

    Attributes:
        form: A plain `"list"`; `"packed"`, as little-endian float64 in base64; or a `"triangle"`,
            which is the packed lower half of a symmetric matrix, or a list of such halves.
        finite: Whether it can hold no NaN and no infinity.
    """

    def __init__(self, form: str, *shape: str | int, finite: bool = True) -> None:
        self.form, self.shape, self.finite = form, shape, finite

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return parsed(self._read).__get_pydantic_core_schema__(source, handler)

    def write(self, array: Floats) -> Any:
        """The array as JSON holds it."""
        if self.form == "list":
            return array.tolist()
        if self.form == "triangle" and array.ndim > 2:
            return [*map(self.write, array)]
        numbers = array[np.tril_indices(len(array))] if self.form == "triangle" else array
        return base64.b64encode(numbers.astype("<f8").tobytes()).decode("ascii")

    def _read(self, stored: Any, scope: Scope) -> Floats:
        shape = [*map(scope.size, self.shape)]
        if self.form != "list":
            texts = [stored] if isinstance(stored, str) else stored
            stored = [np.frombuffer(base64.b64decode(x, validate=True), "<f8") for x in texts]
        numbers = np.array(stored, np.float64)
        demand(not self.finite or np.isfinite(numbers).all(), "it has a number that is not finite")
        needed = math.prod(shape) * ((shape[-1] + 1) / 2 if self.form == "triangle" else 1)
        sizes = " × ".join(f"{n} {name}" for n, name in zip(shape, self.shape, strict=True))
        demand(needed < 0 or numbers.size == needed, f"it has the wrong size for {sizes}")
        if self.form != "triangle":
            return numbers.reshape(shape)
        matrix, (rows, columns) = np.zeros([*shape, shape[-1]]), np.tril_indices(shape[-1])
        numbers = numbers.reshape([*shape[:-1], len(rows)])
        matrix[..., rows, columns] = matrix[..., columns, rows] = numbers
        return matrix


def _in_scope(function: Callable[[Any, Scope], Any], value: Any, info: Any) -> Any:
    """pydantic gives a ValueError the place of its key, so every fault becomes one."""
    try:
        return function(value, Scope(**info.context | (info.data or {})))
    except FAULTS as error:
        raise ValueError(f"{type(error).__name__}: {error}") from error
