"""Finds what is deterministic in a step. Both searches are our own heuristics.

An *identity* is a column that follows exactly from others: a trait, a lag, a clock, or

    x' = x + u  (a running sum),   x' = x + (u - x) / n  (a running mean)

A *certain region* is one in which a yes-or-no outcome is always the same. A drug that was never
started cannot be stopped, and a feasible set often follows a threshold. A logistic model can only
come near such a zero, and would let impossible things happen. The evidence for n rows that agree
is -n log p, where p is the rate of their outcome.
"""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.settings import LEAST_PATIENTS, ROUNDING
from offline_ggq.data.schema import Schema
from offline_ggq.model import expressions as ex
from offline_ggq.model.distributions import Certainty
from offline_ggq.model.ensembles import inputs_at

# A region counts if, at the rate in the other rows, it would be pure once in e to this power.
_EVIDENCE = 14.0
# This will do for the last region, after which all the rest is pure too.
_EVIDENCE_AT_THE_END = 4.0
# A slanted boundary would be peeled off in ever smaller stairs, each of which a file must list.
MOST_REGIONS = 20


class Identity(NamedTuple):
    """How a column follows from others, as an expression and in words."""

    expression: ex.Expression
    description: str


class Identities:
    """Looks for them among some `pairs`, which are under the `wide` schema."""

    def __init__(self, wide: Schema, pairs: ex.Pairs) -> None:
        self._wide, self._pairs = wide, pairs
        self._numeric = {j for j, name in enumerate(wide.state_names) if name not in wide.levels}
        self._clocks: list[int] = []

    def simple(self, values: Floats, column: int) -> Identity | None:
        """For the next `values` of a column: no change, or a steady step."""
        candidates = [Identity(ex.state(column), "fixed")]
        changes = values - self._pairs.states.values[:, column]
        if column in self._numeric and np.count_nonzero(changes) >= LEAST_PATIENTS:
            step, last = float(np.median(changes[changes != 0])), values.max()
            later, text = ["+", ex.state(column), ex.number(step)], f"a clock, which adds {step:g}"
            held = Identity(["minimum", later, ex.number(last)], f"{text}, up to {last:g}")
            candidates += [Identity(later, text), held]
        identity = self._first(candidates, values)
        if identity in candidates[1:] and step == 1:
            self._clocks.append(column)
        return identity

    def derived(self, values: Floats, column: int | None, sources: list[int]) -> Identity | None:
        """From one of the columns `sources`, or from the action. They may follow on a `column`."""
        if not np.ptp(values):
            return Identity(ex.number(values[0]), "always the same")
        return self._first(self._tried(values, column, sources), values)

    def _first(self, candidates: Iterable[Identity], values: Floats) -> Identity | None:
        """The first that gives the values. Both sides may have been rounded."""
        tolerance = 2 * ROUNDING * np.ptp(values) + 1e-12 * np.abs(values).max()
        errors = ((x, ex.evaluate(x.expression, self._pairs) - values) for x in candidates)
        return next((x for x, error in errors if np.abs(error).max() <= tolerance), None)

    def _tried(self, values: Floats, column: int | None, sources: list[int]) -> Iterator[Identity]:
        names, labels = self._wide.state_names, self._wide.levels
        numbers = [j for j in sources if j in self._numeric]
        if column is None or column in self._numeric:
            yield from (Identity(ex.state(j), f"a copy of {names[j]}") for j in numbers)
        coded = [(names[j], ex.state(j), labels[names[j]]) for j in sources if j not in numbers]
        for name, codes, levels in [("the action", ex.ACTION, self._wide.actions), *coded]:
            if len(values) >= LEAST_PATIENTS * len(levels):
                table = np.full(len(levels), values[0])
                table[ex.evaluate(codes, self._pairs).astype(np.intp)] = values
                yield Identity(["decode", table.tolist(), codes], f"set by {name}")
        if column is None or column not in self._numeric:
            return
        present, added = ex.state(column), [(names[j], ex.state(j)) for j in numbers if j != column]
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


def certain_regions(
    expressions: list[ex.Expression], pairs: ex.Pairs, events: Bools
) -> tuple[list[Certainty], Ints]:
    """Peels off, one after another, the ends of some expressions in which all rows agree.

    Also returns the rows that are left.
    """
    inputs = inputs_at(expressions, pairs)
    rest, regions = np.arange(len(events)), list[Certainty]()
    while len(regions) < MOST_REGIONS and len(inputs) and 0 < events[rest].sum() < len(rest):
        groups = [inputs.take(rest[events[rest] == outcome], axis=1) for outcome in (0, 1)]
        # How many rows of an outcome lie beyond all of the other. Axes: input, above, outcome.
        counts, sizes = np.empty((len(inputs), 2, 2)), np.bincount(events[rest])
        for k, (group, other) in enumerate([groups, groups[::-1]]):
            counts[:, 0, k] = np.sum(group < other.min(axis=1, keepdims=True), axis=1)
            counts[:, 1, k] = np.sum(group > other.max(axis=1, keepdims=True), axis=1)
        evidence = -counts * np.log(sizes / len(rest))
        evidence[(counts == sizes) & (evidence > _EVIDENCE_AT_THE_END)] = np.inf
        if evidence.max() < _EVIDENCE:
            break
        j, above, outcome = np.unravel_index(evidence.argmax(), evidence.shape)
        # With this sign the region lies above its edge.
        sign = 1 if above else -1
        values, edge = sign * inputs[j, rest], np.max(sign * groups[1 - outcome][j])
        cut = sign * float(edge + 0.4999 * (values[values > edge].min() - edge))
        regions.append(Certainty(expressions[j], cut, bool(above), float(outcome)))
        rest = rest[values <= edge]
    return regions, rest
