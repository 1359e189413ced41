"""Rewards from a column, from the next visit, or from arithmetic on both."""

import ast
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from offline_ggq.base import arithmetic
from offline_ggq.base.arithmetic import Expression
from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.base.errors import InputError
from offline_ggq.data.options import Reading
from offline_ggq.tables import columns
from offline_ggq.tables.alignment import in_order_of
from offline_ggq.tables.headers import column_of, matching

# How many stand-ins for a blank a reward function is tried with. Each costs one call.
_PROBES = 24
_ANSWER = "the reward function's answer"
RewardFunction = Callable[[pd.DataFrame, pd.DataFrame], Any]


def reward_columns(frame: pd.DataFrame, reward: str | None) -> list[str]:
    if reward is None:
        return list(frame.columns)
    if (tree := _formula(frame, reward)) is None:
        return [reward]
    return [node.id for node in ast.walk(tree) if isinstance(node, ast.Name)]


def rewards_of(
    frame: pd.DataFrame,
    reading: Reading,
    function: RewardFunction | None,
    followed: Bools,
    ends: Bools,
) -> Floats:
    """For a table in order of patient and time; NaN where the reward is not known."""
    tree = None if reading.reward is None else _formula(frame, reading.reward)
    if function is not None:
        rewards, looks_ahead = _called(function, frame, followed), True
    elif tree is not None:
        rewards = _Evaluator(frame, followed).value(tree)
        looks_ahead = "next(" in ast.unparse(tree)
    else:
        rewards, looks_ahead = columns.numbers(column_of(frame, reading.reward)), False
    if reading.reward_at == "next":
        rewards, looks_ahead = _ahead(rewards, followed), True
    if (infinite := np.isinf(rewards)).any():
        raise InputError(f"the reward is infinite in row {frame.index[int(infinite.argmax())]}")
    if (lacking := ends & np.isnan(rewards)).any():
        if reading.terminal_reward is not None:
            rewards = np.where(lacking, reading.terminal_reward, rewards)
        elif looks_ahead:
            raise InputError(
                f"row {frame.index[int(lacking.argmax())]} is terminal, so no next visit gives its "
                "reward, and leaving it out would hide a death; set terminal_reward"
            )
    return rewards


def _formula(frame: pd.DataFrame, reward: str) -> ast.expr | None:
    if matching(frame, reward) or not re.search(r"[-+*/<>=(]", reward):
        return None
    try:
        return arithmetic.parsed(reward)
    except (SyntaxError, RecursionError, ValueError):
        return None


def _ahead(values: Floats, followed: Bools) -> Floats:
    return np.where(followed, np.roll(values, -1), np.nan)


class _Evaluator:
    def __init__(self, frame: pd.DataFrame, followed: Bools) -> None:
        self._frame, self._followed = frame, followed

    def value(self, node: ast.expr) -> Floats:
        return np.broadcast_to(self._reduced(node)[1], len(self._frame)).astype(np.float64)

    def _reduced(self, node: ast.expr) -> Expression:
        """Every part is worked out at once, to ["number", values]."""
        match node:
            case ast.Name(name):
                return ["number", columns.numbers(column_of(self._frame, name))]
            case ast.Call(ast.Name("next"), [inner], []):
                return ["number", _ahead(self.value(inner), self._followed)]
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [ast.Constant(str() as label)]):
                same = self._is(left, label)
                return ["number", same if isinstance(op, ast.Eq) else 1 - same]
        if (found := arithmetic.operation(node, self._reduced)) is None:
            raise InputError(
                f"a reward cannot hold {ast.unparse(node)}; it takes columns, next(column), "
                "+ - * / **, comparisons and elementary functions"
            )
        return _worked_out(found)

    def _is(self, node: ast.expr, label: str) -> Floats:
        match node:
            case ast.Call(ast.Name("next"), [inner], []):
                return _ahead(self._is(inner, label), self._followed)
            case ast.Name(name):
                codes, labels = columns.labels(column_of(self._frame, name))
                if (place := columns.position_of(label, labels)) >= 0:
                    return np.where(codes < 0, np.nan, codes == place)
        raise InputError(f"in the reward, {ast.unparse(node)} never holds {label!r}")


def _worked_out(expression: Expression) -> Expression:
    name, *parts = expression
    if name == "number":
        return expression
    values = [_worked_out(part)[1] for part in parts]
    with np.errstate(all="ignore"):
        # A comparison with a blank is unknown, and not false.
        return [
            "number",
            np.where(np.isnan(sum(values)), np.nan, arithmetic.OPERATIONS[name](*values)),
        ]


def _called(function: RewardFunction, frame: pd.DataFrame, followed: Bools) -> Floats:
    rows = frame.reset_index(drop=True).apply(_typed)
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
        other = np.asarray(probed, np.float64)
        rewards[other != rewards] = np.nan
    return rewards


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
    distinct = {
        name: x.dropna().drop_duplicates().sort_values(key=None if x.dtype != object else _texts)
        for name, x in rows.items()
    }
    whole = rows.ffill().bfill()
    for share in np.linspace(0, 1, _PROBES // 2):
        yield {k: x.iloc[round(share * (len(x) - 1))] for k, x in distinct.items() if len(x)}
        yield whole.iloc[round(share * (len(rows) - 1))].dropna().to_dict()


def _texts(cells: pd.Series) -> pd.Series:
    return cells.astype(str)
