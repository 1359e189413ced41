"""Visit times, and which visits are one step apart."""

import math
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api import types

from offline_ggq.arrays import Bools, Floats
from offline_ggq.data import columns
from offline_ggq.errors import InputError

_GAP = 1.5
_COMMON_SHARE = 0.2
_ISO_DATE = r"\s*\d{4}-\d\d-\d\d"


def visit_times(column: pd.Series) -> Floats:
    """Numbers as they are, and dates as days."""
    dated = types.is_datetime64_any_dtype(column.dtype) or (
        not types.is_numeric_dtype(column.dtype) and column.astype(str).str.match(_ISO_DATE).any()
    )
    if dated:
        dates = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
        days = (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
        times: Floats = np.asarray(days, dtype=np.float64)
    else:
        times = columns.numbers(column, ", nor a date such as 2024-03-31")
    columns.refuse(column, np.isnan(times), "gives the visit no time")
    return times


def one_step_apart(spacings: Floats, interval: float | None) -> Bools:
    """Which spacings between visits are a single step and not a gap."""
    if interval is None:
        interval = _usual_interval(spacings)
    elif not isinstance(interval, Real) or not 0 < interval < math.inf:
        raise InputError(f"interval must be a positive number; got {interval!r}")
    return spacings <= _GAP * interval


def _usual_interval(spacings: Floats) -> float:
    if not len(spacings):
        return 1.0
    values, counts = np.unique(spacings.round(6), return_counts=True)
    common = values[counts >= _COMMON_SHARE * len(spacings)]
    # The shortest common spacing, since missed visits can make a double step commoner still.
    return float(common[0] if len(common) else np.median(spacings))
