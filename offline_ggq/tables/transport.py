"""Checks that a SAS transport file is whole. ReadStat reads a cut one without complaint."""

import mmap
import re
from pathlib import Path

from offline_ggq.base.errors import InputError

# The widths of a record, and of the number of rows in the header of version 8.
_RECORD, _COUNT = 80, 15
_ROWS_BEGIN = re.compile(rb"HEADER RECORD\*{7}OBS(?:V8|  )   HEADER RECORD!{7}( *\d*)")
_ANOTHER_TABLE = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")


def check_transport(path: Path, row_bytes: int) -> None:
    """Version 5 states no number of rows, so a cut that ends both a row and a record is missed."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:
        if (header := _ROWS_BEGIN.search(raw)) is None:
            raise InputError("the SAS transport file is cut short before its rows; copy it again")
        start, stated = header.start() + _RECORD, int(header[1][:_COUNT].strip() or 0)
        if _ANOTHER_TABLE.search(raw, start):
            raise InputError("the SAS transport file holds several tables; export one alone")
        rows, rest = divmod(len(raw) - start, max(row_bytes, 1))
        # Blanks fill the last record, and there is never a whole record of them.
        is_padding = rest < _RECORD and not raw[len(raw) - rest :].strip(b" \0")
        if len(raw) % _RECORD or not is_padding or rows < stated:
            raise InputError(
                f"the SAS transport file is cut short after {rows:,} rows; copy it again"
            )
