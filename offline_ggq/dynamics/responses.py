"""Gives one part of a step its regressions: automatic ones, or the user's formula or estimator.

    E[y | s, a, the next values that have been drawn]

A regression's terms are settled once. It can then be fitted again and again with other weights,
which makes resampling cheap.

An event first has its *certain regions* peeled off, which is our own heuristic. A drug that was
never started cannot be stopped, and a feasible set often follows a threshold. A logistic model can
only come near such a zero, and would let impossible things happen. The evidence for n rows that
agree is -n log p, where p is the rate of their outcome.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from scipy import special

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, ranked
from offline_ggq.base.errors import InputError, listing
from offline_ggq.base.settings import LEAST_PATIENTS, MOST_REGIONS
from offline_ggq.data.schema import Schema
from offline_ggq.features.boosting import action_inputs
from offline_ggq.features.formula import formula_basis
from offline_ggq.model import expressions as ex
from offline_ggq.model.distributions import Certainty, Estimated, Linear, Predictor
from offline_ggq.model.ensembles import Ramps, inputs_at
from offline_ggq.nuisance.models import fitted_copy, kind_of, named_inputs
from offline_ggq.regression.empirical_bayes import Bernoulli, Gaussian, Term, TermFit
from offline_ggq.regression.encoder import Encoder, Input, Latent
from offline_ggq.regression.fitted import Regression, regress
from offline_ggq.regression.search import Prior

# A region counts if, at the rate in the other rows, it would be pure once in e to this power.
_EVIDENCE = 14.0
# This will do for the last region, after which all the rest is pure too.
_EVIDENCE_AT_THE_END = 4.0
# More lines than this would be mostly noise if none were shrunk.
_MOST_UNSHRUNK = 120
# The user's regressor is judged on other patients, since its own residuals could be 0.
_FOLDS = 3
# How a formula names a column's next value.
NEXT = re.compile(r"(?<![\w`.])next\(\s*(?:`([^`]*)`|([^()`\s]+))\s*\)")

_Model = TypeVar("_Model")
# Takes a weight for each row of the table to a fitted model, whose form and terms are settled.
Refit = Callable[[Floats], _Model]
# A predictor, and its means at the rows. A binary one may leave some of those out.
_Fitted = tuple[Predictor, Floats]
# Takes the weights of a response's rows to its linear predictor, and to its means there.
_Fit = Refit[tuple[Ramps | Linear | Estimated, Floats]]


class Automatic:
    """The automatic regression. It keeps its latest fit, whose errors a plan must carry."""

    def __init__(self, regression: Regression) -> None:
        self.regression = regression

    def fit(self, outcomes: Floats, weights: Floats) -> tuple[Ramps, Floats]:
        """With the terms, and their variances, as they were chosen. Also gives the rows' means."""
        coefficients, self._working = self.regression.fit(outcomes, weights)
        self._ramps = self.regression.ramps(coefficients)
        return self._ramps, self._working.means

    def errors_in(self, simulate: Callable[[], Floats], before: Floats, pairs: ex.Pairs) -> Floats:
        """A row for each independent error in the latest fit: how it moves what is simulated.

        That is `before` at the pairs. Its slope in the predictor comes from shifting the intercept.
        """
        likelihood, coefficients = self.regression.likelihood, self._ramps.coefficients
        step = 0.4 if isinstance(likelihood, Bernoulli) else 0.2 * likelihood.outcomes.std()
        level, coefficients[0] = coefficients[0], coefficients[0] + step
        after, coefficients[0] = simulate(), level
        return np.asarray((after - before) / step * self.regression.errors_at(pairs, self._working))


@dataclass(eq=False)
class Table:
    """The rows from which the parts are learned, and a record of what has been learned.

    Attributes:
        lean: Whether it serves only a plan, which needs less of each column's distribution.
            Otherwise every model keeps the action and a line in each column all but unshrunk, so
            that resampling shows their errors.
        confounders: Gives what moves practice's choice, once a model wants that.
        wide, encoder: The schema with the next state's columns, and the encoder of all those.
        notes: What could not be learned.
        limits: For each cap that was reached, in words, the parts that reached it.
        fitted, terms: The automatic regressions so far, and all their terms.
        strengths: For each column that a model reads, now or next, how much it explains.
        rare_terms: How many parameters describe very few patients.
    """

    schema: Schema
    conditioning: ex.Conditioning
    patients: Ints
    seed: Seed = 0
    lean: bool = False
    latents: Sequence[Latent] = ()
    confounders: Callable[[], Prior] = Prior
    notes: list[str] = field(default_factory=list)
    limits: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    rare_terms: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.wide, self.pairs = ex.widened(self.schema), self.conditioning.pairs
        self.encoder = Encoder(self.wide, self.pairs, self.patients, self.latents)
        self.fitted, self.terms = list[Automatic](), list[tuple[Term, TermFit]]()
        self.strengths = defaultdict[int, float](float)

    def response(self, name: str, values: Any, weights: Floats, reads: set[int]) -> "Response":
        """From a value and a weight for each row. It is modelled where the weight is not 0."""
        rows = np.flatnonzero(weights > 0)
        return Response(self, name, rows, values[rows].astype(float), weights, reads)

    def record(self, shares: Mapping[int, float], strength: float) -> None:
        """Shares out what a term explains among the columns of the wide schema that it reads."""
        for column, share in shares.items():
            if column < 2 * self.conditioning.width:
                self.strengths[column % self.conditioning.width] += share * strength

    def record_exact(self, expressions: list[ex.Expression]) -> None:
        """Their columns matter beyond doubt."""
        self.record(dict.fromkeys(ex.columns_read(expressions), 1), np.inf)

    def count_rare(self, design: Floats, rows: Ints) -> None:
        """For a design with a row for each parameter."""
        patients = self.patients[rows]
        some = (x for x in design != 0 if 0 < x.sum() < len(x) / 2)
        self.rare_terms.append(sum(len(np.unique(patients[x])) < LEAST_PATIENTS for x in some))


@dataclass(frozen=True, eq=False)
class Response:
    """What the part called `name` must predict: its `values` at some `rows` of the table.

    Attributes:
        weights: For every row of the table, its weight when the terms are chosen.
        reads: The columns of the wide schema that its models may read.
        given: The user's formula or estimator, or None.
        reads_action, reads_feasible: Whether they may read the action and the feasible set.
        threshold: That of a next value, which is mostly an echo of the present one.
        additive: Whether a model is just a line and a curve in each input.
    """

    table: Table
    name: str
    rows: Ints
    values: Floats
    weights: Floats
    reads: set[int]
    given: Any = None
    reads_action: bool = True
    reads_feasible: bool = True
    threshold: float = 1e-9
    additive: bool = False

    def where(self, kept: Bools | Ints) -> Self:
        """Only some of its rows."""
        return replace(self, rows=self.rows[kept], values=self.values[kept])

    def of(self, values: np.ndarray) -> Self:
        """Other values at the same rows."""
        return replace(self, values=values.astype(float))

    def of_columns(self) -> Self:
        """With models that read neither the action nor the feasible set."""
        return replace(self, reads_action=False, reads_feasible=False)

    def evaluate(self, expression: ex.Expression) -> Floats:
        """An expression's value at each of its rows."""
        return ex.evaluate(expression, self.table.pairs)[self.rows]

    def regression(self, *, binary: bool = False, plain: bool = False) -> Refit[_Fitted]:
        """Settles the terms of its mean. A `plain` one is the same for all rows."""
        regions, rest = list[Certainty](), self
        if binary and not plain and self.given is None and self._varies:
            regions, rest = self.certain_regions()
            self.table.record_exact([x.expression for x in regions])
            if len(regions) == MOST_REGIONS and rest._varies:
                self.table.limits[f"only {MOST_REGIONS} regions are certain"].append(self.name)
        fit: _Fit = partial(rest._constant, binary)
        if rest._varies and not plain:
            users = rest._by_formula if isinstance(self.given, str) else rest._by_estimator
            fit = rest._automatic(binary) if self.given is None else users(binary)

        def refit(weights: Floats) -> _Fitted:
            function, means = fit(weights[rest.rows])
            return Predictor(function, binary, regions), means

        return refit

    def certain_regions(self) -> tuple[list[Certainty], Self]:
        """The ends of inputs in which all rows agree, one after another; and what is left."""
        expressions = action_inputs(self.table.schema) if self.reads_action else []
        expressions += [x for one in self._inputs for _, x in one.axes]
        inputs, events = inputs_at(expressions, self.table.pairs[self.rows]), self.values > 0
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
        return regions, self.where(rest)

    def spread(self) -> Automatic | None:
        """For the sizes of residuals: their regression, unless nothing clearly changes them."""
        if len(self.rows) < LEAST_PATIENTS:
            return None
        scale = self._regress([x for x in self._inputs if not x.threshold], Prior(), False)
        is_clear = any(x.probability > 0.99 for term, x in scale.terms.items() if term != Term(0))
        return Automatic(scale) if is_clear else None

    @property
    def _varies(self) -> bool:
        return len(self.rows) >= LEAST_PATIENTS and bool(np.ptp(self.values))

    @property
    def _inputs(self) -> list[Input]:
        encoder, width = self.table.encoder, self.table.conditioning.width
        columns = sorted(self.reads)
        present = encoder.inputs([j for j in columns if j < width], feasible=self.reads_feasible)
        later = encoder.inputs([j for j in columns if j >= width], feasible=False)
        # A next value is mostly an echo of the present, and would blur its effect.
        return present + [x._replace(threshold=self.threshold if present else 0) for x in later]

    def _constant(self, binary: bool, weights: Floats) -> tuple[Ramps, Floats]:
        mean = float(np.average(self.values, weights=weights)) if weights.any() else 0.0
        level = float(special.logit(mean).clip(-700, 700)) if binary else mean
        return Ramps([], [[]], [level]), np.full(len(weights), mean)

    def _regress(self, inputs: list[Input], prior: Prior, binary: bool) -> Regression:
        rows, search = self.rows, partial(regress, inputs=inputs, by_action=self.reads_action)
        return search(self.table.encoder, rows, self.values, self.weights[rows], binary, prior)

    def _automatic(self, binary: bool) -> _Fit:
        table, regression = self.table, self._regress(self._inputs, self._prior(), binary)
        if not regression.complete:
            table.notes.append(f"The search for terms reached a limit for {self.name}.")
        for limit in regression.limits:
            table.limits[limit].append(self.name)
        table.terms += regression.terms.items()
        for part, fit in ((x, fit) for term, fit in regression.terms.items() for x in term.parts):
            table.record(part.columns, fit.strength * fit.probability)
        table.count_rare(regression.design, self.rows)
        table.fitted.append(Automatic(regression))
        return partial(table.fitted[-1].fit, self.values)

    def _prior(self) -> Prior:
        """The terms that stay in its regression, whatever they explain."""
        table, width = self.table, self.table.conditioning.width
        if self.additive:
            parts = [part for x in self._inputs for part in (x.line, x.curve) if part]
            return Prior([Term(0, (x,)) for x in parts], is_fixed=True)
        prior = table.confounders() if self.reads_action else Prior()
        if table.lean:
            return prior
        lines = [x.line for x in self._inputs if max(x.line.columns, default=width) < width]
        if sum(len(x.table) for x in lines) > min(_MOST_UNSHRUNK, len(self.rows) // LEAST_PATIENTS):
            table.limits["there was no room to keep each column's line unshrunk"].append(self.name)
            lines = []
        actions = range(1, len(table.encoder.loadings) if self.reads_action else 1)
        unshrunk = [*(Term(0, (x,)) for x in lines), *map(Term, actions), *prior.unshrunk]
        return prior._replace(unshrunk=unshrunk)

    def _by_formula(self, binary: bool) -> _Fit:
        wide, pairs = self.table.wide, self.table.pairs[self.rows]
        text = NEXT.sub(lambda x: f"`next({x[1] or x[2]})`", self.given)
        try:
            basis = formula_basis(text, wide, pairs)
        except InputError as error:
            raise InputError(f"the model of {self.name}: {error}") from error
        early = [wide.state_names[j] for j in ex.columns_read(basis.expressions) - self.reads]
        if not self.reads_action and any(ex.ACTION in ex.leaves(x) for x in basis.expressions):
            early.append(wide.action_name)
        if early:
            raise InputError(
                f"the model of {self.name} cannot read {listing(early)}, which is not known by then"
            )
        design = basis.design(pairs).matrix.toarray().T.copy()
        self.table.count_rare(design, self.rows)
        # Each log odds ratio has a normal prior with a spread of 2.5 for one standard deviation, as
        # in Gelman, Jakulin, Pittau and Su (Annals of Applied Statistics 2:1360, 2008). It keeps a
        # group without events from a risk of exactly 0.
        spreads = np.maximum(design.std(axis=1), 0.2 * np.ptp(design, axis=1).clip(max=1))
        precisions, start = (spreads / 2.5 + 1e-4) ** 2 * binary, np.zeros(len(design))
        # The design holds the action already, so there is one loading, which is the constant.
        actions, owners = np.zeros(len(pairs), np.intp), np.zeros(len(design), np.intp)

        def fit(weights: Floats) -> tuple[Linear, Floats]:
            family = Bernoulli if binary else Gaussian
            likelihood = family(self.values, weights, actions, np.ones((1, 1)))
            theta, working = likelihood.maximised(design, owners, precisions, start)
            mean = float(np.average(theta @ design, weights=weights))
            return Linear(basis, theta, mean), working.means

        return fit

    def _by_estimator(self, binary: bool) -> _Fit:
        if binary != (kind_of(self.given) == "classifier"):
            kind = "classifier, with predict_proba" if binary else "regressor"
            raise InputError(f"the model of {self.name} must be a {kind}; got {self.given!r}")
        table, feasible = self.table, self.table.pairs.states.feasible
        restricted = np.asarray(~feasible.all(axis=0) & self.reads_feasible)
        columns = sorted(self.reads & {*table.wide.table_columns})
        inputs = named_inputs(table.wide, columns, restricted, with_action=self.reads_action)
        pairs, folds = table.pairs[self.rows], ranked(table.patients[self.rows])[1] % _FOLDS

        def trained(weights: Floats) -> Estimated:
            # A tree would still split on rows that have only a trace of weight.
            kept = weights > 1e-4 * weights.max()
            kept[[self.values.argmin(), self.values.argmax()]] |= binary
            answers = self.values[kept].astype(np.intp if binary else float)
            return fitted_copy(self.given, inputs, pairs[kept], answers, weights[kept], table.seed)

        def fit(weights: Floats) -> tuple[Estimated, Floats]:
            means = np.zeros(len(pairs))
            for held_out in (folds == fold for fold in np.unique(folds) if not binary):
                others = weights * ~held_out if weights[~held_out].any() else weights
                means[held_out] = trained(others)(pairs[held_out])
            return trained(weights), means

        return fit
