"""Writes tables in which no user's text can become a spreadsheet formula."""

import io
import re
from datetime import date
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.errors import InputError
from offline_ggq.base.files import PathLike, checked_output, replacing
from offline_ggq.tables.columns import PLAIN_NUMBER

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".pq")
# A spreadsheet would run such a cell as a formula, also with full-width signs. A signed number is
# harmless. Control codes and invisible marks may be dropped on the way, and so uncover a sign.
_SIGNS = r"=+\-@\uff1d\uff0b\uff0d\uff20"
_UNSEEN = r"\x00-\x08\x0e-\x1b\u200b-\u200f\u2060\ufeff"
# Text that has apostrophes before its sign gets one more, so that it too is read back as it was.
FORMULA = re.compile(rf"'*(?![+-][\d.,]*([eE][+-]?\d+)?$)([\s{_UNSEEN}]*[{_SIGNS}\x1b]|[\t\r])")
# Some reader ends a row or a cell at each of these.
_BREAKS = "\r\n\v\f\x1c\x1d\x1e\x85\u2028\u2029\t;,"


def checked_table_path(path: PathLike) -> str:
    """The suffix of a path to which a table can be written."""
    checked_output(path)
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise InputError(f"a table's name must end in one of {', '.join(_SUFFIXES)}; got {path}")
    return suffix


def write_table(frame: pd.DataFrame, path: PathLike, delimiter: str = ",") -> None:
    """Write CSV, TSV, xlsx or Parquet, by the file's suffix."""
    suffix = checked_table_path(path)
    with replacing(path) as draft:
        if suffix == ".xlsx":
            draft.write_bytes(_workbook(frame))
        elif suffix in (".parquet", ".pq"):
            _write_parquet(frame, draft)
        else:
            delimiter = "\t" if suffix == ".tsv" else delimiter.replace("\t", ",")
            draft.write_bytes(csv_text(frame, delimiter).encode())


def csv_text(frame: pd.DataFrame, delimiter: str = ",") -> str:
    """The table as delimited text, with an apostrophe before each text like a formula."""
    safe = frame.rename(columns=_as_text)
    for j, (_, column) in enumerate(frame.items()):
        if not pd.api.types.is_numeric_dtype(column):
            safe.isetitem(j, np.array([*map(_as_text, column.to_numpy(dtype=object))], object))
    decimal = "," if delimiter == ";" else "."
    # The csv module can be made to quote a character only by having it in the line ending.
    ending = "".join(x for x in _BREAKS if x not in (delimiter, decimal))
    text = safe.to_csv(index=False, sep=delimiter, decimal=decimal, lineterminator=ending)
    parts = text.split('"')
    parts[::2] = [unquoted.replace(ending, "\n") for unquoted in parts[::2]]
    return '"'.join(parts)


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if not isinstance(cell, Number) and FORMULA.match(str(cell)) else cell


def _write_parquet(frame: pd.DataFrame, path: Path) -> None:
    if frame.columns.has_duplicates:
        raise InputError("Parquet cannot hold two columns with one name; write CSV or xlsx")
    # The values of a Categorical are its categories.
    values = {name: getattr(x.dtype, "categories", x) for name, x in frame.items()}
    mixed = [name for name, x in values.items() if "mixed" in pd.api.types.infer_dtype(x)]
    frame.astype(dict.fromkeys(mixed, "string")).to_parquet(path, index=False)


def _workbook(frame: pd.DataFrame) -> bytes:
    """It is made in memory, since xlsxwriter leaves its temporary files behind when it fails."""
    # Imported here so that writing text does not wait for it.
    import xlsxwriter

    options = {"default_date_format": "yyyy-mm-dd hh:mm", "remove_timezone": True}
    content = io.BytesIO()
    book = xlsxwriter.Workbook(content, options | {"in_memory": True, "use_zip64": True})
    sheet, bold = book.add_worksheet(), book.add_format({"bold": True})
    if len(frame) >= sheet.xls_rowmax or frame.shape[1] > sheet.xls_colmax:
        raise InputError(f"a table of shape {frame.shape} is too large for xlsx; write CSV")
    sheet.freeze_panes(1, 0)
    for j, (name, column) in enumerate(frame.items()):
        _write_text(sheet, 0, j, str(name), bold)
        sheet.set_column(j, j, max(len(str(name)) + 2, 16))
        cells = {i: x for i, x in enumerate(column.tolist(), 1) if not (pd.isna(x) or x == "")}
        numeric = _loses_nothing_as_numbers([*cells.values()])
        for i, cell in cells.items():
            cell = float(cell) if numeric else cell
            # A workbook keeps 15 digits of a number.
            if isinstance(cell, date) or (isinstance(cell, int | float) and abs(cell) < 1e15):
                sheet.write(i, j, cell)
            else:
                _write_text(sheet, i, j, str(cell))
    book.close()
    return content.getvalue()


def _loses_nothing_as_numbers(cells: list[Any]) -> bool:
    """Numbers from a text file become numbers again, but not codes such as 007 or 250.00."""
    if not all(isinstance(x, str) and len(x) <= 16 and PLAIN_NUMBER.fullmatch(x) for x in cells):
        return False
    numbers = {text: float(text) for text in cells}
    same = all(text in (repr(x), f"{x:.0f}") for text, x in numbers.items())
    return same and len({*numbers.values()}) == len(numbers)


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> None:
    if len(text) > sheet.xls_strmax:
        raise InputError(f"a cell in row {row + 1} is too long for xlsx; write CSV")
    if text.startswith("<r>") and text.endswith("</r>"):
        # xlsxwriter 3.2.0 takes this for its own markup. It escapes the pieces of a rich string.
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], *style)
    else:
        sheet.write_string(row, column, text, *style)
