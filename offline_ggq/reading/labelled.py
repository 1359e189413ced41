"""Value labels in conditions, and what a reader is told about them."""

import ast

import pandas as pd

from offline_ggq.base.errors import InputError, listing
from offline_ggq.data.options import Reading
from offline_ggq.tables import columns
from offline_ggq.tables.headers import column_of, header_key, matching
from offline_ggq.tables.value_labels import ValueLabels, each_cell, labels_of, number_in


def compared_by_code(frame: pd.DataFrame, comparison: ast.Compare) -> pd.DataFrame | None:
    """A table of a column's codes, if a column with value labels is compared with numbers alone."""
    names, numbers = [], []
    for side in (comparison.left, *comparison.comparators):
        while isinstance(side, ast.Call) and ast.unparse(side.func) == "next" and side.args:
            side = side.args[0]
        match side:
            case ast.Name(name) if matching(frame, name):
                names.append(name)
            case ast.Constant(bool()):
                return None
            case ast.Constant(int() | float() as number) | ast.UnaryOp(_, ast.Constant(number)):
                numbers.append(number)
            case _:
                return None
    if len(names) != 1 or (own := labels_of(column := column_of(frame, names[0]))) is None:
        return None
    if "" in own.codes.values():
        raise InputError(f"the codes of {column.name!r} differ between stages; compare its labels")
    if None in map(number_in, own.codes.values()):
        return None
    if own.is_yes_or_no and 0 in numbers and "0" not in own.codes.values():
        raise InputError(
            f"{ast.unparse(comparison)} compares the codes of {column.name!r}, and 0 is none of "
            f"them: {_shown(own)}"
        )
    return each_cell(column, own.code).to_frame()


def recoded_by_hand(frame: pd.DataFrame, difference: ast.BinOp) -> pd.DataFrame | None:
    """A table of a column's codes, if `2 - better` or `better - 1` turns those into 1 and 0."""
    match difference.left, difference.right:
        case (ast.Constant(2), column) | (column, ast.Constant(1)):
            names = [x.id for x in ast.walk(column) if isinstance(x, ast.Name) and x.id != "next"]
        case _:
            return None
    if len(names) != 1 or ast.unparse(column) not in (names[0], f"next({names[0]})"):
        return None
    own = labels_of(column_of(frame, names[0]))
    if own is None or not own.is_yes_or_no or {*own.codes.values()} != {"1", "2"}:
        return None
    return each_cell(column_of(frame, names[0]), own.code).to_frame()


def is_a_label(column: pd.Series, text: str) -> bool:
    """Whether the file knows the word or the code, though no row may hold it."""
    if (own := labels_of(column)) is None:
        return False
    if columns.position_of(text, own.blank) >= 0:
        raise InputError(
            f"{text!r} means no answer, so it is blank in column {column.name!r}; a condition "
            f"can test blank({column.name})"
        )
    return columns.position_of(text, [*own.codes, *own.codes.values()]) >= 0


def remarks_on_labels(
    frame: pd.DataFrame, reading: Reading, in_rewards: list[str]
) -> tuple[list[str], list[str]]:
    """Notes on how the labels were read, and warnings where the rows speak against that."""
    notes, doubts = [], []
    states, counted = ({*map(header_key, x)} for x in (reading.state, in_rewards))
    states -= {*map(header_key, reading.categorical)}
    used = [x for x in (*reading.measured, *in_rewards) if len(matching(frame, x)) == 1]
    for name, column in {x.name: x for x in (column_of(frame, x) for x in used)}.items():
        if (own := labels_of(column)) is None:
            continue
        is_state, is_counted = (header_key(name) in x for x in (states, counted))
        if own.blank and column.isna().any():
            notes.append(f"In {name!r}, no answer is a blank: {listing(own.blank)}.")
        if own.codes and (is_counted or (is_state and own.is_scale)):
            how = "1 for yes and 0 for no" if own.is_yes_or_no else f"its code: {_shown(own)}"
            notes.append(f"Where {name!r} counts as a number, that is {how}.")
            doubts += _far_codes(column, own) if own.is_scale else []
        if is_state and not own.is_scale:
            doubts += _unlabelled_codes(column, own)
    return notes, doubts


def _far_codes(column: pd.Series, own: ValueLabels) -> list[str]:
    """A code such as 99 for "Too ill" is no point on a scale from 0 to 10."""
    values, codes = pd.to_numeric(column, errors="coerce"), [*map(float, own.codes.values())]
    if (plain := values[~values.isin(codes)]).nunique() < 2:
        return []
    low, high = plain.min(), plain.max()
    reach = max(high - low, 1)
    # Among values that are never negative, a negative one with a word is a code.
    lowest = low - reach if low < 0 else 0
    far = [
        word
        for word, code in zip(own.codes, codes, strict=True)
        if not lowest <= code <= high + reach and (values == code).any()
    ]
    doubt = (
        f"In column {column.name!r}, the codes of {listing(far)} lie far from the other values, "
        "and count as numbers. If they are no measurements, list them under blanks."
    )
    return [doubt] * bool(far)


def _unlabelled_codes(column: pd.Series, own: ValueLabels) -> list[str]:
    count = len({*column.dropna().unique()} - {*own.codes})
    doubt = (
        f"Column {column.name!r} was read as categories, because of its value labels, but "
        f"{count:,} of its codes have no label. If it is a measurement, remove its labels; if "
        "not, list it under categorical."
    )
    return [doubt] * (count > len(own.codes))


def _shown(own: ValueLabels) -> str:
    return listing(f"{code} = {word}" for word, code in own.codes.items())
