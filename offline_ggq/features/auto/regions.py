"""The terms that Q can be built from, in visits with a choice or in forced ones.

The two regions share no parameter. Forced visits say nothing on what another action would have
done, and would otherwise pull the contrasts toward their own states.

Doses that are close should act alike, and so should combinations that share a drug. Numbers may
also be mere codes, so each guess is a candidate, and the marginal likelihood chooses among them.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from offline_ggq.base.arrays import Bools, Floats, Ints, Sparse
from offline_ggq.base.sparse_rows import block_diagonal
from offline_ggq.data.kinds import column_kinds, own_order
from offline_ggq.data.schema import ALLOWED, Treatment
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.auto import variables
from offline_ggq.features.auto.boxes import BoxSearch, Jump
from offline_ggq.features.auto.budget import LevelLimits, level_limits
from offline_ggq.features.auto.variables import Grouping, Part
from offline_ggq.features.recipes import Omission
from offline_ggq.model import expressions as ex
from offline_ggq.model.basis import Block, Factor, Indicator, Local, Products, Term
from offline_ggq.model.expressions import ordered_value

# The share of the variance that each action keeps to itself: next to none, or a little.
_OWN_SHARES = (0.005, 0.1)
# An effect bends over this share of the range of doses. Tuned on simulations.
_BEND = 0.7
# Feasible sets that would need more features than this are described action by action.
_MOST_FEATURES_FOR_SETS = 600
# A curve gets about the fourth root of its visits as knots, the usual rate for a smooth function.
# Its prior does the smoothing, so the bounds only limit the time.
_FEWEST_KNOTS, _MOST_KNOTS, _KNOTS_IN_A_SURFACE = 5, 16, 5
# Coefficients that a root leaves out keep this much variance, so that a penalty can hold them.
_SLACK = 1e-5


class Sharing(NamedTuple):
    """A prior covariance of the actions' effects, and that assumption in words."""

    covariance: Floats
    description: str


def sharings(treatments: Sequence[Treatment], actions: Ints) -> list[Sharing]:
    """The candidates for some logged actions. The first takes them as unrelated."""
    unrelated = np.eye(len(actions))
    found = [Sharing(unrelated, "")]
    varying = [x for x in treatments if np.ptp(x.codes[actions])]
    has_order = any(x.doses is not None and len({*x.codes[actions]}) > 2 for x in varying)
    kinds = {"combinations that share a treatment": False} if len(varying) > 1 else {}
    kinds |= {"neighbouring doses": True} if has_order else {}
    for words, by_dose in kinds.items() if len(actions) > 2 else ():
        shared = np.mean([_likeness(x, actions, by_dose) for x in varying], axis=0)
        found += [
            Sharing((1 - own) * shared + own * unrelated, f"Effects are shared among {words}.")
            for own in _OWN_SHARES
        ]
    return found


def _likeness(treatment: Treatment, actions: Ints, by_dose: bool) -> Floats:
    """A covariance under which the effects vary by 1 around their mean."""
    codes = treatment.codes[actions]
    likeness = (codes[:, None] == codes).astype(np.float64)
    if by_dose and treatment.doses is not None:
        # Halfway between the doses and their ranks, since doses often double at each step.
        ranks, doses = np.unique(codes, return_inverse=True)[1], treatment.doses[actions]
        places = (ranks / np.ptp(ranks) + doses / np.ptp(doses)) / 2
        likeness = np.exp(-0.5 * ((places[:, None] - places) / _BEND) ** 2)
    return np.asarray(likeness / (1 - likeness.mean()))


class Shape(NamedTuple):
    """A product of variables, by their numbers. A `contrast` is multiplied by the action too."""

    contrast: bool = False
    groups: tuple[int, ...] = ()
    lines: tuple[int, ...] = ()
    curves: tuple[int, ...] = ()

    @property
    def variables(self) -> tuple[int, ...]:
        return self.groups + self.lines + self.curves


# A term by the names of its variables, each with whether it enters as a curve. Unlike their
# numbers, those mean the same in every region.
Named = tuple[tuple[str, bool], ...]
# The terms that move the choice of action.
Confounders = tuple[Named, ...]


class Region:
    """The visited states with a choice, or those without, each paired with the logged actions.

    Attributes:
        visits: For each pair, where its visit stands among the visited states.
        kinds: For each pair, its row in a `design`. Equal pairs may share one.
        transitions: The transitions that start in the region.
        logged, weights: Their positions among the pairs, and how much each counts.
        names: The variables. Those in `grouped` have levels, and those in `curved` many values.
            Those in `adjusted` have levels too, but enter the baseline only. Those in
            `abridged` are grouped ones that hold the commonest levels of an adjusted one.
            Those in `ordered` are the place of a grouped one's level in its order.
        jumps: For each variable that marks a box, that box.
        rivals: How many variables a term could be made of.
        sharings, sharing: The guesses at how alike the actions are, and the one in use.
        omissions, notes: What there was no room for.
    """

    def __init__(self, data: Trajectories, rows: Bools) -> None:
        self.transitions = np.flatnonzero(rows)
        self.choice = choice = bool(data.current.has_choice[self.transitions[0]])
        self.prefix = "" if choice else "forced | "
        actions = data.actions[self.transitions]
        self._actions = np.unique(actions)
        inside: Bools = data.visited.feasible & (data.visited.has_choice == choice)[:, None]
        inside &= np.isin(np.arange(inside.shape[1]), self._actions)
        self.visits, taken = np.nonzero(inside)
        self.pairs = ex.Pairs(data.visited[self.visits], taken)
        self._examples, self.kinds = (
            self.pairs.states.recurring(taken) or (np.arange(len(taken)),) * 2
        )
        self._distinct_locals: dict[Factor, Local] = {}
        self._logged_locals: dict[Factor, Local] = {}
        numbering = inside.cumsum().reshape(inside.shape) - 1
        self.logged: Ints = numbering[data.places[self.transitions], actions]
        self.patients = data.patients[self.transitions]
        self.clusters = data.clusters[self.transitions]
        self.weights = data.weights[self.transitions]
        self._schema = data.schema
        self._knots = int(np.clip(len(actions) ** 0.25, _FEWEST_KNOTS, _MOST_KNOTS))
        self._groupings: dict[tuple[int, ...], Grouping] = {}
        self._parts: dict[tuple[int, int], Part] = {}
        self._strata: dict[tuple[int, ...], Part] = {}
        self.names: list[str] = []
        self.grouped: list[int] = []
        self.curved: list[int] = []
        self.adjusted: list[int] = []
        self.abridged: list[int] = []
        self.omissions: list[Omission] = []
        self.notes: list[str] = []
        self.compares = choice and len(self._actions) > 1
        self.ordered: dict[int, int] = {}
        self.jumps: dict[int, Jump] = {}
        self._values: dict[int, ex.Expression] = {}
        self._find_variables(data)
        self.rivals = len(self.names) - len(self.ordered)
        self.sharings = sharings(self._schema.treatments, self._actions)
        self.share(self.sharings[0])

    def share(self, sharing: Sharing) -> None:
        labels, self.sharing = [str(label) for label in self._schema.actions], sharing
        self.action = variables.action_part(labels, self.pairs, self.logged, sharing.covariance)

    @cached_property
    def box_search(self) -> BoxSearch | None:
        columns = {self._values[v][1]: self.names[v] for v in self.curved}
        return BoxSearch(self.pairs[self.logged], self.weights, columns) if columns else None

    def add_jump(self, jump: Jump) -> int:
        """The number of the new variable, which enters terms as a line does."""
        new = len(self.names)
        self.names.append(jump.name)
        self.jumps[new] = jump
        self._parts[new, 0] = variables.standard_part(
            jump.name, jump.inside, self.pairs, self.logged
        )
        return new

    def note(self, text: str) -> None:
        """Put on record, once, a limit that was reached."""
        if text not in self.notes:
            self.notes.append(text)

    def cells(self, shape: Shape) -> int:
        return len(self._grouping(shape.groups).labels) if shape.groups else 1

    def root(self, shape: Shape) -> Floats:
        """The coefficients in each cell are this times white noise."""
        root = np.ones((1, 1))
        for part in self._of(shape):
            products = root[:, None, :, None] * part.root[:, None, :]
            root = products.reshape(len(root) * len(part.root), -1)
        return root

    def width(self, shape: Shape) -> int:
        return self.cells(shape) * math.prod(part.factor.width for part in self._of(shape))

    def design(self, shapes: list[Shape]) -> Sparse:
        """The features of each distinct pair."""
        return self._design(shapes, self._examples, self._distinct_locals)

    def logged_design(self, shapes: list[Shape]) -> Sparse:
        """The features of each transition."""
        return self._design(shapes, self.logged, self._logged_locals)

    def _design(self, shapes: list[Shape], rows: Ints, locals_: dict[Factor, Local]) -> Sparse:
        terms, size = [self._all_parts(shape) for shape in shapes], len(rows)
        for factor, _, (where, what), _ in (part for term in terms for part in term):
            if factor not in locals_:
                locals_[factor] = (where, what) if size == len(where) else (where[rows], what[rows])
        products = Products([[part.factor for part in term] for term in terms], locals_, size)
        starts = np.arange(size + 1) * products.count
        data, indices = np.empty(starts[-1]), np.empty(starts[-1], np.intp)
        products.write(starts[:-1], np.arange(products.width), indices, data)
        return sparse.csr_array((data, indices, starts), shape=(size, products.width))

    def whitening(self, shapes: list[Shape]) -> tuple[Sparse, list[slice]]:
        """The matrix that takes white noise to the coefficients, and each shape's columns in it."""
        parts = [(self.root(shape), self.cells(shape)) for shape in shapes]
        edges = np.cumsum([0, *(root.shape[1] * cells for root, cells in parts)]).tolist()
        return block_diagonal(parts), [slice(*x) for x in pairwise(edges)]

    def penalty(self, shape: Shape) -> Floats:
        """The inverse of the shape's prior covariance, in each cell."""
        root = self.root(shape)
        inverse = np.linalg.inv(root @ root.T + _SLACK * np.eye(len(root)))
        return np.asarray((inverse + inverse.T) / 2)

    def block(self, shapes: list[Shape]) -> Block:
        gate = [[float(self.choice), action] for action in self._actions.tolist()]
        return Block([*map(self._term, shapes)], Indicator([ex.HAS_CHOICE, ex.ACTION], gate))

    def named(self, shape: Shape) -> Named:
        return tuple((self.names[v], v in shape.curves) for v in shape.variables)

    def baseline_of(self, named: Named) -> Shape | None:
        """None if one of the variables is constant here."""
        if not all(name in self.names for name, _ in named):
            return None
        variables = sorted((self.names.index(name), bent) for name, bent in named)
        return Shape(
            groups=tuple(v for v, _ in variables if v not in self._values),
            lines=tuple(v for v, bent in variables if v in self._values and not bent),
            curves=tuple(v for v, bent in variables if v in self._values and bent),
        )

    def describe(self, shape: Shape) -> str:
        names = [self.names[v] for v in shape.groups + shape.lines]
        return " × ".join([*names, *(f"curve({self.names[v]})" for v in shape.curves)])

    def _term(self, shape: Shape) -> Term:
        parts = self._all_parts(shape)
        labels = product(*(part.labels for part in parts))
        return Term(
            [x.factor for x in parts], [self.prefix + (":".join(x) or "Intercept") for x in labels]
        )

    def _all_parts(self, shape: Shape) -> list[Part]:
        if shape.groups and shape.groups not in self._strata:
            self._strata[shape.groups] = variables.strata_part(self._grouping(shape.groups))
        return ([self._strata[shape.groups]] if shape.groups else []) + self._of(shape)

    def _of(self, shape: Shape) -> list[Part]:
        knots = _KNOTS_IN_A_SURFACE if len(shape.lines + shape.curves) > 1 else self._knots
        wanted = [(v, 0) for v in shape.lines] + [(v, knots) for v in shape.curves]
        for v, count in set(wanted) - self._parts.keys():
            name, value = self.names[v], self._values[v]
            self._parts[v, count] = (
                variables.curve_part(name, value, count, self.pairs, self.logged)
                if count
                else variables.line_part(name, value, self.pairs, self.logged)
            )
        return [self.action] * shape.contrast + [self._parts[key] for key in wanted]

    def _grouping(self, groups: tuple[int, ...]) -> Grouping:
        if groups not in self._groupings:
            first, last = self._grouping(groups[:-1]), self._groupings[groups[-1:]]
            self._groupings[groups] = variables.crossed(first, last, self.logged)
        return self._groupings[groups]

    def _find_variables(self, data: Trajectories) -> None:
        schema, logged = self._schema, self.pairs[self.logged]
        self._add_feasible_sets(logged)
        discrete = column_kinds(data).discrete
        varying = own_order(logged.states.values)
        levels = {
            j: variables.levels_by_count([ex.state(j)], logged) for j in varying if j in discrete
        }
        sizes = [self.cells(Shape(groups=(v,))) for v in self.grouped]
        limits = level_limits(
            [*sizes, *map(len, levels.values())],
            lines=len(varying) - len(levels),
            actions=len(self._actions) * self.compares,
        )
        for j in varying:
            if j in levels:
                self._add_category(j, levels[j], limits)
                place = ordered_value(schema, j)
                if place is not None and 2 < len(levels[j]) <= limits.contrast:
                    self.ordered[len(self.names)] = self.grouped[-1]
                    self._values[len(self.names)] = place
                    self.names.append(f"trend in {schema.state_names[j]}")
            else:
                self._values[len(self.names)] = ex.state(j)
                self.curved.append(len(self.names))
                self.names.append(schema.state_names[j])

    def _add_feasible_sets(self, logged: ex.Pairs) -> None:
        flags = ex.feasible_set(len(self._schema.actions))
        sets = variables.levels_by_count(flags, logged)
        if len(sets) * (1 + len(self._actions) * self.compares) <= _MOST_FEATURES_FOR_SETS:
            self._add_grouping(self.grouped, "feasible set", flags, sets, self._schema.set_label)
            return
        self.note(
            f"There are {len(sets):,} different feasible sets, so each action's feasibility enters "
            "the baseline on its own, and the contrasts do not depend on it."
        )
        for flag, label in zip(flags, self._schema.actions, strict=True):
            name = f"{ALLOWED}{label}"
            self._add_grouping(self.adjusted, name, [flag], [[1.0]], _always(name))

    def _add_category(self, column: int, levels: list[list[float]], limits: LevelLimits) -> None:
        """`levels` come commonest first. Those past the limits lose their support."""
        name, key = self._schema.state_names[column], [ex.state(column)]

        def label(level: list[float]) -> str:
            return f"{name}={self._schema.value_label(column, level[0])}"

        def omit(limit: int, what: str, confounds: bool) -> None:
            what += f" for {len(levels) - limit:,} of the {len(levels):,} categories of {name!r}"
            modelled = Indicator(key, sorted(levels[:limit]))
            self.omissions.append(Omission(modelled, what, confounds, not self.choice))

        if len(levels) <= limits.contrast:
            self._add_grouping(self.grouped, name, key, levels, label)
            return
        self._add_grouping(self.adjusted, name, key, levels[: limits.baseline], label)
        if len(levels) > limits.baseline:
            omit(limits.baseline, "the baseline", confounds=True)
        if self.compares:
            omit(limits.contrast, "the effect of the actions", confounds=False)
            first, commonest = len(self.names), levels[: limits.contrast]
            self._add_grouping(self.grouped, f"commonest {name}", key, commonest, label)
            self.abridged += range(first, len(self.names))
        if len(levels) > limits.baseline and name in self._schema.levels:
            # Confounding among the categories left out must not leak into the others' contrasts.
            is_left_out = np.ones(len(self._schema.levels[name]))
            is_left_out[[int(code) for (code,) in levels[: limits.baseline]]] = 0
            rest, text = ["decode", is_left_out.tolist(), *key], f"rarest {name}"
            self._add_grouping(self.grouped, text, [rest], [[1.0]], _always(text))

    def _add_grouping(
        self,
        kind: list[int],
        name: str,
        expressions: list[ex.Expression],
        levels: list[list[float]],
        label: Callable[[list[float]], str],
    ) -> None:
        """Make a new variable and list it in `kind`, unless it is constant."""
        levels = sorted(levels)
        codes = Indicator(expressions, levels).find(self.pairs)
        if np.ptp(codes[self.logged]) > 0:
            grouping = Grouping(expressions, np.array(levels), [*map(label, levels)], codes)
            self._groupings[len(self.names),] = grouping
            kind.append(len(self.names))
            self.names.append(name)


def _always(name: str) -> Callable[[list[float]], str]:
    return lambda _: name


def regions(data: Trajectories) -> list[Region]:
    choice, counted = data.current.has_choice, data.weights > 0
    return [Region(data, rows) for rows in (choice & counted, ~choice & counted) if rows.any()]
