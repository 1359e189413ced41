"""Tries a loaded model out, so that damage shows on loading and not in later use."""

import math
from typing import Any

import numpy as np

from offline_ggq.data.schema import States
from offline_ggq.estimators.fitted import Fitted, FittedWithErrors, Shortened
from offline_ggq.estimators.summary import summarise
from offline_ggq.features.basis import Block, BlockBasis
from offline_ggq.features.expressions import Pairs, evaluate
from offline_ggq.features.factors import Spline


def check_whole(fit: Fitted) -> None:
    """Raises whatever error the damage causes."""
    model, record, propensity = fit.model, fit.record, fit.model.support.propensity
    texts = [record.features, record.solver, *record.warnings, *record.notes, *record.disclosures]
    texts += [*record.cautions, *record.cautions.values()]
    texts += [*model.schema.state_names, *model.basis.names]
    texts += [requirement.reason for requirement in model.support.requirements]
    if not all(isinstance(text, str) for text in texts) or not isinstance(record.settings, dict):
        raise ValueError("a name or a message is not text")
    if record.patients < 1 or (propensity is not None and propensity.choices < 1):
        raise ValueError("a count of patients or of choices is below 1")
    width, actions = len(model.schema.state_names), len(model.schema.actions)
    pairs = Pairs(States(np.zeros((1, width)), np.ones((1, actions), bool)), np.zeros(1, np.intp))
    projection = fit.known_projection if isinstance(fit, FittedWithErrors) else None
    for basis in (model.basis, propensity and propensity.basis, projection and projection.sieve):
        for block in basis.blocks if isinstance(basis, BlockBasis) else ():
            _check_block(block, pairs)
    model.support.objections(pairs)
    model.support.standing(pairs.states)
    model.schema.encoded(model.schema.to_frame(pairs.states))
    summarise(fit)
    if isinstance(fit, Shortened):
        fit.model.sentences(model.schema.action_names)
        fit.model.act(pairs.states)
    if isinstance(fit, FittedWithErrors) and isinstance(model.basis, BlockBasis):
        fit.advise(pairs.states, 0.95)
    if isinstance(fit, FittedWithErrors):
        _check_uncertainty(fit)


def _check_uncertainty(fit: FittedWithErrors) -> None:
    schema, projection = fit.schema, fit.known_projection
    numbers: list[Any] = [[x.step, x.weight, *x.places, *np.ravel(x.effects)] for x in fit.moves]
    if projection is not None:
        numbers += [x for name, x in vars(projection).items() if name != "sieve"]
    if not all(np.isfinite(np.array(x, np.float64)).all() for x in numbers):
        raise ValueError("a number behind the intervals is not finite")
    if not all(x >= 1 for x in (fit.errors.freedom, projection.freedom if projection else 1)):
        raise ValueError("the degrees of freedom are below 1")
    for move in fit.moves:
        shape = 1 if move.step else len(move.places), len(schema.actions)
        is_known = type(move.column) is int and 0 <= move.column < len(schema.state_names)
        if not is_known or len(move.places) < 2 or np.shape(move.effects) != shape:
            raise ValueError("a move does not match the columns and actions")


def _check_block(block: Block, pairs: Pairs) -> None:
    """Compiled code trusts these widths."""
    if any(math.prod(f.width for f in t.factors) != len(t.names) for t in block.terms):
        raise ValueError("a term's names do not match its factors")
    for factor in filter(None, [block.gate, *(f for t in block.terms for f in t.factors)]):
        if isinstance(factor, Spline) and (len(factor.knots) < 2 or min(np.diff(factor.knots)) < 0):
            raise ValueError("a curve's knots are not in order")
        factor.local(pairs)
        for expression in factor.expressions:
            evaluate(expression, pairs)
