"""R's `.rds` and `.RData` files. They are parsed as data, and none of R's code is run.

The parser is rdata's, with the few types that it lacks.
"""

import io
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
from rdata import parser
from rdata.parser import RData, RObject, RObjectInfo, RObjectType
from rdata.parser._parser import BYTECODE_SPECIAL_SET
from rdata.parser._xdr import ParserXDR

from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.tables import decoding
from offline_ggq.tables.headers import find_header
from offline_ggq.tables.limits import check_shape
from offline_ggq.tables.r_columns import Node, cells_of, value_labels_of
from offline_ggq.tables.value_labels import with_value_labels

_BINARY = b"X\n"
_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 247, 248, 250, 252
_LACKING = {_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND}
_HAS_ATTRIBUTES = 1 << 9
# Within byte code, these types are followed by no flags of their own.
_BYTECODE = {x.value for x in BYTECODE_SPECIAL_SET}
_WORKSPACES = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n")
_OBJECTS = (b"X\n\0\0\0\2", b"X\n\0\0\0\3", b"A\n2\n1", b"A\n2\n2", b"A\n3\n1", b"A\n3\n2")
_FAILURES = (AssertionError, AttributeError, LookupError, MemoryError, RuntimeError, TypeError)


def parse(raw: bytes, *, is_workspace: bool) -> RData:
    start = len(b"RDX3\n") * is_workspace
    if not raw.startswith(_BINARY, start):
        return parser.parse_data(raw, extension=".rda" if is_workspace else ".rds")
    reader = _Parser(
        memoryview(raw)[start + len(_BINARY) :],
        expand_altrep=True,
        altrep_constructor_dict=parser.DEFAULT_ALTREP_MAP,
    )
    found = reader.parse_all()
    reader.check_complete()
    return found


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
        is_bytecode = info_int in _BYTECODE
        if is_bytecode or (kind := flags & 0xFF) not in _LACKING:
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
    return raw.startswith(_WORKSPACES + _OBJECTS)


def read_r(
    raw: bytes, wanted: Sequence[str], name: str | None, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The data frame with that `name`, or else the one that has the wanted columns.

    With it comes the reason why each column that it lacks was left out.
    """
    # Imported here because rdata is slow to load.

    if encoding is not None and not decoding.is_known(encoding):
        raise InputError(f"the encoding {encoding!r} is unknown")
    is_workspace = raw.startswith(_WORKSPACES)
    try:
        # It warns of details of objects that are of no use here.
        with warnings.catch_warnings(action="ignore"):
            parsed = parse(raw, is_workspace=is_workspace)
        stated = [x for x in (parsed.extra.encoding, "utf-8") if x and decoding.is_known(x)]
        top = Node(parsed.object, [encoding] if encoding else stated)
        objects = top.pairs() if is_workspace else [("", top)]
        frames = [found for path, x in objects for found in _frames_in(x, path)]
        return _frame(_chosen(frames, wanted, name))
    except _FAILURES as error:
        raise InputError(
            f"it is an R file that is damaged, or holds more than plain data ({error!r}); save the "
            "data frame alone, with saveRDS"
        ) from error


def _frames_in(node: Node, path: str) -> Iterator[tuple[str, Node]]:
    """Within lists too, under the names that R would use, such as `study$visits`."""
    if node.kind != "VEC":
        return
    if "data.frame" in node.classes:
        yield path, node
        return
    for name, item in node.items():
        yield from _frames_in(item, f"{path}${name}" if path else name)


def _chosen(frames: list[tuple[str, Node]], wanted: Sequence[str], name: str | None) -> Node:
    if not frames:
        raise InputError("it is an R file without a data frame; save one with saveRDS")
    paths = [path for path, _ in frames]
    if name is not None and paths != [""]:
        exact = [x for x in frames if x[0] == name]
        frames = exact or [x for x in frames if x[0].endswith(f"${name}")]
        if not frames:
            raise unknown("data frame", name, paths)
    # A fitted model keeps a copy of its data, so a data frame that stands by itself comes first.
    scores = [
        (find_header([[name for name, _ in x.items()]], wanted).score[0], -path.count("$"))
        for path, x in frames
    ]
    best = [x for x, score in zip(frames, scores, strict=True) if score == max(scores)]
    if len(best) > 1:
        names = listing(path for path, _ in best)
        raise InputError(f"the data frames {names} fit equally well; name one as sheet")
    return best[0][1]


def _frame(node: Node) -> tuple[pd.DataFrame, dict[str, str]]:
    names: list[str] = []
    cells: list[Any] = []
    labels, left_out = {}, {}
    check_shape(0, len(columns := node.items()))
    for name, column in columns:
        try:
            own, words = cells_of(column), value_labels_of(column)
        except InputError as error:
            left_out[name] = str(error)
            continue
        check_shape(len(own), 0)
        if words:
            labels[len(names)] = words
        names.append(name)
        cells.append(own)
    frame = pd.DataFrame(dict(enumerate(cells))).set_axis(names, axis=1)
    return with_value_labels(frame, labels), left_out
