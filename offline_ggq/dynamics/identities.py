"""Finds columns that follow exactly from others: traits, lags, clocks, sums and running means."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.settings import LEAST_PATIENTS
from offline_ggq.data.schema import Schema
from offline_ggq.model import expressions as ex

# Candidates are tried on this many rows first.
_GLIMPSE = 64
# Single precision, and a table that was written with six digits, stay within this share of a range.
_ROUNDING = 2e-6


class Identity(NamedTuple):
    """How a column follows from others, as an expression and in words."""

    expression: ex.Expression
    description: str


class Identities:
    """Looks among some `rows` of `pairs`, which are under the wide schema."""

    def __init__(self, wide: Schema, pairs: ex.Pairs, rows: Ints) -> None:
        self._wide, self._pairs, self._rows = wide, pairs, rows
        self._some = np.arange(len(rows))[:: 1 + len(rows) // _GLIMPSE]
        self._glimpse = pairs[rows[self._some]]
        self._clocks: list[int] = []

    def simple(self, values: Floats, own: int) -> Identity | None:
        """For the next `values` of the column `own`: no change, or a steady step."""
        present = ex.state(own)
        if self._holds(present, values):
            return Identity(present, "fixed")
        if not self._is_number(own):
            return None
        steps = values - ex.evaluate(present, self._pairs)[self._rows]
        step = float(np.median(steps[steps != 0]))
        later = ["+", present, ex.number(step)]
        held = ["minimum", later, ex.number(values.max())]
        for expression, text in ((later, ""), (held, f", up to {values.max():g}")):
            if self._holds(expression, values) and np.count_nonzero(steps) >= LEAST_PATIENTS:
                self._clocks += [own] * (step == 1)
                return Identity(expression, f"a clock, which adds {step:g}{text}")
        return None

    def derived(self, values: Floats, own: int | None, sources: list[int]) -> Identity | None:
        """From one of the columns `sources`, or from the action."""
        if not np.ptp(values):
            return Identity(ex.number(values[0]), "always the same")
        candidates = self._candidates(values, own, sources)
        return next((x for x in candidates if self._holds(x.expression, values)), None)

    def _candidates(
        self, values: Floats, own: int | None, sources: list[int]
    ) -> Iterator[Identity]:
        names, labels = self._wide.state_names, self._wide.levels
        numbers = [j for j in sources if self._is_number(j)]
        is_number = own is None or self._is_number(own)
        for j in numbers if is_number else ():
            yield Identity(ex.state(j), f"a copy of {names[j]}")
        coded = {"the action": (ex.ACTION, len(self._wide.actions))}
        for j in (j for j in sources if j not in numbers):
            coded[names[j]] = ex.state(j), len(labels[names[j]])
        for name, (codes, size) in coded.items():
            if len(values) >= LEAST_PATIENTS * size:
                yield Identity(self._lookup(codes, size, values), f"set by {name}")
        if own is None or not is_number:
            return
        present, added = ex.state(own), [(names[j], ex.state(j)) for j in numbers if j != own]
        for x in self._wide.treatments:
            is_given = x.codes != x.codes[self._wide.reference]
            for amounts in (x.codes if x.doses is None else x.doses, is_given):
                added.append((x.name, ["decode", amounts.astype(float).tolist(), ex.ACTION]))
        for name, amount in added:
            yield Identity(["+", present, amount], f"a running sum of {name.strip()}")
            for clock, offset in product(self._clocks, (0, 1, 2)):
                count = ["maximum", ["+", ex.state(clock), ex.number(offset)], ex.number(1)]
                mean = ["+", present, ["/", ["-", amount, present], count]]
                yield Identity(mean, f"a running mean of {name.strip()}")

    def _lookup(self, codes: ex.Expression, count: int, values: Floats) -> ex.Expression:
        table = np.full(count, values[0])
        table[ex.evaluate(codes, self._pairs)[self._rows].astype(np.intp)] = values
        return ["decode", table.tolist(), codes]

    def _is_number(self, column: int) -> bool:
        return self._wide.state_names[column] not in self._wide.levels

    def _holds(self, expression: ex.Expression, values: Floats) -> bool:
        some = values[self._some]
        rough = np.abs(ex.evaluate(expression, self._glimpse) - some).max()
        if not rough <= 1e-3 * np.abs(some).max():
            return False
        errors = np.abs(ex.evaluate(expression, self._pairs)[self._rows] - values)
        return bool(errors.max() <= _ROUNDING * np.ptp(values) + 1e-12 * np.abs(values).max())
