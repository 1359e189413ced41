"""Reads a table's columns as numbers, yes/no flags or labels.

Numbers with decimal commas, thousands separators or signs of units are first spelt plainly.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute
from pandas.api import types

from offline_ggq.base.arrays import Bools, Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.tables.headers import columns_among, folded
from offline_ggq.tables.value_labels import YES_OR_NO, each_cell, holds_words, labels_of

Label = str | bool | int | float
# With several treatment columns, an action's label has a part from each.
ActionLabel = Label | tuple[Label, ...]

_MISSING = {"", "na", "nan", "n/a", "n.a.", "#n/a", "#null!", "<na>", "null", "\\n", ".", "?"}
_MISSING |= {"missing", "--", "\u2013", "\u2014"}
# These can be labels, of a treatment or of a test's result, but they are no numbers.
_NO_NUMBER = _MISSING | {"none", "-"}
_BOOLEANS = {"true": True, "false": False}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?")
# More labels than this that start with figures are likelier to be misspelt numbers or dates.
_MOST_LABELS_WITH_FIGURES = 30
_WITH_POINT = r"[+-]?(\d+\.?\d*|\.\d+|[1-9]\d{0,2}(,\d{3})+(\.\d*)?)([eE][+-]?\d+)?"
_WITH_COMMA = r"[+-]?(\d+,?\d*|,\d+|[1-9]\d{0,2}(\.\d{3})+(,\d*)?)([eE][+-]?\d+)?"
_SPACE = "[ \u00a0\u202f\u2009'\u2019]"
_SPACED = rf"[+-]?\d{{1,3}}({_SPACE}\d{{3}})+([.,]\d*)?"
_ORNAMENT = f"^'|[$€£]{_SPACE}?|{_SPACE}?[%€]$"


def refuse(column: pd.Series, faulty: Bools, problem: str) -> None:
    """Raise an error that names the first faulty cell, if there is one."""
    if faulty.any():
        cell = _plain(column.iloc[int(faulty.argmax())])
        shown = "a blank or NaN" if cell is None or cell == "" else repr(cell)
        raise InputError(f"column {column.name!r}, {rows_named(column, faulty)}: {shown} {problem}")


def rows_named(table: pd.DataFrame | pd.Series, faulty: Bools) -> str:
    """The first of some rows, and how many more there are."""
    first, others = table.index[int(faulty.argmax())], int(faulty.sum()) - 1
    return f"row {first} (and {others:,} more)" if others else f"row {first}"


def plain_numbers(column: pd.Series) -> Floats | None:
    """The column's numbers, with NaN for blanks, if that is all that it holds. This is fast."""
    if types.is_numeric_dtype(column.dtype) and not types.is_complex_dtype(column.dtype):
        return column.to_numpy(np.float64, na_value=np.nan)
    if types.infer_dtype(column) != "string" or holds_words(column):
        return None
    text = pyarrow.array(column, pyarrow.large_string(), from_pandas=True)
    text = pyarrow.compute.utf8_lower(pyarrow.compute.utf8_trim_whitespace(text))
    blank = pyarrow.compute.is_in(text, pyarrow.array(sorted(_NO_NUMBER), pyarrow.large_string()))
    try:
        return np.array(pyarrow.compute.if_else(blank, None, text).cast("float64"), np.float64)
    except pyarrow.ArrowInvalid:
        return None


def numbers(column: pd.Series, advice: str = "") -> Floats:
    """The column's numbers, with NaN for blanks. A column of yes and no counts as 1 and 0."""
    coding = labels_of(column)
    for word in coding.off_the_scale if coding else ():
        refuse(column, among(column, [word]), f"stands for {word!r}; list it under blanks")
    values = plain_numbers(column)
    if coding is not None and not coding.is_scale:
        unclear = "is neither yes nor no; list it under blanks, or compare the column with a label"
        problem = unclear if coding.is_yes_or_no else "has no numeric code"
        values = parsed(column, coding.number, problem)
    elif values is None:
        are_flags = None not in map(_flag, _distinct(column, _NO_NUMBER)[1])
        values = parsed(column, _flag if are_flags else _number, f"is no number{advice}")
    refuse(column, np.isinf(values), "is infinite")
    return values


def flags(column: pd.Series, more_words: Mapping[str, int] | None = None) -> Floats:
    """1 for yes, 0 for no, NaN for blanks. `more_words` are in lower case, and mean 1 or 0 too."""
    coding, meanings = labels_of(column), {**YES_OR_NO, **(more_words or {})}
    flag = coding.flag if coding else _flag
    return parsed(column, lambda cell: flag(cell, meanings), "is neither true nor false")


def parsed(column: pd.Series, number_of: Callable[[Any], float | None], problem: str) -> Floats:
    """Each cell's number, with NaN for blanks. A cell whose number is None is refused."""
    codes, cells = _distinct(column, _NO_NUMBER)
    values = [*map(number_of, cells), np.nan]
    refuse(column, np.array([x is None for x in values])[codes], problem)
    return np.array(values, dtype=np.float64)[codes]


def as_pandas(column: pd.Series) -> pd.Series:
    """A text file's cells, as pandas would have read them."""
    if not types.is_string_dtype(column):
        return column
    if (plain := plain_numbers(column)) is not None:
        return pd.Series(plain)
    text = column.str.strip().mask(blanks(column, labelled=True))
    truths = text.str.casefold().map(_BOOLEANS)
    return truths if truths.count() == text.count() else text


def filled(column: pd.Series, rows: Bools, value: Label) -> pd.Series:
    """The column with a value in those rows. A Categorical stays one."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.astype(object).mask(rows, value).infer_objects()
    if (place := position_of(value, column.cat.categories.tolist())) >= 0:
        return column.mask(rows, column.cat.categories[place])
    # A new category has no place in the order.
    return column.cat.as_unordered().cat.add_categories([value]).mask(rows, value)


def among(column: pd.Series, known: Sequence[Label]) -> Bools:
    """The cells that are one of those labels. A value label is known by its word or its code."""
    coding, spellings = labels_of(column), {*map(_spelt, known)}
    if coding is None and column.dtype.kind in "iuf":
        return column.isin([x for x in spellings if not isinstance(x, str)]).to_numpy(bool)
    places, cells = pd.factorize(column)
    if coding is None:
        return np.append(np.array(positions_of(cells.tolist(), known)) >= 0, False)[places]
    names = (map(_spelt, (coding.word(x), coding.code(x))) for x in cells.tolist())
    return np.array([*(not spellings.isdisjoint(x) for x in names), False])[places]


def blanks(column: pd.Series, *, labelled: bool = False) -> Bools:
    """The blank cells. Unless it is `labelled`, a column of numbers counts a dash as one."""
    if not labelled and mostly_numbers(column):
        values = plain_numbers(column)
        return _distinct(column, _NO_NUMBER)[0] < 0 if values is None else np.isnan(values)
    return labels(column)[0] < 0


def labels(
    column: pd.Series, *, keep_text: bool = False, known: Sequence[Label] = ()
) -> tuple[Ints, tuple[Label, ...]]:
    """Each row's position among the column's sorted labels (-1 for blanks), and those labels.

    Spellings of one label are merged into the commonest, unless the column is a Categorical.
    Value labels give their words, or their codes if those are what is `known`.
    """
    codes, cells = _distinct(_words_or_codes(column, known), _MISSING)
    typed = [x if keep_text and isinstance(x, str) else typed_label(x) for x in cells]
    keys: list[Any] = [folded(x) if isinstance(x, str) else x for x in typed]
    # More than two spellings of yes and no are still two labels.
    are_flags = len({*keys}) > 2 and None not in map(_flag, cells)
    # Texts, truths and numbers cannot be sorted together, so a mix counts as texts.
    if len({(isinstance(x, str), isinstance(x, bool)) for x in typed}) > 1:
        keys = [folded(str(typed_label(cell))) for cell in cells]
        typed = [x if isinstance(x, str) else str(typed_label(x)) for x in cells]
    keys = typed if _is_declared(column) else [*map(_flag, cells)] if are_flags else keys
    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    commonest_last = sorted(range(len(cells)), key=lambda i: (counts[i], str(typed[i])))
    spelling = {keys[i]: typed[i] for i in commonest_last}
    position = {key: i for i, key in enumerate(sorted(spelling))}
    return np.array([*map(position.get, keys), -1])[codes], tuple(spelling[x] for x in position)


def state_values(column: pd.Series, categorical: bool) -> tuple[Floats, tuple[Label, ...] | None]:
    """Numbers as they are, or else the codes of the column's labels, and those labels."""
    if types.is_datetime64_any_dtype(column.dtype) or types.is_timedelta64_dtype(column.dtype):
        raise InputError(f"state column {column.name!r} holds times; turn them into numbers")
    advice = "; if the column holds labels, list it under categorical"
    if not categorical and mostly_numbers(column):
        return numbers(column, advice), None
    codes, levels = labels(column)
    if not categorical and not may_be_labels(column, levels):
        refuse(column, np.array([*_with_figures(levels), False])[codes], f"is no number{advice}")
    return np.where(codes < 0, np.nan, codes), levels


def may_be_labels(column: pd.Series, levels: tuple[Label, ...]) -> bool:
    """Many different texts that start with figures are likelier to be numbers or dates."""
    return _is_declared(column) or sum(_with_figures(levels)) <= _MOST_LABELS_WITH_FIGURES


def _with_figures(levels: tuple[Label, ...]) -> list[bool]:
    return [bool(re.match(r"[-+<>(]? ?\d", str(x))) for x in levels]


def typed_label(cell: Label) -> Label:
    """A label in the type it would have in a DataFrame: TRUE is True, and 1.0 is 1."""
    if isinstance(cell, str):
        if not PLAIN_NUMBER.fullmatch(cell):
            return _BOOLEANS.get(cell.casefold(), cell)
        cell = float(cell)
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def positions_of(some: Sequence[object], known: Sequence[Any]) -> list[int]:
    """Where each label stands among the known ones, however it is typed or spelt; else -1."""
    if known and isinstance(known[0], tuple):
        return [_position_of_combination(label, known) for label in some]
    ways: list[Callable[[Label], object]] = [lambda x: x, _spelt, lambda x: _spelt(x, "_")]
    if len(known) <= 2 and None not in map(_flag, known):
        ways.append(_flag)
    cells = [_plain(label) for label in some]
    places = [-1] * len(cells)
    for way in ways:
        if unplaced := [(i, x) for i, x in enumerate(cells) if places[i] < 0 and x is not None]:
            table = {way(label): i for i, label in reversed([*enumerate(known)])}
            for i, cell in unplaced:
                places[i] = table.get(way(cell), -1)
    return places


def position_of(label: object, known: Sequence[Any]) -> int:
    """As `positions_of`, for one label."""
    return positions_of([label], known)[0]


def declared_order(column: pd.Series, levels: Sequence[Label]) -> tuple[Label, ...] | None:
    """The labels from lowest to highest, if the column is ordinal or an ordered Categorical."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        order = column.cat.categories.tolist()
    elif (coding := labels_of(column)) is not None and coding.is_ordered:
        order = coding.in_order(map(coding.word, column.dropna().unique().tolist()))
    else:
        return None
    return tuple(levels[i] for i in positions_of(order, levels) if i >= 0)


def _is_declared(column: pd.Series) -> bool:
    """Whether the table itself says which labels the column has."""
    coding = labels_of(column)
    return isinstance(column.dtype, pd.CategoricalDtype) or bool(coding and coding.codes)


def _words_or_codes(column: pd.Series, known: Sequence[Label]) -> pd.Series:
    if (coding := labels_of(column)) is None or not coding.codes:
        return column
    spellings = {*map(_spelt, known)}
    words = len(spellings & {*map(_spelt, coding.codes)})
    # Beside the words yes and no, 1 and 0 mean those, whatever the codes are.
    are_flags = coding.is_yes_or_no and None not in map(_flag, known)
    codes = 0 if are_flags else len(spellings & {*map(_spelt, coding.codes.values())})
    # One label, as on the 0 of a dose, is not enough to turn a scale into words.
    by_code = codes > words or (words == 0 and coding.is_scale and len(coding.codes) == 1)
    spelt = each_cell(column, (lambda x: typed_label(coding.code(x))) if by_code else coding.word)
    spelt.attrs = column.attrs
    return spelt


def _position_of_combination(label: object, known: Sequence[tuple[Label, ...]]) -> int:
    """A combination may also come as the text that it prints as."""
    if isinstance(label, str):
        return position_of(label, [*map(str, known)])
    if not isinstance(label, tuple | list | np.ndarray) or len(label) != len(known[0]):
        return -1
    levels = [[*dict.fromkeys(parts)] for parts in zip(*known, strict=True)]
    places = [*map(position_of, label, levels)]
    spelt = tuple(level[place] for level, place in zip(levels, places, strict=True))
    return known.index(spelt) if min(places) >= 0 and spelt in known else -1


def mostly_numbers(column: pd.Series) -> bool:
    """Whether over half of the filled cells are numbers, and no flags or labels."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if types.is_bool_dtype(column.dtype) or is_categorical or holds_words(column):
        return False
    if plain_numbers(column) is not None:
        return True
    codes, cells = _distinct(column, _NO_NUMBER)
    if {_flag(x) for x in cells} <= {0, 1} and any(_number(x) is None for x in cells):
        return False
    numeric = [_number(x) is not None and not isinstance(typed_label(x), bool) for x in cells]
    return not cells or bool(np.take(numeric, codes[codes >= 0]).mean() > 0.5)


def _distinct(column: pd.Series, missing: set[str]) -> tuple[Ints, list[Label]]:
    """Each row's position among the distinct cells that are not blank, or -1; and those cells."""
    try:
        codes, uniques = pd.factorize(column)
    except TypeError as error:
        raise InputError(f"column {column.name!r} must hold one value a row: {error}") from error
    if (coding := labels_of(column)) is not None:
        # An answer is never blank, though it be "None" or "null".
        missing = missing - {word.casefold() for word in coding.codes}
    cells = enumerate(map(_plain, uniques.tolist()))
    kept = {i: x for i, x in cells if x is not None and str(x).casefold() not in missing}
    renumbered = np.full(len(uniques) + 1, -1)
    renumbered[[*kept]] = np.arange(len(kept))
    return renumbered[codes], [*kept.values()]


def _spelt(label: Label, space: str = " ") -> Label:
    typed = typed_label(label)
    return folded(typed).replace(" ", space) if isinstance(typed, str) else typed


def _flag(cell: Label, meanings: Mapping[str, int] = YES_OR_NO) -> float | None:
    value = meanings.get(str(cell).casefold(), _number(cell))
    return float(value) if value in (0, 1) else None


def _plain(cell: Any) -> Label | None:
    if isinstance(cell, str):
        return str(cell).strip()
    if isinstance(cell, np.generic):
        cell = cell.item()
    if cell is None or cell is pd.NA or (isinstance(cell, float) and np.isnan(cell)):
        return None
    return cell if isinstance(cell, bool | int | float) else str(cell)


def _number(cell: Label) -> float | None:
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return float(cell)
    return _BOOLEANS.get(cell.casefold())


def with_plain_numbers(
    frame: pd.DataFrame, names: Sequence[str], decimal: str | None, delimiter: str
) -> pd.DataFrame:
    """The table with those columns' numbers spelt as Python spells them.

    A cell such as 1,234 is settled by `decimal`, else by its own column, else by the others.
    """
    texts = [*filter(is_text, columns_among(frame, names))]
    usual = decimal == "." or (decimal is None and delimiter != ";")
    odd = (x for x in texts if plain_numbers(x) is None)
    if usual and not any(x.astype(str).str.contains(r"\d").any() for x in odd):
        return frame
    spellings = [x for x in map(_spelling, texts) if _mostly_readable(*x)]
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


def decimal_mark(frame: pd.DataFrame, names: Sequence[str]) -> str | None:
    """The one mark that the numbers in those columns need, whatever else the columns hold."""
    texts = (x.drop_duplicates() for x in columns_among(frame, names) if is_text(x))
    marks = {mark for x in texts for mark in _needed_marks(_spelling(x)[2])}
    return marks.pop() if len(marks) == 1 else None


def is_text(column: pd.Series) -> bool:
    """Whether some cells are text that may spell a number."""
    kinds = ("string", "mixed", "mixed-integer")
    return not holds_words(column) and types.infer_dtype(column) in kinds


def normalised(texts: pd.Series) -> pd.Series:
    """With one form for each character, such as 1 for a full-width 1."""
    return texts if texts.str.fullmatch(r"[ -~]*", na=True).all() else texts.str.normalize("NFKC")


def _needed_marks(readable: dict[str, pd.Series]) -> set[str]:
    """The decimal marks that some cell cannot do without."""
    return {mark for mark, other in (".,", ",.") if (readable[mark] & ~readable[other]).any()}


def _spelling(column: pd.Series) -> tuple[pd.Series, pd.Series, dict[str, pd.Series]]:
    """The column, its cells without ornament, and which of those can be read with each mark."""
    is_mixed = column.dtype == object
    text = column.map(lambda x: x if isinstance(x, str) else "") if is_mixed else column
    text = text.fillna("").astype(str).str.strip().str.replace("[\u2212\u2013]", "-", regex=True)
    text = normalised(text).str.replace(_ORNAMENT, "", regex=True)
    if not text.str.match(r"-\d").any():
        # The negative numbers of accountants.
        for pattern in (r"^\(([\d.,]+)\)$", r"^([\d.,]+)-$"):
            text = text.str.replace(pattern, r"-\1", regex=True)
    text = text.mask(text.str.fullmatch(_SPACED), text.str.replace(_SPACE, "", regex=True))
    readable = {".": text.str.fullmatch(_WITH_POINT), ",": text.str.fullmatch(_WITH_COMMA)}
    return column, text, readable


def _mostly_readable(column: pd.Series, text: pd.Series, readable: dict[str, pd.Series]) -> bool:
    numeric = (readable["."] | readable[","]).to_numpy()
    return bool(numeric.sum() > (~blanks(column[~numeric & (text != "").to_numpy()])).sum())
