"""Gives one part of a step its regressions: automatic ones, or the user's formula or estimator.

A regression's form is settled once. It can then be fitted again and again with other weights.

A decision list finds where a yes-or-no outcome is certain. A drug that was never started cannot be
stopped, and a feasible set often follows a threshold. A logistic model can only come near such a
zero, and would let impossible things happen.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, ranked
from offline_ggq.base.compiling import compiled
from offline_ggq.base.errors import InputError, listing
from offline_ggq.base.settings import LEAST_PATIENTS
from offline_ggq.data.schema import Schema
from offline_ggq.features.boosting import action_inputs
from offline_ggq.features.formula import formula_basis
from offline_ggq.model import expressions as ex
from offline_ggq.model.distributions import (
    Certainty,
    Conditioning,
    Estimated,
    Linear,
    Predictor,
    columns_read,
    widened,
)
from offline_ggq.model.ensembles import Ramps, inputs_at
from offline_ggq.nuisance.options import FEWEST_ROWS, fitted_copy, kind_of, named_inputs
from offline_ggq.regression.encoder import Encoder, Input, Latent
from offline_ggq.regression.fitted import Regression, regress
from offline_ggq.regression.likelihoods import Events, Numbers, Working, maximised
from offline_ggq.regression.search import Prior
from offline_ggq.regression.terms import Term

# A region counts if, at the rate in the other rows, it would be pure once in e to this power.
_EVIDENCE = 14.0
# This will do for the last region, after which all the rest is pure too.
_EVIDENCE_AT_THE_END = 4.0
_MOST = 20
# With more inputs than this, only the action's and those that explain something are kept.
_MOST_KEPT = 120
# The user's regressor is judged on other patients, since its own residuals could be 0.
_FOLDS = 3
_NEXT = re.compile(r"(?<![\w`.])next\(\s*(?:`([^`]*)`|([^()`\s]+))\s*\)")


class Fitted(NamedTuple):
    """`means` are for the regression's own rows. A binary one may leave some out."""

    predictor: Predictor
    means: Floats


# Fits a regression, whose form is settled, to some outcomes with their weights.
Fit = Callable[[Floats, Floats], Fitted]


def constant(outcomes: Floats, weights: Floats, *, binary: bool) -> Fitted:
    """The regression on nothing."""
    mean = float(np.average(outcomes, weights=weights)) if weights.any() else 0.0
    level = float(special.logit(mean).clip(-700, 700)) if binary else mean
    return Fitted(Predictor(Ramps([], [[]], [level]), binary), np.full(len(outcomes), mean))


@dataclass(eq=False)
class Automatic:
    """The automatic regression. It keeps its latest fit."""

    regression: Regression
    _ramps: Ramps = field(init=False)
    _working: Working = field(init=False)

    def fit(self, outcomes: Floats, weights: Floats) -> Fitted:
        """With the terms, and their variances, as they were chosen."""
        coefficients, self._working = self.regression.fit(outcomes, weights)
        self._ramps = self.regression.ramps(coefficients)
        binary = isinstance(self.regression.likelihood, Events)
        return Fitted(Predictor(self._ramps, binary), self._working.means)

    def errors_at(self, pairs: ex.Pairs) -> Floats:
        """A row for each independent error in the latest fit."""
        return self.regression.errors_at(pairs, self._working)

    def slopes(self, simulate: Callable[[], Floats], before: Floats) -> Floats:
        """Those of what is simulated from the latest fit, in that fit's predictor."""
        likelihood, coefficients = self.regression.likelihood, self._ramps.coefficients
        step = 0.4 if isinstance(likelihood, Events) else 0.2 * likelihood.outcomes.std()
        level = coefficients[0]
        coefficients[0] += step
        after, coefficients[0] = simulate(), level
        return np.asarray((after - before) / step)


class Peeled(NamedTuple):
    """`rest` has the rows that no certainty covers."""

    certainties: list[Certainty]
    rest: Ints


def peeled(expressions: list[ex.Expression], pairs: ex.Pairs, events: Bools) -> Peeled:
    """Peels off, one after another, the ends of some expressions in which all rows agree."""
    inputs = inputs_at(expressions, pairs)
    rest, certainties = np.arange(len(events)), list[Certainty]()
    while len(certainties) < _MOST and len(inputs) and 0 < events[rest].sum() < len(rest):
        counts, edges = _pure_ends(inputs, rest, events)
        sizes = np.bincount(events[rest])
        # Axes: input, above, outcome.
        evidence = -counts * np.log(sizes / len(rest))
        completes = (counts == sizes) & (evidence > _EVIDENCE_AT_THE_END)
        evidence[completes] = np.inf
        j, above, outcome = np.unravel_index(evidence.argmax(), evidence.shape)
        if evidence[j, above, outcome] < _EVIDENCE:
            break
        values, edge = inputs[j, rest], edges[j, above, outcome]
        inside = values > edge if above else values < edge
        nearest = values[inside].min() if above else values[inside].max()
        cut = float(edge + 0.4999 * (nearest - edge))
        certainties.append(Certainty(expressions[j], cut, bool(above), float(outcome)))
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
    """The columns whose next values a formula reads."""
    return [quoted or plain for quoted, plain in _NEXT.findall(formula)]


@dataclass(eq=False)
class Table:
    """The rows from which the parts are learned, and a record of what has been learned.

    Attributes:
        lean: Whether it serves only a plan, which needs less of each column's distribution.
        adjusts: Whether every model keeps the action and a line in each column all but unshrunk,
            so that resampling shows their errors.
        confounders: Gives what moves practice's choice, once a model wants that.
        notes: The limits that were reached.
        fitted: The automatic regressions so far.
        strengths: For each column that a model reads, now or next, how much it explains.
        rare_terms: How many parameters describe very few patients.
    """

    schema: Schema
    scene: Conditioning
    patients: Ints
    adjusts: bool
    seed: Seed = 0
    confounders: Callable[[], Prior] = Prior
    lean: bool = False
    latents: Sequence[Latent] = ()
    notes: list[str] = field(default_factory=list)
    fitted: list[Automatic] = field(default_factory=list)
    strengths: dict[int, float] = field(default_factory=dict)
    rare_terms: list[int] = field(default_factory=list)

    @cached_property
    def wide(self) -> Schema:
        """With the next state's columns."""
        return widened(self.schema)

    @cached_property
    def encoder(self) -> Encoder:
        """That of the whole scene."""
        return Encoder(self.wide, self.scene.pairs, self.patients, self.latents)

    def record(self, strengths: dict[int, float]) -> None:
        """Adds what some columns of the scene explain."""
        for column, strength in strengths.items():
            if column < 2 * self.scene.width:
                place = column % self.scene.width
                self.strengths[place] = self.strengths.get(place, 0) + strength

    def record_exact(self, expressions: list[ex.Expression]) -> None:
        """Their columns matter beyond doubt."""
        self.record(dict.fromkeys(columns_read(expressions), np.inf))

    def count_rare(self, design: Floats, rows: Ints) -> None:
        """For a design with a row for each parameter."""
        patients = self.patients[rows]
        some = (x for x in design != 0 if 0 < x.sum() < len(x) / 2)
        self.rare_terms.append(sum(len(np.unique(patients[x])) < LEAST_PATIENTS for x in some))


@dataclass(frozen=True, eq=False)
class Modeller:
    """For the part called `name`, which may read those `columns` of the scene.

    Attributes:
        given: The user's formula or estimator, or None.
        reads_action, reads_feasible: Whether it may read the action and the feasible set.
        additive: Whether it is just a line and a curve in each input.
    """

    table: Table
    name: str
    columns: set[int]
    given: Any = None
    reads_action: bool = True
    reads_feasible: bool = True
    bar: float = 1e-9
    additive: bool = False

    def regression(
        self, rows: Ints, outcomes: Floats, weights: Floats, *, binary: bool = False
    ) -> Fit:
        """`outcomes` and `weights` are for those `rows` of the table."""
        if len(rows) < FEWEST_ROWS or not np.ptp(outcomes):
            return partial(constant, binary=binary)
        if isinstance(self.given, str):
            return self._by_formula(rows, binary)
        if self.given is not None:
            return self._by_estimator(rows, binary)
        if not binary:
            return self._automatic(rows, outcomes, weights, binary)
        certainties, rest = self.peeled(rows, outcomes > 0)
        self.table.record_exact([x.expression for x in certainties])
        inner: Fit = partial(constant, binary=binary)
        if len(rest) >= FEWEST_ROWS and np.ptp(outcomes[rest]):
            inner = self._automatic(rows[rest], outcomes[rest], weights[rest], binary)

        def fit(outcomes: Floats, weights: Floats) -> Fitted:
            predictor, means = inner(outcomes[rest], weights[rest])
            return Fitted(Predictor(predictor.function, True, certainties), means)

        return fit

    def peeled(self, rows: Ints, events: Bools) -> Peeled:
        """Where the events of some rows are certain."""
        expressions = action_inputs(self.table.schema) * self.reads_action
        expressions += [x for one in self.inputs for _, x in one.axes]
        return peeled(expressions, self.table.scene.pairs[rows], events)

    def of_noise(self, rows: Ints, sizes: Floats, weights: Floats) -> Fit | None:
        """A regression of the residuals' sizes, unless nothing clearly changes those."""
        if len(rows) < FEWEST_ROWS:
            return None
        encoder, inputs = self.table.encoder, [x for x in self.inputs if not x.bar]
        found = regress(encoder, rows, sizes, weights, inputs=inputs, by_action=self.reads_action)
        is_clear = any(x.probability > 0.99 for term, x in found.terms.items() if term != Term(0))
        return Automatic(found).fit if is_clear else None

    @cached_property
    def inputs(self) -> list[Input]:
        """Those that it may read."""
        encoder, width = self.table.encoder, self.table.scene.width
        columns = sorted(self.columns)
        present = encoder.inputs([j for j in columns if j < width], feasible=self.reads_feasible)
        later = encoder.inputs([j for j in columns if j >= width], feasible=False)
        # A next value is mostly an echo of the present, and would blur its effect.
        return present + [x._replace(bar=bool(present) * self.bar) for x in later]

    def _automatic(self, rows: Ints, outcomes: Floats, weights: Floats, binary: bool) -> Fit:
        table, width = self.table, self.table.scene.width
        prior = table.confounders() if self.reads_action else Prior()
        if self.additive:
            parts = [part for x in self.inputs for part in (x.line, x.curve) if part]
            prior = Prior([Term(0, (x,)) for x in parts], is_whole=True)
        elif table.adjusts:
            lines = [x.line for x in self.inputs if max(x.line.columns, default=np.inf) < width]
            is_few = sum(len(x.table) for x in lines) <= min(_MOST_KEPT, len(rows) // FEWEST_ROWS)
            unshrunk = [Term(0, (x,)) for x in lines] * is_few
            unshrunk += [*map(Term, range(1, len(table.encoder.loadings)))] * self.reads_action
            prior = prior._replace(unshrunk=[*unshrunk, *prior.unshrunk])
        search = partial(regress, inputs=self.inputs, by_action=self.reads_action, prior=prior)
        found = search(table.encoder, rows, outcomes, weights, binary=binary)
        if not found.complete:
            table.notes.append(f"The search for terms reached a limit for {self.name}.")
        table.record(found.strengths())
        table.count_rare(found.design, rows)
        table.fitted.append(Automatic(found))
        return table.fitted[-1].fit

    def _by_formula(self, rows: Ints, binary: bool) -> Fit:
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
        self.table.count_rare(design, rows)
        # Each log odds ratio has a normal prior with a spread of 2.5 for one standard deviation, as
        # in Gelman, Jakulin, Pittau and Su (Annals of Applied Statistics 2:1360, 2008). It keeps a
        # group without events from a risk of exactly 0.
        spreads = np.maximum(design.std(axis=1), 0.2 * np.ptp(design, axis=1).clip(max=1))
        precisions, start = (spreads / 2.5 + 1e-4) ** 2 * binary, np.zeros(len(design))
        # The design holds the action already, so there is one loading, which is the constant.
        actions, owners = np.zeros(len(rows), np.intp), np.zeros(len(design), np.intp)

        def fit(outcomes: Floats, weights: Floats) -> Fitted:
            family = Events if binary else Numbers
            likelihood = family(outcomes, weights, actions, np.ones((1, 1)))
            theta, working = maximised(likelihood, design, owners, precisions, start)
            mean = float(np.average(theta @ design, weights=weights))
            return Fitted(Predictor(Linear(basis, theta, mean), binary), working.means)

        return fit

    def _by_estimator(self, rows: Ints, binary: bool) -> Fit:
        if binary != (kind_of(self.given) == "classifier"):
            kind = "classifier, with predict_proba" if binary else "regressor"
            raise InputError(f"the model of {self.name} must be a {kind}; got {self.given!r}")
        table, feasible = self.table, self.table.scene.before.states.feasible
        restricted = np.asarray(~feasible.all(axis=0) & self.reads_feasible)
        columns = sorted(self.columns & {*table.wide.table_columns})
        inputs = named_inputs(table.wide, columns, restricted, with_action=self.reads_action)
        pairs, folds = table.scene.pairs[rows], ranked(table.patients[rows])[1] % _FOLDS

        def trained(outcomes: Floats, weights: Floats) -> Estimated:
            # A tree would still split on rows that have only a trace of weight.
            kept = weights > 1e-4 * weights.max()
            kept[[outcomes.argmin(), outcomes.argmax()]] |= binary
            answers = outcomes[kept].astype(np.intp) if binary else outcomes[kept]
            return fitted_copy(self.given, inputs, pairs[kept], answers, weights[kept], table.seed)

        def fit(outcomes: Floats, weights: Floats) -> Fitted:
            means = np.zeros(len(outcomes))
            for held_out in (folds == fold for fold in np.unique(folds) if not binary):
                others = weights * ~held_out if weights[~held_out].any() else weights
                means[held_out] = trained(outcomes, others)(pairs[held_out])
            return Fitted(Predictor(trained(outcomes, weights), binary), means)

        return fit
