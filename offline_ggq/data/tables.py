"""Table files, read and written without guessing what their cells mean."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from offline_ggq.errors import InputError
from offline_ggq.files import PathLike, replacing

Table = pd.DataFrame | PathLike
_PARQUET = (".parquet", ".pq")
# A spreadsheet would run such a cell as a formula. A signed number is harmless.
_FORMULA = re.compile(r"(?![+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$)(\s*[=+@-]|[\t\r])")


def open_table(source: Table) -> pd.DataFrame:
    """A DataFrame whose index names the rows. A CSV file's cells stay text."""
    if isinstance(source, pd.DataFrame):
        return source.rename(columns=str)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a table must be a DataFrame or a path; got {type(source).__name__}")
    path = Path(source)
    try:
        if path.suffix.lower() in _PARQUET:
            frame = pd.read_parquet(path)
            return frame.reset_index(drop=frame.index.names == [None]).rename(columns=str)
        return _read_csv(path)
    except pd.errors.EmptyDataError as error:
        raise InputError(f"{path} is empty") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not a CSV file in UTF-8; save it as one") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (pd.errors.ParserError, pyarrow.ArrowException) as error:
        raise InputError(f"cannot read {path}: {str(error).strip()}") from error


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write Parquet or CSV, by the file's suffix."""
    with replacing(path) as draft:
        if Path(path).suffix.lower() in _PARQUET:
            frame.to_parquet(draft, index=False)
        else:
            spreadsheet_safe(frame).to_csv(draft, index=False)


def spreadsheet_safe(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with an apostrophe before each text that looks like a formula."""
    safe = frame.rename(columns=_as_text)
    for j, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            cells = safe.iloc[:, j].to_numpy(dtype=object)
            safe.isetitem(j, np.array([_as_text(cell) for cell in cells], dtype=object))
    return safe


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _read_csv(path: Path) -> pd.DataFrame:
    # With a header row of its own, pandas would rename repeated columns and hide the clash.
    cells = pd.read_csv(path, header=None, dtype=str, keep_default_na=False).fillna("")
    frame = cells.iloc[1:].set_axis([name.strip() for name in cells.iloc[0]], axis=1)
    # Rows are numbered as a spreadsheet shows them, with the header as row 1.
    return frame.set_axis(pd.RangeIndex(2, len(cells) + 1))
