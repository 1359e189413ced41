"""Rewrites numbers that have decimal commas, thousands separators or signs of units."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from pandas.api import types

from offline_ggq.tables.columns import blanks, plain_numbers, refuse
from offline_ggq.tables.headers import column_of, matching
from offline_ggq.tables.value_labels import holds_words

_WITH_POINT = r"[+-]?(\d+\.?\d*|\.\d+|[1-9]\d{0,2}(,\d{3})+(\.\d*)?)([eE][+-]?\d+)?"
_WITH_COMMA = r"[+-]?(\d+,?\d*|,\d+|[1-9]\d{0,2}(\.\d{3})+(,\d*)?)([eE][+-]?\d+)?"
_SPACE = "[ \u00a0\u202f\u2009'\u2019]"
_SPACED = rf"[+-]?\d{{1,3}}({_SPACE}\d{{3}})+([.,]\d*)?"
_ORNAMENT = f"^'|[$€£]{_SPACE}?|{_SPACE}?[%€]$"


class _Spelling(NamedTuple):
    """A column's cells without ornament, and which of them can be read with each decimal mark."""

    column: pd.Series
    text: pd.Series
    readable: dict[str, pd.Series]

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell cannot do without."""
        point, comma = self.readable["."], self.readable[","]
        return {x for x, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def with_plain_numbers(
    frame: pd.DataFrame, names: Sequence[str], decimal: str | None, delimiter: str = ","
) -> pd.DataFrame:
    """The table with those columns' numbers spelt as Python spells them.

    A cell such as 1,234 is settled by `decimal`, else by its own column, else by the others.
    """
    texts = [column_of(frame, name) for name in dict.fromkeys(names) if matching(frame, name)]
    texts = [x for x in texts if types.infer_dtype(x) in ("string", "mixed", "mixed-integer")]
    texts = [x for x in texts if not holds_words(x)]
    usual = decimal == "." or (decimal is None and delimiter != ";")
    if usual and all(plain_numbers(x) is not None or not _has_digits(x) for x in texts):
        return frame
    spellings = [x for x in map(_spelling, texts) if x is not None]
    shared = {mark for spelling in spellings for mark in spelling.marks}
    frame = frame.copy(deep=False)
    for spelling in spellings:
        column, text, readable = spelling
        marks = {decimal} if decimal else spelling.marks or shared
        if len(marks) != 1 and not spelling.marks:
            unsure = text.str.contains("," if usual and not marks else "[.,]")
            unsure &= readable["."] & readable[","]
            refuse(column, unsure.to_numpy(), "can be read in two ways; set decimal to '.' or ','")
        mark = max(sorted(marks, reverse=True), key=lambda x: readable[x].sum(), default=".")
        other = "," if mark == "." else "."
        wrong = readable[other] & ~readable[mark]
        refuse(column, wrong.to_numpy(), f"does not use the decimal mark {mark!r}, as the rest do")
        plain = text.str.replace(other, "", regex=False).str.replace(mark, ".", regex=False)
        frame[column.name] = column.mask(readable[mark].to_numpy(), plain.to_numpy())
    return frame


def _has_digits(column: pd.Series) -> bool:
    return bool(column.astype(str).str.contains(r"\d").any())


def _spelling(column: pd.Series) -> _Spelling | None:
    """None unless the column is mostly numbers."""
    text = (
        column.map(lambda x: x if isinstance(x, str) else "") if column.dtype == object else column
    )
    text = text.fillna("").astype(str).str.strip().str.replace("[\u2212\u2013]", "-", regex=True)
    if not text.str.fullmatch(r"[ -~]*").all():
        text = text.str.normalize("NFKC")
    text = text.str.replace(_ORNAMENT, "", regex=True)
    if not text.str.match(r"-\d").any():
        # The negative numbers of accountants.
        for pattern in (r"^\(([\d.,]+)\)$", r"^([\d.,]+)-$"):
            text = text.str.replace(pattern, r"-\1", regex=True)
    text = text.mask(text.str.fullmatch(_SPACED), text.str.replace(_SPACE, "", regex=True))
    readable = {".": text.str.fullmatch(_WITH_POINT), ",": text.str.fullmatch(_WITH_COMMA)}
    numeric = (readable["."] | readable[","]).to_numpy()
    words = ~numeric & (text != "").to_numpy()
    if 2 * numeric.sum() <= numeric.sum() + (~blanks(column[words])).sum():
        return None
    return _Spelling(column, text, readable)
