"""The table of the short rule: each group's size, and the effect of its action."""

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Bools
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.inference.effects import Effects, with_interval
from offline_ggq.model.intervals import estimate_of
from offline_ggq.model.short_rule import ShortQFunction, clause_of, conditions
from offline_ggq.report.masking import small

# Where feasible, a group's action must be comparable with another this often to get an effect.
_MOST_OF_A_GROUP = 0.5
_NO_RIVAL = "too few similar patients took this action and another"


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
        rows.append(
            {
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
            | vars(effect)
        )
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
