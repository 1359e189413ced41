"""Turns the regressions of the regions into features, their penalties and a description."""

from typing import NamedTuple

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.base.sparse_rows import block_diagonal
from offline_ggq.features.auto.regions import Shape
from offline_ggq.features.auto.regression import RegionRegression
from offline_ggq.features.auto.rivals import Correction
from offline_ggq.features.basis import BlockBasis, Features, Shrinkage, Term

AUTOMATIC = "automatic."
# In the light penalty, the permanent terms of one variable share at least the first variance, and
# those of two the second, so that a test or a weight can see a term that the rule shrank away.
_SHARED_BY_MAIN_EFFECTS, _SHARED_BY_PRODUCTS = 0.007, 0.001
# A term that is not among the likely ones is still named if it moves Q by this share of the noise.
_NOTICEABLE = 0.01


class _Penalties(NamedTuple):
    """The parts of `Shrinkage`, for each of a term's cells."""

    penalty: Floats
    light: Floats
    bias: Floats
    cells: int = 1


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
        more = []
        if correction is not None:
            more = _corrections(fit, targets[fit.region.transitions], correction)
        blocks.append(fit.region.block(fit.shapes, [term for term, _ in more]))
        penalties += _penalties(fit) + [own for _, own in more]
    return Features(
        BlockBasis(blocks),
        description,
        Shrinkage(
            block_diagonal([(x.penalty, x.cells) for x in penalties]),
            block_diagonal([(x.light, x.cells) for x in penalties]),
            block_diagonal([(x.bias, x.cells) for x in penalties]),
        ),
        omissions=tuple(omission for fit in fits for omission in fit.region.omissions),
        notes=tuple(dict.fromkeys(note for fit in fits for note in fit.region.notes)),
    )


def _penalties(fit: RegionRegression) -> list[_Penalties]:
    found, kinds = [], [_Kind(shape.contrast, len(shape.variables) > 1) for shape in fit.shapes]
    for shape, kind, variance, inflation in zip(
        fit.shapes, kinds, fit.variances, fit.dispersion, strict=True
    ):
        loose, cells = variance, fit.region.cells(shape)
        if shape in fit.permanent:
            shared = _SHARED_BY_PRODUCTS if kind.is_product else _SHARED_BY_MAIN_EFFECTS
            loose = max(variance, shared / kinds.count(kind))
        # The intercept goes free.
        unit = fit.region.penalty(shape) * (shape != Shape())
        bias = unit * (fit.noise**2 * inflation / variance)
        found.append(_Penalties(unit / variance, unit / loose, bias, cells))
    return found


def _corrections(
    fit: RegionRegression, targets: Floats, correction: Correction
) -> list[tuple[Term, _Penalties]]:
    """A forest fits its own patients too well. The penalty leaves it the slope that others gave."""
    region, found = fit.region, []
    wanted = min(correction.slope, 1) / len(correction.forests)
    residuals, roots = fit.residuals(targets), np.sqrt(region.weights)
    columns = [roots * x.local(region.pairs[region.logged])[1][:, 0] for x in correction.forests]
    rest = residuals - wanted * np.sum(columns, axis=0)
    for number, (forest, values) in enumerate(zip(correction.forests, columns, strict=True), 1):
        size = values @ values + 1e-12 * (residuals @ residuals)
        penalty = np.full((1, 1), max(values @ rest / wanted, size))
        term = Term([forest], [f"{region.prefix}boosted correction {number}"])
        found.append((term, _Penalties(penalty, penalty, fit.noise**2 * penalty)))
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
