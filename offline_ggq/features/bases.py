"""`Features`, which are a basis with its penalties; and those of an automatic regression.

A normal prior on a term's coefficients is a ridge penalty on its features (Wood, JRSS-B 73:3,
2011). If the features' weights are θ = Rβ, with β ~ N(0, τσ²), the term's block of the penalty is

    Λ = (RRᵀ)⁻¹ / τ

A curve's features are hat functions at its knots, so a row has few that are not 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse

from offline_ggq.base.arrays import Floats, Sparse
from offline_ggq.base.settings import MOST_REGRESSED_LABELS
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model import basis
from offline_ggq.model import expressions as ex
from offline_ggq.model.ensembles import ActionRamps
from offline_ggq.model.support import Propensity
from offline_ggq.regression.empirical_bayes import Term, TermFit
from offline_ggq.regression.encoder import Input, Part
from offline_ggq.regression.fitted import Regression

# The kinds of Q whose form is searched for, and whose intervals must therefore allow for bias.
AUTOMATIC_KINDS = ("smooth", "trees", "simulated")
# A function that a term's prior leaves out keeps this share of its variance.
_SLACK = 1e-5
# In the light penalty the lines share at least this variance, so that tests and weights see them.
_SHARED_BY_LINES = 0.01
# The least variance of a column with many labels, in units of the noise.
_AMONG_SITES = 0.005
# The variance of a term that is there only for tests and weights.
HELD = 1e-8
_STOPPED = "The search for terms reached a limit, and some that the data call for may be missing."


class Shrinkage(NamedTuple):
    """Matrices Λ of penalties θᵀΛθ.

    Attributes:
        penalty: The one that gives the best rule.
        light: A lighter one, for tests and weights, to which bias matters more than noise.
        bias: The covariance of `penalty @ θ` for a θ of the size that `penalty` expects.
        pin: If the last feature is a plan's Q, the part of `penalty` that draws its weight to 1.
    """

    penalty: Sparse
    light: Sparse
    bias: Sparse
    pin: Sparse | None = None

    @property
    def pull(self) -> Floats:
        """Λθ₀, for the prior mean θ₀."""
        return np.asarray((0 * self.penalty if self.pin is None else self.pin).diagonal())


class Omission(NamedTuple):
    """Something that the features had no room for. Only the `modelled` cells keep support.

    Attributes:
        what: It, in words that follow "the features leave out".
        forced: Whether it concerns the visits without a choice, and not those with one.
    """

    modelled: basis.Indicator
    what: str
    forced: bool


@dataclass(frozen=True, eq=False)
class Features:
    """A basis built for some data, and how its parameters are shrunk, if they are.

    Attributes:
        grid: For a tabular basis, the expressions whose values make its cells.
        notes: The limits that were reached in building it.
        cautious: Whether a fit sets rarely logged actions aside, unless it is told otherwise.
        kind: The kind of Q, as `fit.kind` gives it.
        propensity: The model of practice that chose their confounders.
        plan_errors: Those of a plan that is among the features.
    """

    basis: basis.Basis
    description: str
    shrinkage: Shrinkage | None = None
    grid: list[ex.Expression] | None = None
    omissions: tuple[Omission, ...] = ()
    notes: tuple[str, ...] = ()
    cautious: bool = True
    kind: str = "custom"
    propensity: Propensity | None = None
    plan_errors: ActionRamps | None = None

    def _build(self, data: Trajectories) -> "Features":
        return self


class Recipe(Protocol):
    """Whatever builds features from data, such as a `Tabular` or a formula."""

    def _build(self, data: Trajectories) -> Features: ...


def block_of(regression: Regression) -> tuple[basis.Block, list[Floats]]:
    """The features; and for each term, the matrix that takes its coefficients to theirs.

    They are defined for the logged actions, in visits with a choice or else in forced ones.
    """
    pairs, terms, roots = regression.pairs, [], list[np.ndarray]()
    prefix = "" if pairs.states.has_choice[0] else "forced | "
    every = [*map(regression.parts_of, regression.terms)]
    factors = {part: _factor(part) for part in {part for parts in every for part in parts}}
    for parts in every:
        used = [factors[part] for part in parts]
        names = [":".join(x) or "Intercept" for x in product(*(x[1] for x in used))]
        terms.append(basis.Term([x[0] for x in used], [prefix + x for x in names]))
        roots.append(reduce(np.kron, [x[2] for x in used] or [np.eye(1)]))
    return basis.Block(terms, basis.Indicator.of([ex.HAS_CHOICE, ex.ACTION], pairs)), roots


def _factor(part: Part) -> tuple[basis.Factor, list[str], np.ndarray]:
    """The factor, the names of its columns, and each of the part's functions in those columns."""
    if part.labels is not None:
        return _labels_of(part), part.labels, part.table[:, :-1].T
    if len(part.knots) > 2:
        names = [f"{part.name}@{x:.6g}" for x in part.knots]
        return basis.Spline([part.expression], part.knots.tolist(), 1), names, part.table.T
    assert len(part.table) == 1, f"{part.name} has two knots, so it must have just one function"
    low, high = part.table[0]
    ramp = ["interpolate", part.knots.tolist(), part.expression]
    value = ["+", ex.number(low), ["*", ex.number(high - low), ramp]]
    is_plain = np.array_equal(part.table[0], part.knots) and part.expression[0] == "decode"
    return basis.Values([part.expression if is_plain else value]), [part.name], np.ones((1, 1))


def _labels_of(part: Part) -> basis.Indicator:
    return basis.Indicator([part.expression], part.knots[:-1, None].tolist())


def with_lines(regression: Regression, inputs: list[Input]) -> Regression:
    """With a line in every input, alone and times each treatment, as far as there is room.

    They are shrunk to nothing, unless they were there already. A Wald test needs them. Many
    labels are the exception, since sites and the like mostly differ even where that does not show.
    """
    terms, room = dict(regression.terms), MOST_REGRESSED_LABELS
    loadings = [k for k, x in enumerate(regression.loadings) if x.rank < 2]
    for place, one in product(loadings, sorted(inputs, key=lambda x: len(x.line.table))):
        term, width = Term(place, (one.line,)), len(one.line.table)
        if term not in terms and (room := room - width) >= 0:
            terms[term] = TermFit(np.empty(0), np.zeros(width), HELD)
        if term in terms and one.coarse is None:
            terms[term] = replace(terms[term], variance=max(terms[term].variance, _AMONG_SITES))
    limits = ["tests and weights had no room for a line in every column"] if room < 0 else []
    return replace(regression, terms=terms, limits=regression.limits + limits)


def features_of(regressions: list[Regression]) -> Features:
    """From one for the visits with a choice, and one for the forced visits."""
    blocks, penalties, omissions, notes = [], list[list[Floats]](), list[Omission](), []
    text = "The search, which is no test, favoured these terms."
    for regression in regressions:
        block, roots = block_of(regression)
        blocks.append(block)
        penalties += _penalties(regression, roots)
        forced = not regression.pairs.states.has_choice[0]
        omissions += _omissions(regression, forced)
        text += _description(regression, forced)
        notes += [] if regression.complete else [_STOPPED]
        notes += [f"In the smooth terms, {limit}." for limit in regression.limits]
    matrices = (sparse.csr_array(sparse.block_diag(x)) for x in zip(*penalties, strict=True))
    features = Features(basis.BlockBasis(blocks), text, Shrinkage(*matrices), kind="smooth")
    return replace(features, omissions=tuple(omissions), notes=tuple(dict.fromkeys(notes)))


def _penalties(regression: Regression, roots: list[Floats]) -> Iterator[list[np.ndarray]]:
    """Each term's block of each matrix of the `Shrinkage`."""
    single = [x for x in regression.terms if len(x.parts) == 1]
    lines = {x for x in single if len(x.parts[0].knots) == 2 or x.parts[0].labels}
    for (term, fit), root in zip(regression.terms.items(), roots, strict=True):
        # The intercept goes free.
        unit = linalg.pinvh(root @ root.T + _SLACK * np.eye(len(root))) * (term != Term(0))
        loose = max(fit.variance, _SHARED_BY_LINES / len(lines) if term in lines else 0)
        bias = regression.noise * fit.dispersion / fit.variance
        # Shrinkage leaves this share of the variance to the prior, which must carry the doubt.
        bias *= 1 + (fit.doubt - 1) / max(1 - fit.dof / len(fit.coefficients), 0.1)
        yield [unit / fit.variance, unit / loose, unit * bias]


def _omissions(regression: Regression, forced: bool) -> Iterator[Omission]:
    for part in dict.fromkeys(part for term in regression.terms for part in term.parts):
        if len(part.labels or ()) == MOST_REGRESSED_LABELS:
            what = f"all but the {MOST_REGRESSED_LABELS:,} commonest categories of {part.name!r}"
            yield Omission(_labels_of(part), what, forced)


def _description(regression: Regression, forced: bool) -> str:
    real = [x for x, fit in regression.terms.items() if x.parts and fit.probability > 0.5]
    baseline = ", ".join(dict.fromkeys(x.name for x in real if not x.loading)) or "none"
    contrasts = ", ".join(dict.fromkeys(x.name for x in real if x.loading)) or "none"
    if forced:
        return f" With no choice, in the baseline: {baseline}."
    return f" With a choice, in the baseline: {baseline}. In the contrasts: {contrasts}."
