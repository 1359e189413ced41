"""SAS, SPSS and Stata files, read by ReadStat.

ReadStat reads a SAS transport file that was cut short without complaint, so that is checked here.
"""

import mmap
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyreadstat

from offline_ggq.base.errors import InputError
from offline_ggq.tables import decoding
from offline_ggq.tables.limits import MOST_ROWS, check_shape
from offline_ggq.tables.value_labels import each_cell, with_value_labels

# The table, why each column that it lacks could not be read, and any doubts.
Contents = tuple[pd.DataFrame, dict[str, str], list[str]]
# The widths of a record, and of the number of rows in the header of version 8.
_RECORD, _COUNT = 80, 15
_ROWS_BEGIN = re.compile(rb"HEADER RECORD\*{7}OBS(?:V8|  )   HEADER RECORD!{7}( *\d*)")
_ANOTHER_TABLE = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")
_READERS: dict[str, Any] = {
    "SPSS": pyreadstat.read_sav,
    "SPSS portable": pyreadstat.read_por,
    "Stata": pyreadstat.read_dta,
    "SAS transport": pyreadstat.read_xport,
    "SAS": pyreadstat.read_sas7bdat,
}
_FAILURES = (pyreadstat.ReadstatError, UnicodeError)
# Each byte is one character of this encoding, so the bytes can be had back and decoded here.
_BYTES = "ISO-8859-1"
_CUT_SHORT = "the SAS transport file is cut short {}; copy it again"
_GUESS = "cp1252"
_GUESSED = (
    "The file does not say how its text is encoded, and it was read as cp1252. If labels look "
    "wrong, set encoding."
)


def _check_transport(path: Path, row_bytes: int) -> None:
    """Version 5 states no number of rows, so a cut that ends both a row and a record is missed."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:
        if (header := _ROWS_BEGIN.search(raw)) is None:
            raise InputError(_CUT_SHORT.format("before its rows"))
        start, stated = header.start() + _RECORD, int(header[1][:_COUNT].strip() or 0)
        if _ANOTHER_TABLE.search(raw, start):
            raise InputError("the SAS transport file holds several tables; export one alone")
        rows, rest = divmod(len(raw) - start, max(row_bytes, 1))
        # Blanks fill the last record, and there is never a whole record of them.
        is_padding = rest < _RECORD and not raw[len(raw) - rest :].strip(b" \0")
        if len(raw) % _RECORD or not is_padding or rows < stated:
            raise InputError(_CUT_SHORT.format(f"after {rows:,} rows"))


class _Stored(NamedTuple):
    """As ReadStat gives it, which makes the names of the columns unique."""

    frame: pd.DataFrame
    labels: dict[str, dict[Any, str]]
    ordinal: set[str]
    left_out: dict[str, str]


def read_statistical(path: Path, kind: str, encoding: str | None) -> Contents:
    """Declared codes for missing become blanks."""
    if encoding is not None and kind == "SPSS portable":
        raise InputError("an SPSS portable file lists its own characters; leave encoding out")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "column .* is duplicated")
            return _read(path, kind, encoding)
    except _FAILURES as error:
        if encoding is not None and not decoding.is_known(encoding):
            raise InputError(f"the encoding {encoding!r} is unknown, or not the file's") from error
        raise InputError(f"it is a damaged {kind} file ({error})") from error


def _read(path: Path, kind: str, encoding: str | None) -> Contents:
    if encoding is not None and decoding.is_known(encoding):
        return _decoded(_stored(path, kind, _BYTES), [encoding])
    try:
        # ReadStat knows some names of encodings that Python does not.
        return _finished(_stored(path, kind, encoding), str, [])
    except _FAILURES as error:
        is_text = isinstance(error, UnicodeError) or re.search("encod|character set", str(error))
        if encoding is not None or kind == "SPSS portable" or not is_text:
            raise
    return _decoded(_stored(path, kind, _BYTES), [_stated_encoding(path, kind), _GUESS])


def _stated_encoding(path: Path, kind: str) -> str:
    try:
        stated = _READERS[kind](str(path), metadataonly=True)[1].file_encoding
    except _FAILURES:
        stated = None
    return str(stated) if stated and decoding.is_known(stated) else "utf-8"


def _stored(path: Path, kind: str, encoding: str | None) -> _Stored:
    read = partial(_READERS[kind], str(path), **({"encoding": encoding} if encoding else {}))
    facts = read(metadataonly=True, **({"user_missing": True} if kind == "SPSS" else {}))[1]
    check_shape(facts.number_rows or 0, facts.number_columns)
    if kind == "SAS transport":
        _check_transport(path, sum(facts.variable_storage_width.values()))
    # A transport file does not state its length.
    if not facts.number_rows and path.stat().st_size > MOST_ROWS:
        read = partial(read, row_limit=MOST_ROWS + 1)
    frame, left_out = _cells(read, facts.column_names)
    labels = dict(facts.variable_value_labels)
    # SAS keeps value labels in a catalogue of its own.
    for catalogue in (path.with_name("formats.sas7bcat"), path.with_suffix(".sas7bcat")):
        if kind == "SAS" and catalogue.is_file():
            formats = pyreadstat.read_sas7bcat(str(catalogue), encoding=encoding)[1].value_labels
            labels |= {k: formats[x] for k, x in facts.variable_to_label.items() if x in formats}
    for name, ranges in facts.missing_ranges.items():
        words = labels.get(name, {})
        missing = {code for code in words for x in ranges if x["lo"] <= code <= x["hi"]}
        labels[name] = {code: word for code, word in words.items() if code not in missing}
    ordinal = {name for name, measure in facts.variable_measure.items() if measure == "ordinal"}
    return _Stored(frame, labels, ordinal, left_out)


def _cells(read: Callable[..., Any], names: list[str]) -> tuple[pd.DataFrame, dict[str, str]]:
    """One date beyond the calendar would stop the whole file, so its column is left out."""

    def attempt(**options: Any) -> Any:
        try:
            return read(**options)[0]
        except UnicodeError:
            raise
        except (OverflowError, ValueError):
            return None

    def faulty(some: list[str]) -> list[str]:
        if attempt(usecols=some) is not None:
            return []
        return faulty(some[:half]) + faulty(some[half:]) if (half := len(some) // 2) else some

    if (frame := attempt()) is not None:
        return frame, {}
    left_out = dict.fromkeys(faulty(names), "holds a date beyond the calendar")
    return read(usecols=[x for x in names if x not in left_out])[0], left_out


def _decoded(stored: _Stored, encodings: list[str]) -> Contents:
    """Each column, with its labels, in the first of the encodings that fits it."""
    frame, labels, _, left_out = stored
    used = set()
    for name in [*frame.columns]:
        has_text = pd.api.types.infer_dtype(frame[name]) == "string"
        words = labels.get(name, {})
        texts = [*words, *words.values(), *(frame[name].unique() if has_text else ())]
        raw = [x.encode(_BYTES) for x in texts if isinstance(x, str)]
        used.add(encoding := decoding.first_that_fits(raw, encodings))
        if encoding is None:
            left_out[name] = decoding.UNDECODABLE
            del frame[name]
            continue
        text = partial(_text, encoding=encoding)
        labels[name] = {text(code): text(word) for code, word in words.items()}
        if has_text:
            frame[name] = each_cell(frame[name], text)
    doubts = [_GUESSED] * bool(used & {*encodings[1:]})
    return _finished(stored, lambda x: decoding.decoded_name(x.encode(_BYTES), encodings), doubts)


def _text(cell: Any, encoding: str) -> Any:
    return cell.encode(_BYTES).decode(encoding) if isinstance(cell, str) else cell


def _finished(stored: _Stored, spelt: Callable[[str], str], doubts: list[str]) -> Contents:
    names = [*stored.frame.columns]
    labels = {j: stored.labels[x] for j, x in enumerate(names) if stored.labels.get(x)}
    ordinal = {j for j, x in enumerate(names) if x in stored.ordinal}
    # A repeated name is put back, so that it is refused if it is used, as in any other format.
    firsts = [re.sub(r"_duplicated\d+$", "", x) for x in names]
    shown = [spelt(first if first in names else x) for first, x in zip(firsts, names, strict=True)]
    frame = with_value_labels(stored.frame.infer_objects().set_axis(shown, axis=1), labels, ordinal)
    return frame, {spelt(k): why for k, why in stored.left_out.items()}, doubts
