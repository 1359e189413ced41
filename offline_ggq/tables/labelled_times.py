"""The times of visits in a column with value labels."""

from contextlib import suppress

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats
from offline_ggq.base.errors import InputError
from offline_ggq.tables import columns, dates
from offline_ggq.tables.value_labels import labels_of, number_in
from offline_ggq.tables.visit_names import named_times


def labelled_times(column: pd.Series, date_order: str | None) -> Floats | None:
    """By the labels if each is a visit's name or a date, and otherwise by the codes.

    None if the column holds no words, or if neither gives a time.
    """
    if (own := labels_of(column)) is None or own.is_scale:
        return None
    words, codes = pd.Series([*own.codes], name=column.name), [*map(number_in, own.codes.values())]
    times = None
    # Names in different units, such as "Visit 1" and "Week 4", give no times.
    with suppress(InputError):
        times = named_times(words)
    times = dates.parsed_days(words, date_order) if times is None else times
    if np.isnan(times).any() or times.tolist() == codes:
        return None if None in codes else columns.numbers(column)
    problem = "has no value label, and the other visits' times come from theirs"
    return columns.parsed(column, dict(zip(words, times, strict=True)).get, problem)
