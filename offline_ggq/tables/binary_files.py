"""Workbooks, Parquet, Stata and SAS files, told apart by their first bytes."""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import python_calamine

from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.tables.headers import find_header

MOST_BYTES = 2 * 1024**3
_SAS7 = bytes(12) + bytes.fromhex("c2ea8160")
_SIGNATURES = {
    b"PAR1": "parquet",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"<stata_dta>": "stata",
    b"HEADER RECORD*******LIB": "xport",
    _SAS7: "sas7bdat",
}


def kind_of(path: Path) -> str | None:
    """None for text."""
    with path.open("rb") as file:
        start = file.read(32)
    kinds = (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature))
    # Older Stata files have no signature.
    return next(kinds, "stata" if path.suffix.lower() == ".dta" else None)


def read_typed(path: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    """A file that names its columns itself. Rows count from 1."""
    if kind == "parquet":
        frame = pd.read_parquet(path)
        frame = frame.reset_index(drop=frame.index.names == [None])
    elif kind == "stata":
        frame, codes = (pd.read_stata(path, convert_categoricals=x) for x in (True, False))
        for name in frame.select_dtypes("category"):
            frame[name] = _stata_values(frame[name].astype(object), codes[name])
    else:
        frame = pd.read_sas(path, format="xport" if kind == "xport" else "sas7bdat", encoding=None)
        for name, column in frame.items():
            if column.dtype == object:
                frame[name] = column.map(lambda cell: _text(cell, encoding))
            elif kind == "xport":
                # pandas reads this format's 0 as 5.4e-79.
                frame[name] = column.mask(column.abs() < 1e-78, 0.0)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def read_workbook(path: Path, wanted: Sequence[str], sheet: str | None) -> pd.DataFrame:
    """The cells from the header down, on the one sheet that has the wanted columns."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                raise InputError("it unpacks to over 2 GB, which is the limit; use Parquet")
    with path.open("rb") as file:
        book = python_calamine.CalamineWorkbook.from_filelike(file)
    if sheet is not None and sheet not in book.sheet_names:
        raise unknown("sheet", sheet, book.sheet_names)
    grids = {
        name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for name in (book.sheet_names if sheet is None else [sheet])
    }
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


def _stata_values(labelled: pd.Series, codes: pd.Series) -> pd.Series:
    """A scale with words on some of its points is numbers. A far code, such as 99, stays a word."""
    words = labelled.map(lambda cell: isinstance(cell, str))
    low, high = codes[~words].min(), codes[~words].max()
    reach = max(high - low, 1)
    return codes if codes[words].between(low - reach, high + reach).all() else labelled


def _text(cell: Any, encoding: str | None) -> Any:
    if not isinstance(cell, bytes):
        return cell
    try:
        return cell.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        return cell.decode("cp1252", errors="replace")
