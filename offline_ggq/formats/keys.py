"""What a key may hold. A declaration puts these into the key's `Annotated` type."""

import math
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, Field, Strict

from offline_ggq.base.errors import listing
from offline_ggq.formats.declaration import PARTS_BY_KIND, Part, Scope, demand, parsed

_Item = TypeVar("_Item")
Probability = Annotated[float, Field(ge=0, le=1)]
NonEmpty = Annotated[list[_Item], Field(min_length=1)]
# A tuple, which JSON holds as a list.
Listed = Annotated[_Item, Strict(False)]


def require(holds: Callable[[Any, Scope], object], complaint: str) -> AfterValidator:
    """A limit on a key, which may depend on those before it."""
    return parsed(lambda value, scope: value if holds(value, scope) else demand(False, complaint))


def named_by(kind: Callable[..., Any]) -> AfterValidator:
    """For a list whose entries are the fields of a named tuple."""
    return AfterValidator(lambda entries: kind(*entries))


def position_among(name: str) -> AfterValidator:
    """For a position among the things that `Scope.size` counts under a name."""
    complaint = f"it is out of range for the {name}"
    return require(lambda position, scope: 0 <= position < scope.size(name), complaint)


def one_for_each(name: str) -> AfterValidator:
    """For a list that is as long as `Scope.size` says under a name."""
    complaint = f"it does not have a value for each of the {name}"
    return require(lambda items, scope: len(items) == scope.size(name), complaint)


IN_ORDER = require(lambda numbers, _: numbers == sorted(numbers), "its numbers are not in order")
DISTINCT = require(lambda items, _: len({*items}) == len(items), "an entry is listed twice")


def chosen_by(choose: Callable[[dict[str, Any]], type[Part]]) -> AfterValidator:
    """For an object that may be any of several parts."""
    return AfterValidator(lambda x, info: choose(x).model_validate(x, context=info.context))


def of_kind(*kinds: str) -> AfterValidator:
    """For an object whose key `kind` says which part it is."""

    def choose(keys: dict[str, Any]) -> type[Part]:
        demand(keys.get("kind") in kinds, f"its kind must be one of {listing(kinds)}")
        return PARTS_BY_KIND[keys.pop("kind")]

    return chosen_by(choose)


def _is_finite(value: Any) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_finite, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, float) or math.isfinite(value)


# For JSON that has no declaration of its own.
FINITE = require(lambda value, _: _is_finite(value), "it has a number that is not finite")
