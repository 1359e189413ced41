"""Features that need no knowledge of the condition: a baseline, and a contrast for each action.

The baseline has splines that all strata share, and shrunken departures for each stratum. A stratum
is a combination of the discrete columns and the feasible set. Contrasts are fitted only on visits
that had a choice, with their interactions shrunk.
"""

from itertools import product

import numpy as np
from scipy import sparse

from offline_ggq.data.transitions import Transitions
from offline_ggq.features import expressions as ex
from offline_ggq.features.basis import Block, BlockBasis, Features, Term
from offline_ggq.features.factors import Factor, Indicator, Spline
from offline_ggq.features.kinds import column_kinds

_MOST_STRATA = 60
_KNOTS = 7
# Each penalty is worth this many visits that say "no effect".
_LIGHT, _DEPARTURE, _INTERACTION, _SLOPE = 0.3, 10.0, 10.0, 30.0

_Named = tuple[Factor, list[str]]


class Auto:
    def _build(self, data: Transitions) -> Features:
        schema, pairs = data._schema, ex.feasible_pairs(data._met)[0]
        discrete, continuous = column_kinds(data)
        sets = ex.feasible_set(len(schema.actions))

        def label(columns: list[int], level: list[float]) -> str:
            parts = [
                f"{schema.state_names[j]}={schema.value_label(j, x)}"
                for j, x in zip(columns, level, strict=False)
            ]
            rest = level[len(columns) :]
            return ", ".join([*parts, *([schema.set_label(rest)] if rest else [])])

        def strata(columns: list[int], more: list[ex.Expression]) -> _Named:
            factor = Indicator.of([*map(ex.state, columns), *more], pairs)
            return factor, [label(columns, level) for level in factor.levels]

        def spline(j: int, knots: int) -> _Named:
            values = data._now.values[:, j]
            places = np.unique(np.quantile(values, np.linspace(0.002, 0.998, knots)))
            places = places if len(places) > 1 else np.array([values.min(), values.max()])
            name = schema.state_names[j]
            return Spline([ex.state(j)], places.tolist(), 1), [f"{name}@{x:.6g}" for x in places]

        groups = [strata([j], []) for j in discrete]
        joint = [
            x for x in (strata(discrete, sets), strata([], sets)) if x[0].width <= _MOST_STRATA
        ]
        start = Indicator.of([ex.HAS_CHOICE, ex.ACTION], pairs, strict=True)
        starts = [f"{'' if c else 'forced '}{schema.actions[int(a)]}" for c, a in start.levels]
        each = Indicator([ex.ACTION], [[a] for a in range(len(schema.actions))])
        action: _Named = each, [str(x) for x in schema.actions]
        baseline: list[tuple[list[_Named], float]] = [([(start, starts)], 0.0)]
        baseline += [([x], _LIGHT) for x in groups + joint[: 1 if discrete else 0] + joint[1:]]
        contrast = [([action, x], _INTERACTION) for x in groups]
        for j in continuous:
            curve = spline(j, _KNOTS)
            baseline += [([curve], _LIGHT), *(([x, curve], _DEPARTURE) for x in joint[:1])]
            contrast.append(([action, spline(j, 2)], _SLOPE))
        terms = [
            [
                Term([f for f, _ in parts], [":".join(x) for x in product(*(n for _, n in parts))])
                for parts, _ in part
            ]
            for part in (baseline, contrast)
        ]
        blocks = [Block(terms[0]), Block(terms[1], Indicator([ex.HAS_CHOICE], [[1]]))]
        sizes = [len(term.names) for term in terms[0] + terms[1]]
        penalty = np.repeat([weight for _, weight in baseline + contrast], sizes)
        return Features(BlockBasis(blocks), "automatic", sparse.diags_array(penalty).tocsr())
