"""The patients' flow and traits, and the overlap and balance of those who took each action."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from offline_ggq.base.arrays import Bools, Floats, Ints, count_patients, firsts_of
from offline_ggq.base.settings import LEAST_PATIENTS
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.inference.cross_fit import CrossFit
from offline_ggq.inference.influence import effective_size
from offline_ggq.model.fitted import Record
from offline_ggq.report.figures import INK, VERMILION, add_legend, clipped, one_panel, shown_of
from offline_ggq.report.privacy import Trait, small, traits_of, withheld_cells

# More columns would not fit a printed page.
_MOST_GROUPS = 6
# The usual marks of a low propensity, and of a standardised difference that does no harm.
LOW, BALANCED = 0.05, 0.1
_MOST_ACTIONS, _MOST_TRAITS = 8, 20
_EDGES = np.linspace(0, 1, 41)
_OTHERS = "#9AA5B1"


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
    """How many rows were used, and why the others were not."""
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
    holders = [inside & (trait.values == k) for k in range(len(trait.labels))]
    counts = np.sum(holders, axis=2)
    shown = np.where(withheld_cells(counts), np.nan, counts)
    return [
        pd.DataFrame({"trait": name, "count": shown[k], "share": shown[k] / inside.sum(axis=1)})
        for k, name in zip(trait.shown, trait.measures(), strict=True)
    ]


class Offer(NamedTuple):
    """The choices at which one action was feasible.

    Attributes:
        rows: Marks them among all the choices.
        chances: The action's propensity at each.
        before, after: Each one's weight, without and with the inverse propensity of what was done.
    """

    name: str
    rows: Bools
    taken: Bools
    chances: Floats
    before: Floats
    after: Floats
    patients: int


def offers_of(crossed: CrossFit, actions: list[str]) -> list[Offer]:
    """For each action that was ever one of several."""
    log, free = crossed.log, crossed.log.current.has_choice
    states, logged, known = log.current[free], log.actions[free], crossed.propensities
    taken = np.eye(len(actions), dtype=bool)[logged]
    if (states.feasible.sum(axis=1) == 2).all():
        chances = 1 - known.chances[free, None]
    else:
        chances = crossed.split.chances(states, log.patients[free])
    chances = np.where(taken, known.chances[free, None], chances)
    patients = count_patients(logged, log.patients[free], len(actions))
    offers = []
    for a in np.flatnonzero(states.feasible.any(axis=0)):
        rows = states.feasible[:, a]
        propensity, took, before = chances[rows, a], taken[rows, a], crossed.weights[free][rows]
        after = before / np.where(took, propensity, (1 - propensity).clip(min=known.least))
        offers.append(Offer(actions[a], rows, took, propensity, before, after, int(patients[a])))
    return offers


def overlap_table(offers: list[Offer]) -> pd.DataFrame:
    """For each action, how often it was taken, and the spread of its propensity."""
    rows = []
    for offer in offers:
        low, median, high = np.quantile(offer.chances, [0.05, 0.5, 0.95])
        effective = round(effective_size(offer.after[offer.taken]))
        counts = {"patients": offer.patients, "taken": offer.taken.sum(), "effective": effective}
        row = {"action": offer.name, "feasible": len(offer.taken)}
        row |= dict.fromkeys(counts) if small(offer.patients) else counts
        row |= {"p5": low, "median": median, "p95": high, "share_low": np.mean(offer.chances < LOW)}
        rows.append(row)
    return pd.DataFrame(rows).astype(dict.fromkeys(counts, "Int64"))


def balance_table(crossed: CrossFit, offers: list[Offer]) -> pd.DataFrame:
    """Standardised differences between the visits that took an action and those that did not.

    Both are in units of the unweighted pooled standard deviation (Austin and Stuart, Statistics in
    Medicine 34:3661, 2015).
    """
    log, rows = crossed.log, []
    free = log.current.has_choice
    patients = log.patients[free]
    measures = {k: x for trait in traits_of(log, free) for k, x in trait.measures().items()}
    for offer in _distinct(offers):
        sides = offer.taken, ~offer.taken
        if min(len(np.unique(patients[offer.rows][x])) for x in sides) < LEAST_PATIENTS:
            continue
        for name, everywhere in measures.items():
            values = everywhere[offer.rows]
            spread = np.sqrt(np.mean([values[x].var() for x in sides]))
            if spread > 1e-9 * np.abs(values).max() and not _is_rare(everywhere, patients):
                before = [np.average(values[x], weights=offer.before[x]) for x in sides]
                after = [np.average(values[x], weights=offer.after[x]) for x in sides]
                rows.append((name, offer.name, *((x - y) / spread for x, y in (before, after))))
    return pd.DataFrame(rows, columns=["trait", "action", "before", "after"])


def largest_differences(balance: pd.DataFrame) -> pd.DataFrame:
    """For each trait, the largest sizes over the actions. The least balanced come first."""
    sizes = balance.set_index("trait")[["before", "after"]].abs()
    return sizes.groupby("trait", sort=False).max().sort_values("before", ascending=False)


def _distinct(offers: list[Offer]) -> list[Offer]:
    """Of two actions, each is the mirror of the other."""
    return offers[1:] if len(offers) == 2 else offers


def _is_rare(values: Floats, patients: np.ndarray) -> bool:
    """Whether it is a flag that only a few patients have, or lack."""
    is_flag = np.isin(values, [0, 1]).all()
    return bool(is_flag and small(count_patients(values.astype(np.intp), patients, 2)).any())


def plot_overlap(offers: list[Offer]) -> Figure | None:
    """A pair of mirrored histograms for each action that enough patients took."""
    common = [x for x in _distinct(offers) if x.patients >= LEAST_PATIENTS and not x.taken.all()]
    shown = sorted(common, key=lambda x: -x.patients)[:_MOST_ACTIONS]
    if not shown:
        return None
    with one_panel(1.5 + 0.55 * max(len(shown), 2)) as (figure, panel):
        for row, offer in enumerate(shown):
            chances = offer.chances[offer.taken], offer.chances[~offer.taken]
            sides = [np.histogram(x, _EDGES)[0] / len(x) for x in chances]
            for shares, sign, colour in zip(sides, (-1, 1), (INK, _OTHERS), strict=True):
                heights = row + sign * 0.45 * shares / np.max(sides)
                panel.stairs(heights, _EDGES, baseline=row, fill=True, color=colour)
        panel.set_yticks(range(len(shown)), [clipped(x.name) for x in shown])
        panel.set(xlabel="propensity", xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5))
        panel.xaxis.set_major_formatter(PercentFormatter(1))
        keys = [(Patch(color=INK), "took the action"), (Patch(color=_OTHERS), "did not")]
        add_legend(figure, keys, shown_of(len(shown), len(common), "actions"))
    return figure


def plot_balance(balance: pd.DataFrame) -> Figure:
    """The standardised differences of the least balanced traits."""
    every = largest_differences(balance)
    table = every.head(_MOST_TRAITS)
    with one_panel(1.4 + 0.24 * max(len(table), 4)) as (figure, panel):
        panel.axvline(BALANCED, color="black", linewidth=0.8, linestyle="--")
        rows = range(len(table))
        [before] = panel.plot(table["before"], rows, "o", mfc="white", c=VERMILION, clip_on=False)
        [after] = panel.plot(table["after"], rows, "o", c=INK, clip_on=False)
        panel.set_yticks(rows, [clipped(x) for x in table.index])
        panel.set(xlabel="standardised difference", ylim=(len(table) - 0.5, -0.5))
        panel.set_xlim(left=0)
        keys = [(before, "before weighting"), (after, "after")]
        add_legend(figure, keys, shown_of(len(table), len(every), "traits"))
    return figure
