"""Turns the regressions of the regions into features, their penalties and a description."""

import math
from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.base.sparse_rows import block_diagonal
from offline_ggq.features import expressions as ex
from offline_ggq.features.auto.regions import Shape
from offline_ggq.features.auto.regression import RegionRegression
from offline_ggq.features.auto.rivals import Correction
from offline_ggq.features.basis import BlockBasis, Features, Shrinkage, Term
from offline_ggq.features.factors import Values

AUTOMATIC = "automatic."
# For intervals, the permanent terms of one variable share at least the first variance, and those of
# two the second: no evidence for an effect is not evidence that it is 0. More would widen every
# interval. Tuned on simulations.
_SHARED_BY_MAIN_EFFECTS, _SHARED_BY_PRODUCTS = 0.007, 0.001
# Shrinking the baselines of many small categories leaves some of their confounding in the
# contrasts, so for intervals those baselines go nearly free.
_MANY_CATEGORIES, _FREER_BASELINES = 12, 100.0
# A curve that is clearly there may also turn more sharply than its prior expects. Tuned likewise.
_SHARPER_CURVES = 10.0
# Where a jump may lie, each action's Q has this share of the jump as error. An interval for a
# contrast then reaches both sides.
_ERROR_AT_A_JUMP = 0.4
# A surface has few knots, and may stand for a jump along a slanted or curved line. So each action's
# Q has this multiple of the surface's size as error. Tuned on the test bed.
_ERROR_OF_A_SURFACE = 1.3
# Curves in two columns may stand for a surface that the data are too few to show. Tuned likewise.
_ERROR_OF_TWO_CURVES = 1.3
# A penalty of this many times the weight of all visits holds a parameter at 0.
_PINNED = 1e4
# A term that is not among the likely ones is still named if it moves Q by this share of the noise.
_NOTICEABLE = 0.01


class _Penalties(NamedTuple):
    """The parts of `Shrinkage`, for each of a term's cells."""

    penalty: Floats
    light: Floats
    bias: Floats
    cells: int = 1
    allowance: float = 0.0


class _Kind(NamedTuple):
    is_contrast: bool
    is_product: bool


def features_of(
    fits: list[RegionRegression],
    targets: Floats,
    description: str = AUTOMATIC,
    correction: Correction | None = None,
) -> Features:
    blocks, penalties = [], []
    for fit in fits:
        more = _allowances(fit, targets[fit.region.transitions])
        if correction is not None:
            more += _corrections(fit, targets[fit.region.transitions], correction)
        blocks.append(fit.region.block(fit.shapes, [term for term, _ in more]))
        penalties += _penalties(fit) + [own for _, own in more]
    return Features(
        BlockBasis(blocks),
        description,
        Shrinkage(
            block_diagonal([(x.penalty, x.cells) for x in penalties]),
            block_diagonal([(x.light, x.cells) for x in penalties]),
            block_diagonal([(x.bias, x.cells) for x in penalties]),
            np.concatenate([np.full(len(x.bias) * x.cells, x.allowance) for x in penalties]),
        ),
        omissions=tuple(omission for fit in fits for omission in fit.region.omissions),
        notes=tuple(dict.fromkeys(note for fit in fits for note in fit.region.notes)),
    )


def _penalties(fit: RegionRegression) -> list[_Penalties]:
    found, kinds = [], [_Kind(shape.contrast, len(shape.variables) > 1) for shape in fit.shapes]
    for shape, kind, variance, dispersion in zip(
        fit.shapes, kinds, fit.variances, fit.dispersion, strict=True
    ):
        loose, cells = variance, fit.region.cells(shape)
        if shape in fit.permanent:
            shared = _SHARED_BY_PRODUCTS if kind.is_product else _SHARED_BY_MAIN_EFFECTS
            loose = max(variance, shared / kinds.count(kind))
        if shape.contrast and shape.curves and fit.log_odds[shape] > 0:
            loose *= _SHARPER_CURVES
        is_main_baseline = not (kind.is_contrast or kind.is_product)
        if fit.region.compares and is_main_baseline and cells > _MANY_CATEGORIES:
            loose *= _FREER_BASELINES
        # The intercept goes free.
        unit = fit.region.penalty(shape) * (shape != Shape())
        bias = unit * (fit.noise**2 * dispersion / loose)
        found.append(_Penalties(unit / variance, unit / loose, bias, cells))
    return found


def _allowances(fit: RegionRegression, targets: Floats) -> list[tuple[Term, _Penalties]]:
    """Terms that are held at 0, and only add error to the intervals."""
    region, errors = fit.region, []
    for variable, (jump, size) in region.jumps.items():
        if any(variable in shape.lines for shape in fit.shapes):
            errors.append((f"edge of {jump.name}", jump.doubtful, _ERROR_AT_A_JUMP * size))
    sizes = dict(zip(fit.shapes, fit.sizes(targets), strict=True))
    surfaces = [
        x for x in fit.selected() if x.contrast and x.curves and len(x.lines + x.curves) > 1
    ]
    if surfaces:
        size = math.hypot(*(sizes[shape] for shape in surfaces))
        errors.append(("allowance for surfaces", ex.number(1), _ERROR_OF_A_SURFACE * size))
    elif (second := _second_curve(fit, sizes)) > 0:
        errors.append(("allowance for two curves", ex.number(1), _ERROR_OF_TWO_CURVES * second))
    pin, labels = np.full((1, 1), _PINNED * region.weights.sum()), region.action.labels
    return [
        (
            Term(
                [region.action.factor, Values([where])],
                [f"{region.prefix}{x}:{name}" for x in labels],
            ),
            _Penalties(pin, pin, 0 * pin, len(labels), error**2),
        )
        for name, where, error in errors
    ]


def _second_curve(fit: RegionRegression, sizes: dict[Shape, float]) -> float:
    """Among the columns with a clear curve in the contrasts, the size of the second largest."""
    by_column: dict[int, float] = {}
    for shape in fit.selected():
        for column in shape.curves if shape.contrast else ():
            by_column[column] = math.hypot(by_column.get(column, 0), sizes[shape])
    return sorted([0.0, 0.0, *by_column.values()])[-2]


def _corrections(
    fit: RegionRegression, targets: Floats, correction: Correction
) -> list[tuple[Term, _Penalties]]:
    """A forest fits its own patients too well. The penalty leaves it the slope that others gave.

    The whole of each correction counts as error too, since it shows what the terms cannot follow.
    """
    region, found = fit.region, []
    wanted = min(correction.slope, 1) / len(correction.forests)
    residuals, roots = fit.residuals(targets), np.sqrt(region.weights)
    columns = [roots * x.local(region.pairs[region.logged])[1][:, 0] for x in correction.forests]
    rest = residuals - wanted * np.sum(columns, axis=0)
    for number, (forest, values) in enumerate(zip(correction.forests, columns, strict=True), 1):
        size = values @ values + 1e-12 * (residuals @ residuals)
        penalty = np.full((1, 1), max(values @ rest / wanted, size))
        term = Term([forest], [f"{region.prefix}boosted correction {number}"])
        found.append((term, _Penalties(penalty, penalty, 0 * penalty, 1, (2 * wanted) ** 2)))
    return found


def description_of(
    fits: list[RegionRegression], targets: Floats, factors: list[dict[str, float]], corrected: bool
) -> str:
    sentences = [AUTOMATIC]
    for fit, chosen in zip(fits, factors, strict=True):
        region, selected = fit.region, fit.selected()
        baseline, contrast = (
            ", ".join(region.describe(x) for x in selected if x.contrast == kind)
            for kind in (False, True)
        )
        where = "With a choice" if region.choice else f"With {region.label}"
        sentences.append(f"{where}, the baseline depends clearly on {baseline or 'no column'}.")
        if region.compares:
            weak = _weak_columns(fit, targets[region.transitions])
            parts = [f"clearly on {contrast}"] * bool(contrast) + [f"weakly on {weak}"] * bool(weak)
            sentences.append(f"The contrasts depend {'; and '.join(parts) or 'on no column'}.")
            sentences += filter(None, [region.sharing.description])
        if chosen:
            scaled = ", ".join(f"{name} ×{factor:g}" for name, factor in chosen.items())
            sentences.append(f"Held-out patients set the shrinkage of {scaled}.")
    return " ".join(sentences + ["Boosted trees correct what these terms miss."] * corrected)


def _weak_columns(fit: RegionRegression, targets: Floats) -> str:
    """The columns that move the contrasts, though no term of theirs is likely to be real."""
    region, clear = fit.region, [x for x in fit.selected() if x.contrast]
    moving = [
        shape
        for shape, size in zip(fit.shapes, fit.sizes(targets), strict=True)
        if shape.contrast and size > _NOTICEABLE * fit.noise
    ]
    own, named = (
        {region.ordered.get(v, v) for x in some for v in x.variables} for some in (moving, clear)
    )
    return ", ".join(region.names[v] for v in sorted(own - named))
