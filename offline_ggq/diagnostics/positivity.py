"""Positivity, or overlap: whether similar patients took each action."""

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import count_patients, group
from offline_ggq.data.kinds import column_kinds
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics.check import Check, not_run
from offline_ggq.model.advice import UNSUPPORTED, Advice
from offline_ggq.model.support import LEAST_PATIENTS, MOST_UNSUPPORTED

# A longer table of overlap would not be read.
_MOST_STRATA = 40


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
