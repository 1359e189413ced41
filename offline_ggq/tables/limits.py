"""The size of a table that is read whole. Each check comes before the memory is taken."""

import csv
import io
from contextlib import suppress

from offline_ggq.base.errors import InputError

MOST_BYTES, MOST_COLUMNS, MOST_ROWS = 2 * 1024**3, 20_000, 50_000_000
# Rows without data are parsed before they are skipped, so they take memory too.
_MOST_SKIPPED = MOST_ROWS
# One read reserves all that it asks for, so a stream is read in pieces of this size.
PIECE = 2**22


def count_rows(text: str, delimiter: str) -> tuple[int, int]:
    """The rows of data under the header, and those that are empty, footnotes or headers again."""
    stream = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    header, rows, lines, footnotes = next(reader), 0, 0, 0
    # After a stray quote, the full read names its row.
    with suppress(csv.Error):
        for row in reader:
            lines, filled = lines + 1, len(row) - row.count("")
            if filled and row != header:
                rows, footnotes = rows + 1, footnotes + 1 if filled == 1 and len(header) > 2 else 0
    return rows - footnotes, lines - rows + footnotes


def check_shape(rows: int, columns: int) -> None:
    """Refuses a table with too many rows or columns."""
    if rows > MOST_ROWS:
        raise InputError(
            f"the table has {rows:,} rows, and the limit is {MOST_ROWS:,}; "
            "pass a folder of Parquet parts"
        )
    if columns > MOST_COLUMNS:
        raise InputError(f"the table has {columns:,} columns, and the limit is {MOST_COLUMNS:,}")


def check_rows(text: str, delimiter: str) -> None:
    """For delimited text that starts with its header."""
    if (feeds := text.count("\n")) <= MOST_ROWS and feeds + text.count("\r") <= MOST_ROWS:
        return
    rows, skipped = count_rows(text, delimiter)
    check_shape(rows, 0)
    if skipped > _MOST_SKIPPED:
        raise InputError(f"it has {skipped:,} rows without data; the limit is {_MOST_SKIPPED:,}")


def check_bytes(size: int) -> None:
    """Refuses a file that is too large to be held whole."""
    if size > MOST_BYTES:
        raise InputError("it holds over 2 GB, which is the limit; use Parquet parts")
