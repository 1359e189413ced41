"""Rewrites numbers that have decimal commas, thousands separators or signs of units."""

from collections.abc import Sequence
from itertools import permutations

import pandas as pd
from pandas.api import types

from offline_ggq.tables.columns import blanks, plain_numbers, refuse
from offline_ggq.tables.headers import columns_among
from offline_ggq.tables.value_labels import holds_words

_WITH_POINT = r"[+-]?(\d+\.?\d*|\.\d+|[1-9]\d{0,2}(,\d{3})+(\.\d*)?)([eE][+-]?\d+)?"
_WITH_COMMA = r"[+-]?(\d+,?\d*|,\d+|[1-9]\d{0,2}(\.\d{3})+(,\d*)?)([eE][+-]?\d+)?"
_SPACE = "[ \u00a0\u202f\u2009'\u2019]"
_SPACED = rf"[+-]?\d{{1,3}}({_SPACE}\d{{3}})+([.,]\d*)?"
_ORNAMENT = f"^'|[$€£]{_SPACE}?|{_SPACE}?[%€]$"


def with_plain_numbers(
    frame: pd.DataFrame, names: Sequence[str], decimal: str | None, delimiter: str = ","
) -> pd.DataFrame:
    """The table with those columns' numbers spelt as Python spells them.

    A cell such as 1,234 is settled by `decimal`, else by its own column, else by the others.
    """
    texts = [x for x in columns_among(frame, names) if not holds_words(x)]
    texts = [x for x in texts if types.infer_dtype(x) in ("string", "mixed", "mixed-integer")]
    usual = decimal == "." or (decimal is None and delimiter != ";")
    odd = (x for x in texts if plain_numbers(x) is None)
    if usual and not any(x.astype(str).str.contains(r"\d").any() for x in odd):
        return frame
    spellings = [(column, *spelling) for column in texts if (spelling := _spelling(column))]
    shared = {mark for *_, readable in spellings for mark in _needed_marks(readable)}
    frame = frame.copy(deep=False)
    for column, text, readable in spellings:
        needed = _needed_marks(readable)
        marks = {decimal} if decimal else needed or shared
        if len(marks) != 1 and not needed:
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


def _needed_marks(readable: dict[str, pd.Series]) -> set[str]:
    """The decimal marks that some cell cannot do without."""
    return {mark for mark, other in permutations(".,") if (readable[mark] & ~readable[other]).any()}


def _spelling(column: pd.Series) -> tuple[pd.Series, dict[str, pd.Series]] | None:
    """The cells without ornament, and which can be read with each mark; None unless most can."""
    is_mixed = column.dtype == object
    text = column.map(lambda x: x if isinstance(x, str) else "") if is_mixed else column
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
    return text, readable
