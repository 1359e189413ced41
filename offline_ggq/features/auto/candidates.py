"""Which terms a region starts with, and which are worth adding.

A candidate is a term already in the model times one more variable, as in Friedman's MARS (Annals of
Statistics 19:1, 1991). Prior odds that fall with the number of rivals are what corrects for trying
many (Scott and Berger, Annals of Statistics 38:2587, 2010).
"""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.base.compiling import compiled
from offline_ggq.base.errors import listing
from offline_ggq.base.sparse_rows import Rows, rows_of
from offline_ggq.features.auto.budget import MOST_MAIN_FEATURES
from offline_ggq.features.auto.evidence import STRONG_EVIDENCE, Evidence, Prior, dispersion, weigh
from offline_ggq.features.auto.regions import Region, Shape
from offline_ggq.features.recipes import Omission
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Indicator

# Curves and products keep some room, however much the main effects take.
_MOST_FEATURES = MOST_MAIN_FEATURES + 400
# The small variables that stand in for what was left out may pass the budget by this much.
_OVERDRAFT = 200
# Terms that are in from the start count in the intervals, but each costs time. This is about what
# keeps a fit of 2,000 patients under half a second.
_MOST_OPTIONAL_FEATURES = 250
# A wider product has too few visits in a cell to show evidence, and is slow to score. Set by
# judgement.
_WIDEST_INTERACTION = 300
# Each further variable multiplies the candidates, and with them the chance finds. Set by judgement.
_MOST_VARIABLES_IN_A_TERM = 4
# Up to this many variables, all products of two are in from the start: 8 have 28.
_FEW_VARIABLES = 8
# A round extends only the strongest terms, and adds only a few, since candidates are scored one at
# a time and would explain the same residual twice. Set by judgement.
_MOST_PARENTS = 12
_MOST_ADDED = 5
# A small category that differs is drowned by large ones that agree, so columns with several
# categories share this much variance whatever the evidence. More adds noise where they are alike.
# Tuned on simulations.
_BETWEEN_CATEGORIES = 0.03
# With fewer ordered levels than this, each has data enough of its own, and a trend enters only on
# evidence. Tuned on simulations.
_LONG_SCALE = 5


def prior(region: Region, shape: Shape) -> Prior:
    """The more terms there are of a kind, the less likely each one is to matter."""
    if not shape.variables:
        return Prior(math.inf)
    jumps = [region.jumps[v].log_odds for v in shape.lines if v in region.jumps]
    others = min(len(shape.variables) - len(jumps), region.rivals)
    rivals = math.comb(region.rivals, others) * 2 ** len(shape.curves)
    # A jump has paid for its search on entering. Its two terms then share that price.
    log_odds = sum(jumps) / 2 - math.log(rivals * (1 if shape.contrast else 0.5))
    if len(shape.variables) > 1 or shape.curves:
        return Prior(log_odds)
    several = [v for v in region.grouped + region.adjusted if region.cells(Shape(groups=(v,))) > 2]
    # A long scale gets this variance along a line, so that its levels cannot zigzag on it.
    several = [{g: v for v, g in _long_scales(region).items()}.get(x, x) for x in several]
    if shape.variables[0] in several:
        return Prior(log_odds, _BETWEEN_CATEGORIES / len(several))
    return Prior(log_odds)


def first_shapes(region: Region) -> list[Shape]:
    """The main effects; then, if they are few enough, all curves, and all products of two."""
    singles = [Shape(groups=(v,)) for v in region.grouped]
    singles += [Shape(lines=(v,)) for v in region.curved]
    curves = [Shape(curves=(v,)) for v in region.curved]
    trends = [Shape(curves=(v,)) for v in _long_scales(region)]
    trends += [Shape(lines=(v,)) for v in _long_scales(region)]
    # A long scale's levels get contrasts of their own only on evidence.
    stepwise = [Shape(True, groups=(v,)) for v in _long_scales(region).values()]
    shapes = [x for x in _main_effects(region, singles + trends) if x not in stepwise]
    tiers = [curves]
    if region.choice and len(singles) <= _FEW_VARIABLES:
        tiers.append([times(one, other) for one, other in combinations(singles, 2)])
    for tier in tiers:
        more = shapes + _with_contrasts(region, tier)
        if sum(map(region.width, more)) > _MOST_OPTIONAL_FEATURES:
            if tier:
                region.note(
                    "There was no room for all curves and products from the start. They entered "
                    "only on evidence, and the intervals do not allow for the others."
                )
            break
        shapes = more
    return shapes


def _long_scales(region: Region) -> dict[int, int]:
    """The ordered variables with many levels, each with the number of its grouped form."""
    return {
        v: g for v, g in region.ordered.items() if region.cells(Shape(groups=(g,))) >= _LONG_SCALE
    }


def _main_effects(region: Region, singles: list[Shape]) -> list[Shape]:
    """Every baseline, and the contrasts as far as they fit. Any others are put on record."""
    shapes = _with_contrasts(region, [Shape()]) + [Shape(groups=(v,)) for v in region.adjusted]
    # The commonest categories of an adjusted column have their baseline already.
    shapes += [x for x in singles if x.variables[0] not in region.abridged]
    room, left_out = MOST_MAIN_FEATURES - sum(map(region.width, shapes)), []
    for shape in (x._replace(contrast=True) for x in singles if region.compares):
        if region.width(shape) <= room + _OVERDRAFT:
            shapes.append(shape)
            room -= region.width(shape)
        else:
            left_out.append(region.describe(shape))
    if left_out:
        what = f"how the effect of the actions depends on {listing(left_out)}"
        region.omissions.append(Omission(Indicator([ex.ACTION], []), what, False, False))
    return shapes


def promising(
    region: Region, shapes: list[Shape], parents: list[Shape], residuals: Floats
) -> dict[Shape, Evidence]:
    """New terms that would explain `residuals` (in units of the noise).

    Each is one of the `parents`, which come strongest first, times one more variable.
    """
    found, roots = [], np.sqrt(region.weights)
    for shape in dict.fromkeys(_offspring(region, parents[:_MOST_PARENTS])):
        if shape in shapes or not region.width(shape):
            continue
        if region.width(shape) > _WIDEST_INTERACTION:
            if len(shape.variables) <= 2 and not shape.curves:
                region.note(f"Products with over {_WIDEST_INTERACTION} features were not tried.")
        else:
            cells, root = region.cells(shape), region.root(shape)
            grams, scores = np.zeros((2, cells, len(root), len(root))), np.zeros((cells, len(root)))
            design = rows_of(region.logged_design([shape]))
            _add_moments(design, roots, residuals, grams, scores)
            gram, spread = root.T @ grams @ root
            information, axes = np.linalg.eigh(gram)
            along = np.einsum("ci,cij->cj", scores @ root, axes) / np.sqrt(dispersion(gram, spread))
            evidence = weigh(information.ravel(), along.ravel(), prior(region, shape))
            found.append((evidence.log_odds, shape, evidence.variance))
    added = {}
    room = room_beside(region, shapes)
    for log_odds, shape, variance in sorted(found, reverse=True)[:_MOST_ADDED]:
        if log_odds > 0 and region.width(shape) <= room:
            added[shape] = Evidence(variance, log_odds)
            room -= region.width(shape)
        elif log_odds > STRONG_EVIDENCE:
            what = f"the term {region.describe(shape)}, which the data call for"
            if what not in (omission.what for omission in region.omissions):
                nowhere = Indicator([ex.ACTION], [])
                region.omissions.append(Omission(nowhere, what, False, not region.choice))
    return added


def room_beside(region: Region, shapes: list[Shape]) -> int:
    return _MOST_FEATURES - sum(map(region.width, shapes))


def _with_contrasts(region: Region, shapes: list[Shape]) -> list[Shape]:
    return shapes + [shape._replace(contrast=True) for shape in shapes if region.compares]


def times(one: Shape, other: Shape) -> Shape:
    groups, lines, curves = (tuple(sorted(a + b)) for a, b in zip(one[1:], other[1:], strict=True))
    return Shape(one.contrast or other.contrast, groups, lines, curves)


def _offspring(region: Region, parents: list[Shape]) -> Iterator[Shape]:
    singles = [Shape(groups=(v,)) for v in region.grouped]
    singles += [x for v in region.curved for x in (Shape(lines=(v,)), Shape(curves=(v,)))]
    singles += [Shape(lines=(v,)) for v in region.ordered]
    baselines = [Shape(), *(parent._replace(contrast=False) for parent in parents)]
    for parent in dict.fromkeys(baselines):
        bent = parent._replace(lines=(), curves=tuple(sorted(parent.lines + parent.curves)))
        children = [parent] if region.jumps.keys() & {*parent.lines} else [parent, bent]
        # A column enters a term once: by its levels or by their order.
        used = {region.ordered.get(v, v) for v in parent.variables}
        if len(parent.variables) < _MOST_VARIABLES_IN_A_TERM:
            children += [
                times(parent, x)
                for x in singles
                if region.ordered.get(x.variables[0], x.variables[0]) not in used
            ]
        yield from _with_contrasts(region, [x for x in children if len(x.lines + x.curves) <= 2])


@compiled()
def _add_moments(
    design: Rows, roots: Floats, residuals: Floats, grams: Floats, scores: Floats
) -> None:
    """For each cell, Σ φφᵀ and Σ φφᵀδ² into `grams`, and Σ φδ into `scores`.

    Each φ is first multiplied by the root of its row's weight, as each δ already is.
    """
    starts, columns, values = design
    size = scores.shape[1]
    for n in range(len(roots)):
        first, last = starts[n], starts[n + 1]
        cell = columns[first] // size if len(scores) > 1 else 0
        for i in range(first, last):
            scores[cell, columns[i] - cell * size] += roots[n] * values[i] * residuals[n]
            for j in range(first, last):
                one, other = columns[i] - cell * size, columns[j] - cell * size
                product = roots[n] ** 2 * values[i] * values[j]
                grams[0, cell, one, other] += product
                grams[1, cell, one, other] += product * residuals[n] ** 2
