"""The two actions that a contrast compares in each row of a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from offline_ggq.base.arrays import Ints
from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.data.schema import Schema
from offline_ggq.data.treatments import Treatment
from offline_ggq.reading.actions import treatment_codes
from offline_ggq.reading.derived import tidied
from offline_ggq.reading.doses import with_bins
from offline_ggq.tables.columns import ActionLabel, position_of
from offline_ggq.tables.headers import matching
from offline_ggq.tables.opening import Sheet

# An action's label, or the values of some treatment columns by name.
Compared = ActionLabel | Mapping[str, Any]


def compared_actions(sheet: Sheet, schema: Schema, action: Compared, versus: Compared) -> Ints:
    """A row of positions for each of the two. A combination that is no action gets -1."""
    both_partial = isinstance(action, Mapping) and isinstance(versus, Mapping)
    if both_partial and {*action} != {*versus}:  # type: ignore[misc]
        raise InputError("action and versus must name the same treatment columns")
    return np.array([_positions(sheet, schema, x) for x in (action, versus)])


def _positions(sheet: Sheet, schema: Schema, asked: Compared) -> Ints:
    count = len(sheet.frame)
    if not isinstance(asked, Mapping):
        return np.full(count, schema.action_position(asked))
    names = [x.name for x in schema.treatments]
    if not asked:
        raise InputError(f"an action that is a dict must name one of {listing(names)}")
    for name in (x for x in asked if x not in names):
        raise unknown("treatment column", name, names)
    agrees = np.ones((count, len(schema.actions)), bool)
    for treatment in schema.treatments:
        if treatment.name not in asked:
            codes = _as_logged(sheet, schema, treatment)
        elif (code := position_of(asked[treatment.name], treatment.levels)) >= 0:
            codes = np.full(count, code)
        else:
            raise unknown(f"value of {treatment.name!r}", asked[treatment.name], treatment.levels)
        agrees &= codes[:, None] == treatment.codes
    return np.where(agrees.any(axis=1), agrees.argmax(axis=1), -1)


def _as_logged(sheet: Sheet, schema: Schema, treatment: Treatment) -> Ints:
    """Where the table says nothing of a treatment, it is as in the reference action."""
    usual = treatment.codes[schema.reference]
    if not matching(sheet.frame, treatment.name):
        return np.full(len(sheet.frame), usual)
    reading = schema.reading
    doses = [*reading.action_bins] if reading else []
    frame = tidied(sheet, [treatment.name, *doses], reading)
    codes = treatment_codes(with_bins(frame, reading) if reading else frame, treatment)
    return np.where(codes < 0, usual, codes)
