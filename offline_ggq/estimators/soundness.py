"""Checks that a loaded model's parts agree, so that damage shows on loading and not in use."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from offline_ggq.data.schema import Schema
from offline_ggq.estimators.fitted import Fitted, FittedWithErrors, Shortened
from offline_ggq.estimators.sound_errors import check_covariance, check_errors
from offline_ggq.estimators.sound_features import check_basis, check_factors, trial_pairs
from offline_ggq.estimators.sound_groups import check_groups
from offline_ggq.estimators.summary import summarise
from offline_ggq.inference.intervals import DenseErrors
from offline_ggq.model.basis import BlockBasis
from offline_ggq.model.expressions import ACTION
from offline_ggq.model.support import LEAST_PATIENTS
from offline_ggq.tables.headers import header_key

# Up to this many rows × actions, every release fitted the propensity model to all the visits.
_UNTHINNED = 100_000


def check_whole(fit: Fitted) -> None:
    """For a file whose layout is right. Raises whatever error the damage causes."""
    model, schema, support = fit.model, fit.schema, fit.model.support
    _check_schema(schema)
    _check_reading(schema)
    check_basis(model.basis, schema)
    if support.propensity is not None:
        check_basis(support.propensity.basis, schema)
    if isinstance(fit, FittedWithErrors) and fit.known_projection is not None:
        check_basis(fit.known_projection.sieve, schema)
    check_factors([x.cells for x in (*support.requirements, *(support.by_visits or ()))], schema)
    if not (np.abs(model.span.null_space) <= 1 + 1e-9).all():
        raise ValueError("span.blind holds no directions")
    if model.noise_scale is not None and fit.record.converged:
        check_covariance("caution", model.noise_scale.inverse)
    if isinstance(fit, Shortened):
        check_groups(fit)
    if isinstance(fit, FittedWithErrors):
        check_errors(fit)
    if lacking := _lacking(fit):
        raise ValueError(f"{lacking!r} is missing")
    _try_out(fit)


def _check_schema(schema: Schema) -> None:
    names, actions, width = schema.state_names, schema.actions, len(schema.action_columns)
    lists: list[Sequence[Any]] = [names, actions, schema.action_columns, *schema.levels.values()]
    if any(len({*x}) < len(x) for x in lists):
        raise ValueError("a column, a label or an action is listed twice")
    if any((len(x) if isinstance(x, tuple) else 0) != width for x in actions):
        raise ValueError("an action does not have a label for each treatment column")
    positions = [schema.reference, *(x for _, own in schema.stage_actions for x in own)]
    if max(positions) >= len(actions) or (
        schema.stage_actions and schema.stage_column >= len(names)
    ):
        raise ValueError("the reference action or a stage is out of range")
    if not {*schema.levels} <= {*names}:
        raise ValueError("the schema has labels of a column that it lacks")
    for name, order in schema.orders.items():
        if not {*order} >= {*schema.levels.get(name, ())}:
            raise ValueError(f"the order of {name!r} lacks some of its labels")


def _check_reading(schema: Schema) -> None:
    if (reading := schema.reading) is None:
        return
    categorical = {*map(header_key, reading.categorical)}
    if (
        reading.state_names != [*schema.state_names]
        or reading.action_columns != [x.name for x in schema.treatments]
        or reading.available != schema.available
        or any(header_key(x) in categorical and x not in schema.levels for x in reading.state)
    ):
        raise ValueError("the reading options do not match the model's columns")


def _lacking(fit: Fitted) -> str | None:
    """A key that not every file has, but that the rest of this one calls for."""
    model, record = fit.model, fit.record
    if record.settings["cautious"] is True and model.noise_scale is None:
        return "caution"
    if record.reward_spread is None:
        # A fit from format 1 has none of the rest, even if it was saved again later.
        return None
    cells = model.support.requirements[0].cells
    has_choices = cells.expressions == [ACTION] and len(cells.levels) > 1
    is_whole = sum(record.accounting.values()) * len(model.schema.actions) <= _UNTHINNED
    if has_choices and is_whole and model.support.propensity is None:
        return "propensity"
    if not isinstance(fit, FittedWithErrors) or not isinstance(errors := fit.errors, DenseErrors):
        return None
    if record.kind == "smooth" and errors.sampling is None and np.isfinite(errors.covariance).all():
        return "sampling"
    has_score = fit.moves and record.patients >= LEAST_PATIENTS and errors.patients > 1
    return "averages" if has_score and fit.known_projection is None else None


def _try_out(fit: Fitted) -> None:
    model, pairs = fit.model, trial_pairs(fit.schema)
    model.support.objections(pairs)
    model.support.standing(pairs.states)
    model.schema.encoded(model.schema.to_frame(pairs.states))
    summarise(fit)
    if isinstance(fit, Shortened):
        fit.model.sentences()
        fit.model.act(pairs.states)
    if isinstance(fit, FittedWithErrors) and isinstance(model.basis, BlockBasis):
        fit.advise(pairs.states, 0.95)
