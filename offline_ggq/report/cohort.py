"""The tables that describe the patients: their flow, and their traits by treatment."""

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Ints, firsts_of
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.model.fitted import Record
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.report.masking import small, withheld_cells
from offline_ggq.report.traits import Trait, traits_of

# More columns would not fit a printed page.
_MOST_GROUPS = 6


def flow_table(whole: Cohort, data: Trajectories) -> pd.DataFrame:
    """`data` are those of the `whole` cohort on whom the report rests. A small count is NaN."""
    used, real = whole.totals.patients, data.uncut or data
    counts: dict[str, float] = {"in the data that were read": whole.enrolled}
    if whole.enrolled > used:
        counts["left out, since none of their visits could be used"] = whole.enrolled - used
    counts["used to learn the rule"] = used
    if real.totals.patients < used:
        counts["drawn at random for this report"] = real.totals.patients
    chose = len(np.unique(real.patients[real.current.has_choice]))
    counts["of those, had a choice of actions at some visit"] = chose
    if ended := len(np.unique(real.patients[real.terminal])):
        is_small = small(ended) or small(real.totals.patients - ended)
        counts["of those, died or otherwise reached an end"] = np.nan if is_small else ended
    return pd.DataFrame({"stage": [*counts], "patients": pd.array([*counts.values()], "Int64")})


def rows_table(record: Record) -> pd.DataFrame:
    (_, used), *others = record.accounting.items()
    counts = {"used as transitions": used} | {f"left out: {why}": n for why, n in others}
    counts["rows read"] = sum(record.accounting.values())
    return pd.DataFrame({"rows": [*counts], "count": [*counts.values()]})


def baseline_table(data: Trajectories, actions: list[str]) -> pd.DataFrame | None:
    """The traits at each patient's first choice, by the action taken there.

    It has a row for each trait and group. A number has a mean and a standard deviation, and a label
    a count and a share. A trait that all share is left out. None if the patients are too few.
    """
    free = np.flatnonzero(data.current.has_choice)
    firsts = free[firsts_of(data.patients[free])]
    if len(firsts) < LEAST_PATIENTS or data.uncut is not None:
        return None
    codes, names = _groups(data.actions[firsts], actions)
    members = {"all": np.ones(len(firsts), bool)}
    members |= {name: codes == k for k, name in enumerate(names) if len(names) > 1}
    inside = np.array([*members.values()])
    parts = [pd.DataFrame({"trait": "patients", "group": [*members], "count": inside.sum(axis=1)})]
    for trait in traits_of(data, np.isin(np.arange(len(data)), firsts)):
        if np.ptp(trait.values):
            parts += [x.assign(group=[*members]) for x in _described(trait, inside)]
    table = pd.concat(parts, ignore_index=True).astype({"count": "Int64"})
    return table.reindex(columns=["trait", "group", "mean", "sd", "count", "share"])


def _groups(taken: Ints, actions: list[str]) -> tuple[Ints, list[str]]:
    """The rarer actions are pooled, until the pool too is large enough to show."""
    counts = np.bincount(taken, minlength=len(actions))
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    kept = min(int(np.sum(counts >= LEAST_PATIENTS)), _MOST_GROUPS)
    while kept and small(counts[order[kept:]].sum()):
        kept -= 1
    shown, places = np.sort(order[:kept]), np.full(len(actions), kept)
    places[shown] = np.arange(kept)
    names = [actions[a] + " (the action)" * (actions[a] == "all") for a in shown]
    return places[taken], names + ["other actions"] * (kept < len(order))


def _described(trait: Trait, inside: np.ndarray) -> list[pd.DataFrame]:
    if trait.labels is None:
        values = [trait.values[x] for x in inside]
        moments = {"mean": [x.mean() for x in values], "sd": [x.std(ddof=1) for x in values]}
        return [pd.DataFrame({"trait": trait.name, **moments})]
    counts = np.array(
        [(inside & (trait.values == k)).sum(axis=1) for k in range(len(trait.labels))]
    )
    shown = np.where(withheld_cells(counts), np.nan, counts)
    return [
        pd.DataFrame({"trait": name, "count": shown[k], "share": shown[k] / inside.sum(axis=1)})
        for k, name in zip(trait.shown, trait.measures(), strict=True)
    ]
