"""Gives one part of a step its regressions: automatic ones, or the user's formula or estimator.

A decision list finds where a yes-or-no outcome is certain.

A drug that was never started cannot be stopped, and a feasible set often follows a threshold. A
logistic model can only come near such a zero, and would let impossible things happen.
"""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed
from offline_ggq.base.compiling import compiled
from offline_ggq.base.errors import InputError, listing
from offline_ggq.data.kinds import MOST_VALUES_OF_A_CATEGORY
from offline_ggq.data.schema import ALLOWED, Schema
from offline_ggq.dynamics import regressions
from offline_ggq.features.boosting import action_inputs
from offline_ggq.features.formula import formula_basis
from offline_ggq.features.mars.search import Effort, Inputs, search
from offline_ggq.model import expressions as ex
from offline_ggq.model.distributions import Certainty, Conditioning, Linear, columns_read, widened
from offline_ggq.model.ensembles import Product, inputs_at
from offline_ggq.model.expressions import ordered_value
from offline_ggq.nuisance.regression import FEWEST_ROWS

# A region counts if, at the rate in the other rows, it would be pure once in e to this power.
_EVIDENCE = 14.0
# This will do for the last region, after which all the rest is pure too.
_EVIDENCE_AT_THE_END = 4.0
_MOST = 20
# A column's commonest labels each get an input. The others count as one.
MOST_LABELS = 30
# With more inputs than this, only the action's and those that explain something are kept.
_MOST_KEPT = 120
# A column's logarithm is used if its skew is over this, and the logarithm halves that.
_SKEWED = 1.0
_NEXT = re.compile(r"(?<![\w`.])next\(\s*(?:`([^`]*)`|([^()`\s]+))\s*\)")


class Peeled(NamedTuple):
    """`rest` has the rows that no certainty covers."""

    certainties: list[Certainty]
    rest: Ints


def peeled(inputs: Inputs, events: Bools) -> Peeled:
    rest, certainties = np.arange(len(events)), list[Certainty]()
    while (
        len(certainties) < _MOST and len(inputs) and 0 < (total := events[rest].sum()) < len(rest)
    ):
        counts, edges = _pure_ends(inputs.values, rest, events)
        sizes = np.array([len(rest) - total, total])
        # Axes: input, above, outcome.
        evidence = -counts * np.log(sizes / len(rest))
        completes = (counts == sizes) & (evidence > _EVIDENCE_AT_THE_END)
        evidence[completes] = np.inf
        j, above, outcome = np.unravel_index(evidence.argmax(), evidence.shape)
        if evidence[j, above, outcome] < _EVIDENCE:
            break
        values, edge = inputs.values[j, rest], edges[j, above, outcome]
        inside = values > edge if above else values < edge
        nearest = values[inside].min() if above else values[inside].max()
        cut = float(edge + 0.4999 * (nearest - edge))
        certainties.append(Certainty(inputs.expressions[j], cut, bool(above), float(outcome)))
        rest = rest[~inside]
    return Peeled(certainties, rest)


@compiled()
def _pure_ends(values: Floats, rows: Ints, events: Bools) -> tuple[Floats, Floats]:
    """How many rows of each outcome lie below, and above, all those of the other; and that edge."""
    counts, edges = np.zeros((len(values), 2, 2)), np.zeros((len(values), 2, 2))
    groups = rows[~events[rows]].astype(np.uintp), rows[events[rows]].astype(np.uintp)
    for j, own in enumerate(values):
        for outcome in range(2):
            low, high, below, above = np.inf, -np.inf, 0, 0
            for row in groups[1 - outcome]:
                low, high = min(low, own[row]), max(high, own[row])
            for row in groups[outcome]:
                below += own[row] < low
                above += own[row] > high
            counts[j, 0, outcome], counts[j, 1, outcome] = below, above
            edges[j, 0, outcome], edges[j, 1, outcome] = low, high
    return counts, edges


def next_columns_in(formula: str) -> list[str]:
    return [quoted or plain for quoted, plain in _NEXT.findall(formula)]


def is_skewed(values: Floats) -> bool:
    """Whether they are positive, with a long tail that a logarithm takes in."""

    def skew(own: Floats) -> float:
        centred = own - own.mean()
        return float(np.mean(centred**2 * centred) / max(centred.var() ** 1.5, 1e-300))

    is_long = values.min() > 0 and len(np.unique(values)) > 2 and skew(values) > _SKEWED
    return bool(is_long and abs(skew(np.log(values))) < skew(values) / 2)


def column_inputs(schema: Schema, column: int, values: Floats) -> list[ex.Expression]:
    """A number, a rank, or a flag for each of the commonest labels."""
    if (value := ordered_value(schema, column)) is not None:
        # The middle of a short scale is often its normal level, which one flag says at once.
        few = np.unique(values)
        middle = few[1:-1] if len(few) <= MOST_VALUES_OF_A_CATEGORY else ()
        inputs = [value, *(["==", ex.state(column), ex.number(x)] for x in middle)]
        if not len(middle) and is_skewed(values):
            inputs.append(["log", ["maximum", value, ex.number(values.min())]])
        return inputs
    counts = np.bincount(values.astype(np.intp))
    labels = np.argsort(-counts, kind="stable")[: min(MOST_LABELS, np.count_nonzero(counts))]
    return [["==", ex.state(column), ex.number(x)] for x in labels[int(len(labels) == 2) :]]


class Terms(NamedTuple):
    """A regression's `values` have a row for each term, and a column for each of the `patients`.

    A formula has no `products`.
    """

    expressions: list[ex.Expression]
    products: list[Product]
    values: Floats
    patients: Ints


@dataclass(eq=False)
class Table:
    """The rows from which the parts are learned.

    Attributes:
        marks: A number for each row that follows from what it holds, and is as good as random.
        adjusts: Whether every model keeps a line in each column of the state, and in the action,
            so that no weak confounder or weak effect is dropped. If not, each earns its place.
        confounders: The columns that keep their lines in any model that the action enters.
        notes: The limits that were reached.
        designs: The terms of each regression so far.
    """

    schema: Schema
    scene: Conditioning
    patients: Ints
    marks: Floats
    adjusts: bool
    seed: Seed = 0
    confounders: frozenset[int] = frozenset()
    notes: list[str] = field(default_factory=list)
    designs: list[Terms] = field(default_factory=list)

    @cached_property
    def wide(self) -> Schema:
        return widened(self.schema)

    @cached_property
    def inputs(self) -> Inputs:
        """Those of the action, the state, its feasible set, and all that follows."""
        values, width = self.scene.pairs.states.values, self.scene.width
        restricted = np.flatnonzero(~self.scene.before.states.feasible.all(axis=0))
        columns = [column_inputs(self.wide, j, own) for j, own in enumerate(values.T)]
        groups = (
            action_inputs(self.schema),
            [x for own in columns[:width] for x in own],
            [["allowed", int(a)] for a in restricted],
            [x for own in columns[width : 2 * width] for x in own],
            [x for own in columns[2 * width :] for x in own],
        )
        return Inputs.of([x for own in groups for x in self._in_own_order(own)], self.scene.pairs)

    def _in_own_order(self, expressions: list[ex.Expression]) -> list[ex.Expression]:
        """Ties go to the earlier input, so names, labels and units must not set the order."""
        signatures, is_opposite, marks = [], [], self.marks - self.marks.mean()
        for values in inputs_at(expressions, self.scene.pairs):
            signatures.append(float(marks @ (values - values.mean())) / (values.std() or np.inf))
            is_flag = ((values == values.min()) | (values == values.max())).all()
            is_opposite.append(is_flag and signatures[-1] < 0)
        return [
            # A flag and its opposite are one input, whichever label came first.
            ["-", ex.number(0), expressions[k]] if is_opposite[k] else expressions[k]
            for k in np.argsort(np.abs(signatures).round(7), kind="stable")
        ]

    def reading(self, columns: set[int], *, action: bool, feasible: bool) -> list[int]:
        """The positions of the inputs from some columns, the action or the feasible set."""
        wanted = {"action": action, "allowed": feasible}
        return [
            k
            for k, x in enumerate(self.inputs.expressions)
            if all(
                leaf[1] in columns if leaf[0] == "state" else wanted.get(leaf[0], True)
                for leaf in ex.leaves(x)
            )
        ]


@dataclass(frozen=True, eq=False)
class Modeller:
    """For the part called `name`, which may read those `columns` of the scene.

    Attributes:
        given: The user's formula or estimator, or None.
        reads_action, reads_feasible: Whether it may read the action and the feasible set.
    """

    table: Table
    name: str
    columns: set[int]
    given: Any = None
    reads_action: bool = True
    reads_feasible: bool = True

    def regression(
        self, rows: Ints, outcomes: Floats, weights: Floats, *, binary: bool = False
    ) -> regressions.Regression:
        """`outcomes` and `weights` are for those `rows` of the table."""
        if len(rows) < FEWEST_ROWS or not np.ptp(outcomes):
            return regressions.Constant(binary)
        if isinstance(self.given, str):
            return self._by_formula(rows, binary)
        if self.given is not None:
            return self._by_estimator(rows, binary)
        inputs = self.table.inputs.some(self._positions, rows)
        if not binary:
            return self._automatic(inputs, rows, outcomes, weights, binary)
        certainties, rest = peeled(inputs, outcomes > 0)
        inner: regressions.Regression = regressions.Constant(binary)
        if len(rest) >= FEWEST_ROWS and np.ptp(outcomes[rest]):
            inputs = inputs.some([*range(len(inputs))], rest) if certainties else inputs
            inner = self._automatic(inputs, rows[rest], outcomes[rest], weights[rest], binary)
        return regressions.Peeled(certainties, rest, inner)

    def for_noise(self) -> "Modeller":
        """For the spread around this part's mean, in which nothing needs adjusting for."""
        table = replace(self.table, adjusts=False, confounders=frozenset())
        vars(table)["inputs"] = self.table.inputs
        return replace(self, table=table, name=f"the noise in {self.name}")

    @cached_property
    def _positions(self) -> list[int]:
        return self.table.reading(
            self.columns, action=self.reads_action, feasible=self.reads_feasible
        )

    def _automatic(
        self, inputs: Inputs, rows: Ints, outcomes: Floats, weights: Floats, binary: bool
    ) -> regressions.Regression:
        table, own = self.table, inputs.expressions
        actions = [(inputs.line(j),) for j, x in enumerate(own) if ex.ACTION in ex.leaves(x)]
        states = [
            (inputs.line(j),)
            for j, x in enumerate(own)
            if max(columns_read([x]), default=np.inf) < table.scene.width
        ]
        kept = actions if table.adjusts else []
        if table.adjusts and len(states) <= min(_MOST_KEPT, len(outcomes) // FEWEST_ROWS):
            kept = actions + states
        elif table.adjusts and len(states) > _MOST_KEPT:
            table.notes.append(
                f"The state has over {_MOST_KEPT} inputs, so each model keeps only those that "
                "explain something. Weak confounders may be left out."
            )
        effort = Effort(rounds=8, parents=24) if table.adjusts else Effort()
        found = search(
            inputs, outcomes, weights, effort, binary=binary, kept=kept, modifiers=actions
        )
        adjusted = [x for x in states if columns_read([own[x[0].input]]) <= table.confounders]
        if adjusted and any((inputs.line(x.input),) in actions for y in found.products for x in y):
            # This is double selection. Only an effect of the action can be confounded.
            once = replace(effort, rounds=1, extensions=0)
            again = search(
                inputs, outcomes, weights, once, binary=binary, kept=adjusted, start=found.products
            )
            found = again._replace(complete=found.complete)
        if not found.complete:
            table.notes.append(f"The search for terms was stopped early for {self.name}.")
        table.designs.append(Terms(own, found.products, found.design, table.patients[rows]))
        return regressions.Automatic(own, found, binary)

    def _by_formula(self, rows: Ints, binary: bool) -> regressions.Regression:
        wide, pairs = self.table.wide, self.table.scene.pairs[rows]
        text = _NEXT.sub(lambda x: f"`next({x[1] or x[2]})`", self.given)
        try:
            basis = formula_basis(text, wide, pairs)
        except InputError as error:
            raise InputError(f"the model of {self.name}: {error}") from error
        read = Linear(basis, np.empty(0), 0).expressions
        early = [wide.state_names[j] for j in columns_read(read) - self.columns]
        if not self.reads_action and any(ex.ACTION in ex.leaves(x) for x in read):
            early.append(wide.action_name)
        if early:
            raise InputError(
                f"the model of {self.name} cannot read {listing(early)}, which is not known by then"
            )
        design = basis.design(pairs).matrix.toarray().T.copy()
        self.table.designs.append(Terms([], [], design, self.table.patients[rows]))
        return regressions.ByFormula(basis, design, binary)

    def _by_estimator(self, rows: Ints, binary: bool) -> regressions.Regression:
        if binary != hasattr(self.given, "predict_proba"):
            kind = "classifier, with predict_proba" if binary else "regressor"
            raise InputError(f"the model of {self.name} must be a {kind}; got {self.given!r}")
        table, named = self.table, self._named_inputs()
        expressions = [*named.values()]
        inputs = pd.DataFrame(inputs_at(expressions, table.scene.pairs[rows]).T, columns=[*named])
        patients = table.patients[rows]
        return regressions.ByEstimator(
            self.given, expressions, inputs, patients, binary, table.seed
        )

    def _named_inputs(self) -> dict[str, ex.Expression]:
        """Numbers under their own names, and a flag for each label, as other estimators get."""
        wide, named = self.table.wide, dict[str, ex.Expression]()
        for j in sorted(self.columns):
            name = wide.state_names[j]
            labels = enumerate(wide.levels.get(name, ()))
            flags = {f"{name}={x}": ["==", ex.state(j), ex.number(k)] for k, x in labels}
            named |= flags or {name: ex.state(j)}
        for x in wide.treatments if self.reads_action else ():
            codes = ["decode", x.codes.astype(float).tolist(), ex.ACTION]
            labels = enumerate(x.levels)
            named |= {f"{x.name}={y}": ["==", codes, ex.number(k)] for k, y in labels if k}
        restricted = ~self.table.scene.before.states.feasible.all(axis=0) & self.reads_feasible
        for action in np.flatnonzero(restricted):
            named[f"{ALLOWED}{wide.actions[action]}"] = ["allowed", int(action)]
        return named
