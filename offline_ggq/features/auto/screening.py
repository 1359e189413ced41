"""Looks at every curve and every product of two columns at once, however many there are.

Growing terms from those already found misses a product of two columns that do nothing alone, and
is too slow for twenty curves. One matrix product gives a score test of them all, as in sure
independence screening (Fan and Lv, JRSS-B 70:849, 2008).
"""

from collections import defaultdict

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.base.sparse_rows import summing
from offline_ggq.features.auto import candidates
from offline_ggq.features.auto.evidence import Prior, pooled_log_odds, weigh
from offline_ggq.features.auto.regions import Region, Shape

# A category with more levels has products that are too wide to show evidence.
_MOST_LEVELS = 12
# Rows times products. This bounds the time, to about a second.
_MOST_WORK = 4e9
# The chi-squared, for each degree of freedom, at which Bayes factors are tabulated.
_GRID = np.append(0, np.geomspace(0.05, 1e4, 60))


def screened(
    region: Region, shapes: list[Shape], residuals: Floats, room: int
) -> tuple[dict[Shape, float], bool]:
    """The terms that more likely than not explain some residuals, with their variances.

    Args:
        shapes: The terms that are in already, whether as contrasts or as baselines.
        residuals: A row for each transition and a column for each outcome, in units of the noise.
        room: The most columns that the new terms may have in all.

    Returns:
        The terms, as baselines; and whether they all had room.
    """
    present = {shape._replace(contrast=False) for shape in shapes}
    found = []
    for tests in _tests(region, residuals):
        if family := [shape for shape in tests if shape not in present]:
            factors, variances = _bayes_factors(np.array([tests[shape] for shape in family]))
            odds = np.full(len(family), candidates.prior(region, family[0]).log_odds)
            posterior = factors + pooled_log_odds(factors, odds)
            found += [x for x in zip(posterior, family, variances, strict=True) if x[0] > 0]
    added: dict[Shape, float] = {}
    for _, shape, variance in sorted(found, reverse=True):
        if (room := room - region.width(shape)) < 0:
            return added, False
        added[shape] = float(variance)
    return added, True


def _tests(region: Region, residuals: Floats) -> list[dict[Shape, Floats]]:
    """For the curves, and for the products: each one's chi-squared, freedom and information."""
    columns, owners = _standard_columns(region)
    # A patient's visits repeat each other as far as both the residuals and the columns last.
    sizes, sums = (
        np.bincount(region.clusters),
        summing(region.clusters, np.ones(len(columns)), region.clusters[-1] + 1),
    )
    excess = max(np.sum((sums @ residuals) ** 2) / max(np.sum(residuals**2), 1e-300) - 1, 0)
    lasting = (np.sum((sums @ columns) ** 2, axis=0) - len(columns)) / max(sizes @ (sizes - 1), 1)
    inflation = 1 + excess * np.outer(lasting.clip(0, 1), lasting.clip(0, 1))
    step = 1 + int(len(columns) * columns.shape[1] ** 2 * residuals.shape[1] / _MOST_WORK)
    columns, weights = columns[::step], region.weights[::step]
    residuals = residuals[::step] * weights[:, None]
    # The scores of K actions' chances add up to 0, so they have K - 1 degrees of freedom.
    freedom = max(residuals.shape[1] - 1, 1)
    share = freedom / residuals.shape[1]
    information = float(np.sum(residuals**2) / residuals.shape[1] / weights.mean())

    def chi_squared(left: Floats, right: Floats) -> Floats:
        total = np.zeros((left.shape[1], right.shape[1]))
        for own in residuals.T:
            variances = (left.T * own) ** 2 @ right**2
            total += ((left.T * own) @ right) ** 2 / variances.clip(min=1e-300)
        return np.asarray(total * share)

    curves, products = {}, defaultdict[Shape, Floats](lambda: np.zeros(3))
    for k, shape in enumerate(owners):
        if shape.lines and shape.lines[0] in region.curved:
            bends = _bends(columns[:, k])
            statistic = chi_squared(bends, np.ones((len(bends), 1))).sum() / inflation[k, k]
            curves[Shape(curves=shape.lines)] = np.array([statistic, 2 * freedom, information])
    statistics = chi_squared(columns, columns) / inflation
    for i, j in zip(*np.triu_indices(len(owners), 1), strict=True):
        if owners[i] != owners[j]:
            own = products[candidates.times(owners[i], owners[j])]
            own[:] = own[0] + statistics[i, j], own[1] + freedom, information
    return [curves, dict(products)]


def _standard_columns(region: Region) -> tuple[Floats, list[Shape]]:
    """Lines, and uncorrelated contrasts among levels, each with the term that it belongs to."""
    lines = [Shape(lines=(v,)) for v in [*region.curved, *region.ordered]]
    groups = [Shape(groups=(v,)) for v in region.grouped if v not in region.ordered.values()]
    columns, owners = [np.empty((len(region.logged), 0))], []
    for shape in lines + [x for x in groups if region.cells(x) <= _MOST_LEVELS]:
        values = region.logged_design([shape]).toarray()
        axes, sizes, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
        columns.append(axes[:, sizes > 1e-8 * sizes[0]] * np.sqrt(len(values)))
        owners += [shape] * columns[-1].shape[1]
    return np.hstack(columns), owners


def _bends(x: Floats) -> Floats:
    """A U and an S, uncorrelated with the straight line."""
    return np.asarray(np.linalg.qr(np.vander(x, 4, increasing=True))[0][:, 2:])


def _bayes_factors(tests: Floats) -> tuple[Floats, Floats]:
    """The log Bayes factor of each test, and the variance of its term if that is real."""
    factors, variances = np.zeros((2, len(tests)))
    for freedom, information in {*map(tuple, tests[:, 1:].tolist())}:
        rows = np.flatnonzero(tests[:, 1] == freedom)
        means = tests[rows, 0] / freedom
        # There may be 100,000 products, and the factor is smooth in the chi-squared.
        grid = means if len(rows) < len(_GRID) else _GRID
        sizes = np.full(int(freedom), information)
        weighed = np.array([weigh(sizes, np.sqrt(x * sizes), Prior(0.0)) for x in grid])
        if grid is _GRID:
            weighed = np.column_stack([np.interp(means, grid, x) for x in weighed.T])
        variances[rows], factors[rows] = weighed.T
    return factors, variances
