"""Stepwise choice of terms for a quadratic loss, with the sweep operator (Goodnight, 1979)."""

import numpy as np

from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.base.compiling import compiled

# A term is redundant if the others leave less than this share of its sum of squares.
_REDUNDANT = 1e-7
# A term leaves once it gains under this share of its price, so that it cannot come and go.
_TO_STAY = 0.8


@compiled(error_model="numpy")
def stepwise(gram: Floats, scores: Floats, prices: Floats, inside: Bools, most: int) -> Bools:
    """Which terms lower θᵀ gram θ - 2 θᵀ scores by more than their price. Those `inside` start.

    A term of price 0 stays, unless earlier ones make it redundant.
    """
    size = len(scores)
    table, chosen = np.zeros((size + 1, size + 1)), np.zeros(size, np.bool_)
    table[:size, :size], table[:size, size], table[size, :size] = gram, scores, scores
    for term in range(size):
        if inside[term] and table[term, term] > _REDUNDANT * gram[term, term]:
            _sweep(table, term, 1.0)
            chosen[term] = True
    for _ in range(4 * most):
        gains = table[:size, size] ** 2 / np.abs(np.diag(table)[:size])
        leaving, least, joining, best = -1, _TO_STAY, -1, 0.0
        for term in range(size):
            if chosen[term]:
                if gains[term] < least * prices[term]:
                    leaving, least = term, gains[term] / prices[term]
                continue
            is_new = table[term, term] > _REDUNDANT * gram[term, term]
            # Of two terms that do the same, the earlier is taken, whatever the rounding.
            if is_new and gains[term] - prices[term] > best * (1 + 1e-6):
                joining, best = term, gains[term] - prices[term]
        if leaving >= 0:
            _sweep(table, leaving, -1.0)
            chosen[leaving] = False
        elif joining >= 0 and chosen.sum() < most:
            _sweep(table, joining, 1.0)
            chosen[joining] = True
        else:
            break
    return chosen


@compiled()
def _sweep(table: Floats, term: int, sign: float) -> None:
    """Takes a term in with the sign 1, and out again with -1."""
    own, pivot = table[term].copy(), table[term, term]
    for row in range(len(table)):
        share = own[row] / pivot
        for column in range(len(table)):
            table[row, column] -= share * own[column]
    table[term] = table[:, term] = sign * own / pivot
    table[term, term] = -1 / pivot
