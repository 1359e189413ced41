"""How often the best action is too close to call."""

import numpy as np
import pandas as pd

from offline_ggq.diagnostics.check import Check, not_run
from offline_ggq.model.advice import CLEAR, CLOSE, UNSUPPORTED, Advice

# A larger share of ties asks for a look. Set by judgement.
_MANY_TIES = 0.5


def ties_check(advice: Advice) -> Check:
    if not len(advice.verdict):
        return not_run("Near ties", "No visit had a choice of actions.")
    kinds = [CLEAR, CLOSE, UNSUPPORTED]
    shares = {kind: np.mean(advice.verdict == kind) for kind in kinds}
    passed = bool(shares[CLOSE] <= _MANY_TIES)
    return Check(
        "Near ties",
        passed,
        f"{shares[CLOSE]:.0%} of the visits with a choice are too close to call.",
        "In those, let cost, side effects and preference decide."
        if passed
        else "Judge the rule by its overall gain, and fall back to practice where it is unsure.",
        pd.Series(shares).to_frame("share"),
    )
