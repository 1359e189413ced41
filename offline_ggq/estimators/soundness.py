"""Tries a loaded model out, so that damage shows on loading and not in later use."""

import math

import numpy as np

from offline_ggq.data.schema import States
from offline_ggq.estimators.fitted import Fitted, FittedWithErrors, Shortened
from offline_ggq.estimators.summary import summarise
from offline_ggq.features.basis import Block, BlockBasis
from offline_ggq.features.expressions import Pairs, evaluate
from offline_ggq.features.factors import Spline


def check_whole(fit: Fitted) -> None:
    """Raises whatever error the damage causes."""
    model, record, practice = fit.model, fit.record, fit.model.support.practice
    texts = [record.features, record.solver, *record.warnings, *record.notes, *record.exposure]
    texts += [*model.schema.state_names, *model.basis.names]
    texts += [requirement.reason for requirement in model.support.requirements]
    if not all(isinstance(text, str) for text in texts) or not isinstance(record.settings, dict):
        raise ValueError("a name or a message is not text")
    if record.patients < 1 or (practice is not None and practice.choices < 1):
        raise ValueError("a count of patients or of choices is below 1")
    width, actions = len(model.schema.state_names), len(model.schema.actions)
    pairs = Pairs(States(np.zeros((1, width)), np.ones((1, actions), bool)), np.zeros(1, np.intp))
    for basis in (model.basis, practice and practice.basis):
        for block in basis.blocks if isinstance(basis, BlockBasis) else ():
            _check_block(block, pairs)
    model.support.objections(pairs)
    model.support.standing(pairs.states)
    model.schema.encoded(model.schema.to_frame(pairs.states))
    summarise("", fit)
    if isinstance(fit, Shortened):
        fit.model.sentences(model.schema.action_names)
    if isinstance(fit, FittedWithErrors) and isinstance(model.basis, BlockBasis):
        fit.advise(pairs.states, 0.95)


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
