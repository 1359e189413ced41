"""The checks of the assumptions, which every fit and every value runs."""

from collections.abc import Callable
from functools import partial

from offline_ggq.base.arrays import Floats
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics.check import Check
from offline_ggq.diagnostics.dropout import dropout_check
from offline_ggq.diagnostics.facts import HISTORY, LASTING
from offline_ggq.diagnostics.lasting import lasting_check
from offline_ggq.diagnostics.markov import markov_check
from offline_ggq.diagnostics.residuals import Residuals
from offline_ggq.diagnostics.search import search
from offline_ggq.diagnostics.stationarity import stationarity_check
from offline_ggq.diagnostics.steps import steps_check
from offline_ggq.nuisance.censoring import dropout_of


def assumption_checks(data: Trajectories, errors: Floats, gamma: float) -> dict[str, Check]:
    """Each check by its name. `errors` has each transition's Bellman residual, or NaN."""
    checks = _checks(data, errors, gamma, needs_markov=True)
    return {name: run() for name, (_, run) in checks.items()}


def cautions_for(
    data: Trajectories, errors: Floats, gamma: float, *, needs_markov: bool = True
) -> dict[str, str]:
    """The caution of each of those checks that has one.

    Args:
        needs_markov: Whether the method rests on a Markov state. At discount 0 none does.
    """
    checks = _checks(data, errors, gamma, needs_markov=needs_markov)
    cautions = {name: run().caution for name, (may_fail, run) in checks.items() if may_fail}
    return {name: text for name, text in cautions.items() if text}


def _checks(
    data: Trajectories, errors: Floats, gamma: float, *, needs_markov: bool
) -> dict[str, tuple[bool, Callable[[], Check]]]:
    """For each check, whether it may fail; and what writes it up, which takes time."""
    ahead = needs_markov and gamma > 0
    residuals = Residuals(data, errors)
    found = search(residuals)
    over_time = partial(stationarity_check, residuals, found, looks_ahead=ahead)
    return {
        "time": (bool(found.found("number")), partial(over_time, "number")),
        "markov": (bool(found.found(*HISTORY)), partial(markov_check, data, found, ahead)),
        "calendar": (bool(found.found("date")), partial(over_time, "date")),
        "lasting": (bool(found.found(*LASTING)), partial(lasting_check, residuals, found)),
        "dropout": (dropout_of(data) is not None, partial(dropout_check, data)),
        "steps": (True, partial(steps_check, data, gamma, errors)),
    }
