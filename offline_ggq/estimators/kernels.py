"""The loops over patients that NumPy cannot do quickly."""

import numpy as np
from numba import njit

from offline_ggq.arrays import Floats, Ints
from offline_ggq.sparse_rows import Rows, add_row, dot

# Keeps the system solvable when one patient alone determines a parameter.
_NUDGE = 1e-7


@njit(cache=True, nogil=True)
def left_out_residuals(
    phi: Rows, change: Rows, starts: Ints, inverse: Floats, residuals: Floats
) -> Floats:
    """Each patient's residuals under the solution without that patient: (I - X A⁻¹ Φᵀ)⁻¹ δ.

    ``change`` is X = Φ - γΦ', and ``inverse`` is A⁻¹. Patient k has rows starts[k] to starts[k+1].
    """
    size = len(inverse)
    result = residuals.copy()
    for patient in range(len(starts) - 1):
        first, count = starts[patient], starts[patient + 1] - starts[patient]
        own = residuals[first : first + count]
        spread = np.zeros((count, size))
        for t in range(count):
            for i in range(change[0][first + t], change[0][first + t + 1]):
                weight, source = change[2][i], inverse[change[1][i]]
                for j in range(size):
                    spread[t, j] += weight * source[j]
        # By the Woodbury identity the system can have the size of the rows or of the features.
        small = min(count, size)
        system, score = np.zeros((small, small)), np.zeros(size)
        for t in range(count):
            if count <= size:
                for s in range(count):
                    system[t, s] = -dot(phi, first + s, spread[t])
            else:
                add_row(phi, first + t, own[t], score)
                for i in range(phi[0][first + t], phi[0][first + t + 1]):
                    for j in range(size):
                        system[phi[1][i], j] -= phi[2][i] * spread[t, j]
        for j in range(small):
            system[j, j] += 1 + _NUDGE
        solved = np.linalg.solve(system, own.copy() if count <= size else score)
        for t in range(count):
            result[first + t] = solved[t] if count <= size else own[t] + np.dot(spread[t], solved)
    return result


@njit(cache=True, nogil=True)
def stochastic_pass(
    phi: Rows,
    options: Rows,
    option_starts: Ints,
    rewards: Floats,
    starts: Ints,
    penalty: Rows,
    gamma: float,
    steps: tuple[float, float],
    theta: Floats,
    w: Floats,
) -> None:
    """Update θ and w in place, once for each patient. ``penalty`` is one patient's share of Λ."""
    theta_move, w_move = np.empty(len(theta)), np.empty(len(theta))
    for patient in range(len(starts) - 1):
        for j in range(len(theta)):
            theta_move[j] = -dot(penalty, j, theta)
            w_move[j] = theta_move[j] - dot(penalty, j, w)
        for t in range(starts[patient], starts[patient + 1]):
            best, future = -1, 0.0
            for option in range(option_starts[t], option_starts[t + 1]):
                value = dot(options, option, theta)
                if best < 0 or value > future:
                    best, future = option, value
            residual = rewards[t] + gamma * future - dot(phi, t, theta)
            expected = dot(phi, t, w)
            add_row(phi, t, residual, theta_move)
            add_row(phi, t, residual - expected, w_move)
            if best >= 0:
                add_row(options, best, -gamma * expected, theta_move)
        for j in range(len(theta)):
            theta[j] += steps[0] * theta_move[j]
            w[j] += steps[1] * w_move[j]
