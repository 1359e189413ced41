"""The size of a table that is read whole. Each check comes before the memory is taken.

The rows of delimited text are counted in one pass, without the memory that parsing would take.
"""

import numpy as np
from numpy.typing import NDArray

from offline_ggq.base.compiling import compiled
from offline_ggq.base.errors import InputError

_QUOTE, _SPACE, _TAB, _CR, _LF = b'" \t\r\n'
MOST_BYTES, MOST_COLUMNS, MOST_ROWS = 2 * 1024**3, 20_000, 50_000_000
# Rows without data are parsed before they are skipped, so they take memory too.
_MOST_SKIPPED = MOST_ROWS
# One read reserves all that it asks for, so a stream is read in pieces of this size.
PIECE = 2**22


def count_rows(text: str, delimiter: str) -> tuple[int, int]:
    """The rows of data under the header, and those that are empty, footnotes or headers again."""
    return _count(np.frombuffer(text.encode(errors="replace"), np.uint8), ord(delimiter))


@compiled()
def _count(text: NDArray[np.uint8], delimiter: int) -> tuple[int, int]:
    header_end, start, _, width = _row(text, 0, delimiter)
    rows = lines = footnotes = 0
    while start < len(text):
        end, following, filled, _ = _row(text, start, delimiter)
        if filled and not (end - start == header_end and _repeats(text, start, header_end)):
            rows += 1
            footnotes = footnotes + 1 if filled == 1 and width > 2 else 0
        lines, start = lines + 1, following
    return rows - footnotes, lines - rows + footnotes


@compiled(inline="always")
def _row(text: NDArray[np.uint8], start: int, delimiter: int) -> tuple[int, int, int, int]:
    """Its end, the next row's start, how many cells are filled, and the last of those from 1."""
    cell, filled, last = 1, 0, 0
    quoted, may_open = False, True
    for i in range(start, len(text)):
        byte = text[i]
        if byte > _QUOTE and byte != delimiter:
            # Most bytes take this short way.
            filled, last, may_open = filled + (last < cell), cell, False
        elif byte == _QUOTE and (quoted or may_open):
            # A doubled quote closes and opens again. One in the middle of a cell is only text.
            quoted, may_open = not quoted, True
        elif not quoted and byte == delimiter:
            cell, may_open = cell + 1, True
        elif not quoted and byte in (_LF, _CR):
            is_pair = byte == _CR and i + 1 < len(text) and text[i + 1] == _LF
            return i, i + 1 + is_pair, filled, last
        else:
            is_leading = i == start or text[i - 1] != _QUOTE
            may_open = may_open and byte == _SPACE and delimiter != _TAB and is_leading
            if byte > _SPACE and last < cell:
                filled, last = filled + 1, cell
    return len(text), len(text), filled, last


@compiled(inline="always")
def _repeats(text: NDArray[np.uint8], start: int, length: int) -> bool:
    """Whether the text's first bytes come again at `start`."""
    same = 0
    while same < length and text[start + same] == text[same]:
        same += 1
    return same == length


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
