"""Array types, and the grouping of rows that several layers share."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.errors import checked_count

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Seed = int | np.random.Generator | None
# A scipy.sparse.csr_array. SciPy's stubs cannot follow it through arithmetic.
Sparse: TypeAlias = Any
# These bound memory only: the rows of a batch, and the numbers in a dense one.
_ROWS_AT_ONCE = 8_000
CELLS_AT_ONCE = 2_000_000
# Patients who are left out of a resample keep a trace of weight, so that no model loses its data.
TRACE = 1e-6


def checked_seed(seed: Seed) -> Seed:
    """The seed, if it is a whole number from 0, a Generator or None."""
    if seed is not None and not isinstance(seed, np.random.Generator):
        checked_count("seed", seed, least=0)
    return seed


def batches(count: int, size: int = _ROWS_AT_ONCE) -> Iterator[slice]:
    """Slices that take `count` rows a few at a time."""
    size = max(size, 1)
    return (slice(start, start + size) for start in range(0, count, size))


def ranked(values: NDArray[Any]) -> tuple[NDArray[Any], Ints]:
    """The distinct values in order, and the place of each value among them."""
    return np.unique(values, return_inverse=True)


def sorting_order(values: NDArray[Any]) -> Ints:
    """As a stable argsort. A sort is far faster, so positions ride in the values' last bits."""
    keys, width = values.astype(np.float64).view(np.int64), len(values).bit_length()
    # The bits of a negative number run the wrong way.
    keys ^= (keys >> 63) & (2**63 - 1)
    keys &= -1 << width
    keys |= np.arange(len(values))
    keys.sort()
    keys &= (1 << width) - 1
    nearly = values[keys]
    return keys if (nearly[1:] >= nearly[:-1]).all() else keys[np.argsort(nearly, kind="stable")]


def group(columns: Sequence[NDArray[Any]]) -> tuple[Floats, Ints]:
    """The distinct rows of some columns, sorted, and the number of each row among them."""
    codes, size = np.zeros(len(columns[0]), np.intp), 1
    for column in columns:
        values, inverse = ranked(column)
        if size * len(values) >= 2**52:
            # Renumbering keeps the codes small, however many columns there are.
            codes, size = ranked(codes)[1], len(codes)
        codes, size = codes * len(values) + inverse, size * len(values)
    codes = ranked(codes)[1] if len(columns) > 1 else codes
    example = np.empty(codes.max(initial=-1) + 1, np.intp)
    example[codes] = np.arange(len(codes))
    return np.column_stack([column[example] for column in columns]).astype(np.float64), codes


def row_counts(flags: Bools) -> Ints:
    """How many entries of each row are true. For short rows this far outruns a sum."""
    if flags.shape[1] > 8:
        return np.asarray(flags.sum(axis=1))
    counts = np.zeros(len(flags), np.int8)
    for column in flags.T:
        counts += column.view(np.int8)
    return counts.astype(np.intp)


def binned(values: Floats, bins: int = 8, *, labelled: bool = False) -> Ints:
    """Codes of equally filled bins; of the commonest values, if those are labels."""
    codes = ranked(values)[1]
    if len(counts := np.bincount(codes)) <= bins:
        return codes
    if labelled:
        places = np.argsort(np.argsort(-counts, kind="stable")).clip(max=bins - 1)
    else:
        places = ((counts.cumsum() - counts / 2) / len(values) * bins).astype(np.intp)
    return np.unique(places, return_inverse=True)[1][codes]


def count_patients(codes: Ints, patients: Ints, size: int) -> Ints:
    """How many different patients have each code from 0 to `size` - 1."""
    keys = np.sort(patients * size + codes)
    return np.bincount(keys[np.diff(keys, prepend=-1) > 0] % size, minlength=size)


def firsts_of(owners: Ints) -> Ints:
    """Where each run of equal owners starts."""
    return np.flatnonzero(np.diff(owners, prepend=-1))


def whole_if_all_are(numbers: Floats) -> NDArray[Any]:
    """As integers, unless one has a fraction or is NaN."""
    return numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers


def follows(marked: Bools, owners: Ints) -> Bools:
    """For sorted owners, whether an earlier entry of the same one is marked."""
    before: Ints = np.cumsum(marked) - marked
    return np.asarray(before > before[np.searchsorted(owners, owners)])


def places_within(owners: Ints) -> Ints:
    """For sorted owners, how many earlier entries have the same one."""
    return np.arange(len(owners)) - np.searchsorted(owners, owners)


def stored_seed(seed: Seed) -> int | None:
    """A Generator has moved on, and cannot give the same draws again."""
    return None if seed is None or isinstance(seed, np.random.Generator) else int(seed)


def commonest(counts: Ints, least: int, most: int) -> Ints:
    """The positions of the `most` largest counts that reach `least`, in their first order."""
    largest = np.argsort(-counts, kind="stable")[:most]
    return np.sort(largest[counts[largest] >= least])
