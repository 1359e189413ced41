"""What a fit warns of.

That is what the data leave undetermined; whether the reward or the discount asks another question
than the user meant; and what the model's file would show of very few patients. The tests of the
reward and the discount are our own heuristics.
"""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Ints, count_patients, firsts_of
from offline_ggq.base.errors import EstimabilityWarning, FitWarning, listing
from offline_ggq.base.settings import BEYOND_NOISE, LEAST_PATIENTS, SMALL_SAMPLE
from offline_ggq.base.sparse_rows import accumulated
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.visits import Totals
from offline_ggq.dynamics.learning import Learning
from offline_ggq.qlearning.grid import EstimatedProcess
from offline_ggq.qlearning.learner import Solved

# Ending must also gain this share of what going on costs, or it changes few choices.
_WORTH_ENDING = 0.05
# The rows left out hold much of the reward if they have this share of it, and this many times
# as much a row as the others. In a short study half the rows are last rows, and that is no fault.
_MUCH, _DENSER = 0.25, 2.0
# The discount looks too far if its horizon is this many times the longest follow-up.
_FAR = 3.0
_FEW = f"fewer than {LEAST_PATIENTS} patients"


def warnings_of(fit: Solved, totals: Totals) -> list[FitWarning]:
    """Signs that the reward or the discount is not as meant; then what is left undetermined."""
    texts = [_ending_pays(fit), _rewards_left_out(fit.sample), _far_sighted(fit)]
    warnings = [FitWarning(text) for text in texts if text]
    warnings += map(EstimabilityWarning, _undetermined(fit, totals))
    if not totals.choices:
        warnings.append(FitWarning("No visit had a choice of actions, so none can be compared."))
    return warnings


def _undetermined(fit: Solved, totals: Totals) -> Iterator[str]:
    model, data = fit.model, fit.sample
    if names := [*compress(model.basis.names, ~model.span.estimable)]:
        yield (
            f"The data cannot determine {len(names):,} of {len(model.theta):,} parameters: "
            f"{listing(names)}. See .not_estimable; fewer or coarser features would help."
        )
    labels, free = [*map(str, model.schema.actions)], data.current.has_choice
    if idle := listing(compress(labels, totals.offered & (totals.taken == 0))):
        yield f"No transition has the action {idle}, so it is set aside."
    takers = count_patients(data.actions[free], data.patients[free], len(labels))
    # In a tiny cohort every action has few patients, and the verdicts say so.
    if (rare := listing(compress(labels, small(takers)))) and takers.max() >= SMALL_SAMPLE:
        scale, outcome = model.noise_scale, "It may win by luck"
        if scale is not None:
            when = "where practice takes it most" if np.isinf(scale.noise) else "on strong evidence"
            outcome = f"It is chosen only {when}"
        who = "patients" if data.uncut is None else "stretches of time"
        yield (
            f"Fewer than {LEAST_PATIENTS} {who} took the action {rare}, so it is set aside from "
            f"the comparisons. {outcome}."
        )
    if fit.problem is not None and fit.problem.stranded:
        yield (
            f"{fit.problem.stranded:,} of {totals.transitions:,} transitions lead to a state where "
            "no action's value can be estimated. It was valued as if it paid the mean reward, "
            f"{fit.problem.unknown:.4g}."
        )
    if omitted := dict.fromkeys(omission.what for omission in fit.features.omissions):
        yield (
            f"The features have no room for {'; nor for '.join(omitted)}. The states concerned "
            "are marked unsupported. Use tabular features, or fewer columns, categories or actions."
        )
    if trimmed := int(np.count_nonzero(fit.sample.weights == 0)):
        yield (
            f"{trimmed:,} transitions were left out, since almost no survivor in such a state has "
            "both a reward and a next state, and the deaths alone would mislead."
        )


def _ending_pays(fit: Solved) -> str:
    """Compares what an end pays with the logged rewards of those who went on."""
    data = fit.sample
    rewards, ends = data.rewards, data.terminal
    if ends.all() or not ends.any() or rewards[~ends].min() >= 0:
        return ""
    # Where everyone ends at the same stage, no action can bring the end about or put it off.
    end_times = data.visits.time[data.visits.terminal]
    if len(end_times) == data.enrolled and not np.ptp(end_times):
        return ""
    # An end that is rewarded, such as a discharge, is meant to be sought.
    usual = max(rewards[~ends].mean(), 0)
    if rewards[ends].min() > usual:
        return ""
    deaths = ends & (rewards <= usual + BEYOND_NOISE * rewards[~ends].std())
    # It may pay for everyone, or only for the worst off. Q serves only to say who those are.
    q = fit.model.q(data.current)[np.arange(len(data)), data.actions]
    worst_off = q <= np.quantile(np.nan_to_num(q, nan=np.nanmax(q, initial=0)), 0.25)
    for some, whom in ((np.ones(len(data), bool), "On average"), (worst_off, "For some patients")):
        if not (some & deaths).any() or not (going := some & ~ends).any():
            continue
        paid = rewards[some & deaths]
        excess = _going_on(data, fit.model.gamma, deaths, paid.mean())[going]
        loss, worth = -excess.mean(), paid.mean() + excess.mean()
        spread = np.linalg.norm(np.bincount(data.patients[going], excess + loss)) / len(excess)
        error = np.hypot(spread, _error(paid))
        if worth < 0 and loss > max(BEYOND_NOISE * error, -_WORTH_ENDING * worth):
            # What living for ever on the worst reward would add up to.
            worst = rewards[~ends].min() * data.totals.horizon(fit.model.gamma)
            return (
                f"{whom}, ending is worth more than going on: a terminal row pays "
                f"{paid.mean():.3g}, where the rewards logged for those who went on add up to "
                f"{worth:.3g}. If an end is a death, the rule will favour what kills. Add a "
                "constant to the reward so that every step alive pays more than 0, or give "
                f"terminal rows a reward below {worst:.3g}."
            )
    return ""


def _going_on(data: Trajectories, gamma: float, deaths: Bools, paid: float) -> Floats:
    """For each transition, by how much the logged path from it beats ending at once for `paid`.

    The path is taken to end in that way where it meets a death, or where the log stops.
    """
    going, size = data.continuing, len(data)
    excess, discounts = np.where(deaths, 0, data.rewards - paid), data.discounts(gamma)
    excess[going] += discounts * paid
    has_next = np.append(np.diff(data.origins) == 1, False)[going]
    moves = discounts[has_next], (going[has_next], going[has_next] + 1)
    return accumulated(sparse.csr_array(moves, shape=(size, size)), excess, backward=True)


def _rewards_left_out(data: Trajectories) -> str:
    if data.visits.timing is not None and data.visits.watched is not None:
        # The time in a censored piece counts through the weights.
        return ""
    rewards, going = data.visits.reward, data.visits.reward[data.origins[~data.terminal]]
    # Terminal rows are kept whenever they can be, and their rewards are meant to stand out.
    unused = ~np.isnan(rewards) & ~data.visits.terminal
    unused[data.origins] = False
    if not unused.any() or not len(going):
        return ""
    # Measured from the usual reward, so that a steady cost for each step hides nothing.
    lost, kept = (np.abs(x - np.median(going)) for x in (rewards[unused], going))
    excess, share = lost.mean() - kept.mean(), lost.sum() / ((lost.sum() + kept.sum()) or 1)
    is_unclear = excess <= BEYOND_NOISE * np.hypot(_error(lost), _error(kept))
    if share <= _MUCH or lost.mean() <= _DENSER * kept.mean() or is_unclear:
        return ""
    advice = (
        "If the process was over at each patient's last row, as at the end of a trial, set "
        "complete=True. That is wrong for patients who live on after follow-up."
    )
    if (reading := data.schema.reading) is not None and reading.stop is not None:
        advice = "If the reward builds up over a row, set reward_at='throughout'."
    return (
        f"The {len(lost):,} rows that were left out hold {share:.0%} of the reward, beyond its "
        "usual level, and the fit sees none of that. " + advice
    )


def _far_sighted(fit: Solved) -> str:
    data, gamma = fit.sample.uncut or fit.sample, fit.model.gamma
    visits, reading = data.visits, data.schema.reading
    firsts = firsts_of(visits.patient)
    spans = np.maximum.reduceat(visits.time, firsts) - visits.time[firsts]
    longest = max(float(spans.max()) / ((reading and reading.interval) or 1), 1)
    # Where most paths end, the far future has no weight whatever the discount.
    lasting = 1 - np.average(data.terminal, weights=data.weights)
    horizon = 1 / max(1 - gamma * lasting, 1e-9)
    if horizon <= _FAR * longest * (1 + 1e-9):
        return ""
    within = f"of {1 - 1 / longest:.2g} or less" if longest > 1 else "of 0"
    return (
        f"A discount of {gamma:g} looks about {horizon:.0f} steps ahead, but nobody was followed "
        f"for more than {longest:.3g}. Most of each value then rests on the assumption that "
        f"nothing changes with time. A discount {within} stays within the data."
    )


def _error(values: Floats) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else np.inf


def disclosures(fit: Solved) -> list[str]:
    """Each kind of thing in the model's file that too few patients share. It names no value."""
    data, problem, risks = fit.sample, fit.problem, []
    if (data.uncut or data).totals.patients < LEAST_PATIENTS:
        return [f"a model of {_FEW}"]
    if data.uncut is not None:
        return [f"a model of only {data.uncut.totals.patients} patients, each followed closely"]
    # A shrunk parameter is mostly borrowed from other patients. An unshrunk one is their mean.
    if problem is None:
        risks.append(f"trees, whose smallest leaves may describe {_FEW}")
    elif fit.features.shrinkage is None:
        owners = problem.owners if isinstance(problem, EstimatedProcess) else problem.moments.owners
        if count := int(np.count_nonzero(small(owners))):
            risks.append(f"{count:,} cells or parameters that each describe {_FEW}")
    return risks + _disclosed_labels(data)


def simulator_disclosures(learning: Learning) -> list[str]:
    """The same, for the file of a simulator whose parts have all been learned."""
    if len(learning.steps.firsts) < LEAST_PATIENTS:
        return [f"a simulator of {_FEW}"]
    count = sum(learning.table.rare_terms)
    terms = [f"{count:,} parameters that each describe {_FEW}"] if count else []
    return terms + _disclosed_labels(learning.steps.data)


def _disclosed_labels(data: Trajectories) -> list[str]:
    names = [name for name, rare in rare_labels(data).items() if rare.any()]
    return [f"labels of {listing(names)} that {_FEW} have"] if names else []


def rare_labels(data: Trajectories) -> dict[str, Bools]:
    """For the action and each column of labels, which labels too few patients have.

    An action that nobody took is not rare, but a column's label that nobody has is.
    """
    schema, visits = data.schema, data.visits

    def holders(codes: Floats | Ints, size: int) -> Ints:
        return count_patients(codes[codes >= 0].astype(np.intp), visits.patient[codes >= 0], size)

    rare = {schema.action_name: small(holders(visits.action, len(schema.actions)))}
    for name, labels in schema.levels.items():
        codes = visits.states.values[:, schema.state_position(name)]
        rare[name] = holders(codes, len(labels)) < LEAST_PATIENTS
    return rare


def small(counts: Any) -> Any:
    """Whether a count of patients, or each of several, is too small to show. 0 is not."""
    return (counts > 0) & (counts < LEAST_PATIENTS)
