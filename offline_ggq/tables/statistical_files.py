"""The files of statistical packages: SAS, SPSS and Stata by ReadStat, and R by rdata.

Each reader gives a table with its value labels, in which the declared codes for missing are blank,
and the reason why each column that it lacks was left out. Text is decoded column by column, so
that one bad cell costs only its column. R's files are parsed as data, and none of its code is run.
"""

import codecs
import io
import mmap
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyreadstat
from rdata import parser
from rdata.parser._parser import BYTECODE_SPECIAL_SET, parse_r_object_info
from rdata.parser._xdr import ParserXDR

from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.tables.headers import MOST_ROWS, check_shape, header_keys
from offline_ggq.tables.value_labels import each_cell, with_value_labels

# The table, why each column that it lacks could not be read, and any doubts.
_Contents = tuple[pd.DataFrame, dict[str, str], tuple[str, ...]]
_UNDECODABLE = "holds text that is not in the file's encoding; set encoding"
_BEYOND_THE_CALENDAR = "holds a date beyond the calendar"


def _is_known(encoding: str | None) -> bool:
    """Whether Python knows an encoding of that name."""
    with suppress(LookupError):
        return bool(encoding and codecs.lookup(encoding))
    return False


def _first_that_fits(texts: Sequence[bytes], encodings: Sequence[str]) -> str | None:
    """The first of the encodings in which all the texts can be read."""
    for encoding in encodings:
        with suppress(UnicodeError):
            for text in texts:
                text.decode(encoding)
            return encoding
    return None


def _decoded_name(name: bytes, encodings: Sequence[str]) -> str:
    """A name is never refused, since its column may not be needed."""
    return name.decode(_first_that_fits([name], encodings) or encodings[0], "replace")


# ---- SAS, SPSS and Stata ----

_READERS: dict[str, Any] = {
    "SPSS": pyreadstat.read_sav,
    "SPSS portable": pyreadstat.read_por,
    "Stata": pyreadstat.read_dta,
    "SAS transport": pyreadstat.read_xport,
    "SAS": pyreadstat.read_sas7bdat,
}
_READSTAT_FAILURES = (pyreadstat.ReadstatError, UnicodeError)
# Each byte is one character of this encoding, so the bytes can be had back and decoded here.
_BYTES = "ISO-8859-1"
# In a transport file, the widths of a record and of the number of rows in the header of version 8.
_RECORD, _COUNT = 80, 15
_CUT_SHORT = "the SAS transport file is cut short {}; copy it again"
_ROWS_BEGIN = re.compile(rb"HEADER RECORD\*{7}OBS(?:V8|  )   HEADER RECORD!{7}( *\d*)")
_ANOTHER_TABLE = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")


def read_statistical(path: Path, kind: str, encoding: str | None) -> _Contents:
    """The table in a file of SAS, SPSS or Stata, with the columns left out and any doubts."""
    if encoding is not None and kind == "SPSS portable":
        raise InputError("an SPSS portable file lists its own characters; leave encoding out")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "column .* is duplicated")
            return _in_some_encoding(path, kind, encoding)
    except _READSTAT_FAILURES as error:
        if encoding is not None and not _is_known(encoding):
            raise InputError(f"the encoding {encoding!r} is unknown, or not the file's") from error
        raise InputError(f"it is a damaged {kind} file ({error})") from error


def _in_some_encoding(path: Path, kind: str, encoding: str | None) -> _Contents:
    """In the one that was given. Otherwise in the file's, with a guess where that fails."""
    if encoding and _is_known(encoding):
        return _read(path, kind, _BYTES, encoding)
    try:
        # ReadStat knows some names of encodings that Python does not.
        return _read(path, kind, encoding)
    except _READSTAT_FAILURES as error:
        is_text = isinstance(error, UnicodeError) or re.search("encod|character set", str(error))
        if encoding is not None or kind == "SPSS portable" or not is_text:
            raise
    stated = "utf-8"
    with suppress(*_READSTAT_FAILURES):
        stated = _READERS[kind](str(path), metadataonly=True)[1].file_encoding
    return _read(path, kind, _BYTES, stated if _is_known(stated) else "utf-8", "cp1252")


def _read(path: Path, kind: str, encoding: str | None, *recodings: str) -> _Contents:
    """ReadStat applies the `encoding`. If that is `_BYTES`, the `recodings` are then tried."""
    read = partial(_READERS[kind], str(path), **({"encoding": encoding} if encoding else {}))
    metadata = read(metadataonly=True, **({"user_missing": True} if kind == "SPSS" else {}))[1]
    check_shape(metadata.number_rows or 0, metadata.number_columns)
    if kind == "SAS transport":
        _check_transport(path, sum(metadata.variable_storage_width.values()))
    # A transport file does not state its length.
    if not metadata.number_rows and path.stat().st_size > MOST_ROWS:
        read = partial(read, row_limit=MOST_ROWS + 1)
    frame = _readable_columns(read, metadata.column_names)
    left_out = {name: _BEYOND_THE_CALENDAR for name in metadata.column_names if name not in frame}
    labels = _readstat_labels(path, kind, encoding, metadata)
    doubts = _recode(frame, labels, left_out, recodings) if recodings else ()

    def shown(name: str) -> str:
        return _decoded_name(name.encode(_BYTES), recodings) if recodings else name

    by_place = {j: labels[x] for j, x in enumerate(frame.columns) if labels.get(x)}
    ordinal = [j for j, x in enumerate(frame) if metadata.variable_measure.get(x) == "ordinal"]
    # A repeated name is put back, so that it is refused if it is used, as in any other format.
    firsts = {name: re.sub(r"_duplicated\d+$", "", name) for name in frame.columns}
    names = [shown(first if first in frame else name) for name, first in firsts.items()]
    frame = with_value_labels(frame.infer_objects().set_axis(names, axis=1), by_place, ordinal)
    return frame, {shown(name): why for name, why in left_out.items()}, doubts


def _check_transport(path: Path, row_bytes: int) -> None:
    """ReadStat reads a SAS transport file that was cut short without complaint.

    Version 5 states no number of rows, so a cut that ends both a row and a record is missed.
    """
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


def _readable_columns(read: Callable[..., Any], names: list[str]) -> Any:
    """One date beyond the calendar stops a read, so the columns are halved until it is alone."""
    try:
        return read()[0]
    except UnicodeError:
        raise
    except (OverflowError, ValueError):
        halves = names[: len(names) // 2], names[len(names) // 2 :]
    parts = (_readable_columns(partial(read, usecols=half), half) for half in halves)
    return pd.concat(parts, axis=1) if len(names) > 1 else pd.DataFrame()


def _readstat_labels(path: Path, kind: str, encoding: str | None, metadata: Any) -> dict[str, Any]:
    """Each column's value labels, without the codes that are declared missing."""
    labels = dict(metadata.variable_value_labels)
    # SAS keeps value labels in a catalogue beside the file.
    for catalogue in (path.with_name("formats.sas7bcat"), path.with_suffix(".sas7bcat")):
        if kind == "SAS" and catalogue.is_file():
            formats = pyreadstat.read_sas7bcat(str(catalogue), encoding=encoding)[1].value_labels
            labels |= {k: formats[x] for k, x in metadata.variable_to_label.items() if x in formats}
    for name, ranges in metadata.missing_ranges.items():
        words = labels.get(name, {})
        missing = {code for code in words for x in ranges if x["lo"] <= code <= x["hi"]}
        labels[name] = {code: word for code, word in words.items() if code not in missing}
    return labels


def _recode(
    frame: pd.DataFrame, labels: dict[str, Any], left_out: dict[str, str], encodings: Sequence[str]
) -> tuple[str, ...]:
    """Decodes each column and its labels in place, as the first encoding fits; gives doubts."""
    used = set()
    for name in [*frame.columns]:
        has_text = pd.api.types.infer_dtype(frame[name]) == "string"
        words = labels.get(name, {})
        texts = [*words, *words.values(), *(frame[name].unique() if has_text else ())]
        raw = {text: text.encode(_BYTES) for text in texts if isinstance(text, str)}
        used.add(encoding := _first_that_fits([*raw.values()], encodings))
        if encoding is None:
            left_out[name] = _UNDECODABLE
            del frame[name]
            continue
        decoded = {text: stored.decode(encoding) for text, stored in raw.items()}
        labels[name] = {decoded.get(code, code): decoded[word] for code, word in words.items()}
        if has_text:
            frame[name] = each_cell(frame[name], decoded.get)
    guess = "The file does not say how its text is encoded, and it was read as cp1252."
    return (f"{guess} If labels look wrong, set encoding.",) if used & {*encodings[1:]} else ()


# ---- R ----

_TIME_UNITS = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}
_LATIN1, _UTF8 = parser.CharFlags.LATIN1.value, parser.CharFlags.UTF8.value
# R's numbers for the types that rdata lacks. The last two are the base namespace and unbound value.
_LACKING = _WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, *_ = 23, 24, 247, 248, 250, 252
# Within byte code, these types are followed by no flags of their own.
_BYTECODE = {x.value for x in BYTECODE_SPECIAL_SET}


def read_r(raw: bytes, wanted: Sequence[str], name: str | None, encoding: str | None) -> _Contents:
    """The data frame of that `name` in an R file, or else the one with the wanted columns."""
    if encoding is not None and not _is_known(encoding):
        raise InputError(f"the encoding {encoding!r} is unknown")
    is_workspace = raw.startswith(b"RD")
    try:
        # It warns of details of objects that are of no use here.
        with warnings.catch_warnings(action="ignore"):
            parsed = _parse(raw, is_workspace=is_workspace)
        stated = [x for x in (parsed.extra.encoding, "utf-8") if x and _is_known(x)]
        top = _Node(parsed.object, [encoding] if encoding else stated)
        objects = top.pairs() if is_workspace else [("", top)]
        frames = [frame for path, x in objects for frame in _frames_in(x, path)]
        return _frame(_chosen(frames, wanted, name))
    except (AssertionError, AttributeError, LookupError, MemoryError, RuntimeError, TypeError) as e:
        problem = f"it is an R file that is damaged, or holds more than plain data ({e!r})"
        raise InputError(f"{problem}; save the data frame alone, with saveRDS") from e


def _parse(raw: bytes, *, is_workspace: bool) -> parser.RData:
    """A binary file gets the parser below. One that was saved as text gets rdata's."""
    header = re.match(rb"(RD..\n)?X\n", raw)
    if header is None:
        return parser.parse_data(raw, extension=".rda" if is_workspace else ".rds")
    body = memoryview(raw)[header.end() :]
    reader = _Parser(body, expand_altrep=True, altrep_constructor_dict=parser.DEFAULT_ALTREP_MAP)
    parsed = reader.parse_all()
    reader.check_complete()
    return parsed


class _Parser(ParserXDR):
    """Steps over objects that hold no cells, such as an argument that was never evaluated."""

    def parse_int(self) -> int:
        if len(word := self.file.read(4)) < 4:
            raise EOFError("the R file is cut short")
        return int.from_bytes(word, "big", signed=True)

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> parser.RObject:
        references = [] if reference_list is None else reference_list
        flags = self.parse_int()
        if info_int in _BYTECODE or (kind := flags & 0xFF) not in _LACKING:
            self.file.seek(-4, io.SEEK_CUR)
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        # Without its type, which is in the lowest byte, the object is R's NULL.
        nothing = parser.RObject(parse_r_object_info(flags - kind), None, None)
        if kind == _RAW:
            self.parse_string(self.parse_int())
        elif kind in (_PERSISTENT, _PACKAGE):
            self.parse_int()
            self._parse_vector_value(references, bytecode_rep_list)
        if kind in (_PERSISTENT, _PACKAGE, _WEAK_REFERENCE):
            references.append(nothing)
        if nothing.info.attributes:
            self.parse_R_object(references, bytecode_rep_list)
        return nothing


class _Node(NamedTuple):
    """A parsed object, with the encodings to try on text that does not state its own."""

    parsed: Any
    encodings: Sequence[str]

    @property
    def kind(self) -> str:
        return str(self.parsed.info.type.name)

    @property
    def attributes(self) -> dict[str, "_Node"]:
        return dict(self._replace(parsed=self.parsed.attributes).pairs())

    @property
    def classes(self) -> list[str]:
        return [*names.cells()] if (names := self.attributes.get("class")) else []

    def pairs(self) -> Iterator[tuple[str, "_Node"]]:
        """The names and values in a pairlist, which is how a workspace and attributes are kept."""
        link = self.parsed
        while link is not None and link.info.type.name == "LIST":
            symbol = link.tag and (link.tag.referenced_object or link.tag)
            value, link = link.value
            yield self._name(symbol.value) if symbol else "", self._replace(parsed=value)

    def items(self) -> Iterator[tuple[str, "_Node"]]:
        """The names and values in a list. Names may repeat, and a missing one is a position."""
        values, names = self.parsed.value, self.attributes.get("names")
        texts = map(self._name, names.parsed.value) if names else [""] * len(values)
        for position, (text, value) in enumerate(zip(texts, values, strict=True), 1):
            yield text or str(position), self._replace(parsed=value)

    def cells(self) -> Any:
        """The values in a vector, with None or NaN for NA."""
        cells = self.parsed.value
        if self.kind == "STR":
            return np.array(self._texts(), object)
        if self.kind == "REAL":
            # R's NA is a NaN that makes NumPy warn in arithmetic.
            return np.where(np.ma.filled(np.isnan(cells), True), np.nan, cells)
        if not np.ma.is_masked(cells):
            return np.asarray(cells)
        return np.ma.filled(cells.astype(object if cells.dtype == bool else float), np.nan)

    def _texts(self) -> list[str | None]:
        cells = self.parsed.value
        unmarked = [x.value for x in cells if x.value and not _marked(x)]
        if (usual := _first_that_fits(unmarked, self.encodings)) is None:
            raise InputError(_UNDECODABLE)
        try:
            return [None if x.value is None else x.value.decode(_marked(x) or usual) for x in cells]
        except UnicodeError:
            raise InputError("holds text that is not in the encoding that R marked on it") from None

    def _name(self, text: Any) -> str:
        marked = _marked(text)
        return _decoded_name(text.value or b"", [marked] if marked else self.encodings)


def _marked(text: Any) -> str | None:
    return "utf-8" if text.info.gp & _UTF8 else "latin-1" if text.info.gp & _LATIN1 else None


def _frames_in(node: _Node, path: str) -> Iterator[tuple[str, _Node]]:
    """Within lists too, under the names that R would use, such as `study$visits`."""
    if node.kind == "VEC" and "data.frame" in node.classes:
        yield path, node
    elif node.kind == "VEC":
        for name, item in node.items():
            yield from _frames_in(item, f"{path}${name}" if path else name)


def _chosen(frames: list[tuple[str, _Node]], wanted: Sequence[str], name: str | None) -> _Node:
    if not frames:
        raise InputError("it is an R file without a data frame; save one with saveRDS")
    paths = [path for path, _ in frames]
    if name is not None and paths != [""]:
        exact = [x for x in frames if x[0] == name]
        frames = exact or [x for x in frames if x[0].endswith(f"${name}")]
        if not frames:
            raise unknown("data frame", name, paths)
    # A fitted model keeps a copy of its data, so a data frame that stands by itself comes first.
    keys = header_keys(wanted) - {""}
    scores = [(len(keys & header_keys(dict(x.items()))), -path.count("$")) for path, x in frames]
    best = [x for x, score in zip(frames, scores, strict=True) if score == max(scores)]
    if len(best) > 1:
        names = listing(path for path, _ in best)
        raise InputError(f"the data frames {names} fit equally well; name one as sheet")
    return best[0][1]


def _frame(node: _Node) -> _Contents:
    readable, left_out = [], {}
    check_shape(0, len(node.parsed.value))
    for name, column in node.items():
        try:
            readable.append((name, cells := _cells_of(column), _haven_labels(column)))
        except InputError as error:
            left_out[name] = str(error)
        else:
            check_shape(len(cells), 0)
    frame = pd.DataFrame({j: cells for j, (_, cells, _) in enumerate(readable)})
    labels = {j: words for j, (_, _, words) in enumerate(readable) if words}
    return with_value_labels(frame.set_axis([x[0] for x in readable], axis=1), labels), left_out, ()


def _cells_of(column: _Node) -> Any:
    """An InputError says why it cannot be read, in words that follow the column's name."""
    attributes, classes = column.attributes, column.classes
    is_matrix = "dim" in attributes and np.prod(attributes["dim"].parsed.value[1:]) != 1
    if "POSIXlt" in classes:
        raise InputError("holds times as a list; convert it with as.POSIXct")
    if column.kind not in ("LGL", "INT", "REAL", "STR") or is_matrix:
        raise InputError("is a list, a matrix or the like, and has no one plain value a row")
    if "factor" in classes:
        # A level may be NA, as after addNA, or be repeated.
        places, levels = pd.factorize(attributes["levels"].cells())
        codes = np.append(-1, places)[np.ma.filled(column.parsed.value, 0)]
        return pd.Categorical.from_codes(codes, pd.Index(levels), ordered="ordered" in classes)
    if "integer64" in classes:
        whole = column.parsed.value.view(np.int64)
        # The lowest value stands for NA.
        return np.where(whole == np.iinfo(np.int64).min, None, whole)
    cells = column.cells()
    if "Date" in classes or "POSIXct" in classes:
        microseconds = pd.Timedelta("1D" if "Date" in classes else "1s") / pd.Timedelta("1us")
        # R gives an infinite date for the earliest of none, which is a blank.
        times = np.nan_to_num(cells.astype(float), nan=np.nan, posinf=np.nan, neginf=np.nan)
        if (np.abs(times) > 2**62 / microseconds).any():
            raise InputError(_BEYOND_THE_CALENDAR)
        return np.round(times * microseconds).astype("datetime64[us]")
    if "difftime" in classes:
        # A length of time stays a number, in days as dates are.
        unit = pd.Timedelta(f"1{_TIME_UNITS[attributes['units'].cells()[0]]}")
        return cells.astype(float) * unit.total_seconds() / pd.Timedelta("1D").total_seconds()
    declared = _declared_missing(column, cells)
    return pd.Series(cells).mask(declared).array if declared.any() else cells


def _haven_labels(column: _Node) -> dict[Any, str]:
    """The value labels of the package haven, without the codes that are declared missing."""
    labels = column.attributes.get("labels")
    is_haven = not {"haven_labelled", "labelled"}.isdisjoint(column.classes)
    if labels is None or not is_haven or (names := labels.attributes.get("names")) is None:
        return {}
    codes = labels.cells()
    each = zip(codes.tolist(), names.cells(), _declared_missing(column, codes), strict=True)
    return {code: word for code, word, is_missing in each if word and not is_missing}


def _declared_missing(column: _Node, cells: Any) -> Any:
    attributes, missing = column.attributes, np.zeros(len(cells), bool)
    if "na_values" in attributes:
        missing |= pd.Series(cells).isin(attributes["na_values"].cells()).to_numpy()
    if "na_range" in attributes and column.kind != "STR":
        low, high = attributes["na_range"].cells().astype(float)
        missing |= (low <= cells) & (cells <= high)
    return missing
