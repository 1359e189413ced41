"""Features from a model formula.

Visits that had a choice share one copy of the formula. Visits with a single feasible action get a
copy of their own for each such action, so that they cannot distort the comparison of actions.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np

from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.formula_factors import Categorical, FactorReader, Numeric
from offline_ggq.features.recipes import Features
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Block, BlockBasis, Factor, Indicator, Term

# A term is refused before its names are built, which would take long.
_MOST_COLUMNS = 20_000

# The factors of a term, by their text.
_Parsed = dict[str, Categorical | Numeric]
# The categorical factors of a term, and whether each has a column for its baseline too.
_Coding = dict[str, bool]


@dataclass(frozen=True)
class Formula:
    text: str

    def _build(self, data: Trajectories) -> Features:
        schema, logged = data.schema, ex.Pairs(data.current, data.actions)
        overall = _parse(self.text, FactorReader(schema, logged))
        if not any(_reads_action(factor) for term in overall for factor in term.values()):
            raise InputError(
                f"the formula {self.text!r} leaves out the action, so it cannot compare any"
            )
        pairs = ex.feasible_pairs(data.visited)[0]
        forced = np.unique(pairs.actions[~pairs.states.has_choice]).tolist()
        gates = {"": Indicator([ex.HAS_CHOICE], [[1]])} | {
            f"forced {schema.actions[a]} | ": Indicator([ex.HAS_CHOICE, ex.ACTION], [[0, a]])
            for a in forced
        }
        blocks = []
        for prefix, gate in gates.items():
            terms, own = overall, logged[gate.find(logged) >= 0]
            # Each copy places its own knots and centres, unless its visits are too few for that.
            if 1 < len(own) < len(logged):
                with suppress(InputError):
                    terms = _parse(self.text, FactorReader(schema, own))
            if prefix:
                terms = [term for term in terms if not _computes_with_action(term)]
            if len(inside := pairs[gate.find(pairs) >= 0]):
                blocks.append(Block(list(_coded(terms, inside, prefix)), gate))
        return Features(BlockBasis(blocks), f"the formula {self.text}", kind="formula")


def formula_basis(text: str, schema: Schema, pairs: ex.Pairs) -> BlockBasis:
    """One copy of a formula, with its knots and labels from `pairs`."""
    return BlockBasis([Block(list(_coded(_parse(text, FactorReader(schema, pairs)), pairs, "")))])


def _parse(text: str, reader: FactorReader) -> list[_Parsed]:
    # Imported here because it is slow to load, and most fits have no formula.
    import formulaic
    from formulaic.errors import FormulaicError

    try:
        formula: Any = formulaic.Formula(text)
        if not isinstance(formula, formulaic.SimpleFormula):
            raise InputError(f"a formula has only a right-hand side, such as 'x * a'; got {text!r}")
        readers = {"lookup": reader.name, "python": reader.code}
        terms = [
            {
                factor.expr: readers[factor.eval_method.value](factor.expr)
                for factor in term.factors
                if factor.eval_method.value in readers
            }
            for term in formula
        ]
    except (MemoryError, RecursionError) as error:
        raise InputError("the formula is too long, or nested too deeply") from error
    except (FormulaicError, SyntaxError) as error:
        raise InputError(
            f"cannot read the formula {text!r}: {str(error).splitlines()[0]}"
        ) from error
    return terms


def _reads_action(factor: Categorical | Numeric) -> bool:
    expression = (
        factor.expression if isinstance(factor, Categorical) else factor.factor.expressions[0]
    )
    return ex.ACTION in ex.leaves(expression)


def _computes_with_action(term: _Parsed) -> bool:
    return any(isinstance(factor, Numeric) and _reads_action(factor) for factor in term.values())


def _coded(terms: list[_Parsed], pairs: ex.Pairs, prefix: str) -> Iterator[Term]:
    spanned: set[frozenset[str]] = set()
    for term in terms:
        for coding in _codings(term, spanned):
            factors: list[Factor] = []
            labels: list[list[str | None]] = []
            for text, factor in term.items():
                if isinstance(factor, Numeric):
                    factors.append(factor.factor)
                    labels.append([None if x is None else text + x for x in factor.suffixes])
                elif text in coding:
                    factors.append(indicator := Indicator.of([factor.expression], pairs, True))
                    labels.append(_level_names(text, factor, indicator, full=coding[text]))
            if (size := math.prod(map(len, labels))) > _MOST_COLUMNS:
                raise InputError(f"the term {':'.join(term)} has {size:,} columns; simplify it")
            names = [
                None if None in parts else prefix + (":".join(map(str, parts)) or "Intercept")
                for parts in product(*labels)
            ]
            yield Term(factors, names)


def _codings(term: _Parsed, spanned: set[frozenset[str]]) -> list[_Coding]:
    """Code a term so that it adds exactly what the earlier terms do not span."""
    numeric = frozenset(text for text, factor in term.items() if isinstance(factor, Numeric))
    categorical = [text for text in term if text not in numeric]
    codings: list[_Coding] = []
    for size in range(len(categorical) + 1):
        for subset in combinations(categorical, size):
            if (key := numeric.union(subset)) not in spanned:
                spanned.add(key)
                codings.append(dict.fromkeys(subset, False))
    # A coding and the same one times a factor without its baseline make that factor with it.
    while merge := next(
        (
            (short, long, text)
            for short, long in product(codings, repeat=2)
            for text in long.keys() - short.keys()
            if long == short | {text: False}
        ),
        None,
    ):
        short, long, text = merge
        codings.remove(short)
        long[text] = True
    return codings


def _level_names(
    text: str, factor: Categorical, indicator: Indicator, *, full: bool
) -> list[str | None]:
    values = [level[0] for level in indicator.levels]
    baseline = factor.baseline if factor.baseline in values else values[0]
    labels = [factor.labels[int(x)] if factor.labels else f"{x:.10g}" for x in values]
    return [
        f"{text}[{label}]" if full else None if value == baseline else f"{text}[T.{label}]"
        for value, label in zip(values, labels, strict=True)
    ]
