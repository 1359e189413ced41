"""A rule that the user writes as text."""

import ast
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from offline_ggq.base import arithmetic
from offline_ggq.base.arrays import Bools, Floats
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import Schema, States
from offline_ggq.reading.expressions import Evaluator, with_quoted_names
from offline_ggq.simulation.policy import Aligned
from offline_ggq.tables.columns import ActionLabel, Label
from offline_ggq.tables.opening import Table, open_table

_EXAMPLE = "such as \"'treat' if a1c > 8 else 'wait'\""
_Levels = Mapping[str, tuple[Label, ...]]


class Rule:
    """A treatment rule that is written as text, and never run as code.

    It serves wherever a policy does. Where its action is not feasible, it takes no treatment if
    that is, and otherwise the first action that is.

    Args:
        text: An action, or `action if condition else ...` as in Python. An action is a quoted
            label, a number, or a tuple with one of those for each treatment. A condition is
            written as for `where` in `read_visits`, and may name any state column.

    Raises:
        InputError: If the text is no such rule.

    Examples:
        >>> import offline_ggq as ggq
        >>> rule = ggq.Rule("'insulin' if a1c > 9 else 'pill' if a1c > 7 and not frail else 'wait'")
        >>> rule({"a1c": [9.5, 8.0, 8.0], "frail": [0, 0, 1]}).tolist()
        ['insulin', 'pill', 'wait']
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise InputError(f"a rule must be text, {_EXAMPLE}; got {text!r}")
        try:
            tree = arithmetic.parsed(with_quoted_names(text))
        except InputError:
            raise
        except (SyntaxError, ValueError) as error:
            raise InputError(f"cannot read the rule {text!r}; write one {_EXAMPLE}") from error
        self.text = text
        """The rule as it was written."""
        self._tree, self._labels = tree, _labels_in(tree)

    def __repr__(self) -> str:
        return f"Rule({self.text!r})"

    def __call__(self, frame: Table) -> pd.Series:
        """The action for each row of a table, whether or not it is feasible there."""
        table, labels = open_table(frame, []).frame, np.fromiter(self._labels, dtype=object)
        return pd.Series(labels[self._choices(table)], index=table.index, name="action")

    def _choices(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's position among the labels. A condition may test a label that is absent."""
        evaluator = Evaluator(frame, "a rule", strict=False)

        def decide(node: ast.expr, rows: Bools) -> np.ndarray:
            if not isinstance(node, ast.IfExp):
                return np.full(len(frame), self._labels.index(ast.literal_eval(node)))
            truth = evaluator.truth(node.test)
            if np.isnan(truth[rows]).any():
                raise InputError(f"in the rule, {ast.unparse(node.test)} is unknown for some rows")
            yes, no = rows & (truth == 1), rows & (truth == 0)
            return np.where(yes, decide(node.body, yes), decide(node.orelse, no))

        return decide(self._tree, np.ones(len(frame), bool))

    def _in_environment(
        self, names: Sequence[str], actions: Sequence[ActionLabel], labels: _Levels
    ) -> Aligned:
        schema = Schema(tuple(names), tuple(actions), labels)
        return Aligned(RulePolicy(self, schema), names, actions)


class RulePolicy:
    """A `Rule` as a `Policy`. It refuses a column, a label or an action that the `schema` lacks."""

    def __init__(self, rule: Rule, schema: Schema) -> None:
        self._rule, self.schema = rule, schema
        # These states hold every label of every column.
        size = max(map(len, schema.levels.values()), default=1)
        counts = [len(schema.levels.get(name, [0])) for name in schema.state_names]
        values = np.mod.outer(np.arange(size, dtype=float), counts)
        frame = schema.to_frame(States(values, np.ones((size, len(schema.actions)), bool)))
        evaluator = Evaluator(frame, "a rule")
        for node in ast.walk(rule._tree):
            if isinstance(node, ast.IfExp):
                evaluator.value(node.test)
        self._actions = np.array([*map(schema.action_position, rule._labels)])

    def action_probabilities(self, states: States) -> Floats:
        """A column for each action, with 1 at the one that is taken."""
        choices = self._rule._choices(self.schema.to_frame(states))
        return preferring(self._actions[choices], self.schema, states.feasible)


def preferring(actions: np.ndarray | int, schema: Schema, feasible: Bools) -> Floats:
    """Certain of those actions where they are feasible; else of no treatment; else of the first."""
    certain = np.eye(len(schema.actions))
    preference = certain[actions] * 2 + certain[schema.reference] + 1
    return np.asarray(certain[(feasible * preference).argmax(axis=1)])


def _labels_in(node: ast.expr) -> list[ActionLabel]:
    if isinstance(node, ast.IfExp):
        return [*dict.fromkeys([*_labels_in(node.body), *_labels_in(node.orelse)])]
    try:
        label = ast.literal_eval(node)
    except (ValueError, TypeError):
        label = None
    parts = label if isinstance(label, tuple) else (label,)
    if not all(isinstance(part, str | int | float) for part in parts):
        raise InputError(
            f"a rule gives an action, in quotes unless it is a number, {_EXAMPLE}; "
            f"got {ast.unparse(node)}"
        )
    return [label]
