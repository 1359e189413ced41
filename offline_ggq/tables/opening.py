"""Opens any table, without guessing what its cells mean. A file's first bytes tell its kind."""

import bz2
import gzip
import lzma
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow
import python_calamine
from pyarrow import compute, parquet

from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.tables import text_files
from offline_ggq.tables.dates import ORDERS
from offline_ggq.tables.decoding import decoded_file
from offline_ggq.tables.headers import find_header, header_key
from offline_ggq.tables.limits import PIECE, check_bytes, check_shape
from offline_ggq.tables.r_files import is_r, read_r

# A path, a DataFrame of pandas or polars, or one row as a dict or a Series.
Table = Any
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_UNREADABLE = (
    *(ValueError, LookupError, EOFError, struct.error, zipfile.BadZipFile),
    *(zlib.error, lzma.LZMAError, ArithmeticError, NotImplementedError),
    *(pyarrow.ArrowException, python_calamine.CalamineError),
)
# From here on, a float cannot tell a whole number from its neighbour.
LONG = 2**53
_UNCONVERTIBLE = (pyarrow.ArrowException, ArithmeticError, LookupError, ValueError)
_MOST_CELLS = 50_000_000
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d{1,9})"[^>/]*>')
_SIGNATURES = {
    b"PAR1": "parquet",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"<stata_dta>": "Stata",
    b"HEADER RECORD*******LIB": "SAS transport",
    bytes.fromhex("00000000 00000000 00000000 c2ea8160"): "SAS",
}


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


def open_table(source: Table, wanted: Sequence[str] = (), dialect: Dialect | None = None) -> Sheet:
    """`wanted` names some columns, by which the header, the separator and the sheet are found."""
    if isinstance(source, Sheet):
        return source
    dialect = dialect or Dialect()
    if type(source).__module__.startswith("polars"):
        source = _from_polars(source)
    if isinstance(source, pd.Series | Mapping):
        source = _frame_of(source)
    if isinstance(source, pd.DataFrame):
        sheet = Sheet(source)
    elif isinstance(source, str | os.PathLike):
        try:
            sheet = _open_file(Path(source), wanted, dialect)
        except OSError as error:
            raise InputError(f"cannot read {source}: {error.strerror or error}") from error
        except _UNREADABLE as error:
            raise InputError(f"cannot read {source}: {str(error).strip()}") from error
    else:
        raise InputError(f"a table must be a DataFrame or a path; got {type(source).__name__}")
    check_shape(*sheet.frame.shape)
    frame = sheet.frame.rename(columns=str)
    # pandas copies these at every step, which is slow for an audit. Value labels are one text.
    frame.attrs = {key: x for key, x in frame.attrs.items() if isinstance(x, str)}
    return sheet._replace(frame=_without_arrow(frame), dialect=dialect)


def _frame_of(cells: pd.Series | Mapping[Any, Any]) -> pd.DataFrame:
    """One row. A dict may also hold whole columns."""
    if isinstance(cells, pd.Series):
        return pd.DataFrame([cells.to_dict()], index=[0 if cells.name is None else cells.name])
    by_name = {name: _with_digits(x) for name, x in cells.items()}
    one_row = not any(map(pd.api.types.is_list_like, cells.values()))
    try:
        return pd.DataFrame([by_name] if one_row else by_name)
    except ValueError as error:
        raise InputError(f"the dict is no table: {error}") from error


def _with_digits(cells: Any) -> Any:
    """Beside a blank, pandas would round long whole numbers to floats."""
    is_long = isinstance(cells, list) and any(type(x) is int and abs(x) >= LONG for x in cells)
    return np.array(cells, object) if is_long else cells


def _open_file(path: Path, wanted: Sequence[str], dialect: Dialect) -> Sheet:
    kind = kind_of(path)
    doubts: list[str] = []
    if kind == "workbook":
        return _under_header(_read_workbook(path, wanted, dialect.sheet), None)
    if kind == "parquet":
        frame, left_out = _read_parquet(path)
    elif kind is not None:
        # Imported here because pyreadstat is slow to load.
        from offline_ggq.tables.statistical_files import read_statistical

        frame, left_out, doubts = read_statistical(path, kind, dialect.encoding)
    elif is_r(raw := _unpacked(path)):
        frame, left_out = read_r(raw, wanted, dialect.sheet, dialect.encoding)
    else:
        text, notes, doubts = decoded_file(raw, dialect.encoding)
        sheet = _under_header(*text_files.read_text(text, wanted))
        return sheet._replace(notes=(*notes, *sheet.notes), doubts=tuple(doubts))
    # A column that cannot be read is an error only if it is asked for.
    keys = {header_key(x) for name in wanted for x in (name, *re.findall(r"[\w.]+", name))}
    for name, why in left_out.items():
        if header_key(name) in keys:
            raise InputError(f"column {name!r} {why}")
    skipped = (f"Skipped the columns {listing(left_out)}, which cannot be read.",) * bool(left_out)
    return Sheet(frame.set_axis(range(1, len(frame) + 1)), notes=skipped, doubts=tuple(doubts))


def _unpacked(path: Path) -> bytes:
    check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((x.open for mark, x in _COMPRESSIONS.items() if start.startswith(mark)), open)
    with opener(path, "rb") as stream:
        # The length is found first, in little memory.
        size = 0
        while piece := stream.read(PIECE):
            check_bytes(size := size + len(piece))
        stream.seek(0)
        return bytes(stream.read(size))


def _under_header(cells: pd.DataFrame, delimiter: str | None) -> Sheet:
    """Name the columns by the first row, and drop rows and columns that hold no data."""
    check_shape(0, cells.shape[1])
    names, body = [str(name).strip() for name in cells.iloc[0]], cells.iloc[1:]
    filled = body.apply(lambda column: column.astype(str).str.strip() != "").astype(bool)
    width = max((j + 1 for j, name in enumerate(names) if name), default=0)
    if delimiter and (spilt := filled.iloc[:, width:].any(axis=1)).any():
        raise InputError(text_files.too_wide(spilt.idxmax()))
    counts = filled.sum(axis=1)
    skipped = counts == 0
    if width > 2:
        # Lone cells under the table are footnotes.
        skipped |= counts[::-1].cummax()[::-1] <= 1
    again = body[body.iloc[:, width - 1] == cells.iloc[0, width - 1]]
    for row, others in again.iterrows():
        skipped.loc[[row]] |= [*map(header_key, others)] == [*map(header_key, names)]
    note = f"Skipped {skipped.sum():,} rows that are empty, footnotes or headers."
    kept = [bool(name) or filled.iloc[:, j].any() for j, name in enumerate(names)]
    frame = body.set_axis(names, axis=1).loc[~skipped.to_numpy(), kept]
    notes = (note,) * bool(skipped.any())
    return Sheet(frame, delimiter, notes) if delimiter else Sheet(frame.infer_objects(), ",", notes)


def _read_parquet(path: Path) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table, and why each column that it lacks was left out."""
    with parquet.ParquetFile(path) as file:
        check_shape(file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
    try:
        return _from_arrow(table), {}
    except _UNCONVERTIBLE:
        faults = {}
    for j, cells in enumerate(table.columns):
        try:
            cells.to_pandas()
        except _UNCONVERTIBLE as error:
            faults[j] = f"cannot be converted ({error})"
    rest = table.select([j for j in range(table.num_columns) if j not in faults])
    left_out = {table.column_names[j]: why for j, why in faults.items()}
    return _from_arrow(rest.replace_schema_metadata()), left_out


def _from_polars(source: Any) -> pd.DataFrame:
    table = source.collect() if hasattr(source, "collect") else source
    # Arrow has no integers of 128 bits.
    huge = {name: str for name, kind in table.schema.items() if str(kind).endswith("Int128")}
    table = table.cast(huge)
    frame: pd.DataFrame = table.to_pandas()
    for j, column in enumerate(table.iter_columns()):
        if column.dtype.is_integer() and _needs_its_digits(cells := column.to_arrow()):
            frame.isetitem(j, _converted(cells))
    return frame


def _without_arrow(frame: pd.DataFrame) -> pd.DataFrame:
    for j, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype):
            with suppress(*_UNCONVERTIBLE):
                frame.isetitem(j, _converted(pyarrow.array(frame.iloc[:, j])))
    return frame


def _from_arrow(table: Any) -> pd.DataFrame:
    frame: pd.DataFrame = table.to_pandas()
    frame = frame.reset_index(drop=frame.index.names == [None])
    for name, cells in zip(table.column_names, table.columns, strict=True):
        if _needs_its_digits(cells) and [*frame.columns].count(name) == 1:
            frame[name] = _converted(cells)
    return frame


def _converted(cells: Any) -> Any:
    nullable = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    return cells.to_pandas(types_mapper=nullable.get if _needs_its_digits(cells) else None).array


def _needs_its_digits(cells: Any) -> bool:
    """Whole numbers with a blank among them become floats, which suits all but the longest."""
    if not (pyarrow.types.is_integer(cells.type) and cells.null_count):
        return False
    return any(abs(x or 0) >= LONG for x in compute.min_max(cells).as_py().values())


def kind_of(path: Path) -> str | None:
    """None for text, and for anything compressed or of R."""
    with path.open("rb") as file:
        start = file.read(32)
    kinds = (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature))
    # Older formats have no signature.
    return next(kinds, {".dta": "Stata", ".por": "SPSS portable"}.get(path.suffix.lower()))


def _read_workbook(path: Path, wanted: Sequence[str], sheet: str | None) -> pd.DataFrame:
    """The cells from the header down, on the one sheet that has the wanted columns."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            _check_workbook(archive)
    with path.open("rb") as file:
        book = python_calamine.CalamineWorkbook.from_filelike(file)
    if sheet is not None and sheet not in book.sheet_names:
        raise unknown("sheet", sheet, book.sheet_names)
    names = book.sheet_names if sheet is None else [sheet]
    grids = {x: book.get_sheet_by_name(x).to_python(skip_empty_area=False) for x in names}
    headers = {name: find_header(rows, wanted) for name, rows in grids.items() if rows}
    if not headers:
        raise InputError("it is empty")
    name = max(headers, key=lambda x: headers[x].score)
    rivals = [x for x, header in headers.items() if header.score[0] == headers[name].score[0] > 0]
    if len(rivals) > 1:
        raise InputError(f"the sheets {listing(rivals)} all have these columns; set sheet")
    first = headers[name].row
    cells = pd.DataFrame(grids[name][first:], dtype=object)
    return cells.set_axis(pd.RangeIndex(first + 1, first + 1 + len(cells)))


def _check_workbook(archive: zipfile.ZipFile) -> None:
    """A sheet is held as a full grid, so one stray cell in a far corner can exhaust memory."""
    check_bytes(sum(member.file_size for member in archive.infolist()))
    for name in (x for x in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", x)):
        rows, letters, rest = 0, {b"A"}, b""
        with archive.open(name) as sheet:
            while piece := sheet.read(PIECE):
                text, rest = rest + piece, piece[-200:]
                if cells := _FILLED_CELL.findall(text):
                    letters |= {letter for letter, _ in cells}
                    rows = max(rows, int(cells[-1][1]))
        columns = max(sum((x - 64) * 26**i for i, x in enumerate(col[::-1])) for col in letters)
        if rows * columns > _MOST_CELLS:
            raise InputError(
                f"a sheet reaches over {rows:,} rows and {columns:,} columns, and the limit is "
                f"{_MOST_CELLS:,} cells; delete any stray cell, or use CSV"
            )
