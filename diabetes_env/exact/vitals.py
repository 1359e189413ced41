"""bp and weight, for policies that read them.

They change no outcome, but they persist: a rule that holds back at a high bp holds back for many
visits running. So they stay in the state, each as a Markov chain on bands of equal probability.
Q is asked for at a given bp and weight, however rare, so its bands reach further into the tails.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from diabetes_env.parameters import Floats, Parameters, persistence

_BANDS = 16
_POINTS_PER_BAND = 200
_SETTLED = 1e-3
# The steps of the two-dimensional golden-ratio sequence, which fills a square evenly.
_DITHER = np.array([0.7548776662466927, 0.5698402909980532])
_EQUAL_SHARES = np.linspace(0, 1, _BANDS + 1)
_REACH = 5.0
# Bands a quarter of a standard deviation wide out to that reach, and one beyond at each end.
_WIDE_SHARES = ndtr(np.array([-np.inf, *np.linspace(-_REACH, _REACH, 41), np.inf]))


@dataclass(frozen=True)
class Bands:
    """Normal laws of (bp, weight), each cut where its distribution function passes `shares`."""

    mean: Floats
    sd: Floats
    shares: Floats

    @property
    def count(self) -> int:
        """The number of bands of each."""
        return len(self.shares) - 1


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


def bands_at(parameters: Parameters, step: int) -> Bands:
    """Equally likely bands, for the patients at a step from enrolment."""
    return Bands(*law(parameters, step), _EQUAL_SHARES)


def bands_around(parameters: Parameters, given: NDArray[np.float32]) -> Bands:
    """Wide bands of the long-run law, stretched if need be to take in the `given` (bp, weight).

    Stretched bands serve only to find out whether a policy reads them: see `require_settled`.
    """
    centre = _centre(parameters)
    span = np.vstack([given, centre - _REACH, centre + _REACH])
    low, high = span.min(axis=0), span.max(axis=0)
    return Bands((low + high) / 2, (high - low) / (2 * _REACH), _WIDE_SHARES)


def require_settled(parameters: Parameters, given: NDArray[np.float32]) -> None:
    """Refuses a (bp, weight) that the bands of the long-run law do not reach."""
    centre = _centre(parameters)
    if (is_far := (np.abs(given - centre) > _REACH).any(axis=1)).any():
        row = int(is_far.argmax())
        raise ValueError(
            f"the policy reads bp or weight, so its exact Q needs both within {_REACH:g} of their "
            f"long-run means, {centre.tolist()}; state {row} has {given[row].tolist()}. Use "
            "rollouts from that state, as offline_ggq.rollout_value(..., states=...) makes them."
        )


def points(bands: Bands, cells: int) -> Floats:
    """A (bp, weight) in each pair of bands for each A1c cell: shape (cells, bands², 2).

    The place within the band changes from cell to cell, so a threshold inside a band is averaged
    over and not rounded to the band's edge.
    """
    pairs = np.indices((bands.count, bands.count)).reshape(2, -1).T
    order = np.arange(cells)[:, None] + cells * np.arange(len(pairs))
    within = (0.5 + order[:, :, None] * _DITHER) % 1
    shares = bands.shares[pairs] + within * np.diff(bands.shares)[pairs]
    values: Floats = bands.mean + bands.sd * ndtri(shares)
    return values


def transition(parameters: Parameters, step: int) -> Floats:
    """For bp and for weight, the chance of each next band (columns) from each at `step`."""
    correlations = persistence(parameters) * law(parameters, step)[1] / law(parameters, step + 1)[1]
    return np.array([_chain(_EQUAL_SHARES, x) for x in correlations])


def settled_transition(parameters: Parameters, bands: Bands) -> Floats:
    """The same, between bands of the long-run law."""
    return np.array([_chain(bands.shares, persistence(parameters))] * 2)


def standstill(drift: Floats) -> Floats:
    """The transition that leaves everyone in the same bands."""
    return np.broadcast_to(np.eye(drift.shape[-1]), drift.shape)


def next_bands(parameters: Parameters, bands: Bands, given: Floats) -> Floats:
    """The chance of each pair of bands of the long-run law, a step after each (bp, weight)."""
    now = (given - bands.mean).T[..., None]
    bp, weight = _band_probabilities(bands.shares, persistence(parameters), now)
    return np.asarray(bp[:, :, None] * weight[:, None, :]).reshape(len(given), -1)


def _centre(parameters: Parameters) -> Floats:
    """The long-run means. The long-run standard deviations are 1."""
    return np.zeros(2) if parameters.literal_bp_weight else np.array(parameters.start_mean[1:])


def _chain(shares: Floats, correlation: float) -> Floats:
    within = (np.arange(_POINTS_PER_BAND) + 0.5) / _POINTS_PER_BAND
    now = ndtri(shares[:-1, None] + np.diff(shares)[:, None] * within)[..., None]
    return np.asarray(_band_probabilities(shares, correlation, now).mean(axis=1))


def _band_probabilities(shares: Floats, correlation: float, now: Floats) -> Floats:
    """The chance of each next band, in the last axis, from the standardised values `now`."""
    below = ndtr((ndtri(shares) - correlation * now) / np.sqrt(1 - correlation**2))
    return np.asarray(np.diff(below))
