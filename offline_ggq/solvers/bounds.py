"""The range that discounted rewards can add up to."""

from offline_ggq.data.totals import Totals


def value_bounds(totals: Totals, gamma: float) -> tuple[float, float]:
    """A path is some steps and then an end, so its value lies between going on and ending."""
    horizon = 1 / (1 - gamma)
    return (
        min(totals.steps.low * horizon, totals.ends.low),
        max(totals.steps.high * horizon, totals.ends.high),
    )
