"""The checks of the assumptions, which every fit and every value runs.

*Stationarity*: the dynamics stay the same along a patient's visits, and over the years.

*The Markov property*: earlier visits add nothing to the present state.

*No lasting confounder*: a trait that is never recorded shows in the means of a patient's earlier
visits. It confounds if those predict both the residual and the action. Effects within patients then
differ from those between them (Mundlak, Econometrica 46:69, 1978).

Those three are read from one screening, which tests E[δ | s, a, h] = E[δ | s, a] for the Bellman
residual δ and each covariate h (see `residuals`). The next two use the same test.

*Censoring at random*: patients do not leave after a reward that is in the table.

*Steps of equal length*: the treatment does not change the time until the next visit. A shorter step
holds less risk of death, and brings the next reward sooner. A treatment that only brings the next
visit forward would then seem to work.
"""

import shlex
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats, Ints, binned, ranked
from offline_ggq.base.errors import listing
from offline_ggq.base.settings import CAUTION_LEVEL, LEAST_PATIENTS, NEGLIGIBLE_SHARE, ROUNDING
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics.residuals import HISTORY, LASTING, Bias, Covariate, Kind, Screening
from offline_ggq.nuisance.censoring import Dropout, dropout_in, dropout_of
from offline_ggq.nuisance.residualising import Present, Residualiser, p_value_of, z_scores

PATHS_ADVICE = "For a value in a short study, method='paths' needs no Markov state."
_UNSEEN = "Patients who leave for a reason that is not in the table would go unseen."
# The weights fall short if no followed row can stand for this share of the rewards.
_MANY_UNMATCHED = 0.01
# The time lived in a fatal step matters if it could move a contrast by this many standard errors.
_NOTABLE_SHIFT = 0.25


@dataclass(frozen=True, eq=False)
class Check:
    """One diagnostic.

    Attributes:
        title: What was checked.
        passed: Whether the check found nothing amiss. It is None if the data do not allow it.
        finding: What was found, in a sentence.
        advice: What to do about it.
        table: The numbers behind the finding.
        p_value: That of the test, if the check is one.
        options: Arguments of `read_visits` that follow the advice, if there are any.
        caution: What a fit or a value says beside its numbers. It is empty if the check passed,
            or if its failure does not bear on them.
    """

    title: str
    passed: bool | None
    finding: str
    advice: str
    table: pd.DataFrame
    p_value: float | None = None
    options: dict[str, Any] = field(default_factory=dict)
    caution: str = ""

    def __repr__(self) -> str:
        mark = {True: "ok", False: "LOOK", None: "not run"}[self.passed]
        text = f"{self.title} [{mark}]: {self.finding} {self.advice}"
        return textwrap.fill(text, 100, subsequent_indent="    ")


def p_text(value: float) -> str:
    """A p-value as it is written in a finding."""
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"


def not_run(title: str, why: str) -> Check:
    """A check that the data do not allow."""
    return Check(title, None, why, "Treat this as unchecked.", pd.DataFrame())


def cautions_for(
    data: Trajectories, errors: Floats, gamma: float, *, needs_markov: bool = True
) -> dict[str, str]:
    """The caution of each check that has one, by the check's name.

    Args:
        errors: Each transition's Bellman residual, or NaN.
        needs_markov: Whether the method rests on a Markov state. At discount 0 none does.
    """
    screening = Screening(data, errors)
    # Checks that cannot fail are not written up, since that takes time.
    checks = history_checks(screening, needs_markov and gamma > 0) if screening.selected else {}
    if dropout_of(data) is not None:
        checks["dropout"] = dropout_check(data)
    checks["steps"] = steps_check(data, gamma, errors)
    return {name: check.caution for name, check in checks.items() if check.caution}


def one_for_each_cause(*sources: dict[str, str]) -> dict[str, str]:
    """The first caution of each check, less those that only show another's cause again."""
    cautions = {name: x for source in reversed(sources) for name, x in source.items()}
    if "lasting" in cautions:
        # Lags, or whole paths, would hide that and not mend it.
        return {name: x for name, x in cautions.items() if name not in ("markov", "paths")}
    if {"markov", "paths"} <= {*cautions}:
        cautions["markov"] = cautions["markov"].removesuffix(PATHS_ADVICE) + cautions.pop("paths")
    return cautions


def history_checks(screening: Screening, ahead: bool) -> dict[str, Check]:
    """Those that the screening decides. A result that looks `ahead` rests on a Markov state."""
    return {
        "time": _stationarity_check(screening, "visit", ahead),
        "markov": _markov_check(screening, ahead),
        "calendar": _stationarity_check(screening, "date", ahead),
        "lasting": _lasting_check(screening),
    }


def _stationarity_check(screening: Screening, kind: Kind, ahead: bool) -> Check:
    """Along the number of the `"visit"`, or its `"date"`."""
    title = "Residuals over time" if kind == "visit" else "Calendar drift"
    residuals, data = screening.residuals, screening.residuals.data
    if kind not in residuals.clocks:
        return not_run(title, "The time column only numbers the visits, so it holds no date.")
    if residuals.lacks_lost_rows:
        return not_run(title, "The data hold weights in place of the rows that were lost.")
    times, patients = residuals.clocks[kind][residuals.rows], data.visits.patient[residuals.rows]
    table, _ = mean_by_bin(residuals.errors, np.ones(len(times)), patients, times, binned(times))
    p_value, drifts = screening.least_p_value(kind), screening.selected_of(kind)
    if len(table) < 2 or (p_value is None and not residuals.has_time_in_state):
        return not_run(title, "Too few patients have several visits.")
    if p_value is None:
        return Check(title, True, "The state holds the time.", "Nothing need change.", table)
    clock = "the number of the visit" if kind == "visit" else "the date"
    if not drifts:
        finding = f"The residuals show no drift that matters with {clock} ({p_text(p_value)})."
        return Check(title, True, finding, "One rule can serve all visits.", table, p_value)
    if kind == "visit" and screening.selected_of("lag", kind)[0].kind == "lag":
        return not_run(title, "First visits have no history, so a missing lag looks like drift.")
    what = "The effect of treatment drifts" if any(x.modifies for x in drifts) else "Outcomes drift"
    finding = f"{what} with {clock}, beyond what the state explains ({p_text(p_value)})."
    if bias := next((x.bias for x in drifts if x.bias), None):
        finding += f" So does practice, and {bias}."
    elif ahead:
        finding += " The values assume that nothing changes with time."
    advice, options = "Add time in care to the state, or drop the first visits as burn-in.", {}
    if (reading := data.schema.reading) and (kind == "date" or "date" not in residuals.clocks):
        options = {"state": [*reading.state, reading.time]}
        advice = f"Add {reading.time!r} to the state."
    caution = f"{finding} {advice}" if ahead or bias else ""
    return Check(title, False, finding, advice, table, p_value, options, caution)


def mean_by_bin(
    residuals: Floats, weights: Floats, patients: Ints, values: Floats, bins: Ints
) -> tuple[pd.DataFrame, float]:
    """The mean residual in each bin of some values, and the p-value that all those means are 0."""
    owners, visits = ranked(patients)[1], np.bincount(bins)
    at = np.bincount(bins, values) / visits
    sums, counts = np.zeros((2, owners[-1] + 1, len(visits)))
    np.add.at(sums, (owners, bins), residuals * weights)
    np.add.at(counts, (owners, bins), weights)
    means = sums.sum(axis=0) / counts.sum(axis=0)
    errors = np.linalg.norm(sums - counts * means, axis=0) / counts.sum(axis=0)
    enough = np.count_nonzero(counts, axis=0) >= LEAST_PATIENTS
    table = pd.DataFrame({"at": at, "visits": visits, "mean": means, "se": errors})
    sizes = np.abs(z_scores(sums[:, enough]))
    return table[enough], p_value_of(sizes.max(initial=0), len(sizes) or 1)


def _markov_check(screening: Screening, ahead: bool) -> Check:
    """Unless the result looks `ahead`, history matters only if it moved the treatment too."""
    title = "Markov state"
    if (p_value := screening.least_p_value(*HISTORY)) is None:
        return not_run(title, "Too few patients have consecutive transitions.")
    p_value, table = min(len(HISTORY) * p_value, 1), screening.table()
    if not (causes := screening.selected_of(*HISTORY)):
        finding = f"Earlier visits add nothing that matters ({p_text(p_value)})."
        advice = "The state can stay, though a weak dependence could go unseen."
        return Check(title, True, finding, advice, table, p_value)
    names = listing(dict.fromkeys(x.name for x in causes))
    finding = f"Earlier visits add to the state, in {names} ({p_text(p_value)})."
    if any(x.bias for x in screening.selected_of(*LASTING)):
        advice = "Lags would hide this and not mend it: see the check of lasting differences."
        return Check(title, False, finding, advice, table, p_value)
    finding += "".join(dict.fromkeys(_consequence(x, ahead) for x in causes))
    held, lags = screening.residuals.lags, dict(screening.residuals.lags)
    for cause in causes:
        lags[cause.name] = max(lags.get(cause.name, 0), cause.steps or held[cause.name] + 1)
        if cause.repeats:
            lags = {x.name: 1 for x in screening.residuals.data.schema.treatments} | lags
    flag = shlex.quote(",".join(f"{name}={count}" for name, count in lags.items()))
    advice, caution = f"Read the table with lags={lags} or --lags {flag}.", ""
    if screening.selected_of(*LASTING):
        advice += (
            " The whole history matters, so a column with a running mean or a baseline measure "
            "would hold more of it."
        )
    if ahead:
        caution = f"The state does not look Markov. {finding} {advice} {PATHS_ADVICE}"
    elif any(x.bias for x in causes):
        caution = f"The patient's history confounds the treatment. {finding} {advice}"
    return Check(title, False, finding, advice, table, p_value, {"lags": lags}, caution)


def _consequence(cause: Covariate, ahead: bool) -> str:
    """A sentence on a treatment's delayed effect, or on the bias of a contrast, if there is one."""
    is_delayed = ahead and cause.kind == "lag" and cause.flag and not cause.modifies
    if not is_delayed:
        return f" So {cause.bias}." if cause.bias else ""
    visits = "1 visit" if cause.steps == 1 else f"{cause.steps} visits"
    later = f" Outcomes are {'better' if cause.z > 0 else 'worse'} {visits} after {cause.flag}"
    # Where practice keeps to a treatment, its later effect is also taken for a present one.
    return f"{later}." if cause.bias else f"{later}, so {Bias('it', cause.z < 0)}."


def _lasting_check(screening: Screening) -> Check:
    title, p_value = "Lasting differences", screening.least_p_value(*LASTING)
    if p_value is None or not screening.residuals.flags:
        return not_run(title, "Too few patients have several visits with a choice.")
    table, causes = _within_and_between(screening.residuals), screening.selected_of(*LASTING)
    # The first has the bias of them all.
    if not causes or (bias := causes[0].bias) is None:
        finding = "No lasting difference between patients is seen to move treatment and outcome."
        advice = "One that shows in no earlier visit would go unseen."
        return Check(title, True, finding, advice, table, None if causes else p_value)
    p_value = screening.p_value(causes[0])
    finding = (
        "Patients differ lastingly in something that the state omits, and that goes with both the "
        f"treatment and the outcome ({p_text(p_value)}). So {bias}."
    )
    advice = (
        "Add a state column that measures it. Lags do not remove it, and the bounds under hidden "
        "confounding do not cover it."
    )
    caution = f"{finding} {advice}"
    within, between = table.to_numpy()[table.index.get_loc(str(bias.treatment))]
    if np.isfinite([within, between]).all():
        finding += (
            f" In a plain regression it goes with {within:+.2g} in the reward within patients, and "
            f"{between:+.2g} between them."
        )
    return Check(title, False, finding, advice, table, p_value, {}, caution)


def _within_and_between(residuals: Present) -> pd.DataFrame:
    """Each treatment's slope in a linear regression of the reward, within and between patients."""
    data, lines, count = residuals.data, residuals.lines, len(residuals.flags)
    # A lag of the outcome would bias the slope within patients.
    unlagged = data.state_names if data.schema.reading is None else data.schema.reading.state
    state = lines.values[:, np.array([name in unlagged for name in lines.names], bool)]
    table = np.column_stack([np.ones(len(state)), state, residuals.taken, data.visits.reward])
    whole = ~np.isnan(table).any(axis=1)
    by_patient = pd.DataFrame(table[whole]).groupby(data.visits.patient[whole])
    means = by_patient.transform("mean").to_numpy()

    def slopes(columns: Floats) -> Floats:
        fitted = Residualiser(columns[:, :-1]).slopes(columns[:, -1])[-count:]
        return np.where(columns[:, -count - 1 : -1].std(axis=0) > 1e-9, fitted, np.nan)

    effects = {"within": slopes(table[whole] - means), "between": slopes(means)}
    return pd.DataFrame(effects, index=[*map(str, residuals.flags)])


def dropout_check(data: Trajectories) -> Check:
    """Whether the data's weights can make up for dropout that follows the reward."""
    title, weights = "Dropout", dropout_of(data)
    if (dropout := dropout_in(data) if weights is None else weights.test) is None:
        finding = "Nobody left early after a reward that could tell why."
        return Check(title, True, finding, _UNSEEN, pd.DataFrame())
    table = pd.DataFrame({"difference": [dropout.difference]}, index=[_arm(dropout)])
    if weights is None or weights.unmatched < _MANY_UNMATCHED:
        usual = "The rows without a next state have the usual rewards, given any weights."
        finding = "".join(dropout_notes(data)) or usual
        return Check(title, True, finding, _UNSEEN, table, dropout.p_value)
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
    return [f"{_described(weights.test)} The others were weighted so that those rewards count."]


def _described(dropout: Dropout) -> str:
    side = "higher" if dropout.difference > 0 else "lower"
    return (
        f"Dropout follows the reward: rows without a next state have {side} rewards, by "
        f"{abs(dropout.difference):.2g} after {_arm(dropout)} ({p_text(dropout.p_value)})."
    )


def _arm(dropout: Dropout) -> str:
    return str(dropout.flag or "the reference action")


def steps_check(data: Trajectories, gamma: float, errors: Floats) -> Check:
    """Whether the treatment changes the length of a step. `errors` are the Bellman residuals."""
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
    if data.accrual and not (data.has_rates and _fatal_steps_matter(data, rows, change, errors)):
        return Check(title, True, finding, "The steps are compared by time.", table, p_value)
    harm, advice, options = _remedy_for_lengths(data, gamma, rows, lengths)
    finding += f" {harm}"
    return Check(title, False, finding, advice, table, p_value, options, f"{finding} {advice}")


def _changes_in_length(present: Present, lengths: Floats) -> tuple[Floats, Floats]:
    """Each treatment's effect on the length, as a share of the mean one, and its p-value."""

    def tested(choices: Floats, residualised: Floats) -> tuple[Floats, Floats]:
        # Each flag apart from the others, so that it is compared with no treatment.
        apart = choices @ np.linalg.pinv(choices.T @ choices, 1e-11, hermitian=True)
        scores = present.z_scores(apart, residualised) * (np.abs(choices).max(axis=0) > ROUNDING)
        p_values = np.array([p_value_of(z, len(scores)) for z in scores])
        return residualised @ apart, p_values

    residualised = present.residualise_on_state(lengths)
    changes, p_values = tested(present.choices, residualised)
    if not np.any((p_values < CAUTION_LEVEL) & (np.abs(changes) >= NEGLIGIBLE_SHARE)):
        return changes, p_values
    choices = np.column_stack([present.by_regression(x, of_state=True) for x in present.choices.T])
    return tested(choices, present.by_regression(residualised, of_state=True))


def _remedy_for_lengths(
    data: Trajectories, gamma: float, rows: Ints, lengths: Floats
) -> tuple[str, str, dict[str, Any]]:
    """What the unequal lengths do to the result, the advice, and the options that follow it."""
    reading, regrid = data.schema.reading, "Put the visits on a regular grid with from_events"
    if data.accrual:
        harm = "The steps are compared by time, but the time lived in a fatal step is not known."
        harm += " That slightly favours shorter steps."
        return harm, f"{regrid}, with the dates of death.", {}
    if gamma == 0:
        return "So the actions' rewards cover different spans of time.", f"{regrid}.", {}
    harm = "A step's whole reward counts at its start, however long the step is."
    if data.visits.elapsed is None:
        harm = "Each step counts the same, so a shorter one looks safer than it is."
    if reading is None or reading.stop is not None:
        return harm, f"{regrid}.", {}
    reread = f"read the table with gaps='time' and interval={reading.interval:g}"
    rewards = data.visits.reward[rows]
    if np.ptp(rewards / lengths) < np.ptp(rewards / lengths.mean()) / 2:
        return harm, f"Divide the reward by the step's length in intervals, and {reread}.", {}
    advice = f"If the reward lasts through the step, as being alive does, {reread}."
    options = {"gaps": "time", "interval": reading.interval}
    return harm, f"{advice} Otherwise put the visits on a regular grid.", options


def _fatal_steps_matter(data: Trajectories, rows: Ints, change: float, errors: Floats) -> bool:
    """A death loses the half step before it, and that is more where steps are long."""
    risk, rate = np.average(data.terminal, weights=data.weights), data.visits.reward[rows].mean()
    # That of a contrast between two equal arms.
    error = 2 * np.nanstd(errors) / np.sqrt(len(errors))
    return bool(abs(risk * rate * change / 2) > _NOTABLE_SHIFT * error)
