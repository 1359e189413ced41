"""Rewards from a column, from the next visit, or from arithmetic on both."""

import ast
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.base.errors import InputError
from offline_ggq.reading.draft import Draft, RewardFunction
from offline_ggq.reading.expressions import ahead, columns_in, expression_in
from offline_ggq.tables import columns
from offline_ggq.tables.alignment import in_order_of

# Fewer steps could all repeat their reward by chance.
FEWEST_REPEATS = 20
# How many stand-ins for a blank a reward function is tried with. Each costs one call.
_PROBES = 24
_ANSWER = "the reward function's answer"


def reward_columns(draft: Draft) -> list[str]:
    """The columns that the reward may draw on."""
    frame, reward = draft.frame, draft.reading.reward
    return [*_for_a_function(frame)] if reward is None else columns_in(frame, reward)


def looks_ahead(draft: Draft) -> bool:
    """Whether a row's reward may need the next row."""
    if draft.reading.reward is None or draft.reading.reward_at == "next":
        return True
    tree = expression_in(draft.frame, draft.reading.reward)
    return tree is not None and "next(" in ast.unparse(tree)


def rewards_of(draft: Draft, followed: Bools) -> Floats:
    """For a table in order of patient and time; NaN where the reward is not known."""
    frame, reading = draft.frame, draft.reading
    if draft.function is not None:
        rewards = _called(draft.function, frame, followed)
    elif reading.reward and (tree := expression_in(frame, reading.reward)) is not None:
        rewards = draft.evaluator("the reward", followed).value(tree)
    else:
        rewards = columns.numbers(draft.column(reading.reward))
    if reading.reward_at == "next":
        rewards = ahead(rewards, followed)
    if (infinite := np.isinf(rewards)).any():
        raise InputError(
            f"the reward is infinite in {columns.rows_named(frame, infinite)}; mend it, or leave "
            "such rows out with where"
        )
    return rewards


def _called(function: RewardFunction, frame: pd.DataFrame, followed: Bools) -> Floats:
    rows = _for_a_function(frame).reset_index(drop=True).apply(_typed)
    later = rows.shift(-1).where(pd.Series(followed), axis=0)
    try:
        answer = np.asarray(in_order_of(rows, function(rows, later), _ANSWER))
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"the reward function failed ({type(error).__name__}: {error}); it gets two whole "
            "DataFrames, the rows and the rows that follow"
        ) from error
    if answer.shape != (len(rows),):
        raise InputError(f"the reward function must return a number a row; got {answer.shape}")
    rewards = columns.numbers(pd.Series(answer, index=frame.index, name="reward")).copy()
    # A function can turn a blank next visit into a number, as next.a1c < 7 does. A reward that
    # changes with what is put in the blanks was not known.
    for probe in _probes(rows):
        probed = in_order_of(rows, function(rows, later.fillna(probe)), _ANSWER)
        rewards[np.asarray(probed, np.float64) != rewards] = np.nan
    return rewards


def _for_a_function(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the columns whose name is repeated, since it could mean either."""
    return frame.loc[:, ~frame.columns.duplicated(keep=False)]


def _typed(column: pd.Series) -> pd.Series:
    """A text file's cells, as pandas would have read them."""
    if not pd.api.types.is_string_dtype(column):
        return column
    if (numbers := columns.plain_numbers(column)) is not None:
        return pd.Series(numbers)
    text = column.str.strip().mask(columns.blanks(column, labelled=True))
    truths = text.str.casefold().map({"true": True, "false": False})
    return truths if truths.count() == text.count() else text


def _probes(rows: pd.DataFrame) -> Iterator[dict[Any, Any]]:
    """Values for every column: across its whole range, and as they occur together."""
    nested = [k for k, x in rows.items() if x.dtype == object and any(map(is_list_like, x))]
    rows = rows.drop(columns=nested)
    distinct = {name: _sorted(x.dropna().drop_duplicates()) for name, x in rows.items()}
    whole = rows.ffill().bfill()
    for share in np.linspace(0, 1, _PROBES // 2):
        yield {k: x.iloc[round(share * (len(x) - 1))] for k, x in distinct.items() if len(x)}
        yield whole.iloc[round(share * (len(rows) - 1))].dropna().to_dict()


def _sorted(cells: pd.Series) -> pd.Series:
    """Cells of mixed types go by their texts."""
    return cells.sort_values(key=(lambda x: x.map(str)) if cells.dtype == object else None)
