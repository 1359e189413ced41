"""Parses R's serialised objects, with rdata's parser and the few types that it lacks."""

import io

from rdata import parser
from rdata.parser import RData, RObject, RObjectInfo, RObjectType
from rdata.parser._parser import BYTECODE_SPECIAL_SET
from rdata.parser._xdr import ParserXDR

_BINARY = b"X\n"
_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 247, 248, 250, 252
_LACKING = {_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND}
_HAS_ATTRIBUTES = 1 << 9
# Within byte code, these types are followed by no flags of their own.
_BYTECODE = {x.value for x in BYTECODE_SPECIAL_SET}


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
