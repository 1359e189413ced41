"""Tells binary files apart by their first bytes, and reads workbooks."""

import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import python_calamine

from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.tables.headers import find_header
from offline_ggq.tables.limits import PIECE, check_bytes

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


def kind_of(path: Path) -> str | None:
    """None for text, and for anything compressed or of R."""
    with path.open("rb") as file:
        start = file.read(32)
    kinds = (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature))
    # Older formats have no signature.
    return next(kinds, {".dta": "Stata", ".por": "SPSS portable"}.get(path.suffix.lower()))


def read_workbook(path: Path, wanted: Sequence[str], sheet: str | None) -> pd.DataFrame:
    """The cells from the header down, on the one sheet that has the wanted columns."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            _check_workbook(archive)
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
