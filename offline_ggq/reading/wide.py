"""From one row a patient to one row a visit."""

from collections.abc import Mapping, Sequence

import pandas as pd

from offline_ggq.base.errors import InputError, listing
from offline_ggq.tables.headers import column_of
from offline_ggq.tables.opening import Table, open_table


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
            `columns`, such as the id, is repeated on each of the patient's rows.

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
    if (
        not isinstance(columns, Mapping)
        or not columns
        or any(isinstance(x, str) or not isinstance(x, Sequence) for x in columns.values())
    ):
        raise InputError('columns must map new names to lists, such as {"arm": ["a1", "a2"]}')
    if len(counts := {len(x) for x in columns.values()}) > 1 or 0 in counts:
        raise InputError("every list in columns needs one entry for each stage")
    named = [x for stages in columns.values() for x in stages if isinstance(x, str)]
    frame = open_table(source, named).frame
    frame = frame.reset_index(drop=frame.index.names == [None])
    rest = frame.drop(columns=list({column_of(frame, name).name for name in named}))
    if taken := [x for x in [time, *columns] if x in rest.columns] + [time] * (time in columns):
        raise InputError(f"the new column {listing(taken)} is already in the table; rename it")
    stages = []
    for stage in range(max(counts)):
        origins = {name: own[stage] for name, own in columns.items()}
        cells = {k: column_of(frame, x) if isinstance(x, str) else x for k, x in origins.items()}
        stages.append(rest.assign(**{time: stage + 1}).assign(**cells))
    return pd.concat(stages).sort_index(kind="stable").reset_index(drop=True).infer_objects()
