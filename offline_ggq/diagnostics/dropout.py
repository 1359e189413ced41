"""Censoring at random: whether patients leave after a reward that is in the table."""

import pandas as pd

from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics.check import Bias, Check, p_text
from offline_ggq.nuisance.censoring import dropout_of
from offline_ggq.nuisance.dropout import Dropout, dropout_in

_TITLE = "Dropout"
_UNSEEN = "Patients who leave for a reason that is not in the table would go unseen."
# The weights fall short if no followed row can stand for this share of the rewards.
_MANY_UNMATCHED = 0.01


def dropout_check(data: Trajectories) -> Check:
    weights = dropout_of(data)
    if (found := dropout_in(data) if weights is None else weights.found) is None:
        return Check(
            _TITLE,
            True,
            "Nobody left early after a reward that could tell why.",
            _UNSEEN,
            pd.DataFrame(),
        )
    table = pd.DataFrame({"difference": [found.difference]}, index=[_arm(found)])
    if weights is None:
        finding = "The rows without a next state have the usual rewards, given any weights."
        return Check(_TITLE, True, finding, _UNSEEN, table, found.p_value)
    if notes := dropout_notes(data):
        return Check(_TITLE, True, notes[0], _UNSEEN, table, found.p_value)
    bias = f"the values may be too {'low' if found.difference > 0 else 'high'}"
    if found.is_alone:
        bias = str(Bias(_arm(found), found.difference < 0))
    finding = (
        f"{_described(found)} So few patients go on after such a reward that weights cannot make "
        f"up for them, and {bias}."
    )
    advice = (
        "Find out what became of those patients, or use a discount of 0, at which every logged "
        "reward counts."
    )
    return Check(_TITLE, False, finding, advice, table, found.p_value, {}, f"{finding} {advice}")


def dropout_notes(data: Trajectories) -> list[str]:
    """A note, if the data's weights make up for dropout that follows the reward."""
    if (weights := dropout_of(data)) is None or weights.unmatched >= _MANY_UNMATCHED:
        return []
    return [f"{_described(weights.found)} The others were weighted so that those rewards count."]


def _described(found: Dropout) -> str:
    return (
        "Dropout follows the reward: rows without a next state have "
        f"{'higher' if found.difference > 0 else 'lower'} rewards, by {abs(found.difference):.2g} "
        f"after {_arm(found)} ({p_text(found.p_value)})."
    )


def _arm(found: Dropout) -> str:
    return str(found.flag or "the reference action")
