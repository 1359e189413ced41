"""R's `.rds` and `.RData` files. They are parsed as data, and none of R's code is run."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.tables.headers import find_header
from offline_ggq.tables.limits import check_shape
from offline_ggq.tables.value_labels import with_value_labels

_WORKSPACES = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n")
_OBJECTS = (b"X\n\0\0\0\2", b"X\n\0\0\0\3", b"A\n2\n1", b"A\n2\n2", b"A\n3\n1", b"A\n3\n2")
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


class _Labelled(NamedTuple):
    values: Any
    words: dict[Any, str]


def is_r(raw: bytes) -> bool:
    return raw.startswith(_WORKSPACES + _OBJECTS)


def read_r(
    raw: bytes, wanted: Sequence[str], name: str | None, encoding: str | None
) -> pd.DataFrame:
    """The data frame with that `name`, or else the one that has the wanted columns."""
    # Imported here because it is slow to load.
    import rdata

    is_workspace = raw.startswith(_WORKSPACES)
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES}
    try:
        # It warns of each class that it has no use for, such as a tibble's.
        with warnings.catch_warnings(action="ignore"):
            parsed = rdata.parser.parse_data(raw, extension=".rda" if is_workspace else ".rds")
            own = encoding or parsed.extra.encoding or "utf-8"
            found = rdata.conversion.convert(parsed, classes, default_encoding=own)
    except (AssertionError, AttributeError, MemoryError, RuntimeError, TypeError) as error:
        raise InputError(
            f"it is an R file that is damaged, or holds more than plain data ({error!r}); save the "
            "data frame alone, with saveRDS"
        ) from error
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(k): x for k, x in objects.items() if isinstance(x, pd.DataFrame)}
    if not frames:
        raise InputError("it is an R file without a data frame; save one with saveRDS")
    if name is not None and isinstance(found, dict):
        if name not in frames:
            raise unknown("data frame", name, frames)
        return frames[name]
    scores = {k: find_header([x.columns.tolist()], wanted).score[0] for k, x in frames.items()}
    if len(best := [k for k in frames if scores[k] == max(scores.values())]) > 1:
        raise InputError(f"the data frames {listing(best)} fit equally well; name one as sheet")
    return frames[best[0]]


def _frame(columns: Mapping[str, Any], _: Any) -> pd.DataFrame:
    labels = {str(k): x.words for k, x in columns.items() if isinstance(x, _Labelled)}
    cells = {str(k): _column(x) for k, x in columns.items()}
    frame = pd.DataFrame({k: x for k, x in cells.items() if x is not None})
    check_shape(*frame.shape)
    if any(isinstance(x, bytes) for _, c in frame.select_dtypes(object).items() for x in c):
        raise InputError("some of its text is in an encoding that it does not state; set encoding")
    return with_value_labels(frame, {j: labels[x] for j, x in enumerate(frame) if x in labels})


def _column(cells: Any) -> Any:
    """None for a list, a matrix or a table within the table, which has no one value a row."""
    cells = cells.values if isinstance(cells, _Labelled) else cells
    if isinstance(cells, pd.Categorical):
        return cells if cells.ordered else np.asarray(cells, object)
    if isinstance(cells, list | dict | pd.DataFrame) or np.size(cells) != len(cells):
        return None
    if np.ma.is_masked(cells):
        return np.where(
            cells.mask, np.nan, cells.data.astype(object if cells.dtype == bool else float)
        )
    return np.ravel(cells)


def _numbers(cells: Any) -> Any:
    return np.array(_column(cells), np.float64)


def _labelled(cells: Any, attributes: Mapping[str, Any]) -> _Labelled:
    if "na_values" in attributes or "na_range" in attributes:
        cells, (low, high) = _numbers(cells), attributes.get("na_range", (np.nan, np.nan))
        cells[
            np.isin(cells, attributes.get("na_values", [])) | ((low <= cells) & (cells <= high))
        ] = np.nan
    if (labels := attributes.get("labels")) is None:
        return _Labelled(cells, {})
    words = labels.coords[labels.dims[0]].values.tolist()
    return _Labelled(cells, dict(zip(labels.values.tolist(), words, strict=True)))


_CLASSES: dict[Any, Any] = {
    "data.frame": _frame,
    "Date": lambda days, _: pd.to_datetime(_numbers(days), unit="D"),
    "POSIXct": lambda seconds, _: pd.to_datetime(_numbers(seconds), unit="s"),
    # A length of time stays a number, in days as dates are.
    "difftime": lambda x, facts: _numbers(x) * _SECONDS[facts["units"][0]] / _SECONDS["days"],
    "integer64": lambda bits, _: np.where(
        bits.view(np.int64) == -(2**63), None, bits.view(np.int64)
    ),
    "haven_labelled": _labelled,
}
