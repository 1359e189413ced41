"""The sandwich covariance A⁻¹ Σ A⁻ᵀ of θ, where Σ sums uuᵀ over patients and u = Σ δφ.

The corrected form (Mancl and DeRouen, Biometrics 57:126, 2001) takes each patient's δ from the
solution without that patient. It matters where few patients determine a parameter.
"""

import numpy as np
from scipy import sparse

from offline_ggq.arrays import Floats
from offline_ggq.estimators.exact import factorised
from offline_ggq.estimators.kernels import cross, left_out_residuals, rows_of
from offline_ggq.estimators.objective import Objective

METHODS = ("corrected", "plain")


def sandwich(objective: Objective, theta: Floats, method: str) -> Floats | None:
    """None if A is singular, or if there is only one patient."""
    chosen, starts = objective.greedy(theta), objective.patient_starts
    solve = factorised(objective, objective.system(chosen))
    if solve is None or len(starts) < 3:
        return None
    inverse = np.ascontiguousarray(solve(np.eye(len(theta))))
    # The root for these greedy actions: θ itself, unless the solver stopped short of one.
    root = solve(objective.b)
    residuals = objective.residuals(root, chosen)
    if method == "corrected":
        change = objective.phi - objective.gamma * objective.next_features(chosen)
        residuals = left_out_residuals(
            rows_of(objective.phi), rows_of(change), starts, inverse, residuals
        )
    scores = sparse.csr_array((residuals, np.arange(len(residuals)), starts)) @ objective.phi
    covariance: Floats = inverse @ cross(scores, scores) @ inverse.T
    # What the solver left undone is error too.
    return (covariance + covariance.T) / 2 + np.outer(theta - root, theta - root)
