"""Parquet, polars and Arrow's types, as pandas' usual ones."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow
from pyarrow import compute, parquet

from offline_ggq.tables.limits import check_shape

# From here on, a float cannot tell a whole number from its neighbour.
LONG = 2**53
_FAILURES = (pyarrow.ArrowException, ArithmeticError, LookupError, ValueError)


def read_parquet(path: Path) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table, and why each column that it lacks was left out."""
    with parquet.ParquetFile(path) as file:
        check_shape(file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
    try:
        return _frame(table), {}
    except _FAILURES:
        faults = {j: why for j, cells in enumerate(table.columns) if (why := _fault(cells))}
    rest = table.select([j for j in range(table.num_columns) if j not in faults])
    left_out = {table.column_names[j]: why for j, why in faults.items()}
    return _frame(rest.replace_schema_metadata()), left_out


def from_polars(source: Any) -> pd.DataFrame:
    table = source.collect() if hasattr(source, "collect") else source
    # Arrow has no integers of 128 bits.
    huge = {name: str for name, kind in table.schema.items() if str(kind).endswith("Int128")}
    table = table.cast(huge)
    frame: pd.DataFrame = table.to_pandas()
    for j, column in enumerate(table.iter_columns()):
        if column.dtype.is_integer() and _needs_its_digits(cells := column.to_arrow()):
            frame.isetitem(j, _converted(cells))
    return frame


def without_arrow(frame: pd.DataFrame) -> pd.DataFrame:
    for j, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype) and not _fault(
            cells := pyarrow.array(frame.iloc[:, j])
        ):
            frame.isetitem(j, _converted(cells))
    return frame


def _frame(table: Any) -> pd.DataFrame:
    frame: pd.DataFrame = table.to_pandas()
    frame = frame.reset_index(drop=frame.index.names == [None])
    for name, cells in zip(table.column_names, table.columns, strict=True):
        if _needs_its_digits(cells) and [*frame.columns].count(name) == 1:
            frame[name] = _converted(cells)
    return frame


def _converted(cells: Any) -> Any:
    if not _needs_its_digits(cells):
        return cells.to_pandas().array
    nullable = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    return cells.to_pandas(types_mapper=nullable.get).array


def _needs_its_digits(cells: Any) -> bool:
    """Whole numbers with a blank among them become floats, which suits all but the longest."""
    if not (pyarrow.types.is_integer(cells.type) and cells.null_count):
        return False
    return any(abs(x or 0) >= LONG for x in compute.min_max(cells).as_py().values())


def _fault(cells: Any) -> str:
    try:
        cells.to_pandas()
    except _FAILURES as error:
        return f"cannot be converted ({error})"
    return ""
