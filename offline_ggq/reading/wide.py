"""From one row a patient to one row a visit."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.errors import InputError, listing
from offline_ggq.tables.headers import column_of, matching
from offline_ggq.tables.opening import Table, open_table
from offline_ggq.tables.value_labels import with_carried_labels


def from_wide(
    source: Table, columns: Mapping[str, Sequence[str | float | None]], *, time: str = "stage"
) -> pd.DataFrame:
    """Reshape a table with one row a patient, as trials with fixed stages are often stored.

    Args:
        source: A file or a DataFrame, as for `read_visits`.
        columns: For each column of the new table, where it comes from at each stage. That is the
            name of a column, or a number for a constant, or None for a blank.
        time: The name of a new column, which numbers the stages from 1.

    Returns:
        A visit table with a row for each patient and stage. Every column that is not named in
            `columns`, such as the id, is repeated on each of the patient's rows. If none is
            called `id`, a column of that name is added, which numbers the patients from 1.
            Categories keep their order.

    Raises:
        InputError: If a column is unknown, if the lists differ in length, or if a new name is
            taken.

    Examples:
        >>> import pandas as pd, offline_ggq as ggq
        >>> trial = pd.DataFrame({"id": [7], "a1": ["diet"], "a2": ["drug"], "y": [3.5]})
        >>> ggq.from_wide(trial, {"arm": ["a1", "a2"], "outcome": [0, "y"]})
           id  stage   arm  outcome
        0   7      1  diet      0.0
        1   7      2  drug      3.5
    """
    lists = [*columns.values()] if isinstance(columns, Mapping) else []
    if not lists or any(isinstance(x, str) or not isinstance(x, Sequence) for x in lists):
        raise InputError('columns must map new names to lists, such as {"arm": ["a1", "a2"]}')
    if len(counts := {len(x) for x in lists}) > 1 or 0 in counts:
        raise InputError("every list in columns needs one entry for each stage")
    named = [x for stages in lists for x in stages if isinstance(x, str)]
    frame = open_table(source, named).frame
    frame = frame.reset_index(drop=frame.index.names == [None])
    rest = frame.drop(columns=list({column_of(frame, name).name for name in named}))
    if taken := [x for x in [time, *columns] if x in rest.columns] + [time] * (time in columns):
        raise InputError(f"the new column {listing(taken)} is already in the table; rename it")
    if not matching(rest, "id") and "id" not in [time, *columns]:
        rest.insert(0, "id", np.arange(1, len(rest) + 1))
    count = max(counts)
    patients, stages = np.divmod(np.arange(len(rest) * count), count)
    table = rest.iloc[patients].reset_index(drop=True).assign(**{time: stages + 1})
    for name, origins in columns.items():
        parts = [column_of(frame, x) if isinstance(x, str) else x for x in origins]
        table[name] = _stacked(parts, len(frame)).iloc[stages * len(frame) + patients].array
        table = with_carried_labels(table, name, [x for x in parts if isinstance(x, pd.Series)])
    return table.infer_objects()


def _stacked(parts: list[pd.Series | float | None], size: int) -> pd.Series:
    """The stages one below another. A constant or a blank stands for a whole stage."""
    given = [x for x in parts if isinstance(x, pd.Series) and x.notna().any()]
    filled = [np.nan if x is None else x for x in parts]
    cells = [x if isinstance(x, pd.Series) else pd.Series([x] * size) for x in filled]
    kinds = [x.dtype for x in given if isinstance(x.dtype, pd.CategoricalDtype)]
    if not kinds:
        return pd.concat(cells, ignore_index=True).infer_objects()
    stacked = pd.concat([x.astype(object) for x in cells], ignore_index=True)
    known = [x for kind in kinds for x in kind.categories]
    labels = [*dict.fromkeys([*known, *stacked.dropna().unique()])]
    order = _common_order(kinds, labels)
    return stacked.astype(pd.CategoricalDtype(order or labels, order is not None))


def _common_order(kinds: list[pd.CategoricalDtype], labels: list[Any]) -> list[Any] | None:
    """The one order of the labels that agrees with every stage's own, if those leave just one."""
    neighbours = {pair for kind in kinds if kind.ordered for pair in pairwise(kind.categories)}
    order: list[Any] = []
    rest = set(labels)
    while len(lowest := rest - {high for low, high in neighbours if low in rest}) == 1:
        order.extend(lowest)
        rest -= lowest
    return order if neighbours and not rest else None
