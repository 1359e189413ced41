"""Delimited text as people save it: with any common separator, under any title."""

import csv
import io
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

import pandas as pd
import pyarrow
from pyarrow import csv as arrow_csv

from offline_ggq.base.errors import InputError
from offline_ggq.tables.headers import LINES_SEARCHED, Header, find_header
from offline_ggq.tables.limits import check_rows, check_shape
from offline_ggq.tables.writing import FORMULA

_DELIMITERS = (",", ";", "\t", "|")
_SNIFFED = 1_000_000


def read_text(text: str, wanted: Sequence[str]) -> tuple[pd.DataFrame, str]:
    """The cells from the header down, indexed by row as in a spreadsheet; and the delimiter."""
    text = text.rstrip("\x1a").replace("\x00", "")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", opening := text[:10_000])) > len(opening) / 50:
        raise InputError("it is not a table in a known format: it holds binary data")
    if not text or text.isspace():
        raise InputError("it is empty")
    options = {delimiter: _survey(text[:_SNIFFED], delimiter, wanted) for delimiter in _DELIMITERS}
    delimiter = max(options, key=lambda x: options[x][0].score)
    header, start, width = options[delimiter]
    check_shape(0, width)
    check_rows(text := text[start:], delimiter)
    cells = _regular_cells(text, delimiter, width) if len(text) > _SNIFFED else None
    if cells is None:
        cells = _any_cells(text, delimiter, width, header.row)
    cells.index += header.row + 1
    return cells.apply(_unguarded) if "'" in text else cells, delimiter


def _unguarded(cells: pd.Series) -> pd.Series:
    """Without the apostrophe that keeps a spreadsheet from running text as a formula."""
    marked = cells.str.startswith("'", na=False)
    return cells.mask(marked, cells[marked].map(lambda x: x[1:] if FORMULA.match(x) else x))


def _regular_cells(text: str, delimiter: str, width: int) -> pd.DataFrame | None:
    """Arrow is several times faster and smaller, but takes only rows of one width, unpadded."""
    if text.count('"') % 2 or any(f"{x} " in text for x in (delimiter, "\n", "\r")):
        return None
    names = [*map(str, range(width))]
    header = arrow_csv.ReadOptions(column_names=names)
    layout = arrow_csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False)
    layout.delimiter = delimiter
    as_text = arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.large_string()))
    try:
        table = arrow_csv.read_csv(pyarrow.py_buffer(text.encode()), header, layout, as_text)
    except (pyarrow.ArrowInvalid, UnicodeError):
        return None
    cells: pd.DataFrame = table.to_pandas()
    return cells.set_axis(range(width), axis=1)


def _any_cells(text: str, delimiter: str, width: int, skipped: int) -> pd.DataFrame:
    try:
        # With a header row of its own, pandas would rename repeated columns and hide the clash.
        return pd.read_csv(
            io.StringIO(text),
            sep=delimiter,
            names=range(width),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=delimiter != "\t",
            index_col=False,
        )
    except pd.errors.ParserError as error:
        message = str(error).strip()
        if line := re.search(r"fields in line (\d+)", message):
            message = too_wide(int(line[1]) + skipped)
        elif line := re.search(r"EOF inside string starting at row (\d+)", message):
            message = f"row {int(line[1]) + skipped + 1} opens a quote that is never closed"
        raise InputError(message) from error


def _survey(text: str, delimiter: str, wanted: Sequence[str]) -> tuple[Header, int, int]:
    """The header under one delimiter, where it starts in the text, and the widest row."""
    stream, rows, starts = io.StringIO(text, newline=""), [], [0]
    reader = csv.reader(iter(stream.readline, ""), delimiter=delimiter, skipinitialspace=True)
    # After a stray quote, the full read names its row.
    with suppress(csv.Error):
        for row in islice(reader, 20 * LINES_SEARCHED):
            rows.append(row)
            starts.append(stream.tell())
    header = find_header(rows, wanted)
    return header, starts[header.row], max(map(len, rows), default=1)


def too_wide(row: object) -> str:
    """The message for a row that has more cells than the header."""
    return (
        f"row {row} has more cells than the header; put quotes around cells that hold the "
        "separator, such as numbers with a decimal comma"
    )
