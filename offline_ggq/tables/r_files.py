"""R's `.rds` and `.RData` files. They are parsed as data, and none of R's code is run.

The parser is rdata's, with the few types that it lacks. Attributes that say nothing of cells are
ignored.
"""

import io
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from rdata import parser
from rdata.parser import RData, RObject, RObjectInfo, RObjectType
from rdata.parser._parser import BYTECODE_SPECIAL_SET
from rdata.parser._xdr import ParserXDR

from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.tables import decoding
from offline_ggq.tables.headers import find_header
from offline_ggq.tables.limits import check_shape
from offline_ggq.tables.value_labels import with_value_labels

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_LATIN1, _UTF8 = parser.CharFlags.LATIN1.value, parser.CharFlags.UTF8.value
_BINARY = b"X\n"
_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 247, 248, 250, 252
_LACKING = {_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND}
_HAS_ATTRIBUTES = 1 << 9
# Within byte code, these types are followed by no flags of their own.
_BYTECODE = {x.value for x in BYTECODE_SPECIAL_SET}
_WORKSPACES = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n")
_OBJECTS = (b"X\n\0\0\0\2", b"X\n\0\0\0\3", b"A\n2\n1", b"A\n2\n2", b"A\n3\n1", b"A\n3\n2")
_FAILURES = (AssertionError, AttributeError, LookupError, MemoryError, RuntimeError, TypeError)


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
    def classes(self) -> list[str | None]:
        return own.texts() if (own := self.attributes.get("class")) else []

    def pairs(self) -> Iterator[tuple[str, "_Node"]]:
        """The names and values in a pairlist, which is how a workspace and attributes are kept."""
        link = self.parsed
        while link is not None and link.info.type.name == "LIST":
            symbol = link.tag and (link.tag.referenced_object or link.tag)
            value, link = link.value
            yield self._name(symbol.value) if symbol else "", self._replace(parsed=value)

    def items(self) -> list[tuple[str, "_Node"]]:
        """The names and values in a list. Names may repeat, and a missing one is a position."""
        values, names = self.parsed.value, self.attributes.get("names")
        texts = [*map(self._name, names.parsed.value)] if names else [""] * len(values)
        pairs = enumerate(zip(texts, values, strict=True), 1)
        return [(text or str(i), self._replace(parsed=value)) for i, (text, value) in pairs]

    def texts(self) -> list[str | None]:
        cells = self.parsed.value
        unmarked = [x.value for x in cells if x.value and not x.info.gp & (_LATIN1 | _UTF8)]
        if (usual := decoding.first_that_fits(unmarked, self.encodings)) is None:
            raise InputError(decoding.UNDECODABLE)
        problem = "holds text that is not in the encoding that R marked on it"
        try:
            return [None if x.value is None else x.value.decode(_marked(x) or usual) for x in cells]
        except UnicodeError as error:
            raise InputError(problem) from error

    def numbers(self) -> Any:
        values = np.ma.filled(self.parsed.value.astype(np.float64), np.nan)
        # R's NA is a NaN that makes NumPy warn in arithmetic.
        return np.where(np.isnan(values), np.nan, values)

    def _name(self, text: Any) -> str:
        own = _marked(text)
        return decoding.decoded_name(text.value or b"", [own] if own else self.encodings)


def _cells_of(column: _Node) -> Any:
    """An InputError says why it cannot be read, in words that follow the column's name."""
    facts, classes = column.attributes, column.classes
    is_matrix = "dim" in facts and np.prod(facts["dim"].parsed.value[1:]) != 1
    if "POSIXlt" in classes:
        raise InputError("holds times as a list; convert it with as.POSIXct")
    if column.kind not in ("LGL", "INT", "REAL", "STR") or is_matrix:
        raise InputError("is a list, a matrix or the like, and has no one plain value a row")
    if "factor" in classes:
        return _factor(column, ordered="ordered" in classes)
    if "Date" in classes or "POSIXct" in classes:
        return _dates(column, _SECONDS["days"] if "Date" in classes else 1)
    if "difftime" in classes:
        # A length of time stays a number, in days as dates are.
        return column.numbers() * _SECONDS[str(facts["units"].texts()[0])] / _SECONDS["days"]
    if "integer64" in classes:
        whole = column.parsed.value.view(np.int64)
        # The lowest value stands for NA.
        return np.where(whole == np.iinfo(np.int64).min, None, whole)
    cells = _plain(column)
    declared = _declared_missing(column, cells)
    return pd.Series(cells).mask(declared).array if declared.any() else cells


def _value_labels_of(column: _Node) -> dict[Any, str]:
    """Those of the package haven, without the codes that are declared missing."""
    labels = column.attributes.get("labels")
    is_haven = not {"haven_labelled", "labelled"}.isdisjoint(column.classes)
    if labels is None or not is_haven or (names := labels.attributes.get("names")) is None:
        return {}
    codes = _plain(labels)
    each = zip(codes.tolist(), names.texts(), _declared_missing(column, codes), strict=True)
    return {code: word for code, word, is_missing in each if word and not is_missing}


def _plain(vector: _Node) -> Any:
    if vector.kind == "STR":
        return np.array(vector.texts(), object)
    if vector.kind == "REAL":
        return vector.numbers()
    cells = vector.parsed.value
    if not np.ma.is_masked(cells):
        return np.asarray(cells)
    return np.where(cells.mask, np.nan, cells.data.astype(object if cells.dtype == bool else float))


def _declared_missing(column: _Node, cells: Any) -> Any:
    facts, missing = column.attributes, np.zeros(len(cells), bool)
    if "na_values" in facts:
        missing |= pd.Series(cells).isin(_plain(facts["na_values"])).to_numpy()
    if "na_range" in facts and column.kind != "STR":
        low, high = facts["na_range"].numbers()
        missing |= (low <= cells) & (cells <= high)
    return missing


def _factor(column: _Node, *, ordered: bool) -> pd.Categorical:
    """A level may be NA, as after addNA, or be repeated."""
    places, levels = pd.factorize(np.array(column.attributes["levels"].texts(), object))
    codes = np.append(-1, places)[np.ma.filled(column.parsed.value, 0)]
    return pd.Categorical.from_codes(codes, pd.Index(levels), ordered=ordered)


def _dates(column: _Node, seconds_each: int) -> Any:
    """R gives an infinite date for the earliest of none, which is a blank."""
    values, microseconds = column.numbers(), seconds_each * 1e6
    known = np.isfinite(values)
    if (np.abs(values[known]) > 2**62 / microseconds).any():
        raise InputError("holds a date beyond the calendar")
    dates = np.full(len(known), np.datetime64("NaT", "us"))
    dates[known] = np.round(values[known] * microseconds).astype(np.int64)
    return dates


def _marked(text: Any) -> str | None:
    return "utf-8" if text.info.gp & _UTF8 else "latin-1" if text.info.gp & _LATIN1 else None


def _parse(raw: bytes, *, is_workspace: bool) -> RData:
    start = len(b"RDX3\n") * is_workspace
    if not raw.startswith(_BINARY, start):
        return parser.parse_data(raw, extension=".rda" if is_workspace else ".rds")
    body = memoryview(raw)[start + len(_BINARY) :]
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
        self,
        reference_list: list[RObject] | None = None,
        bytecode_rep_list: list[RObject | None] | None = None,
        info_int: int | None = None,
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        flags = self.parse_int()
        if info_int in _BYTECODE or (kind := flags & 0xFF) not in _LACKING:
            self.file.seek(-4, io.SEEK_CUR)
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        nothing = RObject(RObjectInfo(RObjectType.NIL, False, False, False, 0, 0), None, None)
        if kind == _RAW:
            self.parse_string(self.parse_int())
        elif kind in (_PERSISTENT, _PACKAGE):
            self.parse_int()
            self._parse_vector_value(references, bytecode_rep_list)
        if kind in (_PERSISTENT, _PACKAGE, _WEAK_REFERENCE):
            references.append(nothing)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references, bytecode_rep_list)
        return nothing


def is_r(raw: bytes) -> bool:
    """Whether the bytes start as a workspace or a single object of R does."""
    return raw.startswith(_WORKSPACES + _OBJECTS)


def read_r(
    raw: bytes, wanted: Sequence[str], name: str | None, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The data frame with that `name`, or else the one that has the wanted columns.

    With it comes the reason why each column that it lacks was left out.
    """
    if encoding is not None and not decoding.is_known(encoding):
        raise InputError(f"the encoding {encoding!r} is unknown")
    is_workspace = raw.startswith(_WORKSPACES)
    try:
        # It warns of details of objects that are of no use here.
        with warnings.catch_warnings(action="ignore"):
            parsed = _parse(raw, is_workspace=is_workspace)
        stated = [x for x in (parsed.extra.encoding, "utf-8") if x and decoding.is_known(x)]
        top = _Node(parsed.object, [encoding] if encoding else stated)
        objects = top.pairs() if is_workspace else [("", top)]
        frames = [frame for path, x in objects for frame in _frames_in(x, path)]
        return _frame(_chosen(frames, wanted, name))
    except _FAILURES as error:
        raise InputError(
            f"it is an R file that is damaged, or holds more than plain data ({error!r}); save the "
            "data frame alone, with saveRDS"
        ) from error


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
    headers = [(find_header([[*dict(x.items())]], wanted), path) for path, x in frames]
    scores = [(header.score[0], -path.count("$")) for header, path in headers]
    best = [x for x, score in zip(frames, scores, strict=True) if score == max(scores)]
    if len(best) > 1:
        names = listing(path for path, _ in best)
        raise InputError(f"the data frames {names} fit equally well; name one as sheet")
    return best[0][1]


def _frame(node: _Node) -> tuple[pd.DataFrame, dict[str, str]]:
    readable, left_out = [], {}
    check_shape(0, len(columns := node.items()))
    for name, column in columns:
        try:
            readable.append((name, cells := _cells_of(column), _value_labels_of(column)))
        except InputError as error:
            left_out[name] = str(error)
        else:
            check_shape(len(cells), 0)
    frame = pd.DataFrame({j: cells for j, (_, cells, _) in enumerate(readable)})
    labels = {j: words for j, (_, _, words) in enumerate(readable) if words}
    return with_value_labels(frame.set_axis([x[0] for x in readable], axis=1), labels), left_out
