"""The tables of effects: in each group of the short rule, and by the columns that change them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arithmetic import as_typed, equal_as_typed
from offline_ggq.base.arrays import Bools, Floats, Seed
from offline_ggq.base.settings import FEW_LABELS
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.inference.effects import Effects, modifications, with_interval
from offline_ggq.model.intervals import estimate_of
from offline_ggq.model.short_rule import ShortQFunction, clause_of, conditions
from offline_ggq.report.privacy import Trait, small, traits_of

# Where feasible, a group's action must be comparable with another this often to get an effect.
_MOST_OF_A_GROUP = 0.5
_NO_RIVAL = "too few similar patients took this action and another"
# Time and memory grow with the product of these.
_MOST_ACTIONS, _MOST_COLUMNS = 6, 60
_CUTS = (0.25, 0.5, 0.75)


def group_table(
    short: ShortQFunction, data: Trajectories, effects: Effects, actions: list[str]
) -> pd.DataFrame:
    """`data` are the transitions that the `effects` are for.

    Of a group's choices, `applies` is the share at which its action is feasible and well logged,
    and `compared` the share over which the effect is averaged.
    """
    free, rows = data.current.has_choice, []
    taken = short.act(data.current)
    for group in short.groups:
        inside = group.holds(data.current) & free
        open_ = inside & data.feasible[:, group.action]
        versus = _rival(data, effects, open_, group.action)
        comparable = effects.comparable(group.action, versus)
        effect = estimate_of(np.nan, np.nan, 0, _NO_RIVAL)
        if _share(comparable, open_) >= _MOST_OF_A_GROUP:
            effect = with_interval(effects.means([inside], group.action, versus)[0], 0.95)
        patients = len(np.unique(data.patients[inside]))
        row = {
            "where": clause_of(conditions(group.path, data.schema, actions)),
            "action": actions[group.action],
            "patients": None if small(patients) else patients,
            "visits": int(inside.sum()),
            "share": _share(inside, free),
            "applies": _share(taken == group.action, inside),
            "practice": _share(data.actions == group.action, inside),
            "versus": actions[versus],
            "compared": _share(comparable, inside),
        }
        rows.append(row | vars(effect))
    return pd.DataFrame(rows).astype({"patients": "Int64"})


def _rival(data: Trajectories, effects: Effects, inside: Bools, action: int) -> int:
    """No treatment, if that can be compared; and otherwise the commonest other action there."""
    width, reference = len(data.action_labels), data.schema.reference
    counts = np.bincount(data.actions[inside], minlength=width)

    def merit(other: int) -> tuple[bool, bool, int]:
        is_enough = _share(effects.comparable(action, other), inside) >= _MOST_OF_A_GROUP
        return is_enough, is_enough and other == reference, int(counts[other])

    return max((x for x in range(width) if x != action), key=merit)


def _share(marked: Bools, among: Bools) -> float:
    return float(np.sum(marked & among) / max(among.sum(), 1))


class Ranking(NamedTuple):
    """`table` has each column's strongest comparison, out of so many `comparisons` in all."""

    table: pd.DataFrame
    versus: str
    comparisons: int
    notes: list[str]


def ranking_of(
    data: Trajectories, effects: Effects, actions: list[str], seed: Seed
) -> Ranking | None:
    """None if no comparison has enough patients."""
    free, reference = data.current.has_choice, data.schema.reference
    offered = effects.supported[effects.supported.sum(axis=1) > 1].sum(axis=0)
    versus = reference if 2 * offered[reference] >= offered.max() else int(offered.argmax())
    others = [a for a in np.argsort(-offered, kind="stable").tolist() if a != versus and offered[a]]
    traits = [x for x in traits_of(data, free) if np.ptp(x.values)]
    splits = [(x.name, *split) for x in traits[:_MOST_COLUMNS] for split in _splits(x).items()]
    marks = np.zeros((len(splits), len(data)), bool)
    for mark, (_, _, inside) in zip(marks, splits, strict=True):
        mark[free] = inside
    tests = modifications(effects, [*marks], others[:_MOST_ACTIONS], versus, seed)
    if not tests:
        return None
    rows = []
    for x in tests:
        (column, part, _), gap = splits[x.split], with_interval(x.inside - x.outside, 0.95)
        names = column, part, actions[x.action], actions[versus]
        sizes = x.inside.estimates, x.outside.estimates
        rows.append((*names, *sizes, gap.estimate, gap.lower, gap.upper, x.p_value))
    heads = ["column", "part", "action", "versus", "effect_there", "effect_elsewhere"]
    heads += ["difference", "lower", "upper", "p_value"]
    table = pd.DataFrame(rows, columns=heads).drop_duplicates("column", ignore_index=True)
    notes = []
    if len(traits) > _MOST_COLUMNS:
        notes.append(f"Only the first {_MOST_COLUMNS} of the {len(traits)} columns were tried.")
    if len(others) > _MOST_ACTIONS:
        notes.append(f"Only the {_MOST_ACTIONS} best logged of {len(others)} actions were tried.")
    if lacking := [x.name for x in traits[:_MOST_COLUMNS] if x.name not in {*table["column"]}]:
        notes.append(f"Too few patients took both actions to judge {', '.join(lacking)}.")
    return Ranking(table, actions[versus], len(tests), notes)


def _splits(trait: Trait) -> dict[str, Bools]:
    """By name, the visits that are compared with the rest."""
    if trait.labels is not None:
        return {trait.labels[k]: trait.values == k for k in trait.shown}
    levels = np.unique(values := trait.values)
    if len(levels) <= FEW_LABELS:
        cuts = as_typed(levels[:-1]).tolist()
    else:
        cuts = [_rounded(values, x) for x in np.quantile(values, _CUTS, method="lower")]
    above = {x: (values > x) & ~equal_as_typed(values, x) for x in cuts}
    return {f"above {repr(x).removesuffix('.0')}": rows for x, rows in above.items() if rows.any()}


def _rounded(values: Floats, cut: float) -> float:
    """The shortest number that parts the values nearly as the cut does."""
    rounded = (float(f"{cut:.{digits}g}") for digits in range(2, 18))
    return next(x for x in rounded if np.mean((values > x) != (values > cut)) < 0.02)
