"""bp and weight, for policies that read them.

They change no outcome, but they persist: a rule that holds back at a high bp holds back for many
visits running. So they stay in the state, each as a Markov chain on bands of equal probability.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from diabetes_env.parameters import Floats, Parameters, persistence

BANDS = 16
_POINTS_PER_BAND = 200
_SETTLED = 1e-3
# The steps of the two-dimensional golden-ratio sequence, which fills a square evenly.
_DITHER = np.array([0.7548776662466927, 0.5698402909980532])


def law(parameters: Parameters, step: int) -> tuple[Floats, Floats]:
    """The means and standard deviations of (bp, weight) at a step."""
    left = persistence(parameters) ** step
    mean = np.array(parameters.start_mean[1:]) * (left if parameters.literal_bp_weight else 1)
    return mean, np.sqrt(1 + left**2 * (np.array(parameters.start_sd[1:]) ** 2 - 1))


def settling_step(parameters: Parameters, latest: int) -> int:
    """The first step from which the law no longer changes, or `latest`."""
    final = np.array(law(parameters, latest))
    return next(
        step for step in range(latest + 1) if np.abs(law(parameters, step) - final).max() < _SETTLED
    )


def points(parameters: Parameters, step: int, cells: int) -> Floats:
    """A (bp, weight) in each pair of bands for each A1c cell: shape (cells, bands², 2).

    The place within the band changes from cell to cell, so a threshold inside a band is averaged
    over and not rounded to the band's edge.
    """
    bands = np.indices((BANDS, BANDS)).reshape(2, -1).T
    order = np.arange(cells)[:, None] + cells * np.arange(len(bands))
    within = (0.5 + order[:, :, None] * _DITHER) % 1
    mean, sd = law(parameters, step)
    values: Floats = mean + sd * ndtri((bands + within) / BANDS)
    return values


def transition(parameters: Parameters, step: int) -> Floats:
    """For bp and for weight, the chance of each next band (columns) from each at `step`."""
    correlations = persistence(parameters) * law(parameters, step)[1] / law(parameters, step + 1)[1]
    count = BANDS * _POINTS_PER_BAND
    now = ndtri((np.arange(count) + 0.5) / count).reshape(BANDS, -1, 1)
    edges = ndtri(np.linspace(0, 1, BANDS + 1))
    bp, weight = (
        np.diff(ndtr((edges - r * now) / np.sqrt(1 - r**2))).mean(axis=1) for r in correlations
    )
    return np.array([bp, weight])
