"""The Markov property: whether the previous visit adds to the present state."""

import shlex

from offline_ggq.base.arrays import Floats
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics.check import Check, bonferroni, not_run, p_text
from offline_ggq.diagnostics.lags import lags_to_add
from offline_ggq.diagnostics.markov_test import markov_p_values
from offline_ggq.policies.protocols import Fit


def markov_check(fit: Fit, data: Trajectories, residuals: Floats) -> Check:
    p_values = markov_p_values(data, fit.basis, residuals)
    if p_values.empty:
        return not_run("Markov state", "Too few patients have consecutive transitions.")
    p_value, suspects = bonferroni(p_values)
    lags = lags_to_add(data, fit.basis, residuals, str(p_values.idxmin())) if suspects else {}
    flag = shlex.quote(",".join(f"{name}={count}" for name, count in lags.items()))
    return Check(
        "Markov state",
        not suspects,
        f"The previous visit adds {'information, in ' + suspects if suspects else 'nothing clear'} "
        f"({p_text(p_value)}).",
        f"Add lagged columns to the state, with lags={lags} or --lags {flag}, and treat the "
        "intervals as too narrow until then."
        if suspects
        else "The state can stay, though a weak dependence could go unseen.",
        p_values.to_frame("p_value"),
        p_value,
        {"lags": lags} if lags else {},
    )
