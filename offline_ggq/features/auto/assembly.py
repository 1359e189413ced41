"""Turns the regressions of the regions into features, their penalties and a description."""

from typing import NamedTuple

from offline_ggq.base.arrays import Floats
from offline_ggq.base.sparse_rows import block_diagonal
from offline_ggq.features.auto.regions import Shape
from offline_ggq.features.auto.regression import RegionRegression
from offline_ggq.features.recipes import Features, Shrinkage
from offline_ggq.model.basis import BlockBasis

# In the light penalty, the permanent terms of one variable share at least the first variance, and
# those of two the second, so that a test or a weight can see a term that the rule shrank away.
_SHARED_BY_MAIN_EFFECTS, _SHARED_BY_PRODUCTS = 0.007, 0.001


class _Penalties(NamedTuple):
    """The parts of `Shrinkage`, for each of a term's cells."""

    penalty: Floats
    light: Floats
    bias: Floats
    cells: int = 1


class _Kind(NamedTuple):
    is_contrast: bool
    is_product: bool


def features_of(fits: list[RegionRegression]) -> Features:
    penalties = [own for fit in fits for own in _penalties(fit)]
    return Features(
        BlockBasis([fit.region.block(fit.shapes) for fit in fits]),
        _description(fits),
        Shrinkage(
            block_diagonal([(x.penalty, x.cells) for x in penalties]),
            block_diagonal([(x.light, x.cells) for x in penalties]),
            block_diagonal([(x.bias, x.cells) for x in penalties]),
        ),
        omissions=tuple(omission for fit in fits for omission in fit.region.omissions),
        notes=tuple(dict.fromkeys(note for fit in fits for note in fit.region.notes)),
        kind="smooth",
        modifiers=_modifiers(fits[0]),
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


def _description(fits: list[RegionRegression]) -> str:
    sentences = ["automatic. The search, which is no test, favoured these terms."]
    for fit in fits:
        region = fit.region
        baseline, contrast = (
            ", ".join(region.describe(x) for x in fit.selected() if x.contrast == kind) or "none"
            for kind in (False, True)
        )
        where = "With a choice" if region.choice else "With no choice"
        sentences.append(f"{where}, in the baseline: {baseline}.")
        if region.compares:
            sentences += filter(
                None, [f"In the contrasts: {contrast}.", region.sharing.description]
            )
    return " ".join(sentences)


def _modifiers(fit: RegionRegression) -> tuple[int, ...]:
    """The state columns in the contrast terms that are likely to be real."""
    likely = BlockBasis([fit.region.block([x for x in fit.selected() if x.contrast])])
    return tuple(filter(likely.reads, range(fit.region.pairs.states.values.shape[1])))
