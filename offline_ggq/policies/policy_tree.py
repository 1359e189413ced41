"""Finds a small tree of yes-or-no questions that loses the least, given each action's loss.

It is a policy tree (Zhou, Athey and Wager, Operations Research 71:148, 2023). One split is found
exactly. For up to four groups, a short list of first splits is followed through in full. Larger
trees then grow one split at a time.
"""

from dataclasses import dataclass, replace

import numpy as np

from offline_ggq.base.arrays import Bools, Floats, Ints

_FULLY_SEARCHED, _SHORT_LIST = 4, 12
# A split must save this share of the loss that one group has. Less is not worth a sentence.
_WORTH_A_SPLIT = 0.002


@dataclass(frozen=True)
class Node:
    """A leaf has an `action`. Otherwise the answer to `question` leads to `no` or `yes`."""

    action: int = -1
    question: int = -1
    no: "Node | None" = None
    yes: "Node | None" = None

    def paths(self) -> list[tuple[list[tuple[int, bool]], int]]:
        """For each leaf, the questions and answers that lead to it, and its action."""
        if self.no is None or self.yes is None:
            return [([], self.action)]
        sides = (False, self.no), (True, self.yes)
        return [([(self.question, x), *rest], a) for x, side in sides for rest, a in side.paths()]


def best_tree(answers: Bools, topics: Ints, losses: Floats, groups: int, least: int) -> Node:
    """`answers` has a column for each question, and `topics` says which are about one thing.

    Each of at most that many `groups` gets at least `least` rows.
    """
    search, rows = _Search(answers, topics, losses, least), np.arange(len(losses))
    tree = search.best(rows, min(groups, _FULLY_SEARCHED))[1]
    for _ in range(groups - _FULLY_SEARCHED):
        tree = min(search.extensions(tree, rows), key=lambda x: x[0])[1]
    return tree


class _Search:
    def __init__(self, answers: Bools, topics: Ints, losses: Floats, least: int) -> None:
        self._answers, self._topics, self._losses, self._least = answers, topics, losses, least
        self._price = _WORTH_A_SPLIT * losses.sum(axis=0).min() + 1e-12 * losses.sum()
        self._table = np.column_stack([losses, np.ones(len(losses))]).astype(np.float32)
        self._rankings: dict[bytes, list[int]] = {}

    def best(self, rows: Ints, groups: int) -> tuple[float, Node]:
        """The loss, with the price of the splits, and the tree."""
        totals = self._losses[rows].sum(axis=0)
        best = float(totals.min()), Node(int(totals.argmin()))
        if groups == 1 or best[0] <= self._price or not self._answers.shape[1]:
            return best
        for question in self._short_list(rows, 1 if groups == 2 else _SHORT_LIST):
            says = self._answers[rows, question]
            for count in range(1, groups):
                (low, no), (high, yes) = (
                    self.best(rows[~says], count),
                    self.best(rows[says], groups - count),
                )
                if low + high + self._price < best[0]:
                    best = low + high + self._price, Node(-1, question, no, yes)
        return best

    def extensions(self, tree: Node, rows: Ints) -> list[tuple[float, Node]]:
        """The tree with each leaf in turn split, and the change in its loss."""
        if tree.no is None or tree.yes is None:
            loss, split = self.best(rows, 2)
            return [(loss - self._losses[rows, tree.action].sum(), split)]
        says = self._answers[rows, tree.question]
        found = [(x, replace(tree, no=own)) for x, own in self.extensions(tree.no, rows[~says])]
        return found + [
            (x, replace(tree, yes=own)) for x, own in self.extensions(tree.yes, rows[says])
        ]

    def _short_list(self, rows: Ints, most: int) -> list[int]:
        """The best single split of each topic, and then the next best of any."""
        # A search meets the same rows once for each number of groups that they may get.
        if (key := rows.tobytes()) not in self._rankings:
            self._rankings[key] = self._ranking(rows)
        return self._rankings[key][:most]

    def _ranking(self, rows: Ints) -> list[int]:
        table = self._table[rows]
        yes = self._answers[rows].T.astype(np.float32) @ table
        no = table.sum(axis=0) - yes
        losses = yes[:, :-1].min(axis=1) + no[:, :-1].min(axis=1)
        allowed = np.flatnonzero(np.minimum(yes, no)[:, -1] >= self._least)
        ranked = allowed[np.argsort(losses[allowed], kind="stable")]
        best = ranked[np.sort(np.unique(self._topics[ranked], return_index=True)[1])]
        return [*dict.fromkeys([*best.tolist(), *ranked.tolist()])]
