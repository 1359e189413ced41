"""The rows that a part's model reads: a state, an action, and what is drawn of the next state.

They are pairs under a wider schema, which has `next(name)` for each column and for each action's
feasibility. So expressions, formulas and stored features serve here as they do for Q.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from offline_ggq.base.arrays import Floats
from offline_ggq.data.schema import ALLOWED, Schema, States
from offline_ggq.model import expressions as ex


def widened(schema: Schema) -> Schema:
    """Column j comes again at `width` + j, and action a's flag at 2 × `width` + a."""
    names = [*schema.state_names, *(f"{ALLOWED}{label}" for label in schema.actions)]
    return replace(
        schema,
        state_names=(*schema.state_names, *map(next_name, names)),
        levels={**schema.levels, **{next_name(k): x for k, x in schema.levels.items()}},
        orders={**schema.orders, **{next_name(k): x for k, x in schema.orders.items()}},
    )


def next_name(name: str) -> str:
    return f"next({name})"


def columns_read(expressions: list[ex.Expression]) -> set[int]:
    return {leaf[1] for x in expressions for leaf in ex.leaves(x) if leaf[0] == "state"}


@dataclass(frozen=True, eq=False)
class Scene:
    """`pairs` has each row of `before` some `draws` times in a row, with room for what follows."""

    before: ex.Pairs
    pairs: ex.Pairs
    draws: int = 1
    _known: dict[tuple[str, int], Floats] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, before: ex.Pairs, draws: int = 1) -> "Scene":
        (count, width), feasible = before.states.values.shape, before.states.feasible
        # Models read a column at a time.
        columns = np.empty((2 * width + feasible.shape[1], count, draws))
        columns[:width], columns[width:] = before.states.values.T[:, :, None], np.nan
        states = States(columns.reshape(len(columns), -1).T, feasible.repeat(draws, axis=0))
        return cls(before, ex.Pairs(states, before.actions.repeat(draws)), draws)

    @classmethod
    def at_enrolment(cls, schema: Schema, count: int) -> "Scene":
        """For first states, which follow no state and no action."""
        nothing = States(
            np.zeros((count, len(schema.state_names))), np.ones((count, len(schema.actions)), bool)
        )
        return cls.of(ex.Pairs(nothing, np.zeros(count, np.intp)))

    def __len__(self) -> int:
        return len(self.pairs)

    @property
    def width(self) -> int:
        """The number of state columns."""
        return int(self.before.states.values.shape[1])

    @property
    def following(self) -> Floats:
        """A column for each next value, and then for each next flag. They may be written to."""
        return self.pairs.states.values[:, self.width :]

    def inputs(self, expressions: list[tuple[str, ex.Expression]], pairs: ex.Pairs) -> Floats:
        """A row for each expression, at `pairs` or at `before`. Each comes after its own text.

        Most parts read the same ones, and none reads a column before it is drawn, so they are kept.
        """
        rows = np.empty((len(expressions), len(pairs)))
        for row, (text, expression) in zip(rows, expressions, strict=True):
            if (text, len(pairs)) not in self._known:
                self._known[text, len(pairs)] = ex.evaluate(expression, pairs)
            row[:] = self._known[text, len(pairs)]
        return rows

    def next_states(self) -> States:
        following = self.following
        return States(following[:, : self.width], following[:, self.width :] > 0)
