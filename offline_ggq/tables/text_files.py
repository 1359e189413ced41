"""Delimited text as people save it: any common encoding and separator, under any title."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import charset_normalizer
import pandas as pd
import pyarrow
from pyarrow import csv as arrow_csv

from offline_ggq.base.errors import InputError
from offline_ggq.tables.headers import LINES_SEARCHED, Header, find_header
from offline_ggq.tables.limits import check_rows, check_shape

_DELIMITERS = (",", ";", "\t", "|")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SNIFFED = 1_000_000
_AGREED = set("áâäçéëíîóôöúüßÁÂÄÇÉËÍÎÓÔÖÚÜ€µ°±§\xa0\u2013\u2014\u2018\u2019“”")


class TextTable(NamedTuple):
    """`cells` starts with the header, and is indexed by row as a spreadsheet shows it."""

    cells: pd.DataFrame
    delimiter: str
    notes: list[str]
    doubts: list[str]


def read_text(raw: bytes, wanted: Sequence[str], encoding: str | None) -> TextTable:
    text, notes, doubts = _decoded(raw, encoding)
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
    return TextTable(cells, delimiter, notes, doubts)


def _regular_cells(text: str, delimiter: str, width: int) -> pd.DataFrame | None:
    """Arrow is several times faster and smaller, but takes only rows of one width, unpadded."""
    if text.count('"') % 2 or any(f"{x} " in text for x in (delimiter, "\n", "\r")):
        return None
    names = [*map(str, range(width))]
    try:
        table = arrow_csv.read_csv(
            pyarrow.py_buffer(text.encode()),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.large_string())),
        )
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
        raise InputError(_explained(str(error), skipped)) from error


def _decoded(raw: bytes, encoding: str | None) -> tuple[str, list[str], list[str]]:
    """The text, with any notes and any doubts."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    start = raw[:200]
    if not (encoding or marked) and start.count(0) > len(start) / 4:
        marked = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or marked or "utf-8").replace("\ufeff", ""), [], []
    except LookupError as error:
        raise InputError(f"there is no encoding called {encoding!r}") from error
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise InputError(f"it is not text in {encoding or marked}; set encoding") from error
    telling = b"\n".join(islice(_lines_beyond_ascii(raw), 200))
    # Valid UTF-8 hardly happens by chance, so this file is a mix; each stray byte is read alone.
    lenient = telling.decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > lenient.count("\ufffd"):
        text = re.sub("[\udc80-\udcff]", _stray_byte, raw.decode(errors="surrogateescape"))
        return text, ["The file is UTF-8 but for a few bytes, which were read as cp1252."], []
    # A few accents among ASCII letters fit many code pages; Western Windows is far the commonest.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", telling):
        guess = "cp1252"
    elif (best := charset_normalizer.from_bytes(telling).best()) is not None:
        guess = best.encoding
    else:
        raise InputError("it is not text in a known encoding; set encoding, or save it as UTF-8")
    note = f"The file is not UTF-8, and was read as {guess}. If labels look wrong, set encoding."
    # Western, Central European and Turkish Windows agree on these, so they leave no doubt.
    is_sure = (
        guess == "cp1252"
        and all(map(str.isascii, set(telling.decode(guess)) - _AGREED))
        and not re.search(rb"(?<![A-Za-z])[\xc0-\xff]{2}(?![A-Za-z])", telling)
    )
    return _decoded(raw, guess)[0], [note] * is_sure, [note] * (not is_sure)


def _lines_beyond_ascii(raw: bytes) -> Iterator[bytes]:
    """A list of all the lines would take gigabytes in a file that is too long to be read."""
    searched = 0
    for rest in re.finditer(rb"[\x80-\xff][^\r\n]*", raw):
        before = max(raw.rfind(end, searched, rest.start()) for end in (b"\r", b"\n"))
        searched = rest.end()
        yield raw[before + 1 : searched]


def _stray_byte(escaped: re.Match[str]) -> str:
    return bytes([ord(escaped[0]) - 0xDC00]).decode("cp1252", errors="replace")


def _survey(text: str, delimiter: str, wanted: Sequence[str]) -> tuple[Header, int, int]:
    """The header under one delimiter, where it starts in the text, and the widest row."""
    stream, rows, starts = io.StringIO(text, newline=""), [], [0]
    reader = csv.reader(iter(stream.readline, ""), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in islice(reader, 20 * LINES_SEARCHED):
            rows.append(row)
            starts.append(stream.tell())
    except csv.Error:
        pass  # A stray quote; the full read names its row.
    header = find_header(rows, wanted)
    return header, starts[header.row], max(map(len, rows), default=1)


def _explained(message: str, skipped: int) -> str:
    if found := re.search(r"fields in line (\d+)", message):
        return too_wide(int(found[1]) + skipped)
    if found := re.search(r"EOF inside string starting at row (\d+)", message):
        return f"row {int(found[1]) + skipped + 1} opens a quote that is never closed"
    return message.strip()


def too_wide(row: object) -> str:
    return (
        f"row {row} has more cells than the header; put quotes around cells that hold the "
        "separator, such as numbers with a decimal comma"
    )
