"""Opens a table without guessing what its cells mean."""

import os
from pathlib import Path

import pandas as pd
import pyarrow

from offline_ggq.errors import InputError
from offline_ggq.files import PathLike

Table = pd.DataFrame | PathLike
PARQUET_SUFFIXES = (".parquet", ".pq")


def open_table(source: Table) -> pd.DataFrame:
    """A DataFrame whose index names the rows. A CSV file's cells stay text."""
    if isinstance(source, pd.DataFrame):
        return source.rename(columns=str)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a table must be a DataFrame or a path; got {type(source).__name__}")
    path = Path(source)
    try:
        if path.suffix.lower() in PARQUET_SUFFIXES:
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


def _read_csv(path: Path) -> pd.DataFrame:
    # With a header row of its own, pandas would rename repeated columns and hide the clash.
    cells = pd.read_csv(path, header=None, dtype=str, keep_default_na=False).fillna("")
    frame = cells.iloc[1:].set_axis([name.strip() for name in cells.iloc[0]], axis=1)
    # Rows are numbered as a spreadsheet shows them, with the header as row 1.
    return frame.set_axis(pd.RangeIndex(2, len(cells) + 1))
