"""The size of a table that is read whole. Each check comes before the memory is taken."""

from typing import IO

from offline_ggq.base.errors import InputError
from offline_ggq.tables.row_count import count_rows

MOST_BYTES, MOST_COLUMNS, MOST_ROWS = 2 * 1024**3, 20_000, 50_000_000
# Rows without data are parsed before they are skipped, so they take memory too.
_MOST_SKIPPED = MOST_ROWS
# One read reserves all that it asks for, so a stream is read in pieces of this size.
_PIECE = 2**22


def check_shape(rows: int, columns: int) -> None:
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
    if size > MOST_BYTES:
        raise InputError("it holds over 2 GB, which is the limit; use Parquet parts")


def whole(stream: IO[bytes]) -> bytes:
    """All of a stream, which may be compressed. Its length is found first, in little memory."""
    size = 0
    while piece := stream.read(_PIECE):
        check_bytes(size := size + len(piece))
    stream.seek(0)
    return stream.read(size)
