"""SAS, SPSS and Stata files, read by ReadStat."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyreadstat

from offline_ggq.base.errors import InputError
from offline_ggq.tables.limits import MOST_ROWS, check_shape
from offline_ggq.tables.value_labels import with_value_labels

_READERS: dict[str, Any] = {
    "SPSS": pyreadstat.read_sav,
    "SPSS portable": pyreadstat.read_por,
    "Stata": pyreadstat.read_dta,
    "SAS transport": pyreadstat.read_xport,
    "SAS": pyreadstat.read_sas7bdat,
}
_FAILURES = (pyreadstat.ReadstatError, UnicodeError)
_GUESSED = (
    "The file does not say how its text is encoded, and it was read as cp1252. If labels look "
    "wrong, set encoding."
)


def read_statistical(path: Path, kind: str, encoding: str | None) -> tuple[pd.DataFrame, list[str]]:
    """The table, and any doubt about its encoding. Declared codes for missing become blanks."""
    try:
        return _read(path, kind, encoding), []
    except _FAILURES as error:
        if encoding is None and (isinstance(error, UnicodeError) or "encod" in str(error)):
            return read_statistical(path, kind, "WINDOWS-1252")[0], [_GUESSED]
        raise InputError(
            f"it is a damaged {kind} file, or not in that encoding ({error})"
        ) from error


def _read(path: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    reader, options = _READERS[kind], {} if encoding is None else {"encoding": encoding}
    facts = reader(str(path), metadataonly=True, **options)[1]
    check_shape(facts.number_rows or 0, facts.number_columns)
    # A transport file does not state its length.
    limit = 0 if facts.number_rows else MOST_ROWS + 1
    frame, facts = reader(
        str(path), row_limit=limit if path.stat().st_size > MOST_ROWS else 0, **options
    )
    labels = dict(facts.variable_value_labels)
    # SAS keeps value labels in a catalogue of its own.
    for catalogue in (path.with_name("formats.sas7bcat"), path.with_suffix(".sas7bcat")):
        if kind == "SAS" and catalogue.is_file():
            formats = pyreadstat.read_sas7bcat(str(catalogue), encoding=encoding)[1].value_labels
            labels |= {k: formats[x] for k, x in facts.variable_to_label.items() if x in formats}
    ordinal = {j for j, x in enumerate(frame) if facts.variable_measure.get(x) == "ordinal"}
    placed = {j: labels[x] for j, x in enumerate(frame) if x in labels}
    return with_value_labels(frame.infer_objects(), placed, ordinal)
