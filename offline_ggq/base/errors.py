"""The package's errors and warnings, and the argument checks that raise them."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral, Real
from typing import Any

_MOST_LISTED = 8


class InputError(ValueError):
    """An argument, a table or a file cannot be used. The message names the cause."""


class FitWarning(UserWarning):
    """A fit was made, but some of it should not be trusted."""


class DataWarning(FitWarning):
    """A table may not mean what it was read to mean."""


class ConvergenceWarning(FitWarning):
    """A solver stopped short of a solution."""


class EstimabilityWarning(FitWarning):
    """The data cannot determine some parameters."""


class AssumptionWarning(FitWarning):
    """The data contradict an assumption that the result rests on."""


class PrivacyWarning(UserWarning):
    """A file would describe so few patients that they might be recognised."""


def checked_gamma(gamma: object) -> float:
    """The discount, if it is a number from 0 to 1."""
    if isinstance(gamma, bool) or not isinstance(gamma, Real) or not 0 <= float(gamma) <= 1:
        raise InputError(f"gamma (the discount) must be a number in [0, 1]; got {gamma!r}")
    return float(gamma)


def checked_count(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """The argument called `name`, if it is a whole number within the limits."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}")
    if most is not None and int(value) > most:
        raise InputError(f"{name} can be at most {most:,}; got {int(value):,}")
    return int(value)


def checked_flag(name: str, value: object) -> bool:
    """The argument called `name`, if it is True or False."""
    if value not in (True, False):
        raise InputError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def checked_level(level: object) -> float:
    """The level of an interval, if it lies strictly between 0 and 1."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}")
    return float(level)


def needed(module: str, extra: str) -> Any:
    """An optional library, or an error that says how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"this needs {module}: pip install 'offline-ggq[{extra}]'") from error


def listing(items: Iterable[object]) -> str:
    """The first few items, and a count of the rest."""
    texts = [repr(item) for item in items]
    rest = len(texts) - _MOST_LISTED
    return ", ".join(texts[:_MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest match."""
    name = str(name) if isinstance(name, str) else name
    by_text = {str(item).casefold(): item for item in known}
    near = get_close_matches(str(name).casefold(), by_text, n=1)
    hint = f"did you mean {by_text[near[0]]!r}?" if near else f"found {listing(by_text.values())}"
    return InputError(f"no {kind} {name!r}; {hint}")
