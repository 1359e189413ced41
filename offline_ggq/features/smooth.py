"""Writes automatic regressions as features, with the penalties that stand for their priors."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
from scipy import linalg, sparse

from offline_ggq.base.arrays import Floats
from offline_ggq.base.settings import MOST_REGRESSED_LABELS
from offline_ggq.features.recipes import Features, Omission, Shrinkage
from offline_ggq.model import basis
from offline_ggq.model import expressions as ex
from offline_ggq.regression.encoder import Input, Part
from offline_ggq.regression.fitted import Regression
from offline_ggq.regression.terms import Judged, Term

# A function that a term's prior leaves out keeps this share of its variance.
_SLACK = 1e-5
# In the light penalty the lines share at least this variance, so that tests and weights see them.
_SHARED_BY_LINES = 0.01
# The least variance of a column with many labels, in units of the noise.
_AMONG_SITES = 0.005
# The variance of a term that is there only for tests and weights.
HELD = 1e-8
_STOPPED = "The search for terms reached a limit, and some that the data call for may be missing."


def block_of(regression: Regression) -> tuple[basis.Block, list[Floats]]:
    """The features; and for each term, the matrix that takes its coefficients to theirs.

    They are defined for the logged actions, in visits with a choice or else in forced ones.
    """
    pairs, terms, roots = regression.pairs, [], []
    prefix = "" if pairs.states.has_choice[0] else "forced | "
    every = [*map(regression.parts_of, regression.terms)]
    factors = {part: _factor(part) for part in {part for parts in every for part in parts}}
    for parts in every:
        used = [factors[part] for part in parts]
        names = [":".join(x) or "Intercept" for x in product(*(x[1] for x in used))]
        terms.append(basis.Term([x[0] for x in used], [prefix + x for x in names]))
        roots.append(reduce(lambda x, y: np.asarray(np.kron(x, y[2])), used, np.eye(1)))
    return basis.Block(terms, basis.Indicator.of([ex.HAS_CHOICE, ex.ACTION], pairs)), roots


def _factor(part: Part) -> tuple[basis.Factor, list[str], Floats]:
    if part.labels is not None:
        levels = part.knots[:-1, None].tolist()
        return basis.Indicator([part.expression], levels), part.labels, part.table[:, :-1].T
    if len(part.knots) > 2:
        names = [f"{part.name}@{x:.6g}" for x in part.knots]
        return basis.Spline([part.expression], part.knots.tolist(), 1), names, part.table.T
    low, high = part.table[0]
    ramp = ["interpolate", part.knots.tolist(), part.expression]
    value = ["+", ex.number(low), ["*", ex.number(high - low), ramp]]
    is_plain = np.array_equal(part.table[0], part.knots) and part.expression[0] == "decode"
    return basis.Values([part.expression if is_plain else value]), [part.name], np.ones((1, 1))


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
            terms[term] = Judged(np.empty(0), np.zeros(width), HELD)
        if term in terms and one.coarse is None:
            terms[term] = replace(terms[term], variance=max(terms[term].variance, _AMONG_SITES))
    return replace(regression, terms=terms)


def features_of(regressions: Sequence[Regression]) -> Features:
    """From one for the visits with a choice, and one for the forced visits."""
    blocks, penalties, omissions = [], [], list[Omission]()
    sentences = ["The search, which is no test, favoured these terms."]
    for regression in regressions:
        block, roots = block_of(regression)
        blocks.append(block)
        has_choice = bool(regression.pairs.states.has_choice[0])
        lines = {x for x in regression.terms if len(x.parts) == 1 and not x.parts[0].is_curve}
        for (term, judged), root in zip(regression.terms.items(), roots, strict=True):
            unit = linalg.pinvh(root @ root.T + _SLACK * np.eye(len(root)))
            # The intercept goes free.
            unit *= term != Term(0)
            loose = max(judged.variance, _SHARED_BY_LINES * (term in lines) / max(len(lines), 1))
            bias = regression.noise * judged.dispersion / judged.variance
            # Shrinkage leaves this share of the variance to the prior, which must carry the doubt.
            bias *= 1 + (judged.doubt - 1) / max(1 - judged.dof / len(judged.coefficients), 0.1)
            penalties.append((unit / judged.variance, unit / loose, unit * bias))
        omissions += _omissions(regression, has_choice)
        sentences.append(_description(regression, has_choice))
    matrices = (sparse.csr_array(sparse.block_diag(x)) for x in zip(*penalties, strict=True))
    found = Features(basis.BlockBasis(blocks), " ".join(sentences), Shrinkage(*matrices))
    notes = () if all(x.complete for x in regressions) else (_STOPPED,)
    return replace(found, omissions=tuple(omissions), notes=notes, kind="smooth")


def _omissions(regression: Regression, has_choice: bool) -> Iterator[Omission]:
    for part in dict.fromkeys(part for term in regression.terms for part in term.parts):
        if len(part.labels or ()) == MOST_REGRESSED_LABELS:
            modelled = basis.Indicator([part.expression], part.knots[:-1, None].tolist())
            what = f"all but the {MOST_REGRESSED_LABELS:,} commonest categories of {part.name!r}"
            yield Omission(modelled, what, not has_choice)


def _description(regression: Regression, has_choice: bool) -> str:
    real = [x for x, judged in regression.terms.items() if x.parts and judged.probability > 0.5]
    baseline = ", ".join(dict.fromkeys(x.name for x in real if not x.loading)) or "none"
    contrasts = ", ".join(dict.fromkeys(x.name for x in real if x.loading)) or "none"
    if has_choice:
        return f"With a choice, in the baseline: {baseline}. In the contrasts: {contrasts}."
    return f"With no choice, in the baseline: {baseline}."
