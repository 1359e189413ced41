"""The checks of the assumptions, which every fit and every value runs.

*Stationarity*: the dynamics stay the same along a patient's visits, and over the years.

*The Markov property*: earlier visits add nothing to the present state.

*No lasting confounder*: a trait that is never recorded shows in the means of a patient's earlier
visits. It confounds if those predict both the residual and the action. Effects within patients then
differ from those between them (Mundlak, Econometrica 46:69, 1978).

*Censoring at random*: patients do not leave after a reward that is in the table.

*Steps of equal length*: the treatment does not change the time until the next visit. A shorter step
holds less risk of death, and brings the next reward sooner. A treatment that only brings the next
visit forward would then seem to work.
"""

import shlex

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats, Ints, binned
from offline_ggq.base.errors import listing
from offline_ggq.base.settings import CAUTION_LEVEL, NEGLIGIBLE_SHARE
from offline_ggq.base.sparse_rows import summing
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics import facts
from offline_ggq.diagnostics.check import Bias, Check, not_run, p_text
from offline_ggq.diagnostics.facts import HISTORY, LASTING, Kind
from offline_ggq.diagnostics.residuals import Residuals, mean_by_bin
from offline_ggq.diagnostics.search import Finding, Search, search
from offline_ggq.nuisance.censoring import Dropout, dropout_in, dropout_of
from offline_ggq.nuisance.clearing import Clearing, Present, p_value_of

PATHS_ADVICE = "For a value in a short study, method='paths' needs no Markov state."
_UNSEEN = "Patients who leave for a reason that is not in the table would go unseen."
# The weights fall short if no followed row can stand for this share of the rewards.
_MANY_UNMATCHED = 0.01
# The time lived in a fatal step matters if it could move a contrast by this many errors.
_ERRORS = 0.25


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
        checks["dropout"] = dropout_check(data)
    return checks | {"steps": _steps_check(data, gamma, errors)}


def cautions_for(
    data: Trajectories, errors: Floats, gamma: float, *, needs_markov: bool = True
) -> dict[str, str]:
    """The caution of each of those checks that has one.

    Args:
        needs_markov: Whether the method rests on a Markov state. At discount 0 none does.
    """
    checks = assumption_checks(data, errors, gamma, ahead=needs_markov and gamma > 0, every=False)
    return {name: check.caution for name, check in checks.items() if check.caution}


def one_for_each_cause(*found: dict[str, str]) -> dict[str, str]:
    """The first caution of each check, less those that only show another's cause again."""
    cautions = {name: x for own in reversed(found) for name, x in own.items()}
    if "lasting" in cautions:
        # Lags, or whole paths, would hide that and not mend it.
        return {name: x for name, x in cautions.items() if name not in ("markov", "paths")}
    if {"markov", "paths"} <= {*cautions}:
        cautions["markov"] = cautions["markov"].removesuffix(PATHS_ADVICE) + cautions.pop("paths")
    return cautions


def _stationarity_check(residuals: Residuals, search: Search, kind: Kind, ahead: bool) -> Check:
    """Along the `"number"` of the visit, or its `"date"`."""
    data, title = residuals.data, "Residuals over time" if kind == "number" else "Calendar drift"
    reading, is_dated = data.schema.reading, facts.has_calendar(data)
    if kind == "date" and not is_dated:
        return not_run(title, "The time column only numbers the visits, so it holds no date.")
    if facts.lacks_lost_rows(data):
        return not_run(title, "The data hold weights in place of the rows that were lost.")
    times = facts.visit_numbers(data) if kind == "number" else data.visits.time.astype(np.float64)
    table, p_value = _over_time(residuals, times[residuals.rows]), search.p_value(kind)
    if len(table) < 2 or (p_value is None and not facts.has_time_in_state(data)):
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
    if (
        reading is not None
        and not facts.has_time_in_state(data)
        and (kind == "date" or not is_dated)
    ):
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
    title = "Markov state"
    if (p_value := search.p_value(*HISTORY)) is None:
        return not_run(title, "Too few patients have consecutive transitions.")
    p_value, table = min(len(HISTORY) * p_value, 1), search.table(*HISTORY)
    if not (findings := search.found(*HISTORY)):
        finding = f"Earlier visits add nothing that matters ({p_text(p_value)})."
        if search.untried:
            finding += (
                f" The present explained the strongest suspects, and {search.untried} weaker ones "
                "were not tried."
            )
        advice = "The state can stay, though a weak dependence could go unseen."
        return Check(title, True, finding, advice, table, p_value)
    names = listing(dict.fromkeys(x.fact.name for x in findings))
    finding = f"Earlier visits add to the state, in {names} ({p_text(p_value)})."
    if any(x.bias for x in search.found(*LASTING)):
        advice = "Lags would hide this and not mend it: see the check of lasting differences."
        return Check(title, False, finding, advice, table, p_value)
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
        caution = f"The state does not look Markov. {finding} {advice} {PATHS_ADVICE}"
    elif any(x.bias for x in findings):
        caution = f"The patient's history confounds the treatment. {finding} {advice}"
    return Check(title, False, finding, advice, table, p_value, {"lags": lags}, caution)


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
    held = facts.lags_in_use(data)
    lags = dict(held)
    for fact in (x.fact for x in findings):
        steps = fact.steps or held.get(fact.name, 0) + 1
        lags[fact.name] = max(lags.get(fact.name, 0), steps)
        if fact.repeats:
            lags = {x.name: 1 for x in data.schema.treatments} | lags
    return lags


def _lasting_check(residuals: Residuals, search: Search) -> Check:
    title = "Lasting differences"
    if (p_value := search.p_value(*LASTING)) is None or not residuals.flags:
        return not_run(title, "Too few patients have several visits with a choice.")
    table = _effects(residuals)
    if (confounder := next((x for x in search.found(*LASTING) if x.bias), None)) is None:
        finding = "No lasting difference between patients is seen to move treatment and outcome."
        advice = "One that shows in no earlier visit would go unseen."
        p_value = None if search.found(*LASTING) else p_value
        return Check(title, True, finding, advice, table, p_value)
    finding = (
        "Patients differ lastingly in something that the state omits, and that goes with both the "
        f"treatment and the outcome ({p_text(confounder.p_value)}). So {confounder.bias}."
    )
    advice = (
        "Add a state column that measures it. Lags do not remove it, and the bounds under hidden "
        "confounding do not cover it."
    )
    caution = f"{finding} {advice}"
    assert confounder.bias is not None
    within, between = table.to_numpy()[table.index.get_loc(str(confounder.bias.treatment))]
    if np.isfinite([within, between]).all():
        finding += (
            f" In a plain regression it goes with {within:+.2g} in the reward within patients, and "
            f"{between:+.2g} between them."
        )
    return Check(title, False, finding, advice, table, confounder.p_value, {}, caution)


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


def dropout_check(data: Trajectories) -> Check:
    """Whether the data's weights can make up for dropout that follows the reward."""
    title, weights = "Dropout", dropout_of(data)
    if (dropout := dropout_in(data) if weights is None else weights.found) is None:
        finding = "Nobody left early after a reward that could tell why."
        return Check(title, True, finding, _UNSEEN, pd.DataFrame())
    table = pd.DataFrame({"difference": [dropout.difference]}, index=[_arm(dropout)])
    if weights is None:
        finding = "The rows without a next state have the usual rewards, given any weights."
        return Check(title, True, finding, _UNSEEN, table, dropout.p_value)
    if notes := dropout_notes(data):
        return Check(title, True, notes[0], _UNSEEN, table, dropout.p_value)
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
    return Check(title, False, finding, advice, table, dropout.p_value, {}, f"{finding} {advice}")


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


def _steps_check(data: Trajectories, gamma: float, errors: Floats) -> Check:
    """`errors` are the Bellman residuals."""
    title = "Length of steps"
    rows = data.origins[~data.terminal & data.visits.followed[data.origins]]
    lengths = np.diff(data.visits.time)[rows].astype(np.float64)
    # Undiscounted, the time until a reward that comes only at the end does not matter.
    is_timeless = gamma == 1 and not data.visits.reward[rows].any()
    if not len(rows) or np.ptp(lengths) <= 1e-9 * lengths.max() or is_timeless:
        finding = "The steps are equally long, or their length cannot matter."
        return Check(title, True, finding, "Nothing need change.", pd.DataFrame())
    if not (present := Present(data, rows)).flags:
        return not_run(title, "Too few patients had a treatment.")
    changes, p_values = _changes_in_length(present, lengths / lengths.mean())
    names = [*map(str, present.flags)]
    table = pd.DataFrame({"change": changes, "p_value": p_values}, index=names)
    sizes, p_value = np.abs(changes) * (p_values < CAUTION_LEVEL), float(p_values.min())
    if sizes.max() < NEGLIGIBLE_SHARE:
        finding = f"The treatment does not change the length of a step much ({p_text(p_value)})."
        return Check(title, True, finding, "Nothing need change.", table, p_value)
    change = changes[sizes.argmax()]
    finding = (
        f"The length of a step depends on the action: the next visit comes {abs(change):.0%} "
        f"{'later' if change > 0 else 'sooner'} after {names[sizes.argmax()]} ({p_text(p_value)})."
    )
    options: dict[str, object] = {}
    if data.accrual:
        if not data.has_rates or not _fatal_steps_matter(data, rows, change, errors):
            return Check(title, True, finding, "The steps are compared by time.", table, p_value)
        finding += (
            " The steps are compared by time, but the time lived in a fatal step is not known. "
            "That slightly favours shorter steps."
        )
        advice = "Put the visits on a regular grid with from_events, with the dates of death."
    else:
        harm, advice, options = _remedy_for_lengths(data, gamma, rows, lengths)
        finding += f" {harm}"
    return Check(title, False, finding, advice, table, p_value, options, f"{finding} {advice}")


def _changes_in_length(present: Present, lengths: Floats) -> tuple[Floats, Floats]:
    """Each treatment's effect on the length, as a share of the mean one, and its p-value."""

    def tested(choices: Floats, cleared: Floats) -> tuple[Floats, Floats]:
        # Each flag apart from the others, so that it is compared with no treatment.
        apart = choices @ np.linalg.pinv(choices.T @ choices, 1e-11, hermitian=True)
        scores = present.z_scores(apart, cleared) * (np.abs(choices).max(axis=0) > 1e-6)
        p_values = np.array([p_value_of(z, len(scores)) for z in scores])
        return Clearing(choices).slopes(cleared), p_values

    cleared = present.clear_of_state(lengths)
    changes, p_values = tested(present.choices, cleared)
    if not np.any((p_values < CAUTION_LEVEL) & (np.abs(changes) >= NEGLIGIBLE_SHARE)):
        return changes, p_values
    choices = np.column_stack([present.by_regression(x, of_state=True) for x in present.choices.T])
    return tested(choices, present.by_regression(cleared, of_state=True))


def _remedy_for_lengths(
    data: Trajectories, gamma: float, rows: Ints, lengths: Floats
) -> tuple[str, str, dict[str, object]]:
    """What the unequal lengths do to the result, the advice, and the options that follow it."""
    reading, grid = data.schema.reading, "Put the visits on a regular grid with from_events."
    if gamma == 0:
        return "So the actions' rewards cover different spans of time.", grid, {}
    if data.visits.elapsed is None:
        harm = "Each step counts the same, so a shorter one looks safer than it is."
    else:
        harm = "A step's whole reward counts at its start, however long the step is."
    if reading is None or reading.stop is not None:
        return harm, grid, {}
    options: dict[str, object] = {"gaps": "time", "interval": reading.interval}
    how = f"read the table with gaps='time' and interval={reading.interval:g}"
    rewards = data.visits.reward[rows]
    if np.ptp(rewards / lengths) < np.ptp(rewards / lengths.mean()) / 2:
        return harm, f"Divide the reward by the step's length in intervals, and {how}.", {}
    advice = f"If the reward lasts through the step, as being alive does, {how}."
    return harm, f"{advice} Otherwise put the visits on a regular grid.", options


def _fatal_steps_matter(data: Trajectories, rows: Ints, change: float, errors: Floats) -> bool:
    """A death loses the half step before it, and that is more where steps are long."""
    risk, rate = np.average(data.terminal, weights=data.weights), data.visits.reward[rows].mean()
    # That of a contrast between two equal arms.
    error = 2 * np.nanstd(errors) / np.sqrt(len(errors))
    return bool(abs(risk * rate * change / 2) > _ERRORS * error)
