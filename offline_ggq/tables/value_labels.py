"""Columns that store codes and show words, as in SPSS, Stata, SAS and R's haven.

How a cell is read follows from its code and the column's labels, and never from other rows. The
cells of a scale keep their codes, and those of any other column become words. The frame's `attrs`
hold the labels, so that a column's role can turn the one into the other.
"""

import json
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base.errors import listing
from offline_ggq.tables.headers import folded

_KEY = "offline_ggq.value_labels"
_NUMERAL = re.compile(r"[+-]?\d+(\.\d+)?")
_HIGH_CODE = re.compile(r"9+[5-9]|77+|88+")
_UNLABELLED = " (no label)"
YES_OR_NO = {"true": 1, "yes": 1, "y": 1, "t": 1, "false": 0, "no": 0, "n": 0, "f": 0}
_NO_ANSWER = re.compile(
    r"((system|user|data|value)[ -])?missing( data| value| information| response)?|unknown"
    r"|refused|refusal|(refused|declined?|prefers? not) to (answer|say|respond)"
    r"|no (answer|data|information)|(do ?n.?t|does ?n.?t) know|dk|na|inapplicable|unanswered"
    r"|not (applicable|asked|answered|ascertained|assessed|available|collected|documented|known"
    r"|measured|recorded|reported|stated)"
)
# These may well be answers, as when health has declined or a tumour shows no response.
_PERHAPS_NO_ANSWER = re.compile(r"declined|skip(ped)?|no response|not done")
_JOINTS = re.compile(r"[/,;:()\[\]]|\s[-\u2013]\s|\b(?:or|and)\b")
_CODE_IN_LABEL = re.compile(r"^[(\[]?-?\d+(\s*[-.:=)\]]\s*|\s+)(?=[^\W\d])|\s*\(-?\d+\)$")


@dataclass(frozen=True)
class ValueLabels:
    """`codes` has each answer's word and its code, as text. `blank` has the other labels."""

    codes: dict[str, str]
    is_scale: bool = False
    is_ordered: bool = False
    blank: list[str] = field(default_factory=list)

    @cached_property
    def _words(self) -> dict[str, str]:
        """Stacked columns may give one code several words, and it then has none of its own."""
        uses = Counter(self.codes.values())
        return {code: word for word, code in self.codes.items() if uses[code] == 1}

    @cached_property
    def is_yes_or_no(self) -> bool:
        """Not so where the codes rise from no to yes in grades, as with no, partly and yes."""
        said = [YES_OR_NO.get(_word_of(word)) for word in self.codes]
        if None in said:
            return {0, 1} <= {*said} and (said[0], said[-1]) != (0, 1)
        return len({*said}) == 2 or not self._codes_agree(YES_OR_NO)

    @cached_property
    def off_the_scale(self) -> list[str]:
        """Such as 997 for "Below detection", but not 999 for "999 or more"."""
        special = [w for w, x in self.codes.items() if len(x) > 2 and _HIGH_CODE.fullmatch(x)]
        return [word for word in special if self.is_scale and not re.search(r"\d", word)]

    def code(self, cell: Any) -> str:
        """The cell's code, as text."""
        if isinstance(cell, str):
            return self.codes.get(cell, cell.removesuffix(_UNLABELLED))
        return _as_text(cell)

    def word(self, cell: Any) -> str:
        """A code that has no label stands for itself."""
        if isinstance(cell, str) and not self.is_scale:
            return cell
        return self._words.get(text := _as_text(cell), text)

    def legend(self) -> str:
        """The first few codes with their words, for a message."""
        return listing(f"{code} = {word}" for word, code in self.codes.items())

    def in_order(self, words: Iterable[str]) -> list[str]:
        """The words in the order of their codes."""
        return sorted(words, key=lambda word: _rank(self.code(word)))

    def number(self, cell: Any) -> float | None:
        """1 for yes and 0 for no, or else the cell's code, if that is a number."""
        return self.flag(cell) if self.is_yes_or_no else number_in(self.code(cell))

    def flag(self, cell: Any, meanings: Mapping[str, int] = YES_OR_NO) -> float | None:
        """By its word, or else by a code of 0 or 1, if no label says that those mean otherwise."""
        if not (isinstance(cell, str) or self.is_scale):
            # A number among words is a value, such as a constant, and no code.
            return float(cell) if cell in (0, 1) else None
        said: float | None = meanings.get(_word_of(self.word(cell)))
        if said is None and (code := number_in(self.code(cell))) in (0, 1):
            return code if self._codes_agree(meanings) else None
        return said

    def _codes_agree(self, meanings: Mapping[str, int]) -> bool:
        said = ((str(meanings.get(_word_of(word), x)), x) for word, x in self.codes.items())
        return all(code in ("0", "1") and meaning == code for meaning, code in said)


def labels_of(column: pd.Series) -> ValueLabels | None:
    """The column's value labels, if it has any."""
    coding = _parsed(column.attrs.get(_KEY, "{}")).get(str(column.name))
    # Words that have since been replaced by numbers have lost their labels.
    return coding if coding and (coding.is_scale or column.dtype.kind == "O") else None


def holds_words(column: pd.Series) -> bool:
    """Whether the cells are the words of value labels, and not codes on a scale."""
    coding = labels_of(column)
    return coding is not None and not coding.is_scale


def with_value_labels(
    frame: pd.DataFrame, labels: Mapping[int, Mapping[Any, str]], ordinal: Collection[int] = ()
) -> pd.DataFrame:
    """`labels` has the word for each code, in the columns at some positions."""
    codings = {}
    for j, words in labels.items():
        column = frame.iloc[:, j]
        if pd.api.types.infer_dtype(column) in ("string", "integer", "floating", "empty"):
            column, codings[str(column.name)] = _labelled(column, words, j in ordinal)
            frame.isetitem(j, column.array)
    return _noted(frame, codings)


def with_carried_labels(
    frame: pd.DataFrame, name: str, origins: Sequence[pd.Series]
) -> pd.DataFrame:
    """The table, in which the column that was made of cells of `origins` has their labels."""
    each = [*filter(None, map(labels_of, origins))]
    codes: dict[str, str] = {}
    for word, code in (pair for coding in each for pair in coding.codes.items()):
        # A word that has several codes counts as none of them.
        codes[word] = code if codes.get(word, code) == code else ""
    codes = dict(sorted(codes.items(), key=lambda pair: _rank(pair[1])))
    is_ordered = all(coding.is_ordered for coding in each) and all(codes.values())
    blank = [*dict.fromkeys(word for coding in each for word in coding.blank)]
    merged = ValueLabels(codes, all(coding.is_scale for coding in each), is_ordered, blank)
    return _noted(frame, {name: merged if each else None})


def each_cell(column: pd.Series, function: Callable[[Any], Any]) -> pd.Series:
    """The function's answer for each cell that is filled, under no labels."""
    places, cells = pd.factorize(column)
    answers = np.array([*map(function, cells.tolist()), None], object)
    return pd.Series(answers[places], column.index, object, column.name)


def number_in(text: str) -> float | None:
    """The number that the text is, if it is a plain numeral."""
    return float(text) if _NUMERAL.fullmatch(text) else None


def _labelled(
    column: pd.Series, labels: Mapping[Any, str], ordered: bool
) -> tuple[pd.Series, ValueLabels | None]:
    # Stata's missing values, such as .a, can have labels too. Their cells are blank already.
    has_text = column.dtype.kind == "O" and pd.api.types.infer_dtype(column) == "string"
    codes = [x for x in labels if not pd.isna(x) and (has_text or not isinstance(x, str))]
    texts = {_as_text(code): labels[code].strip() for code in codes if labels[code].strip()}
    texts = {code: texts[code] for code in sorted(texts, key=_rank)}
    if blank := _without_answer(texts):
        cells = column.str.strip() if has_text else column
        column = column.mask(cells.isin(blank if has_text else [*map(float, blank)]))
    answers = {code: text for code, text in texts.items() if code not in blank}
    # Two codes may share a word, and are still different answers.
    uses = Counter(answers.values())
    words = {x: f"{t} ({x})" if uses[t] > 1 else t for x, t in answers.items()}
    if words and all(number_in(x) is not None for x in words.values()):
        return _as_their_labels(column, words), None
    by_word = {word: code for code, word in words.items()}
    coding = ValueLabels(by_word, is_ordered=ordered, blank=[texts[code] for code in blank])
    if not coding.is_yes_or_no and _mark_a_scale([*words]):
        return column, replace(coding, is_scale=True)
    # A code without a label is marked as such, if it is spelt as another code's word is.
    shown = {word: word + _UNLABELLED for word in coding.codes} | words
    column = each_cell(column, lambda cell: shown.get(_as_text(cell), _as_text(cell)) or None)
    if ordered:
        order = coding.in_order({*coding.codes, *column.dropna().unique()})
        column = column.astype(pd.CategoricalDtype(order, ordered=True))
    return column, coding


def _without_answer(labels: Mapping[str, str]) -> list[str]:
    answers = {x for x, label in labels.items() if not _means_no_answer(label, set_apart=True)}

    def is_set_apart(code: str) -> bool:
        """As a code for missing is, such as -9, 9 or 99, with no answer next to it."""
        number = number_in(code)
        if number is None or not (number < 0 or number == 9 or _HIGH_CODE.fullmatch(code)):
            return False
        return not answers & {*map(_as_text, (number - 1, number + 1, -number))}

    return [x for x, label in labels.items() if _means_no_answer(label, set_apart=is_set_apart(x))]


def _mark_a_scale(codes: list[str]) -> bool:
    """Whether the labelled codes look like points on a scale, and not like a list of choices."""
    if not all(map(_NUMERAL.fullmatch, codes)):
        return False
    points = [float(x) for x in codes if not _HIGH_CODE.fullmatch(x)]
    if len(points) <= 2:
        return len(points) < 2 or not {*points} <= {-1, 0, 1, 2}
    return points[0] <= 1 and all(high - low != 1 for low, high in pairwise(points))


def _as_their_labels(column: pd.Series, numerals: Mapping[str, str]) -> pd.Series:
    """Labels that are all numbers are the values, as after Stata's encode."""
    values = {code: float(text) for code, text in numerals.items()}
    if all(number_in(code) == value for code, value in values.items()):
        return column
    codes = each_cell(column, _as_text)
    return each_cell(codes, lambda code: values.get(code, code + _UNLABELLED)).infer_objects()


def _as_text(code: Any) -> str:
    if isinstance(code, str):
        return code.strip()
    return str(code) if isinstance(code, int) else np.format_float_positional(code + 0.0, trim="-")


def _rank(code: str) -> tuple[bool, float, str]:
    number = number_in(code)
    return number is None, number or 0, code


def _noted(frame: pd.DataFrame, changes: Mapping[str, ValueLabels | None]) -> pd.DataFrame:
    """As one text, since pandas copies `attrs` at every step and writes them to Parquet."""
    labels = _parsed(frame.attrs.get(_KEY, "{}")) | dict(changes)
    frame.attrs.pop(_KEY, None)
    if kept := {name: asdict(coding) for name, coding in labels.items() if coding is not None}:
        frame.attrs[_KEY] = json.dumps(kept)
    return frame


@lru_cache(maxsize=8)
def _parsed(text: str) -> dict[str, ValueLabels]:
    return {name: ValueLabels(**fields) for name, fields in json.loads(text).items()}


def _means_no_answer(label: str, *, set_apart: bool) -> bool:
    """Whether every part says so, as in "Unknown or not reported" but not in "Missing teeth".

    `set_apart` says that the label's code is one of those that are kept for missing values.
    """
    text = re.sub(r"\bn[/.]a\b", "na", _word_of(label))
    parts = [part for x in _JOINTS.split(text) if (part := x.strip(" .*?<>_-"))]
    rest = [x for x in parts if not _NO_ANSWER.fullmatch(x)]
    is_sure = len(rest) < len(parts) or (set_apart and bool(rest))
    return is_sure and all(map(_PERHAPS_NO_ANSWER.fullmatch, rest))


def _word_of(label: str) -> str:
    """The label without letter case, a final stop, or its own code, as in "1. Yes"."""
    return _CODE_IN_LABEL.sub("", folded(label)).rstrip(".")
