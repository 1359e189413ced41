"""Lengths of time, as users write them."""

import math
import re
from datetime import timedelta
from numbers import Real

import numpy as np
import pandas as pd

from offline_ggq.base.errors import InputError
from offline_ggq.tables.dates import DAYS

Length = str | float | timedelta
_SPELLINGS = {
    "minute": "min|minutes?",
    "hour": "h|hours?",
    "day": "d|days?|",
    "week": "w|weeks?",
    "month": "mo|months?",
    "year": "y|years?",
}


def parsed_length(length: object) -> float | None:
    """In days, or as it is if it has no unit. Months and years are rounded to whole days."""
    if isinstance(length, timedelta | np.timedelta64):
        return float(pd.Timedelta(length) / pd.Timedelta(days=1))
    if isinstance(length, Real) and not isinstance(length, bool):
        return float(length)
    if written := re.fullmatch(r"(\d+\.?\d*) ?([A-Za-z]*)", str(length).strip()):
        for unit, spellings in _SPELLINGS.items():
            # As in pandas, a capital M is a month.
            if re.fullmatch(spellings, "mo" if written[2] == "M" else written[2].lower()):
                days = float(written[1]) * DAYS[unit]
                return float(round(days)) if unit in ("month", "year") else days
    return None


def checked_length(name: str, length: object) -> float:
    days = parsed_length(length)
    if days is None or not 0 < days < math.inf:
        raise InputError(
            f"{name} must be a positive length of time, such as '90D', '12 weeks' or '6 months'; "
            f"got {length!r}"
        )
    return days
