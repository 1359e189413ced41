"""The checks of the assumptions, which every fit and every value runs.

*Stationarity*: the dynamics stay the same along a patient's visits, and over the years.

*The Markov property*: earlier visits add nothing to the present state.

*No lasting confounder*: a trait that is never recorded shows in the means of a patient's earlier
visits. It confounds if those predict both the residual and the action. Effects within patients then
differ from those between them (Mundlak, Econometrica 46:69, 1978).

*Censoring at random*: patients do not leave after a reward that is in the table.
"""

import shlex

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats, binned
from offline_ggq.base.errors import listing
from offline_ggq.base.sparse_rows import summing
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics.check import Bias, Check, not_run, p_text
from offline_ggq.diagnostics.facts import (
    HISTORY,
    LASTING,
    Kind,
    has_calendar,
    has_time_in_state,
    lacks_lost_rows,
    lags_in_use,
    visit_numbers,
)
from offline_ggq.diagnostics.residuals import Residuals, mean_by_bin
from offline_ggq.diagnostics.search import Finding, Search, search
from offline_ggq.diagnostics.steps import steps_check
from offline_ggq.nuisance.censoring import dropout_of
from offline_ggq.nuisance.clearing import Clearing
from offline_ggq.nuisance.dropout import Dropout, dropout_in

_DRIFT_TITLES = {"number": "Residuals over time", "date": "Calendar drift"}
_MARKOV_TITLE = "Markov state"
_PATHS = "For a value in a short study, method='paths' needs no Markov state."
_LASTING_TITLE = "Lasting differences"
_MEASURE_IT = (
    "Add a state column that measures it. Lags do not remove it, and the bounds under hidden "
    "confounding do not cover it."
)
_DROPOUT_TITLE = "Dropout"
_UNSEEN = "Patients who leave for a reason that is not in the table would go unseen."
# The weights fall short if no followed row can stand for this share of the rewards.
_MANY_UNMATCHED = 0.01


def assumption_checks(
    data: Trajectories, errors: Floats, gamma: float, *, ahead: bool, every: bool = True
) -> dict[str, Check]:
    """Each check by its name.

    Args:
        errors: Each transition's Bellman residual, or NaN.
        ahead: Whether the result looks ahead, and so rests on a Markov state.
        every: Whether to write up even those that cannot fail, which takes time.
    """
    residuals, checks = Residuals(data, errors), {}
    result = search(residuals)
    if every or result.found("number"):
        checks["time"] = _stationarity_check(residuals, result, "number", ahead)
    if every or result.found(*HISTORY):
        checks["markov"] = _markov_check(data, result, ahead)
    if every or result.found("date"):
        checks["calendar"] = _stationarity_check(residuals, result, "date", ahead)
    if every or result.found(*LASTING):
        checks["lasting"] = _lasting_check(residuals, result)
    if every or dropout_of(data) is not None:
        checks["dropout"] = _dropout_check(data)
    return checks | {"steps": steps_check(data, gamma, errors)}


def cautions_for(
    data: Trajectories, errors: Floats, gamma: float, *, needs_markov: bool = True
) -> dict[str, str]:
    """The caution of each of those checks that has one.

    Args:
        needs_markov: Whether the method rests on a Markov state. At discount 0 none does.
    """
    checks = assumption_checks(data, errors, gamma, ahead=needs_markov and gamma > 0, every=False)
    return {name: check.caution for name, check in checks.items() if check.caution}


def _stationarity_check(residuals: Residuals, search: Search, kind: Kind, ahead: bool) -> Check:
    """Along the `"number"` of the visit, or its `"date"`."""
    data, title = residuals.data, _DRIFT_TITLES[kind]
    reading, is_dated = data.schema.reading, has_calendar(data)
    if kind == "date" and not is_dated:
        return not_run(title, "The time column only numbers the visits, so it holds no date.")
    if lacks_lost_rows(data):
        return not_run(title, "The data hold weights in place of the rows that were lost.")
    times = visit_numbers(data) if kind == "number" else data.visits.time.astype(np.float64)
    table, p_value = _over_time(residuals, times[residuals.rows]), search.p_value(kind)
    if len(table) < 2 or (p_value is None and not has_time_in_state(data)):
        return not_run(title, "Too few patients have several visits.")
    if p_value is None:
        return Check(title, True, "The state holds the time.", "Nothing need change.", table)
    clock = "the number of the visit" if kind == "number" else "the date"
    if not (findings := search.found(kind)):
        finding = f"The residuals show no drift that matters with {clock} ({p_text(p_value)})."
        return Check(title, True, finding, "One rule can serve all visits.", table, p_value)
    earlier = search.findings[: search.findings.index(findings[0])]
    if kind == "number" and any(x.fact.kind == "lag" for x in earlier):
        return not_run(title, "First visits have no history, so a missing lag looks like drift.")
    changes_effect = any(x.fact.modifies for x in findings)
    what = "The effect of treatment drifts" if changes_effect else "Outcomes drift"
    finding = f"{what} with {clock}, beyond what the state explains ({p_text(p_value)})."
    if bias := next((x.bias for x in findings if x.bias), None):
        finding += f" So does practice, and {bias}."
    elif ahead:
        finding += " The values assume that nothing changes with time."
    advice, options = "Add time in care to the state, or drop the first visits as burn-in.", {}
    if reading is not None and not has_time_in_state(data) and (kind == "date" or not is_dated):
        options = {"state": [*reading.state, reading.time]}
        advice = f"Add {reading.time!r} to the state."
    caution = f"{finding} {advice}" if ahead or bias else ""
    return Check(title, False, finding, advice, table, p_value, options, caution)


def _over_time(residuals: Residuals, times: Floats) -> pd.DataFrame:
    bins, patients = binned(times), residuals.data.visits.patient[residuals.rows]
    table = mean_by_bin(residuals.errors, np.ones(len(times)), bins, patients)[0]
    at = np.bincount(bins, times) / np.bincount(bins)
    return table.assign(at=at[table.index])[["at", "visits", "mean", "se"]]


def _markov_check(data: Trajectories, search: Search, ahead: bool) -> Check:
    """Unless the result looks `ahead`, history matters only if it moved the treatment too."""
    if (p_value := search.p_value(*HISTORY)) is None:
        return not_run(_MARKOV_TITLE, "Too few patients have consecutive transitions.")
    p_value, table = min(len(HISTORY) * p_value, 1), search.table(*HISTORY)
    if not (findings := search.found(*HISTORY)):
        finding = f"Earlier visits add nothing that matters ({p_text(p_value)})."
        if search.untried:
            finding += (
                f" The present explained the strongest suspects, and {search.untried} weaker ones "
                "were not tried."
            )
        advice = "The state can stay, though a weak dependence could go unseen."
        return Check(_MARKOV_TITLE, True, finding, advice, table, p_value)
    names = listing(dict.fromkeys(x.fact.name for x in findings))
    finding = f"Earlier visits add to the state, in {names} ({p_text(p_value)})."
    if _lasting_confounder(search) is not None:
        advice = "Lags would hide this and not mend it: see the check of lasting differences."
        return Check(_MARKOV_TITLE, False, finding, advice, table, p_value)
    finding += "".join(dict.fromkeys(filter(None, (_bias(x, ahead) for x in findings))))
    lags = _lags(data, findings)
    flag = shlex.quote(",".join(f"{name}={count}" for name, count in lags.items()))
    advice = f"Read the table with lags={lags} or --lags {flag}."
    if any(x.fact.kind in LASTING for x in findings):
        advice += (
            " The whole history matters, so a column with a running mean or a baseline measure "
            "would hold more of it."
        )
    caution = ""
    if ahead:
        caution = f"The state does not look Markov. {finding} {advice} {_PATHS}"
    elif any(x.bias for x in findings):
        caution = f"The patient's history confounds the treatment. {finding} {advice}"
    return Check(_MARKOV_TITLE, False, finding, advice, table, p_value, {"lags": lags}, caution)


def _bias(cause: Finding, ahead: bool) -> str:
    fact = cause.fact
    is_delayed = ahead and fact.kind == "lag" and fact.flag and not fact.modifies
    if not is_delayed:
        return f" So {cause.bias}." if cause.bias else ""
    later = (
        f" Outcomes are {'better' if cause.slope > 0 else 'worse'} {fact.steps} "
        f"visit{'s' * (fact.steps > 1)} after {fact.flag}"
    )
    # Where practice keeps to a treatment, its later effect is also taken for a present one.
    return f"{later}." if cause.bias else f"{later}, so {Bias('it', cause.slope < 0)}."


def _lags(data: Trajectories, findings: list[Finding]) -> dict[str, int]:
    """The option `lags`, with those that are in use."""
    held = lags_in_use(data)
    lags = dict(held)
    for fact in (x.fact for x in findings):
        steps = fact.steps or held.get(fact.name, 0) + 1
        lags[fact.name] = max(lags.get(fact.name, 0), steps)
        if fact.repeats:
            lags = {x.name: 1 for x in data.schema.treatments} | lags
    return lags


def _lasting_confounder(search: Search) -> Finding | None:
    return next((x for x in search.found(*LASTING) if x.bias), None)


def _lasting_check(residuals: Residuals, search: Search) -> Check:
    if (p_value := search.p_value(*LASTING)) is None or not residuals.flags:
        return not_run(_LASTING_TITLE, "Too few patients have several visits with a choice.")
    table = _effects(residuals)
    if (confounder := _lasting_confounder(search)) is None:
        finding = "No lasting difference between patients is seen to move treatment and outcome."
        advice = "One that shows in no earlier visit would go unseen."
        p_value = None if search.found(*LASTING) else p_value
        return Check(_LASTING_TITLE, True, finding, advice, table, p_value)
    finding = (
        "Patients differ lastingly in something that the state omits, and that goes with both the "
        f"treatment and the outcome ({p_text(confounder.p_value)}). So {confounder.bias}."
    )
    caution = f"{finding} {_MEASURE_IT}"
    assert confounder.bias is not None
    within, between = table.to_numpy()[table.index.get_loc(str(confounder.bias.treatment))]
    if np.isfinite([within, between]).all():
        finding += (
            f" In a plain regression it goes with {within:+.2g} in the reward within patients, and "
            f"{between:+.2g} between them."
        )
    return Check(
        _LASTING_TITLE, False, finding, _MEASURE_IT, table, confounder.p_value, {}, caution
    )


def _effects(residuals: Residuals) -> pd.DataFrame:
    """Each treatment's slope in a linear regression of the reward, within and between patients."""
    data, lines, count = residuals.data, residuals.lines, len(residuals.flags)
    # A lag of the outcome would bias the slope within patients.
    unlagged = data.state_names if data.schema.reading is None else data.schema.reading.state
    state = lines.values[:, np.array([name in unlagged for name in lines.names], bool)]
    table = np.column_stack([np.ones(len(state)), state, residuals.taken, data.visits.reward])
    whole = ~np.isnan(table).any(axis=1)
    table, patients = table[whole], data.visits.patient[whole]
    shares = 1 / np.bincount(patients)[patients]
    means = (summing(patients, shares, data.enrolled) @ table)[patients]

    def slopes(columns: Floats) -> Floats:
        fitted = Clearing(columns[:, :-1]).slopes(columns[:, -1])[-count:]
        return np.where(columns[:, -count - 1 : -1].std(axis=0) > 1e-9, fitted, np.nan)

    effects = {"within": slopes(table - means), "between": slopes(means)}
    return pd.DataFrame(effects, index=[*map(str, residuals.flags)])


def _dropout_check(data: Trajectories) -> Check:
    weights = dropout_of(data)
    if (dropout := dropout_in(data) if weights is None else weights.found) is None:
        finding = "Nobody left early after a reward that could tell why."
        return Check(_DROPOUT_TITLE, True, finding, _UNSEEN, pd.DataFrame())
    table = pd.DataFrame({"difference": [dropout.difference]}, index=[_arm(dropout)])
    if weights is None:
        finding = "The rows without a next state have the usual rewards, given any weights."
        return Check(_DROPOUT_TITLE, True, finding, _UNSEEN, table, dropout.p_value)
    if notes := dropout_notes(data):
        return Check(_DROPOUT_TITLE, True, notes[0], _UNSEEN, table, dropout.p_value)
    bias = f"the values may be too {'low' if dropout.difference > 0 else 'high'}"
    if dropout.is_alone:
        bias = str(Bias(_arm(dropout), dropout.difference < 0))
    finding = (
        f"{_described(dropout)} So few patients go on after such a reward that weights cannot make "
        f"up for them, and {bias}."
    )
    advice = (
        "Find out what became of those patients, or use a discount of 0, at which every logged "
        "reward counts."
    )
    return Check(
        _DROPOUT_TITLE, False, finding, advice, table, dropout.p_value, {}, f"{finding} {advice}"
    )


def dropout_notes(data: Trajectories) -> list[str]:
    """A note, if the data's weights make up for dropout that follows the reward."""
    if (weights := dropout_of(data)) is None or weights.unmatched >= _MANY_UNMATCHED:
        return []
    return [f"{_described(weights.found)} The others were weighted so that those rewards count."]


def _described(dropout: Dropout) -> str:
    side = "higher" if dropout.difference > 0 else "lower"
    return (
        f"Dropout follows the reward: rows without a next state have {side} rewards, by "
        f"{abs(dropout.difference):.2g} after {_arm(dropout)} ({p_text(dropout.p_value)})."
    )


def _arm(dropout: Dropout) -> str:
    return str(dropout.flag or "the reference action")
