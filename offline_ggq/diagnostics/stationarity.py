"""Stationarity: whether the dynamics stay the same along a patient's visits, and over the years."""

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats, binned
from offline_ggq.diagnostics.check import Check, not_run, p_text
from offline_ggq.diagnostics.facts import (
    Kind,
    has_calendar,
    has_time_in_state,
    lacks_lost_rows,
    visit_numbers,
)
from offline_ggq.diagnostics.residuals import Residuals
from offline_ggq.diagnostics.score_tests import mean_by_bin
from offline_ggq.diagnostics.search import Search

_TITLES = {"number": "Residuals over time", "date": "Calendar drift"}


def stationarity_check(
    residuals: Residuals, search: Search, kind: Kind, looks_ahead: bool
) -> Check:
    """Along the `"number"` of the visit, or its `"date"`."""
    data, title = residuals.data, _TITLES[kind]
    reading, is_dated = data.schema.reading, has_calendar(data)
    if kind == "date" and not is_dated:
        return not_run(title, "The time column only numbers the visits, so it holds no date.")
    if lacks_lost_rows(data):
        return not_run(title, "The data hold weights in place of the rows that were lost.")
    times = visit_numbers(data) if kind == "number" else data.visits.time.astype(np.float64)
    table, p_value = _profile(residuals, times[residuals.rows]), search.p_value(kind)
    if len(table) < 2 or (p_value is None and not has_time_in_state(data)):
        return not_run(title, "Too few patients have several visits.")
    if p_value is None:
        return Check(title, True, "The state holds the time.", "Nothing need change.", table)
    clock = "the number of the visit" if kind == "number" else "the date"
    if not (found := search.found(kind)):
        finding = f"The residuals show no drift that matters with {clock} ({p_text(p_value)})."
        return Check(title, True, finding, "One rule can serve all visits.", table, p_value)
    earlier = search.findings[: search.findings.index(found[0])]
    if kind == "number" and any(x.fact.kind == "lag" for x in earlier):
        return not_run(title, "First visits have no history, so a missing lag looks like drift.")
    changes_effect = any(x.fact.modifies for x in found)
    what = "The effect of treatment drifts" if changes_effect else "Outcomes drift"
    finding = f"{what} with {clock}, beyond what the state explains ({p_text(p_value)})."
    if bias := next((x.bias for x in found if x.bias), None):
        finding += f" So does practice, and {bias}."
    elif looks_ahead:
        finding += " The values assume that nothing changes with time."
    advice, options = "Add time in care to the state, or drop the first visits as burn-in.", {}
    if reading is not None and not has_time_in_state(data) and (kind == "date" or not is_dated):
        options = {"state": [*reading.state, reading.time]}
        advice = f"Add {reading.time!r} to the state."
    caution = f"{finding} {advice}" if looks_ahead or bias else ""
    return Check(title, False, finding, advice, table, p_value, options, caution)


def _profile(residuals: Residuals, times: Floats) -> pd.DataFrame:
    bins, patients = binned(times), residuals.data.visits.patient[residuals.rows]
    table = mean_by_bin(residuals.errors, np.ones(len(times)), bins, patients)[0]
    at = np.bincount(bins, times) / np.bincount(bins)
    return table.assign(at=at[table.index])[["at", "visits", "mean", "se"]]
