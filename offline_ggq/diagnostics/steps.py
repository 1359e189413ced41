"""Steps of equal length: whether the treatment changes the time until the next visit.

A shorter step holds less risk of death, and brings the next reward sooner. A treatment that only
brings the next visit forward would then seem to work.
"""

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics.check import LEVEL, Check, not_run, p_text
from offline_ggq.nuisance.clearing import Clearing, Present, p_value_of

_TITLE = "Length of steps"
# A smaller difference in length changes each step's risk and reward by less than this share.
_NEGLIGIBLE = 0.02
# The time lived in a fatal step matters if it could move a contrast by this many errors.
_ERRORS = 0.25


def steps_check(data: Trajectories, gamma: float, errors: Floats) -> Check:
    """`errors` are the Bellman residuals."""
    rows = data.origins[~data.terminal & data.visits.followed[data.origins]]
    lengths = np.diff(data.visits.time)[rows].astype(np.float64)
    # Undiscounted, the time until a reward that comes only at the end does not matter.
    is_timeless = gamma == 1 and not data.visits.reward[rows].any()
    if not len(rows) or np.ptp(lengths) <= 1e-9 * lengths.max() or is_timeless:
        finding = "The steps are equally long, or their length cannot matter."
        return Check(_TITLE, True, finding, "Nothing need change.", pd.DataFrame())
    if not (present := Present(data, rows)).flags:
        return not_run(_TITLE, "Too few patients had a treatment.")
    changes, p_values = _changes(present, lengths / lengths.mean())
    names = [*map(str, present.flags)]
    table = pd.DataFrame({"change": changes, "p_value": p_values}, index=names)
    sizes, p_value = np.abs(changes) * (p_values < LEVEL), float(p_values.min())
    if sizes.max() < _NEGLIGIBLE:
        finding = f"The treatment does not change the length of a step much ({p_text(p_value)})."
        return Check(_TITLE, True, finding, "Nothing need change.", table, p_value)
    change = changes[sizes.argmax()]
    finding = (
        f"The length of a step depends on the action: the next visit comes {abs(change):.0%} "
        f"{'later' if change > 0 else 'sooner'} after {names[sizes.argmax()]} ({p_text(p_value)})."
    )
    options: dict[str, object] = {}
    if data.accrual:
        if not data.has_rates or not _fatal_steps_matter(data, rows, change, errors):
            return Check(_TITLE, True, finding, "The steps are compared by time.", table, p_value)
        finding += (
            " The steps are compared by time, but the time lived in a fatal step is not known. "
            "That slightly favours shorter steps."
        )
        advice = "Put the visits on a regular grid with from_events, with the dates of death."
    else:
        harm, advice, options = _remedy(data, gamma, rows, lengths)
        finding += f" {harm}"
    return Check(_TITLE, False, finding, advice, table, p_value, options, f"{finding} {advice}")


def _changes(present: Present, lengths: Floats) -> tuple[Floats, Floats]:
    """Each treatment's effect on the length, as a share of the mean one, and its p-value."""

    def tested(choices: Floats, cleared: Floats) -> tuple[Floats, Floats]:
        # Each flag apart from the others, so that it is compared with no treatment.
        own = choices @ np.linalg.pinv(choices.T @ choices, 1e-11, hermitian=True)
        scores = present.z_scores(own, cleared) * (np.abs(choices).max(axis=0) > 1e-6)
        p_values = np.array([p_value_of(z, len(scores)) for z in scores])
        return Clearing(choices).slopes(cleared), p_values

    cleared = present.clear_of_state(lengths)
    changes, p_values = tested(present.choices, cleared)
    if not np.any((p_values < LEVEL) & (np.abs(changes) >= _NEGLIGIBLE)):
        return changes, p_values
    choices = np.column_stack([present.by_trees(x, of_state=True) for x in present.choices.T])
    return tested(choices, present.by_trees(cleared, of_state=True))


def _remedy(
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
