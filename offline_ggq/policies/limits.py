"""What a short rule may be: how many groups, which columns, and what each action costs."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from offline_ggq.base.errors import InputError, checked_count, unknown
from offline_ggq.data.schema import Schema
from offline_ggq.model.short_rule import Limits
from offline_ggq.tables.columns import position_of


def limits_of(schema: Schema, groups: Any, columns: Any, costs: Any) -> Limits:
    """From the arguments of `simplify`."""
    groups = checked_count("groups", groups)
    return Limits(groups, _positions(schema, columns), _by_action(schema, costs))


def _positions(schema: Schema, columns: Any) -> list[int] | None:
    if columns is None:
        return None
    names = (
        [*columns] if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    )
    if not names:
        raise InputError("columns must name at least one state column; for all of them, omit it")
    return sorted({*map(schema.state_position, names)})


def _by_action(schema: Schema, costs: Any) -> list[float] | None:
    if costs is None:
        return None
    if not isinstance(costs, Mapping):
        raise InputError(f"costs must be a dict from actions to numbers; got {costs!r}")
    totals, treatments = np.zeros(len(schema.actions)), {x.name: x for x in schema.treatments}
    for key, cost in costs.items():
        if isinstance(cost, bool) or not isinstance(cost, Real) or not math.isfinite(cost):
            raise InputError(f"the cost of {key!r} must be a number; got {cost!r}")
        if (position := position_of(key, schema.actions)) >= 0:
            totals[position] += float(cost)
        elif key in treatments:
            codes = treatments[key].codes
            totals[codes != codes[schema.reference]] += float(cost)
        else:
            raise unknown("action or treatment column", key, [*schema.actions, *treatments])
    return totals.tolist() if totals.any() else None
