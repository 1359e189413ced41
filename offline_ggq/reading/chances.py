"""The chances that a table gives for its actions, checked against what was logged."""

from dataclasses import replace

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints, binned
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import Schema, States
from offline_ggq.reading.draft import Draft
from offline_ggq.tables import columns

# A share contradicts the column if it is off by this many standard errors, which chance alone
# does in about one table of a thousand, and also by this factor, which rounding does not.
_STANDARD_ERRORS, _FACTOR = 4.0, 1.08
# Under this many rows, a share is too far from normal to judge.
_LEAST_ROWS = 20


def of_logged_actions(draft: Draft, schema: Schema, logged: Ints, states: States) -> Floats | None:
    """The chance that each logged action had, if the table gives it. A forced action had 1."""
    reading = draft.reading
    if reading.probability is None:
        return None
    column = draft.column(reading.probability)
    chances = columns.numbers(column)
    problem = "is no chance in (0, 1]"
    if reading.probability_of is not None:
        if len(schema.actions) != 2:
            raise InputError(
                f"probability_of needs two actions, and there are {len(schema.actions)}; give the "
                "chance of the logged action instead"
            )
        taken = logged == schema.action_position(reading.probability_of)
        chances, problem = np.where(taken, chances, 1 - chances), "leaves the action no chance"
    chances = np.where(states.has_choice, chances, 1.0)
    columns.refuse(column, (logged >= 0) & ~((chances > 0) & (chances <= 1)), problem)
    return chances


def check_against_log(draft: Draft, schema: Schema, logged: Ints, states: States) -> None:
    """Gives the draft a reading of its column of chances that the log bears out, or none."""
    reading, name = draft.reading, repr(draft.reading.probability)
    given = columns.numbers(draft.column(reading.probability))
    rows = states.has_choice & (logged >= 0) & (given >= 0) & (given <= 1)
    given, logged = given[rows], logged[rows]
    if len(schema.actions) != 2:
        excess, shortfall = _imbalances(given, logged, states.feasible[rows])
        if shortfall and not excess:
            draft.doubts.append(
                f"Some actions were logged less often than the chances in column {name} imply. If "
                "they had no chance at some visits, mark them as infeasible there."
            )
        fits = not excess
    elif reading.probability_of is not None:
        fits = _calibrated(given, logged == schema.action_position(reading.probability_of))
    elif not (fits := _calibrated(np.where(logged == 1, given, 1 - given), logged == 1)):
        # The treatment comes first, since with chances near a half both actions would fit.
        for action in (1 - schema.reference, schema.reference):
            if _calibrated(given, logged == action):
                label = schema.actions[action]
                label = str(label) if isinstance(label, tuple) else label
                draft.reading = replace(reading, probability_of=label)
                draft.doubts.append(
                    f"Column {name} does not fit as the chance of the logged action, but does as "
                    f"the chance of {label!r}, so it was read that way. Set probability_of to "
                    "confirm it."
                )
                return
    if not fits:
        draft.reading = replace(reading, probability=None, probability_of=None)
        draft.doubts.append(
            f"The chances in column {name} contradict how often the actions were logged. They are "
            "ignored, and estimated from the state instead."
        )


def _calibrated(chances: Floats, happened: Bools) -> bool:
    """Whether something happened as often as its chances say, in each band of those chances."""
    if ((chances == 0) & happened).any() or ((chances == 1) & ~happened).any():
        return False
    bands = binned(chances) if len(chances) else np.empty(0, np.intp)
    seen, due = np.bincount(bands, happened), np.bincount(bands, chances)
    variances = np.bincount(bands, chances * (1 - chances))
    # Adding a few keeps a band with hardly any events from being judged as normal.
    surprising = np.abs(seen - due) > _STANDARD_ERRORS * np.sqrt(variances + 2)
    return not (surprising & (np.abs(seen - due) > (_FACTOR - 1) * 2 * variances)).any()


def _imbalances(chances: Floats, logged: Ints, feasible: Bools) -> tuple[bool, bool]:
    """Whether some action was logged too often for its chances, and whether too seldom.

    Weighted by 1 / chance, the rows with an action add up to the rows in which it had a chance.
    """
    excess = shortfall = False
    for action in np.flatnonzero(np.bincount(logged) >= _LEAST_ROWS):
        rows = feasible[:, action] & (chances > 0) & (chances < 1)
        terms = (logged[rows] == action) / chances[rows]
        if len(terms) >= _LEAST_ROWS:
            reach = max(_STANDARD_ERRORS * terms.std() / np.sqrt(len(terms)), _FACTOR - 1)
            excess |= bool(terms.mean() > 1 + reach)
            shortfall |= bool(terms.mean() < 1 - reach)
    return excess, shortfall
