"""Columns that store numbers and show words, as in SPSS, Stata, SAS and R's haven."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from offline_ggq.base.arrays import Floats

# A frame's `attrs` hold under this key, for each column of words, the number behind each word.
_CODES = "offline_ggq.codes"
_NO_ANSWER = re.compile(
    r"(?i)\W*(.*\bmissing\b.*|unknown|refus(ed|al)|declined|skip(ped)?|no (answer|response|data)"
    r"|(do ?n.?t|does ?n.t) know|dk|n/?a|inapplicable"
    r"|not (applicable|asked|answered|ascertained|available|collected|done|known|measured"
    r"|recorded|reported))\W*"
)


def with_value_labels(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], ordinal: set[str]
) -> pd.DataFrame:
    """Words where every value has one. Otherwise numbers, with "no answer" as a blank."""
    codes = {}
    for name, words in labels.items():
        column = frame[name]
        if not pd.api.types.is_numeric_dtype(column.dtype):
            frame[name] = column.map(lambda cell, words=words: words.get(cell, cell))
            continue
        words = {x: text.strip() for x, text in words.items() if not isinstance(x, str)}
        plain = column[~column.isin(words)].dropna()
        if len(plain):
            frame[name] = _scale(column, words, plain)
            continue
        seen = sorted(column.dropna().unique())
        # Two codes may share a word, and are still different answers.
        texts = [words[x] for x in seen]
        shown = {
            x: f"{t} ({x:g})" if texts.count(t) > 1 else t for x, t in zip(seen, texts, strict=True)
        }
        frame[name] = column.map(shown).astype(object)
        if name in ordinal:
            frame[name] = pd.Categorical(frame[name], [*shown.values()], ordered=True)
        codes[name] = {
            t: None if _NO_ANSWER.fullmatch(words[x]) else float(x) for x, t in shown.items()
        }
    frame.attrs[_CODES] = codes
    return frame


def codes_behind(column: pd.Series) -> Floats | None:
    """The numbers that the file stored for a column of words, or None if it stored the words."""
    codes = column.attrs.get(_CODES, {}).get(column.name)
    return None if codes is None else column.astype(object).map(codes).to_numpy(float)


def _scale(column: pd.Series, words: Mapping[Any, str], plain: pd.Series) -> pd.Series:
    """A scale with words on some of its points is numbers. A far code, such as 99, stays a word."""
    column = column.mask(column.isin([x for x in words if _NO_ANSWER.fullmatch(words[x])]))
    low, high = plain.min(), plain.max()
    reach = max(high - low, 1)
    # Among values that are never negative, a negative one with a word is a code.
    lowest = max(low - reach, 0) if low >= 0 else low - reach
    far = column.notna() & ~column.between(lowest, high + reach)
    return column.astype(object).mask(far, column.map(words)) if far.any() else column
