"""Lengths of time, as users write them."""

import math
import re
from datetime import timedelta
from numbers import Real

import numpy as np
import pandas as pd

from offline_ggq.base.errors import InputError

Length = str | float | timedelta
YEAR = 365.25
_UNITS = {
    "min|minutes?": 1 / 1440,
    "h|hours?": 1 / 24,
    "d|days?|": 1.0,
    "w|weeks?": 7.0,
    "mo|months?": YEAR / 12,
    "y|years?": YEAR,
}


def parsed_length(length: object) -> float | None:
    """In days, or as it is if it has no unit. Months and years are rounded to whole days."""
    if isinstance(length, timedelta | np.timedelta64):
        return float(pd.Timedelta(length) / pd.Timedelta(days=1))
    if isinstance(length, Real) and not isinstance(length, bool):
        return float(length)
    found = re.fullmatch(r"(\d+\.?\d*) ?([A-Za-z]*)", str(length).strip())
    # As in pandas, a capital M is a month.
    unit = found and ("mo" if found[2] == "M" else found[2].lower())
    for spellings, days in _UNITS.items():
        if found and re.fullmatch(spellings, str(unit)):
            return float(found[1]) * days if days <= 7 else float(round(float(found[1]) * days))
    return None


def checked_length(name: str, length: object) -> float:
    days = parsed_length(length)
    if days is None or not 0 < days < math.inf:
        raise InputError(
            f"{name} must be a positive length of time, such as '90D', '12 weeks' or '6 months'; "
            f"got {length!r}"
        )
    return days
