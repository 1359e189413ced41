"""Puts the answer of a user's function in the order of the rows that it was asked about."""

from typing import Any

import pandas as pd

from offline_ggq.base.errors import InputError


def in_order_of(rows: pd.DataFrame, answer: Any, what: str) -> Any:
    """A Series or a DataFrame is aligned on its index. Anything else is taken as it comes."""
    if not isinstance(answer, pd.Series | pd.DataFrame) or answer.index.equals(rows.index):
        return answer
    same_rows = len(answer) == len(rows) and bool(rows.index.isin(answer.index).all())
    if not (same_rows and rows.index.is_unique):
        raise InputError(
            f"{what} must have the index of the {len(rows):,} rows that it is for, each once; got "
            f"{len(answer):,} rows with another index. Return an array to go by position"
        )
    return answer.reindex(rows.index)
