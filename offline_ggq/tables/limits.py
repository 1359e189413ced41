"""The size of a table that is read whole. Each check comes before the memory is taken."""

from typing import IO

from offline_ggq.base.errors import InputError

MOST_BYTES, MOST_COLUMNS, MOST_ROWS = 2 * 1024**3, 20_000, 50_000_000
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
