"""The two-timescale stochastic solver of Ertefaie (arXiv:1406.0764, S1).

In pass k = 2, 3, ..., each patient in turn moves θ and a helper w, which tracks W⁻¹D(θ):

    θ += α_k Σ [δφ - γ (wᵀφ) φ']        w += β_k Σ [δ - wᵀφ] φ
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Real

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.compiling import compiled
from offline_ggq.base.errors import InputError, checked_count, unknown
from offline_ggq.base.sparse_rows import Rows, add_row, dot, rows_of
from offline_ggq.qlearning.linear.objective import Objective, Solution
from offline_ggq.qlearning.linear.passes import Options, Packed, best_option

# For each feature: α_k, β_k, θ and w.
_Vectors = tuple[Floats, Floats, Floats, Floats]
# (α_k, β_k), before both are multiplied by ν.
STEP_SIZES: dict[str, Callable[[int], tuple[float, float]]] = {
    "log": lambda k: (1 / (k * np.log(k)), 1 / k),
    "three-quarters": lambda k: (1 / k, k**-0.75),
    "one-third": lambda k: (1 / k, k ** (-1 / 3)),
}


@dataclass(frozen=True, kw_only=True)
class StochasticSolver:
    """Settings of the stochastic solver. It visits patients in order, and draws nothing.

    Args:
        steps: (α_k, β_k) / ν: `"log"` for (1 / (k log k), 1 / k), `"three-quarters"` for
            (1 / k, 1 / k^¾), or `"one-third"` for (1 / k, 1 / k^⅓).
        nu: The scale of the steps. Of several, the one that ends with the least M is kept.
        start: `"search"` starts from the least M on a small grid; `"zero"` from θ = 0.
        tolerance: Stop when a pass moves θ by less than this length.
        max_passes: Stop after this many passes in any case.
    """

    steps: str = "log"
    nu: float | Sequence[float] = (0.05, 0.025, 0.01)
    start: str = "search"
    tolerance: float = 0.001
    max_passes: int = 500


def solve_stochastically(settings: StochasticSolver, objective: Objective) -> Solution:
    """Of the runs at each scale of the steps, the one with the least M."""
    if settings.steps not in STEP_SIZES:
        raise unknown("steps called", settings.steps, STEP_SIZES)
    if settings.start not in ("search", "zero"):
        raise unknown("start called", settings.start, ("search", "zero"))
    checked_count("max_passes", settings.max_passes)
    if not isinstance(settings.tolerance, Real) or not settings.tolerance >= 0:
        raise InputError(f"tolerance must not be negative; got {settings.tolerance!r}")
    scales: list[float] = np.ravel(settings.nu).tolist()
    if not scales or not all(isinstance(nu, Real) and 0 < nu < np.inf for nu in scales):
        raise InputError(f"nu must be one or more positive numbers; got {settings.nu!r}")
    start = _searched_start(objective) if settings.start == "search" else 0 * objective.b
    return min((_run(settings, objective, start, nu) for nu in scales), key=lambda x: x.objective)


def _run(settings: StochasticSolver, objective: Objective, start: Floats, nu: float) -> Solution:
    w = objective.solve_gram(objective.imbalance(start)) if settings.start == "search" else start
    theta, w, moving = map(objective.widened, (start, w, np.full(len(start), nu)))
    method = f"stochastic, {settings.steps} steps, nu={nu:g}"
    diverged = "the steps diverged: lower nu, scale the features, or use solver='exact'"
    for passes in range(1, settings.max_passes + 1):
        before = theta.copy()
        alpha, beta = STEP_SIZES[settings.steps](passes + 1)
        one_pass(objective, alpha * moving, beta * moving, theta, w)
        if not np.abs(theta).max() < 1e100:
            return Solution(start, np.inf, passes, False, method, diverged)
        if np.linalg.norm(theta - before) < settings.tolerance:
            break
    else:
        method += ", stopped by max_passes"
    advice = "try other steps, more passes with a lower tolerance, or solver='exact'"
    if objective(theta[objective.kept]) > 10 * objective(start):
        advice = diverged
    return objective.solution(theta[objective.kept], passes, method, advice)


def one_pass(objective: Objective, alphas: Floats, betas: Floats, theta: Floats, w: Floats) -> None:
    """Update θ and w in place, once for each patient."""
    penalty = rows_of(objective.penalty / objective.totals.patients)
    for chunk in objective.passes.chunks():
        options, vectors = chunk.options(objective.maximum), (alphas, betas, theta, w)
        _pass(chunk.packed, chunk.starts, options, objective.unknown, penalty, vectors)


@compiled()
def _pass(
    chunk: Packed, starts: Ints, options: Options, unknown: float, penalty: Rows, vectors: _Vectors
) -> None:
    """`penalty` is one patient's share of Λ. A feature whose step sizes are 0 stays as it is."""
    design, logged, rewards, discounts, weights = chunk
    alphas, betas, theta, w = vectors
    theta_move, w_move = np.zeros(len(theta)), np.zeros(len(theta))
    for patient in range(len(starts) - 1):
        for j in range(len(theta) if len(penalty[2]) else 0):
            theta_move[j] = -dot(penalty, j, theta)
            w_move[j] = theta_move[j] - dot(penalty, j, w)
        for t in range(starts[patient], starts[patient + 1]):
            best, expected = best_option(design, options, t, theta), dot(design, logged[t], w)
            value = unknown if best < 0 else dot(design, best, theta)
            residual = rewards[t] - dot(design, logged[t], theta) + discounts[t] * value
            if best >= 0:
                add_row(design, best, -weights[t] * discounts[t] * expected, theta_move)
            add_row(design, logged[t], weights[t] * residual, theta_move)
            add_row(design, logged[t], weights[t] * (residual - expected), w_move)
        for j in range(len(theta)):
            theta[j] += alphas[j] * theta_move[j]
            w[j] += betas[j] * w_move[j]
            theta_move[j] = w_move[j] = 0.0


def _searched_start(objective: Objective) -> Floats:
    """The best mix of the one-step reward's fit and a constant."""
    myopic = objective.solve_gram(objective.b)
    constant = objective.solve_gram(objective.moments.ones[objective.kept])
    horizon = objective.totals.horizon(objective.gamma)
    mean, totals = objective.mean_reward, objective.totals
    starts = []
    for c, d in product(np.linspace(0, horizon, 11), np.linspace(0, horizon, 5)):
        # Where no one dies, the reward's origin only shifts Q, and so must only shift the start.
        level = d * mean if totals.deaths else (horizon - c) * mean + d * totals.spread
        starts.append(np.asarray(c * myopic + level * constant))
    return min(starts, key=objective)
