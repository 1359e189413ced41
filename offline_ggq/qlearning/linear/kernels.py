"""The loops over transitions that NumPy cannot do quickly.

They all read one matrix, `design`, with a row for each visit and feasible action. `logged`
and `chosen` give each transition's row there and its greedy next row, or -1 if it has none.
"""

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.compiling import compiled
from offline_ggq.base.sparse_rows import Rows, add_row, dot

# Keeps the system solvable when one patient alone determines a parameter.
_NUDGE = 1e-7

# For each transition the range of its next rows; and, for each row, whether its Q is known.
Options = tuple[Ints, Ints, Bools]


@compiled()
def best_option(design: Rows, options: Options, t: int, theta: Floats) -> int:
    first, stop, known = options[0][t], options[1][t], options[2]
    best, highest = -1, 0.0
    for row in range(first, stop):
        if known[row]:
            value = dot(design, row, theta) if stop - first > 1 else 0.0
            if best < 0 or value > highest:
                best, highest = row, value
    return best


@compiled()
def greedy(design: Rows, options: Options, theta: Floats, chosen: Ints) -> None:
    for t in range(len(chosen)):
        chosen[t] = best_option(design, options, t, theta)


@compiled()
def leave_out(
    design: Rows,
    logged: Ints,
    chosen: Ints,
    discounts: Floats,
    starts: Ints,
    weights: Floats,
    inverse: Floats,
    residuals: Floats,
    spread: Floats,
) -> None:
    """Turn each patient's residuals into those without that patient: (I - X A⁻¹ Φᵀ)⁻¹ δ.

    X is Φ - γΦ', and the Φ on the right is weighted. `inverse` is A⁻¹, and `spread` is room
    for the longest patient's X A⁻¹. Only the features that occur in a patient's Φ are worked with.
    """
    width = len(inverse)
    ahead, some = np.zeros(width), np.empty((width, width))
    features, places = np.empty(width, np.intp), np.full(width, -1)
    for patient in range(len(starts) - 1):
        first, count = starts[patient], starts[patient + 1] - starts[patient]
        size = _listed(design, logged[first : first + count], features, places, 0)
        known = _listed(design, chosen[first : first + count], features, places, size)
        for k in range(known):
            source = np.uintp(features[k])
            for j in range(size):
                some[k, j] = inverse[source, np.uintp(features[j])]
        for t in range(count):
            # The row ahead of the last transition is often this transition's own.
            if t == 0 or chosen[first + t - 1] != logged[first + t]:
                _times(design, logged[first + t], places, some, size, ahead)
            for j in range(size):
                spread[t, j] = ahead[j]
            _times(design, chosen[first + t], places, some, size, ahead)
            discount = discounts[first + t]
            for j in range(size):
                spread[t, j] -= discount * ahead[j]
        # By the Woodbury identity the system can have the size of the rows or of the features.
        small = min(count, size)
        system = np.zeros((small, small + 1))
        for t in range(count):
            row, share = logged[first + t], weights[first + t]
            if count <= size:
                system[t, small] = residuals[first + t]
                # Calling dot() on each row of spread is slower, as it makes a view of each.
                for i in range(np.uintp(design[0][row]), np.uintp(design[0][row + 1])):
                    column, weight = np.uintp(places[design[1][i]]), share * design[2][i]
                    for s in range(count):
                        system[s, t] -= weight * spread[s, column]
            else:
                for i in range(design[0][row], design[0][row + 1]):
                    place, weight = places[design[1][i]], share * design[2][i]
                    system[place, small] += weight * residuals[first + t]
                    for j in range(size):
                        system[place, j] -= weight * spread[t, j]
        for j in range(small):
            system[j, j] += 1 + _NUDGE
        _solve_in_place(system)
        for t in range(count):
            if count <= size:
                residuals[first + t] = system[t, small]
            else:
                for j in range(size):
                    residuals[first + t] += spread[t, j] * system[j, small]
        for k in range(known):
            places[features[k]] = -1


@compiled(inline="always")
def _listed(design: Rows, rows: Ints, features: Ints, places: Ints, count: int) -> int:
    """Add the new features of some rows to the `count` that are listed. Returns the new count."""
    for row in rows:
        if row >= 0:
            for i in range(np.uintp(design[0][row]), np.uintp(design[0][row + 1])):
                if places[np.uintp(design[1][i])] < 0:
                    features[count], places[design[1][i]] = design[1][i], count
                    count += 1
    return count


@compiled(inline="always")
def _times(
    design: Rows, row: int, places: Ints, matrix: Floats, size: int, product: Floats
) -> None:
    for j in range(size):
        product[j] = 0.0
    if row >= 0:
        for i in range(design[0][row], design[0][row + 1]):
            weight, source = design[2][i], np.uintp(places[np.uintp(design[1][i])])
            for j in range(size):
                product[j] += weight * matrix[source, j]


@compiled(error_model="numpy")
def _solve_in_place(system: Floats) -> None:
    """Gaussian elimination of [matrix | vector]. Calling LAPACK costs more than these tiny ones."""
    size = len(system)
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(system[i, k]) > abs(system[pivot, k]):
                pivot = i
        if pivot != k:
            for j in range(k, size + 1):
                system[k, j], system[pivot, j] = system[pivot, j], system[k, j]
        for i in range(k + 1, size):
            factor = system[i, k] / system[k, k]
            for j in range(np.uintp(k + 1), np.uintp(size + 1)):
                system[i, j] -= factor * system[k, j]
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            system[k, size] -= system[k, j] * system[j, size]
        system[k, size] /= system[k, k]


@compiled()
def stochastic_pass(
    design: Rows,
    logged: Ints,
    options: Options,
    rewards: Floats,
    discounts: Floats,
    starts: Ints,
    weights: Floats,
    penalty: Rows,
    alphas: Floats,
    betas: Floats,
    theta: Floats,
    w: Floats,
) -> None:
    """Update θ and w in place, once for each patient.

    `penalty` is one patient's share of Λ. A feature whose step sizes are 0 stays as it is.
    """
    theta_move, w_move = np.zeros(len(theta)), np.zeros(len(theta))
    for patient in range(len(starts) - 1):
        for j in range(len(theta) if len(penalty[2]) else 0):
            theta_move[j] = -dot(penalty, j, theta)
            w_move[j] = theta_move[j] - dot(penalty, j, w)
        for t in range(starts[patient], starts[patient + 1]):
            best = best_option(design, options, t, theta)
            residual = rewards[t] - dot(design, logged[t], theta)
            expected = dot(design, logged[t], w)
            if best >= 0:
                residual += discounts[t] * dot(design, best, theta)
                add_row(design, best, -weights[t] * discounts[t] * expected, theta_move)
            add_row(design, logged[t], weights[t] * residual, theta_move)
            add_row(design, logged[t], weights[t] * (residual - expected), w_move)
        for j in range(len(theta)):
            theta[j] += alphas[j] * theta_move[j]
            w[j] += betas[j] * w_move[j]
            theta_move[j] = w_move[j] = 0.0
