"""Lasting differences between patients, which the state omits and which move the treatment.

A trait that is never recorded shows in the means of a patient's earlier visits. It confounds if
those predict both the residual and the action. Effects within patients then differ from those
between them (Mundlak, Econometrica 46:69, 1978).
"""

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.base.sparse_rows import summing
from offline_ggq.diagnostics.check import Check, not_run, p_text
from offline_ggq.diagnostics.facts import LASTING
from offline_ggq.diagnostics.residuals import Residuals
from offline_ggq.diagnostics.search import Finding, Search
from offline_ggq.nuisance.clearing import Clearing

_TITLE = "Lasting differences"
_ADVICE = (
    "Add a state column that measures it. Lags do not remove it, and the bounds under hidden "
    "confounding do not cover it."
)


def lasting_confounder(search: Search) -> Finding | None:
    return next((x for x in search.found(*LASTING) if x.bias), None)


def lasting_check(residuals: Residuals, search: Search) -> Check:
    if (p_value := search.p_value(*LASTING)) is None or not residuals.flags:
        return not_run(_TITLE, "Too few patients have several visits with a choice.")
    table = _effects(residuals)
    if (found := lasting_confounder(search)) is None:
        finding = "No lasting difference between patients is seen to move treatment and outcome."
        advice = "One that shows in no earlier visit would go unseen."
        return Check(
            _TITLE, True, finding, advice, table, None if search.found(*LASTING) else p_value
        )
    finding = (
        "Patients differ lastingly in something that the state omits, and that goes with both the "
        f"treatment and the outcome ({p_text(found.p_value)}). So {found.bias}."
    )
    caution = f"{finding} {_ADVICE}"
    assert found.bias is not None
    within, between = table.to_numpy()[table.index.get_loc(str(found.bias.treatment))]
    if np.isfinite([within, between]).all():
        finding += (
            f" In a plain regression it goes with {within:+.2g} in the reward within patients, and "
            f"{between:+.2g} between them."
        )
    return Check(_TITLE, False, finding, _ADVICE, table, found.p_value, {}, caution)


def _effects(residuals: Residuals) -> pd.DataFrame:
    """Each treatment's slope in a linear regression of the reward, within and between patients."""
    data, lines, count = residuals.data, residuals.lines, len(residuals.flags)
    # A lag of the outcome would bias the slope within patients.
    own = data.state_names if data.schema.reading is None else data.schema.reading.state
    state = lines.values[:, np.array([name in own for name in lines.names], bool)]
    table = np.column_stack([np.ones(len(state)), state, residuals.taken, data.visits.reward])
    whole = ~np.isnan(table).any(axis=1)
    table, patients = table[whole], data.visits.patient[whole]
    shares = 1 / np.bincount(patients)[patients]
    means = (summing(patients, shares, data.enrolled) @ table)[patients]

    def slopes(columns: Floats) -> Floats:
        found = Clearing(columns[:, :-1]).slopes(columns[:, -1])[-count:]
        return np.where(columns[:, -count - 1 : -1].std(axis=0) > 1e-9, found, np.nan)

    effects = {"within": slopes(table - means), "between": slopes(means)}
    return pd.DataFrame(effects, index=[*map(str, residuals.flags)])
