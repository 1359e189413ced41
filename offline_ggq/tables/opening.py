"""Opens any table, without guessing what its cells mean. A file's first bytes tell its kind.

Delimited text and workbooks are taken as people save them: with any common separator, under any
title, and above any footnotes. Each limit on size is checked before the memory is taken.
"""

import csv
import io
import lzma
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from inspect import signature
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute, parquet
from pyarrow import csv as arrow_csv
from python_calamine import CalamineError, CalamineWorkbook

from offline_ggq.base.arrays import CELLS_AT_ONCE
from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.tables import headers
from offline_ggq.tables.dates import ORDERS
from offline_ggq.tables.headers import Score, check_shape, find_header, header_key
from offline_ggq.tables.raw_files import check_bytes, decoded, unpacked
from offline_ggq.tables.writing import FORMULA

# A path, a DataFrame of pandas or polars, or one row as a dict or a Series.
Table = Any
# From here on, a float cannot tell a whole number from its neighbour.
LONG = 2**53
_NULLABLE = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
_SIGNATURES = {
    "parquet": (b"PAR1",),
    "workbook": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "SPSS": (b"$FL2", b"$FL3"),
    "Stata": (b"<stata_dta>",),
    "SAS transport": (b"HEADER RECORD*******LIB",),
    "SAS": (bytes.fromhex("00000000 00000000 00000000 c2ea8160"),),
}
# That of R shows only once the file is unpacked: a workspace, or one object as binary or as text.
_R_SIGNATURE = re.compile(rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]|A\n[23]\n[12]")
_UNCONVERTIBLE = (pyarrow.ArrowException, ArithmeticError, LookupError, ValueError)
_BADLY_PACKED = (EOFError, struct.error, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d{1,9})"[^>/]*>')
# Rows without data are parsed before they are skipped, so they take memory too.
_MOST_EMPTY = headers.MOST_ROWS


@dataclass(frozen=True)
class Dialect:
    """What a file cannot always say of itself: see `read_visits`."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ','; got {self.decimal!r}")
        if self.date_order not in (None, *ORDERS):
            raise InputError(f"date_order must be 'dmy', 'mdy' or 'ymd'; got {self.date_order!r}")


class Sheet(NamedTuple):
    """A table whose index names its rows. The cells of a text file stay text."""

    frame: pd.DataFrame
    delimiter: str = ","
    notes: tuple[str, ...] = ()
    dialect: Dialect = Dialect()
    # Warnings, which apply only if some label has more than ASCII.
    doubts: tuple[str, ...] = ()


def open_table(source: Table, wanted: Sequence[str] = (), dialect: Dialect = Dialect()) -> Sheet:
    """The `Sheet` of any table. Its `wanted` columns tell the header, separator and sheet."""
    if isinstance(source, Sheet):
        return source
    if isinstance(source, str | os.PathLike):
        try:
            sheet = _open_file(Path(source), wanted, dialect)
        except OSError as error:
            raise InputError(f"cannot read {source}: {error.strerror or error}") from error
        except (*_UNCONVERTIBLE, *_BADLY_PACKED, CalamineError, NotImplementedError) as error:
            raise InputError(f"cannot read {source}: {str(error).strip()}") from error
    else:
        sheet = Sheet(source if isinstance(source, pd.DataFrame) else _frame_of(source))
    check_shape(*sheet.frame.shape)
    frame = sheet.frame.rename(columns=str)
    # pandas copies these at every step, which is slow for an audit. Value labels are one text.
    frame.attrs = {key: x for key, x in frame.attrs.items() if isinstance(x, str)}
    return sheet._replace(frame=_without_arrow(frame), dialect=dialect)


def kind_of(path: Path) -> str | None:
    """The file's format. None for text, and for anything compressed or of R."""
    with path.open("rb") as file:
        start = file.read(32)
    kinds = (kind for kind, signatures in _SIGNATURES.items() if start.startswith(signatures))
    # Older formats have no signature.
    return next(kinds, {".dta": "Stata", ".por": "SPSS portable"}.get(path.suffix.lower()))


def _open_file(path: Path, wanted: Sequence[str], dialect: Dialect) -> Sheet:
    kind = kind_of(path)
    if kind == "workbook":
        return _under_header(_read_workbook(path, wanted, dialect.sheet), None)
    if kind is None and not _R_SIGNATURE.match(raw := unpacked(path)):
        text, notes, doubts = decoded(raw, dialect.encoding)
        sheet = _read_text(text, wanted)
        return sheet._replace(notes=notes + sheet.notes, doubts=doubts)
    if kind == "parquet":
        frame, left_out, doubts = _read_parquet(path)
    else:
        # Imported here because its libraries are slow to load.
        from offline_ggq.tables.statistical_files import read_r, read_statistical

        if kind is None:
            frame, left_out, doubts = read_r(raw, wanted, dialect.sheet, dialect.encoding)
        else:
            frame, left_out, doubts = read_statistical(path, kind, dialect.encoding)
    # A column that cannot be read is an error only if it is asked for.
    keys = {header_key(x) for name in wanted for x in (name, *re.findall(r"[\w.]+", name))}
    for name, why in left_out.items():
        if header_key(name) in keys:
            raise InputError(f"column {name!r} {why}")
    notes = (f"Skipped the columns {listing(left_out)}, which cannot be read.",) if left_out else ()
    return Sheet(frame.set_axis(range(1, len(frame) + 1)), notes=notes, doubts=doubts)


# ---- Delimited text and workbooks ----


def _read_text(text: str, wanted: Sequence[str]) -> Sheet:
    """By the separator that gives the best header. Rows are numbered as in a spreadsheet."""
    text = text.rstrip("\x1a").replace("\x00", "")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", opening := text[:10_000])) > len(opening) / 50:
        raise InputError("it is not a table in a known format: it holds binary data")
    if not text or text.isspace():
        raise InputError("it is empty")
    surveys = {x: _survey(text[:CELLS_AT_ONCE], x, wanted) for x in ",;\t|"}
    delimiter = max(surveys, key=lambda x: surveys[x][0])
    _, header_row, start, width = surveys[delimiter]
    check_shape(0, width)
    _check_rows(text := text[start:], delimiter)
    cells = _regular_cells(text, delimiter, width) if len(text) > CELLS_AT_ONCE else None
    if cells is None:
        cells = _any_cells(text, delimiter, width, header_row)
    cells.index += header_row + 1
    return _under_header(cells.apply(_unguarded) if "'" in text else cells, delimiter)


def _survey(text: str, delimiter: str, wanted: Sequence[str]) -> tuple[Score, int, int, int]:
    """Under one delimiter: the header's score, its row, its start in the text, and the width."""
    stream, rows, starts = io.StringIO(text, newline=""), [], [0]
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    # After a stray quote, the full read names its row.
    with suppress(csv.Error):
        for row in islice(reader, 20 * headers.LINES_SEARCHED):
            rows.append(row)
            starts.append(stream.tell())
    score, header_row = find_header(rows, wanted)
    return score, header_row, starts[header_row], max(map(len, rows), default=1)


def _check_rows(text: str, delimiter: str) -> None:
    """Refuses delimited text with too many rows. It must start with its header."""
    if text.count("\n") + text.count("\r") > headers.MOST_ROWS:
        rows, skipped = count_rows(text, delimiter)
        check_shape(rows, 0)
        if skipped > _MOST_EMPTY:
            raise InputError(f"it has {skipped:,} rows without data; the limit is {_MOST_EMPTY:,}")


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


def _regular_cells(text: str, delimiter: str, width: int) -> pd.DataFrame | None:
    """Arrow is several times faster and smaller, but takes only rows of one width, unpadded."""
    if text.count('"') % 2 or any(f"{x} " in text for x in (delimiter, "\n", "\r")):
        return None
    names = [*map(str, range(width))]
    header = arrow_csv.ReadOptions(column_names=names)
    layout = arrow_csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False)
    layout.delimiter = delimiter
    as_text = arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.large_string()))
    with suppress(pyarrow.ArrowInvalid, UnicodeError):
        table = arrow_csv.read_csv(pyarrow.py_buffer(text.encode()), header, layout, as_text)
        return pd.DataFrame(table.to_pandas().set_axis(range(width), axis=1))
    return None


def _any_cells(text: str, delimiter: str, width: int, skipped: int) -> pd.DataFrame:
    # Given a header row, pandas would rename repeated columns and hide the clash.
    layout: dict[str, Any] = {"sep": delimiter, "names": range(width), "index_col": False}
    layout |= {"skip_blank_lines": False, "skipinitialspace": delimiter != "\t"}
    try:
        return pd.DataFrame(pd.read_csv(io.StringIO(text), dtype=str, na_filter=False, **layout))
    except pd.errors.ParserError as error:
        message = str(error).strip()
        if line := re.search(r"fields in line (\d+)", message):
            message = _too_wide(int(line[1]) + skipped)
        elif line := re.search(r"EOF inside string starting at row (\d+)", message):
            message = f"row {int(line[1]) + skipped + 1} opens a quote that is never closed"
        raise InputError(message) from error


def _too_wide(row: object) -> str:
    advice = "put quotes around cells that hold the separator, such as numbers with a decimal comma"
    return f"row {row} has more cells than the header; {advice}"


def _unguarded(cells: pd.Series) -> pd.Series:
    """Without the apostrophe that keeps a spreadsheet from running text as a formula."""
    marked = cells.str.startswith("'", na=False)
    return cells.mask(marked, cells[marked].map(lambda x: x[1:] if FORMULA.match(x) else x))


def _read_workbook(path: Path, wanted: Sequence[str], sheet: str | None) -> pd.DataFrame:
    """The cells from the header down, on the one sheet that has the wanted columns."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            _check_workbook(archive)
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    if sheet is not None and sheet not in book.sheet_names:
        raise unknown("sheet", sheet, book.sheet_names)
    names = book.sheet_names if sheet is None else [sheet]
    # Newer versions of calamine warn unless they get this option, and older ones do not take it.
    is_new = "load_merged_cells" in signature(book.get_sheet_by_name).parameters
    extra = {"load_merged_cells": False} if is_new else {}
    grids = {x: book.get_sheet_by_name(x, **extra).to_python(skip_empty_area=False) for x in names}
    tops = {name: find_header(rows, wanted) for name, rows in grids.items() if rows}
    if not tops:
        raise InputError("it is empty")
    name = max(tops, key=lambda x: tops[x][0])
    best, above = tops[name]
    rivals = [x for x, (score, _) in tops.items() if score[0] == best[0] > 0]
    if len(rivals) > 1:
        raise InputError(f"the sheets {listing(rivals)} all have these columns; set sheet")
    return pd.DataFrame(grids[name][above:], range(above + 1, len(grids[name]) + 1), dtype=object)


def _check_workbook(archive: zipfile.ZipFile) -> None:
    """A sheet is held as a full grid, so one stray cell in a far corner can exhaust memory.

    It may have as many cells as a table may have rows.
    """
    check_bytes(sum(member.file_size for member in archive.infolist()))
    for name in (x for x in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", x)):
        rows, letters, overlap = 0, {b"A"}, b""
        with archive.open(name) as sheet:
            while piece := sheet.read(CELLS_AT_ONCE):
                if cells := _FILLED_CELL.findall(overlap + piece):
                    letters |= {letter for letter, _ in cells}
                    rows = max(rows, int(cells[-1][1]))
                overlap = piece[-200:]
        columns = max(sum((x - 64) * 26**i for i, x in enumerate(col[::-1])) for col in letters)
        if rows * columns > headers.MOST_ROWS:
            problem = f"a sheet reaches over {rows:,} rows and {columns:,} columns"
            advice = "delete any stray cell, or use CSV"
            raise InputError(f"{problem}, and the limit is {headers.MOST_ROWS:,} cells; {advice}")


def _under_header(cells: pd.DataFrame, delimiter: str | None) -> Sheet:
    """Name the columns by the first row, and drop rows and columns that hold no data."""
    check_shape(0, cells.shape[1])
    names, body = [str(name).strip() for name in cells.iloc[0]], cells.iloc[1:]
    filled = body.apply(lambda column: column.astype(str).str.strip() != "").astype(bool)
    width = max((j + 1 for j, name in enumerate(names) if name), default=0)
    if delimiter and (spilt := filled.iloc[:, width:].any(axis=1)).any():
        raise InputError(_too_wide(spilt.idxmax()))
    counts = filled.sum(axis=1)
    skipped = counts == 0
    if width > 2:
        # Lone cells under the table are footnotes.
        skipped |= counts[::-1].cummax()[::-1] <= 1
    # The header may be repeated, as on each printed page.
    for row, others in body[body.iloc[:, width - 1] == cells.iloc[0, width - 1]].iterrows():
        skipped.loc[[row]] |= [*map(header_key, others)] == [*map(header_key, names)]
    note = f"Skipped {skipped.sum():,} rows that are empty, footnotes or headers."
    kept = [bool(name) or filled.iloc[:, j].any() for j, name in enumerate(names)]
    frame = body.set_axis(names, axis=1).loc[~skipped.to_numpy(), kept]
    notes = (note,) if skipped.any() else ()
    return Sheet(frame, delimiter, notes) if delimiter else Sheet(frame.infer_objects(), ",", notes)


# ---- Parquet, and tables in memory. Long whole numbers keep their digits. ----


def _read_parquet(path: Path) -> tuple[pd.DataFrame, dict[str, str], tuple[str, ...]]:
    """The table, why each column that it lacks was left out, and doubts, of which it has none."""
    with parquet.ParquetFile(path) as file:
        check_shape(file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
    with suppress(*_UNCONVERTIBLE):
        return _from_arrow(table), {}, ()
    kept, left_out = [], {}
    for j, name in enumerate(table.column_names):
        try:
            table[j].to_pandas()
            kept.append(j)
        except _UNCONVERTIBLE as error:
            left_out[name] = f"cannot be converted ({error})"
    return _from_arrow(table.select(kept).replace_schema_metadata()), left_out, ()


def _from_arrow(table: Any) -> pd.DataFrame:
    frame: pd.DataFrame = table.to_pandas()
    frame = frame.reset_index(drop=frame.index.names == [None])
    for name, cells in zip(table.column_names, table.columns, strict=True):
        if _needs_its_digits(cells) and [*frame.columns].count(name) == 1:
            frame[name] = cells.to_pandas(types_mapper=pd.ArrowDtype).array
    return frame


def _frame_of(source: Any) -> Any:
    """The DataFrame for one of polars, for a dict of columns, or for one row."""
    # Its DataFrames and LazyFrames have this method, and its Series do not.
    if type(source).__module__.startswith("polars") and hasattr(source, "lazy"):
        table = source.lazy().collect()
        # Arrow has no integers of 128 bits. Those of 64 stay in Arrow until `_without_arrow`.
        huge = {name: str for name, kind in table.schema.items() if str(kind).endswith("Int128")}
        wide = {kind: pd.ArrowDtype(kind) for kind in _NULLABLE}
        return table.cast(huge).to_pandas(types_mapper=wide.get)
    if isinstance(source, pd.Series):
        return pd.DataFrame([source.to_dict()], index=[0 if source.name is None else source.name])
    if not isinstance(source, Mapping):
        raise InputError(f"a table must be a DataFrame or a path; got {type(source).__name__}")
    by_name = {name: _with_digits(x) for name, x in source.items()}
    has_columns = any(map(pd.api.types.is_list_like, source.values()))
    try:
        return pd.DataFrame(by_name if has_columns else [by_name])
    except ValueError as error:
        raise InputError(f"the dict is no table: {error}") from error


def _with_digits(cells: Any) -> Any:
    """Beside a blank, pandas would round long whole numbers to floats."""
    is_long = isinstance(cells, list) and any(type(x) is int and abs(x) >= LONG for x in cells)
    return np.array(cells, object) if is_long else cells


def _without_arrow(frame: pd.DataFrame) -> pd.DataFrame:
    for j in (j for j, dtype in enumerate(frame.dtypes) if isinstance(dtype, pd.ArrowDtype)):
        with suppress(*_UNCONVERTIBLE):
            cells = pyarrow.array(frame.iloc[:, j])
            dtype_of = _NULLABLE.get if _needs_its_digits(cells) else None
            frame.isetitem(j, cells.to_pandas(types_mapper=dtype_of).array)
    return frame


def _needs_its_digits(cells: Any) -> bool:
    """Whole numbers with a blank among them become floats, which suits all but the longest."""
    has_blank = cells.type in _NULLABLE and cells.null_count > 0
    return has_blank and any(abs(x or 0) >= LONG for x in compute.min_max(cells).as_py().values())
