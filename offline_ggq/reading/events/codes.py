"""Finds the events that a name stands for."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches

import numpy as np

from offline_ggq.base.arrays import Bools, Ints
from offline_ggq.base.errors import InputError, listing
from offline_ggq.reading.events.log import EventLog
from offline_ggq.tables.headers import header_key


class Codes:
    """A name is a code, a pattern with `*`, or a key of `groups`, which list such."""

    def __init__(self, log: EventLog, groups: Mapping[str, Sequence[str]]) -> None:
        self._log, self._groups = log, groups
        self._keys = [*map(header_key, log.codes)]

    def of(self, name: str) -> Bools:
        """For each of the log's codes, whether the name stands for it."""
        chosen = np.zeros(len(self._keys), bool)
        for pattern in self._groups.get(name, [name]):
            if pattern in self._log.codes:
                chosen[self._log.codes.index(pattern)] = True
            else:
                spelt = re.compile(".*".join(map(re.escape, header_key(pattern).split("*"))))
                chosen |= np.array([bool(spelt.fullmatch(key)) for key in self._keys], bool)
        return chosen

    def events(self, name: str) -> Ints:
        """Those that have a patient and a time, in the order of the log."""
        found = np.flatnonzero(np.append(self.of(name), False)[self._log.code])
        return found[(self._log.patient[found] >= 0) & ~np.isnan(self._log.time[found])]

    def doubts_on(self, names: Sequence[str], asked: Sequence[str]) -> list[str]:
        """Of names that no event has. One that is nearly a code that is not `asked` is refused."""
        absent = [name for name in dict.fromkeys(names) if not self.of(name).any()]
        if not absent:
            return []
        taken = np.any([self.of(name) for name in asked], axis=0)
        free = {self._keys[i]: self._log.codes[i] for i in np.flatnonzero(~taken)}
        for name in absent:
            key = header_key(name)
            if near := get_close_matches(key, free, 1, 0.8):
                raise InputError(f"no event has the code {name!r}; did you mean {free[near[0]]!r}?")
            if longer := [code for own, code in free.items() if key in own.split("//")]:
                raise InputError(
                    f"no event has the code {name!r}. For such as {longer[0]!r}, set "
                    f"codes={{{name!r}: '*{name}*'}}"
                )
        return [
            f"No event has the code {listing(absent)}. The codes are {listing(self._log.codes)}."
        ]
