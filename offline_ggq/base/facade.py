"""The seam between the objects that users hold and those that do the work.

Every public name is promised for ever, so a public class shows only what users need. The rooms
work on its inner object, whose names are documented but free to change.
"""

from typing import Any


class Facade:
    """A public object that hands its work to an inner one."""

    @property
    def _inner(self) -> Any:
        raise NotImplementedError


def inner_of(thing: Any) -> Any:
    """The object behind a facade. Anything else, such as a user's own policy, stands for itself."""
    return thing._inner if isinstance(thing, Facade) else thing
