"""How much the rule depends on the discount."""

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Seed
from offline_ggq.base.errors import InputError
from offline_ggq.base.progress import counted
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics.check import Check, not_run
from offline_ggq.model.advice import CLEAR, Advice
from offline_ggq.model.fitted import FittedModel
from offline_ggq.policies.fits import refitted

# A larger share of changed choices asks for a look. Set by judgement.
_MANY_CHANGES = 0.2


def discount_check(
    fit: FittedModel, data: Trajectories, advice: Advice, others: list[float], seed: Seed
) -> Check:
    states, rows, failures = data.current[data.current.has_choice], {}, ""
    for gamma in counted(others if len(states) else [], "Other discounts"):
        try:
            learned = refitted(fit, data, gamma, seed)
        except InputError as error:
            failures += f" There is no fit at discount {gamma:g}: {error}."
            continue
        if learned.converged:
            changed = learned.action_probabilities(states).argmax(axis=1) != advice.best
            rows[gamma] = changed.mean(), np.mean(changed & (advice.verdict == CLEAR))
        else:
            failures += f" The fit at discount {gamma:g} did not converge."
    if not rows:
        return not_run("Discount", "No fit at another discount was made." + failures)
    table = pd.DataFrame.from_dict(
        rows, orient="index", columns=["changed", "changed though clear"]
    )
    passed = bool(table["changed"].max() <= _MANY_CHANGES)
    changes = " and ".join(f"{x[0]:.0%} at discount {gamma:g}" for gamma, x in rows.items())
    return Check(
        "Discount",
        passed,
        f"Of the choices, the rule changes {changes}.{failures}",
        "The exact discount matters little."
        if passed
        else "Choose the discount on clinical grounds, and report the rule at more than one.",
        table.rename_axis("discount"),
    )
