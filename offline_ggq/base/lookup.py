"""Compiled searches in small sorted tables, and hashes of rows."""

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.compiling import compiled

# These only save time. Chosen by timing. A compiled loop takes `ROWS_IN_CACHE` rows in turn, which
# then stay in the processor's cache.
_FEW, _MOST_TABULATED, ROWS_IN_CACHE = 32, 4096, 512


@compiled()
def narrow(codes: Ints, seen: Floats, values: Floats, prefixes: Floats) -> None:
    """Extend each row's code by the value that is `seen` there, or make it -1.

    The new code is the place among the sorted `prefixes` of: the old code times the number of
    `values`, plus the place among those.
    """
    if len(values) <= _FEW and len(prefixes) and prefixes[-1] < _MOST_TABULATED:
        # Comparing with each value runs many rows at once, and a table then gives the code.
        table = np.full(int(prefixes[-1]) + 2, -1)
        table[prefixes.astype(np.intp)] = np.arange(len(prefixes))
        for first in range(0, len(codes), ROWS_IN_CACHE):
            some, old = seen[first : first + ROWS_IN_CACHE], codes[first : first + ROWS_IN_CACHE]
            digits = np.full(len(some), len(table))
            for digit, value in enumerate(values):
                for n in range(len(some)):
                    digits[n] = digit if some[n] == value else digits[n]
            for n in range(len(some)):
                place = np.uintp(old[n] * len(values) + digits[n] if old[n] >= 0 else len(table))
                old[n] = table[min(place, np.uintp(len(table) - 1))]
        return
    for n in range(len(codes)):
        digit = max(int(np.searchsorted(values, seen[n], "right")) - 1, 0)
        prefix = float(codes[n] * len(values) + digit)
        code = max(int(np.searchsorted(prefixes, prefix, "right")) - 1, 0)
        is_listed = (values[np.uintp(digit)] == seen[n]) & (prefixes[np.uintp(code)] == prefix)
        codes[n] = (code + 1) * is_listed - 1


@compiled(error_model="numpy")
def hats(knots: Floats, values: Floats) -> tuple[Ints, Floats]:
    """For each value, the knots on either side, and its shares in them. They come as two rows."""
    places, shares = np.empty((2, len(values)), np.intp), np.empty((2, len(values)))
    for n in range(len(values)):
        left = min(max(int(np.searchsorted(knots, values[n], "right")) - 1, 0), len(knots) - 2)
        share = min(max((values[n] - knots[left]) / (knots[left + 1] - knots[left]), 0.0), 1.0)
        share = share if np.isfinite(values[n]) else np.nan
        places[0, n], places[1, n], shares[0, n], shares[1, n] = left, left + 1, 1 - share, share
    return places, shares


@compiled()
def row_hashes(values: Floats, flags: Bools) -> Ints:
    """Rows that differ get the same 64 bits about once in 10¹⁹ pairs."""
    hashes, mixer = np.empty(len(values), np.intp), np.uint64(0x9E3779B97F4A7C15)
    for n in range(len(values)):
        key = np.uint64(1)
        for j in range(values.shape[1]):
            # Adding 0 makes -0 the same as 0.
            bits = np.float64(values[n, j] + 0.0).view(np.uint64)
            key = (key ^ (key >> np.uint64(29)) ^ bits ^ (bits >> np.uint64(32))) * mixer
        for j in range(flags.shape[1]):
            key = (key ^ (key >> np.uint64(29)) ^ np.uint64(flags[n, j])) * mixer
        hashes[n] = key
    return hashes
