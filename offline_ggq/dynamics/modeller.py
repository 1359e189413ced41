"""Gives one part of a step its regressions: automatic ones, or the user's formula or estimator.

    E[y | s, a, the next values that have been drawn]

A regression's terms are settled once. It can then be fitted again and again with other weights,
which makes resampling cheap. An event's certain regions come first, and the rest is regressed.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from offline_ggq.base.arrays import Bools, Floats, Ints, Seed, ranked
from offline_ggq.base.errors import InputError, listing
from offline_ggq.base.settings import LEAST_PATIENTS
from offline_ggq.data.schema import Schema
from offline_ggq.dynamics.exact import MOST_REGIONS, certain_regions
from offline_ggq.features.boosting import action_inputs
from offline_ggq.features.formula import formula_basis
from offline_ggq.model import distributions
from offline_ggq.model import expressions as ex
from offline_ggq.model.distributions import Certainty, Conditioning, Linear, Predictor, columns_read
from offline_ggq.model.ensembles import Ramps
from offline_ggq.nuisance.models import fitted_copy, kind_of, named_inputs
from offline_ggq.regression.empirical_bayes import Bernoulli, Gaussian, Term
from offline_ggq.regression.encoder import Encoder, Input, Latent
from offline_ggq.regression.fitted import Regression, regress
from offline_ggq.regression.search import Prior

# More lines than this would be mostly noise if none were shrunk.
_MOST_UNSHRUNK = 120
# The user's regressor is judged on other patients, since its own residuals could be 0.
_FOLDS = 3
# How a formula names a column's next value.
NEXT = re.compile(r"(?<![\w`.])next\(\s*(?:`([^`]*)`|([^()`\s]+))\s*\)")

# A predictor, and its means at the regression's rows. A binary one may leave some of those out.
Fitted = tuple[Predictor, Floats]
# Fits a regression, whose terms are settled, to some outcomes with their weights.
Fit = Callable[[Floats, Floats], Fitted]


def constant(outcomes: Floats, weights: Floats, *, binary: bool) -> Fitted:
    """The regression on nothing."""
    mean = float(np.average(outcomes, weights=weights)) if weights.any() else 0.0
    level = float(special.logit(mean).clip(-700, 700)) if binary else mean
    return Predictor(Ramps([], [[]], [level]), binary), np.full(len(outcomes), mean)


class Automatic:
    """The automatic regression. It keeps its latest fit, whose errors a plan must carry."""

    def __init__(self, regression: Regression) -> None:
        self.regression, self._binary = regression, isinstance(regression.likelihood, Bernoulli)

    def fit(self, outcomes: Floats, weights: Floats) -> Fitted:
        """With the terms, and their variances, as they were chosen."""
        coefficients, self._working = self.regression.fit(outcomes, weights)
        self._ramps = self.regression.ramps(coefficients)
        return Predictor(self._ramps, self._binary), self._working.means

    def errors_at(self, pairs: ex.Pairs) -> Floats:
        """A row for each independent error in the latest fit."""
        return self.regression.errors_at(pairs, self._working)

    def slopes(self, simulate: Callable[[], Floats], before: Floats) -> Floats:
        """Those of what is simulated from the latest fit, in that fit's predictor."""
        step = 0.4 if self._binary else 0.2 * self.regression.likelihood.outcomes.std()
        coefficients, level = self._ramps.coefficients, self._ramps.coefficients[0]
        coefficients[0] += step
        after, coefficients[0] = simulate(), level
        return np.asarray((after - before) / step)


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
        fitted: The automatic regressions so far.
        strengths: For each column that a model reads, now or next, how much it explains.
        rare_terms: How many parameters describe very few patients.
    """

    schema: Schema
    conditioning: Conditioning
    patients: Ints
    seed: Seed = 0
    lean: bool = False
    latents: Sequence[Latent] = ()
    confounders: Callable[[], Prior] = Prior
    notes: list[str] = field(default_factory=list)
    limits: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    rare_terms: list[int] = field(default_factory=list)
    adjusts: bool = False  # SHIM

    def __post_init__(self) -> None:
        self.wide, self.pairs = distributions.widened(self.schema), self.conditioning.pairs
        self.encoder = Encoder(self.wide, self.pairs, self.patients, self.latents)
        self.fitted: list[Automatic] = []
        self.strengths = defaultdict[int, float](float)

    def record(self, strengths: dict[int, float]) -> None:
        """Adds what some columns of the wide schema explain."""
        for column, strength in strengths.items():
            if column < 2 * self.conditioning.width:
                self.strengths[column % self.conditioning.width] += strength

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
    """For the part called `name`, which may read those `columns` of the wide schema.

    Attributes:
        given: The user's formula or estimator, or None.
        reads_action, reads_feasible: Whether it may read the action and the feasible set.
        threshold: That of a next value, which is mostly an echo of the present one.
        additive: Whether it is just a line and a curve in each input.
    """

    table: Table
    name: str
    columns: set[int]
    given: Any = None
    reads_action: bool = True
    reads_feasible: bool = True
    threshold: float = 1e-9
    additive: bool = False

    def regression(self, rows: Ints, outcomes: Floats, weights: Floats, *, binary: bool) -> Fit:
        """`outcomes` and `weights` are for those `rows` of the table."""
        if self.given is not None and _varies(outcomes):
            users = self._by_formula if isinstance(self.given, str) else self._by_estimator
            return users(rows, binary)
        if not (binary and _varies(outcomes)):
            return self._automatic(rows, outcomes, weights, binary)
        regions, rest = self.certain_regions(rows, outcomes > 0)
        self.table.record_exact([x.expression for x in regions])
        if len(regions) == MOST_REGIONS and np.ptp(outcomes[rest]):
            self.table.limits[f"only {MOST_REGIONS} regions are certain"].append(self.name)
        inner = self._automatic(rows[rest], outcomes[rest], weights[rest], binary)

        def fit(outcomes: Floats, weights: Floats) -> Fitted:
            predictor, means = inner(outcomes[rest], weights[rest])
            return Predictor(predictor.function, True, regions), means

        return fit

    def certain_regions(self, rows: Ints, events: Bools) -> tuple[list[Certainty], Ints]:
        """Where the events of some rows are certain, and which of the rows are left."""
        expressions = action_inputs(self.table.schema) if self.reads_action else []
        expressions += [x for one in self.inputs for _, x in one.axes]
        return certain_regions(expressions, self.table.pairs[rows], events)

    def of_noise(self, rows: Ints, sizes: Floats, weights: Floats) -> Fit | None:
        """A regression of the residuals' sizes, unless nothing clearly changes those."""
        if len(rows) < LEAST_PATIENTS:
            return None
        encoder, inputs = self.table.encoder, [x for x in self.inputs if not x.threshold]
        scale = regress(encoder, rows, sizes, weights, inputs=inputs, by_action=self.reads_action)
        is_clear = any(x.probability > 0.99 for term, x in scale.terms.items() if term != Term(0))
        return Automatic(scale).fit if is_clear else None

    @cached_property
    def inputs(self) -> list[Input]:
        """Those that it may read."""
        encoder, width = self.table.encoder, self.table.conditioning.width
        columns = sorted(self.columns)
        present = encoder.inputs([j for j in columns if j < width], feasible=self.reads_feasible)
        later = encoder.inputs([j for j in columns if j >= width], feasible=False)
        # A next value is mostly an echo of the present, and would blur its effect.
        return present + [x._replace(threshold=self.threshold if present else 0) for x in later]

    def _automatic(self, rows: Ints, outcomes: Floats, weights: Floats, binary: bool) -> Fit:
        if not _varies(outcomes):
            return partial(constant, binary=binary)
        table, prior = self.table, self._prior(len(rows))
        search = partial(regress, inputs=self.inputs, by_action=self.reads_action, prior=prior)
        regression = search(table.encoder, rows, outcomes, weights, binary=binary)
        if not regression.complete:
            table.notes.append(f"The search for terms reached a limit for {self.name}.")
        for limit in regression.limits:
            table.limits[limit].append(self.name)
        table.record(regression.strengths())
        table.count_rare(regression.design, rows)
        table.fitted.append(Automatic(regression))
        return table.fitted[-1].fit

    def _prior(self, rows: int) -> Prior:
        """The terms that stay in a regression of so many rows, whatever they explain."""
        table, width = self.table, self.table.conditioning.width
        if self.additive:
            parts = [part for x in self.inputs for part in (x.line, x.curve) if part]
            return Prior([Term(0, (x,)) for x in parts], is_fixed=True)
        prior = table.confounders() if self.reads_action else Prior()
        if table.lean:
            return prior
        lines = [x.line for x in self.inputs if max(x.line.columns, default=width) < width]
        if sum(len(x.table) for x in lines) > min(_MOST_UNSHRUNK, rows // LEAST_PATIENTS):
            table.limits["there was no room to keep every column unshrunk"].append(self.name)
            lines = []
        actions = range(1, len(table.encoder.loadings) if self.reads_action else 1)
        unshrunk = [*(Term(0, (x,)) for x in lines), *map(Term, actions), *prior.unshrunk]
        return prior._replace(unshrunk=unshrunk)

    def _by_formula(self, rows: Ints, binary: bool) -> Fit:
        wide, pairs = self.table.wide, self.table.pairs[rows]
        text = NEXT.sub(lambda x: f"`next({x[1] or x[2]})`", self.given)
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
            family = Bernoulli if binary else Gaussian
            likelihood = family(outcomes, weights, actions, np.ones((1, 1)))
            theta, working = likelihood.maximised(design, owners, precisions, start)
            mean = float(np.average(theta @ design, weights=weights))
            return Predictor(Linear(basis, theta, mean), binary), working.means

        return fit

    def _by_estimator(self, rows: Ints, binary: bool) -> Fit:
        if binary != (kind_of(self.given) == "classifier"):
            kind = "classifier, with predict_proba" if binary else "regressor"
            raise InputError(f"the model of {self.name} must be a {kind}; got {self.given!r}")
        table, feasible = self.table, self.table.pairs.states.feasible
        restricted = np.asarray(~feasible.all(axis=0) & self.reads_feasible)
        columns = sorted(self.columns & {*table.wide.table_columns})
        inputs = named_inputs(table.wide, columns, restricted, with_action=self.reads_action)
        pairs, folds = table.pairs[rows], ranked(table.patients[rows])[1] % _FOLDS

        def trained(outcomes: Floats, weights: Floats) -> distributions.Estimated:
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
            return Predictor(trained(outcomes, weights), binary), means

        return fit


def _varies(outcomes: Floats) -> bool:
    """Whether there is anything to regress."""
    return len(outcomes) >= LEAST_PATIENTS and bool(np.ptp(outcomes))
