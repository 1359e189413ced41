"""Turns the parsed vectors of R into columns. Attributes that say nothing of cells are ignored."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.errors import InputError
from offline_ggq.tables import decoding

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_LATIN1, _UTF8 = 1 << 2, 1 << 3
_NO_INTEGER64 = -(2**63)


class Node(NamedTuple):
    """A parsed object, with the encodings to try on text that does not state its own."""

    parsed: Any
    encodings: Sequence[str]

    @property
    def kind(self) -> str:
        return str(self.parsed.info.type.name)

    @property
    def attributes(self) -> dict[str, "Node"]:
        return dict(self._replace(parsed=self.parsed.attributes).pairs())

    @property
    def classes(self) -> list[str | None]:
        return own.texts() if (own := self.attributes.get("class")) else []

    def pairs(self) -> Iterator[tuple[str, "Node"]]:
        """The names and values in a pairlist, which is how a workspace and attributes are kept."""
        link = self.parsed
        while link is not None and link.info.type.name == "LIST":
            symbol = link.tag and (link.tag.referenced_object or link.tag)
            value, link = link.value
            yield self._name(symbol.value) if symbol else "", self._replace(parsed=value)

    def items(self) -> list[tuple[str, "Node"]]:
        """The names and values in a list. Names may repeat, and a missing one is a position."""
        values, names = self.parsed.value, self.attributes.get("names")
        texts = [*map(self._name, names.parsed.value)] if names else [""] * len(values)
        return [
            (text or str(i), self._replace(parsed=value))
            for i, (text, value) in enumerate(zip(texts, values, strict=True), 1)
        ]

    def texts(self) -> list[str | None]:
        cells = self.parsed.value
        unmarked = [x.value for x in cells if x.value and not x.info.gp & (_LATIN1 | _UTF8)]
        if (encoding := decoding.first_that_fits(unmarked, self.encodings)) is None:
            raise InputError(decoding.UNDECODABLE)
        try:
            return [
                None if x.value is None else x.value.decode(_marked(x) or encoding) for x in cells
            ]
        except UnicodeError as error:
            raise InputError(
                "holds text that is not in the encoding that R marked on it"
            ) from error

    def numbers(self) -> Any:
        values = np.ma.filled(self.parsed.value.astype(np.float64), np.nan)
        # R's NA is a NaN that makes NumPy warn in arithmetic.
        return np.where(np.isnan(values), np.nan, values)

    def _name(self, text: Any) -> str:
        own = _marked(text)
        return decoding.decoded_name(text.value or b"", [own] if own else self.encodings)


def cells_of(column: Node) -> Any:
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
        return np.where(whole == _NO_INTEGER64, None, whole)
    cells = _plain(column)
    declared = _declared_missing(column, cells)
    return pd.Series(cells).mask(declared).array if declared.any() else cells


def value_labels_of(column: Node) -> dict[Any, str]:
    """Those of the package haven, without the codes that are declared missing."""
    labels = column.attributes.get("labels")
    if labels is None or not {"haven_labelled", "labelled"} & {*column.classes}:
        return {}
    if (names := labels.attributes.get("names")) is None:
        return {}
    codes = _plain(labels)
    each = zip(codes.tolist(), names.texts(), _declared_missing(column, codes), strict=True)
    return {code: word for code, word, is_missing in each if word and not is_missing}


def _plain(vector: Node) -> Any:
    if vector.kind == "STR":
        return np.array(vector.texts(), object)
    if vector.kind == "REAL":
        return vector.numbers()
    cells = vector.parsed.value
    if not np.ma.is_masked(cells):
        return np.asarray(cells)
    return np.where(cells.mask, np.nan, cells.data.astype(object if cells.dtype == bool else float))


def _declared_missing(column: Node, cells: Any) -> Any:
    facts, missing = column.attributes, np.zeros(len(cells), bool)
    if "na_values" in facts:
        missing |= pd.Series(cells).isin(_plain(facts["na_values"])).to_numpy()
    if "na_range" in facts and column.kind != "STR":
        low, high = facts["na_range"].numbers()
        missing |= (low <= cells) & (cells <= high)
    return missing


def _factor(column: Node, *, ordered: bool) -> pd.Categorical:
    """A level may be NA, as after addNA, or be repeated."""
    places, levels = pd.factorize(np.array(column.attributes["levels"].texts(), object))
    codes = np.append(-1, places)[np.ma.filled(column.parsed.value, 0)]
    return pd.Categorical.from_codes(codes, pd.Index(levels), ordered=ordered)


def _dates(column: Node, seconds_each: int) -> Any:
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
