"""Turns a continuous dose into ordered actions."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from offline_ggq.base.arithmetic import as_typed
from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError
from offline_ggq.data.options import Reading
from offline_ggq.tables import columns
from offline_ggq.tables.headers import column_of, matching

NONE = "none"


def with_cuts(frame: pd.DataFrame, reading: Reading) -> Reading:
    """Replaces each number of bins by its cuts, so that later tables get the same ones."""
    settled: dict[str, int | list[float]] = {}
    for name, bins in reading.action_bins.items():
        if isinstance(bins, int):
            doses = as_typed(columns.numbers(column_of(frame, name)))
            given = doses[~np.isnan(doses) & (doses != 0)]
            if not len(given):
                raise InputError(f"column {name!r} has no dose other than 0 to put in bins")
            cuts = np.quantile(given, np.arange(1, bins) / bins, method="lower")
            bins = [float(f"{x:.3g}") if _moves_few(given, x) else float(x) for x in cuts]
        settled[name] = sorted({*bins})
    return replace(reading, action_bins=settled)


def with_bins(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """A cut belongs to the bin below it. A dose of 0 is a bin of its own."""
    for name, cuts in reading.action_bins.items():
        if not matching(frame, name):
            continue
        column, edges = column_of(frame, name), np.unique(as_typed(np.append(cuts, 0.0)))
        doses, zero = as_typed(columns.numbers(column)), int(np.searchsorted(edges, 0))
        names = [_name(*x) for x in pairwise([-np.inf, *edges, np.inf])]
        names.insert(zero + 1, NONE)
        codes = np.where(np.isnan(doses), -1, np.searchsorted(edges, doses) + (doses >= 0))
        bins = pd.Categorical.from_codes(codes, pd.Index(names), ordered=True)
        frame = frame.assign(**{str(column.name): bins})
    return frame


def upper_end(name: str) -> str | None:
    """The greatest dose in the bin of that name, if it has one."""
    found = re.fullmatch(r"(?:up|over \S+) to (\S+)|(\S+) or less", name)
    return "0" if name == NONE else found and (found[1] or found[2])


def _moves_few(doses: Floats, cut: float) -> bool:
    """Whether rounding the cut leaves nearly every dose in its bin."""
    return bool(np.mean((doses <= cut) != (doses <= float(f"{cut:.3g}"))) < 0.02)


def _name(low: float, high: float) -> str:
    if high == np.inf:
        return f"over {low:.10g}"
    if low == -np.inf:
        return "under 0" if high == 0 else f"{high:.10g} or less"
    return f"up to {high:.10g}" if low == 0 else f"over {low:.10g} to {high:.10g}"
