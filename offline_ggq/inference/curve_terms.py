"""The functions of the state on which the curves' score regresses and balances."""

from itertools import combinations

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.data.schema import States
from offline_ggq.dynamics.learning import Learning
from offline_ggq.model.ensembles import Product, Ramp, inputs_at, products_at
from offline_ggq.model.expressions import Pairs

# There are at most this many terms, and one for every so many decisions.
_MOST_TERMS, _ROWS_FOR_A_TERM = 150, 40
# A measurement bends at these of its cuts, counted as a share of them all.
_BENDS = (0.5, 0.25, 0.75)
# The ridge on an action's own departure, and on what all share, in rows that say "no effect".
_OF_AN_ACTION, _SHARED = 20.0, 1.0


def state_terms(learning: Learning, states: States) -> Floats:
    """A constant, and then standardised terms: lines, bends, the models' own, and products."""
    table, steps = learning.table, learning.steps
    own = table.reading(set(range(steps.scene.width)), action=False, feasible=True)
    inputs = table.inputs.some(own, np.arange(len(steps)))
    lines = [inputs.line(j) for j in range(len(inputs))]
    products: list[Product] = [(x,) for x in lines]
    for share in _BENDS:
        for j, (_, low, high) in enumerate(lines):
            if len(cuts := inputs.cuts[j][~np.isnan(inputs.cuts[j])]) > 1:
                products.append((Ramp(j, low + cuts[int(share * len(cuts))] * (high - low), high),))
    for design in learning.designs():
        for product in design.products:
            named = ((design.expressions[x.input], x) for x in product)
            part = [
                x._replace(input=inputs.expressions.index(e))
                for e, x in named
                if e in inputs.expressions
            ]
            products += [tuple(sorted(part))] * bool(part)
    products = [*dict.fromkeys([*products, *combinations(lines, 2)])]
    count = max(min(_MOST_TERMS, len(steps) // _ROWS_FOR_A_TERM), len(lines))
    values = inputs_at(inputs.expressions, Pairs(states, np.zeros(len(states), np.intp)))
    terms = products_at(products[:count], values)
    terms = terms[terms.std(axis=1) > 1e-9]
    # A rare flag is not scaled up, which would take its penalty away.
    terms = (terms.T - terms.mean(axis=1)) / terms.std(axis=1).clip(min=0.1)
    return np.column_stack([np.ones(len(states)), terms])


class ByActionRidge:
    """Each action has coefficients that all share, plus a shrunken departure of its own."""

    def __init__(self, terms: Floats, actions: Ints, weights: Floats, count: int) -> None:
        self._rows = [np.flatnonzero(actions == a) for a in range(count)]
        self._weighted = [terms[x].T * weights[x] for x in self._rows]
        grams = np.array([y @ terms[x] for x, y in zip(self._rows, self._weighted, strict=True)])
        # The first term is the constant, which goes nearly free.
        ridge = np.diag(np.append(1e-3, np.ones(terms.shape[1] - 1)))
        self._inverses = np.linalg.inv(grams + _OF_AN_ACTION * ridge)
        self._passed = np.eye(len(ridge)) - grams @ self._inverses
        self._shared = np.linalg.inv(np.sum(self._passed @ grams, axis=0) + _SHARED * ridge**2)
        self._grams = grams

    def predict(self, outcomes: Floats, terms: Floats) -> Floats:
        """Fits a column for each outcome. The answer has the axes state, action and outcome."""
        sums = np.array([y @ outcomes[x] for x, y in zip(self._rows, self._weighted, strict=True)])
        shared = self._shared @ np.sum(self._passed @ sums, axis=0)
        coefficients = shared + self._inverses @ (sums - self._grams @ shared)
        flat = terms @ coefficients.transpose(1, 0, 2).reshape(terms.shape[1], -1)
        return np.asarray(flat.reshape(len(terms), len(self._rows), outcomes.shape[1]))
