"""Checks of a fit's advice: its support, its ties, and how much it depends on the discount.

Support is positivity, or overlap: whether similar patients took each action.
"""

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Seed, count_patients, group
from offline_ggq.base.errors import InputError
from offline_ggq.base.progress import counted
from offline_ggq.data.kinds import column_kinds
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics.check import Check, not_run
from offline_ggq.model.advice import CLEAR, CLOSE, UNSUPPORTED, Advice
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.support import LEAST_PATIENTS, MOST_UNSUPPORTED
from offline_ggq.policies.fits import refitted

# A longer table of overlap would not be read.
_MOST_STRATA = 40
# A larger share of ties asks for a look. Set by judgement.
_MANY_TIES = 0.5
# A larger share of changed choices asks for a look. Set by judgement.
_MANY_CHANGES = 0.2


def positivity_check(data: Trajectories, advice: Advice) -> Check:
    free, schema = data.current.has_choice, data.schema
    if not free.any():
        return not_run("Overlap", "No visit had a choice of actions.")
    values, patients, width = data.current.values[free], data.patients[free], len(schema.actions)
    discrete = [j for j in column_kinds(data).discrete if np.ptp(values[:, j])]
    joint = discrete and len(group(list(values[:, discrete].T))[0]) <= _MOST_STRATA
    rows = {}
    for columns in [[], *([discrete] if joint else [[j] for j in discrete])]:
        levels, codes = group([np.zeros(len(values)), *values[:, columns].T])
        sizes = count_patients(codes, patients, len(levels))
        # Small strata are pooled, so that the table names nothing that very few patients have.
        largest = np.argsort(-sizes, kind="stable")[:_MOST_STRATA]
        shown = np.sort(largest[(sizes[largest] >= LEAST_PATIENTS) | (not columns)])
        places = np.full(len(levels), len(shown))
        places[shown] = np.arange(len(shown))
        cells = places[codes] * width + data.actions[free]
        counts = count_patients(cells, patients, (len(shown) + 1) * width).reshape(-1, width)
        for level, row in zip(levels[shown, 1:], counts, strict=False):
            parts = zip(columns, level, strict=True)
            label = ", ".join(f"{data.state_names[j]}={schema.value_label(j, x)}" for j, x in parts)
            rows[label or "all"] = row
        if len(shown) < len(levels):
            rows[f"any other {', '.join(data.state_names[j] for j in columns)}"] = counts[-1]
    share = np.mean(advice.verdict == UNSUPPORTED)
    passed = bool(share <= MOST_UNSUPPORTED)
    return Check(
        "Overlap",
        passed,
        f"{share:.1%} of the visits with a choice lack the data to compare their actions.",
        "Keep to usual practice wherever the verdict is unsupported."
        if passed
        else "Merge rare actions, mark as infeasible those never considered, or add patients.",
        pd.DataFrame.from_dict(rows, orient="index", columns=list(schema.actions)),
    )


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
