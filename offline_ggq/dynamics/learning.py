"""Learns each part of a step from the logged decisions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from offline_ggq.base.arrays import TRACE, Bools, Floats, Ints, Seed
from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.base.settings import FEW_LABELS, LEAST_PATIENTS
from offline_ggq.data.follow_up import SURVIVED, UNKNOWN
from offline_ggq.data.kinds import canonical_order
from offline_ggq.dynamics import forms
from offline_ggq.dynamics.forms import Outcome, Refit
from offline_ggq.dynamics.identities import Identities
from offline_ggq.dynamics.modeller import Modeller, Table, next_columns_in
from offline_ggq.dynamics.steps import Steps
from offline_ggq.model import expressions as ex
from offline_ggq.model.distributions import (
    Categorical,
    Conditioning,
    Distribution,
    Exact,
    Predictor,
    columns_read,
)
from offline_ggq.model.simulator import Chain, Dynamics, Population
from offline_ggq.nuisance.propensity import confounders_of
from offline_ggq.positivity.support import DeferredSupport
from offline_ggq.regression.encoder import ECHO
from offline_ggq.regression.search import Prior
from offline_ggq.regression.terms import Parts

# A column matters if the terms that read it explain this many times the noise of one row.
# One that does not last needs the second number.
_MATTERS = 1, 15


@dataclass(frozen=True)
class Given:
    """The user's formula or estimator for each part. None, or no entry, is automatic."""

    state: Mapping[str, Any] = field(default_factory=dict)
    reward: Any = None
    ending: Any = None
    feasible: Any = None
    practice: Any = None


class Learning:
    """The form of every part is settled once. `dynamics` and `practice` then fit their numbers.

    Those take a factor on each decision's weight, for a resample or a fold.

    Attributes:
        identities: In words, what each column is that follows exactly from others.
    """

    def __init__(
        self,
        steps: Steps,
        given: Given,
        *,
        lean: bool = False,
        independent: bool = False,
        confounders: Prior | None = None,
        seed: Seed = 0,
    ) -> None:
        self._independent = independent
        self.steps, self.given, schema = steps, given, steps.data.schema
        for name in given.state:
            schema.state_position(name)
        self.support = DeferredSupport(steps.data.decisions())
        self.table = Table(schema, steps.scene, steps.patients, not lean, seed, lean=lean)
        self.table.confounders = lambda: confounders or confounders_of(self.support.propensity)
        self.table.latents = confounders.latents if confounders else ()
        self._present = set(range(len(schema.state_names)))
        self._followed = np.flatnonzero(steps.reached & (steps.next_weights > 0))
        if not len(self._followed) and (steps.endings == SURVIVED).any():
            raise InputError(
                "no survivor has a next state, so nothing shows how the state changes. See "
                "accounting(). If the time column says how long each was followed, give it as stop"
            )
        self.identities: dict[str, str] = {}
        self._finder = Identities(self.table.wide, steps.scene.pairs, self._followed)

    @property
    def notes(self) -> list[str]:
        """What was done to the data, and the limits that were reached."""
        return [*dict.fromkeys([*self.steps.notes, *self.table.notes])]

    def core(self) -> list[int]:
        """The columns that bear on the parts that have been learned, strongest first."""
        strengths = self.table.strengths
        bars = np.where(self._is_lasting, *_MATTERS).astype(float)
        bars[[j for x in self.table.latents for j in x.slopes]] = np.inf
        return sorted((j for j, x in strengths.items() if x > bars[j]), key=lambda j: -strengths[j])

    @cached_property
    def _is_lasting(self) -> Bools:
        """For each column, whether it clearly predicts its own next value, given the others."""
        present = self.steps.pairs.states.values[self._followed]
        both = present, self.steps.scene.following[self._followed, : present.shape[1]]
        before, after = ((x - x.mean(axis=0)) / x.std(axis=0).clip(min=1e-100) for x in both)
        inverse = np.linalg.inv(before.T @ before + np.eye(before.shape[1]))
        slopes = inverse @ before.T @ after
        variances = np.diag(inverse) * (after - before @ slopes).var(axis=0)
        return np.asarray(np.diag(slopes) ** 2 > 16 * variances)

    def shapes(self, columns: list[int]) -> list[Parts]:
        """The jumps, indices and products that are likely to be real, in some present columns."""
        shapes, width = [], len(self._present)
        terms = (x for one in self.table.fitted for x in one.regression.terms.items())
        for (_, parts), judged in terms:
            is_shaped = judged.is_jump or any(len(x.columns) > 1 for x in parts)
            is_within = all({*x.columns} & {*columns} and max(x.columns) < width for x in parts)
            if is_shaped and is_within and judged.probability > 0.3:
                shapes.append(parts)
        return shapes

    def dynamics(self, factors: Floats | None = None, *, rewards: bool = True) -> Dynamics:
        """Without `rewards`, they are all 0."""
        steps, weights = self.steps, self.steps.next_weights * self._with_trace(factors)
        refits = self._rewards if rewards else [_exactly(ex.number(0))] * (1 + len(steps.kinds))
        reward, *terminal_rewards = (refit(weights) for refit in refits)
        ending, chain = self.ending(factors), self.chain(factors)
        return Dynamics(steps.data.schema, steps.kinds, ending, chain, reward, terminal_rewards)

    def chain(self, factors: Floats | None = None) -> Chain:
        """The models of the next state, in the order in which they are drawn."""
        weights = self.steps.next_weights * self._with_trace(factors)
        return [(place, refit(weights)) for place, refit in self._chain]

    def ending(self, factors: Floats | None = None) -> Categorical:
        """The model of how a step ends, if it does."""
        return self._ending(self.steps.ending_weights * self._with_trace(factors))

    def mean_of(self, values: Floats) -> Refit[Predictor]:
        """The automatic regression of a number for each decision, where that is not NaN."""
        rows = np.flatnonzero(~np.isnan(values) & (self.steps.next_weights > 0))
        modeller = Modeller(self.table, "an outcome", self._present)
        fit = modeller.regression(rows, values[rows], self.steps.next_weights[rows])
        return lambda weights: fit(values[rows], weights[rows]).predictor

    def practice(self, factors: Floats | None = None) -> Categorical:
        """The model of practice's choice."""
        return self._practice(self.steps.weights * self._with_trace(factors))

    @cached_property
    def population(self) -> Population:
        """The models of the first state, and of practice."""
        steps, schema = self.steps, self.table.schema
        starts, weights = steps.pairs.states[steps.firsts], steps.weights[steps.firsts]
        scene = Conditioning.at_enrolment(schema, len(starts))
        scene.following[:] = np.hstack([starts.values, starts.feasible])
        table = Table(schema, scene, steps.patients[steps.firsts], adjusts=False)
        table.notes, table.rare_terms = self.table.notes, self.table.rare_terms
        rows, known, chain = np.arange(len(starts)), set[int](), Chain()
        finder = Identities(table.wide, scene.pairs, rows)
        for place in _simplest_first(scene.following, scene.width):
            column, values = scene.width + place, scene.following[:, place]
            name = f"the first {table.wide.state_names[column][5:-1]}"
            modeller = Modeller(table, name, {*known}, reads_action=False, reads_feasible=False)
            is_number = table.wide.state_names[column] not in table.wide.levels
            if found := finder.derived(values, None, sorted(known) * is_number):
                chain.append((place, Exact(found.expression)))
            else:
                refit = _column(modeller, Outcome(rows, values, weights), column, None)
                chain.append((place, refit(weights)))
            known.add(column)
        return Population(schema, chain, self.practice())

    def _with_trace(self, factors: Floats | None) -> Floats:
        return np.ones(len(self.steps)) if factors is None else np.maximum(factors, TRACE)

    @cached_property
    def _ending(self) -> Refit[Categorical]:
        steps, given = self.steps, self.given.ending
        rows = np.flatnonzero((steps.endings != UNKNOWN) & (steps.ending_weights > 0))
        outcome = Outcome(rows, steps.endings[rows].astype(float), steps.ending_weights[rows])
        for name in given if isinstance(given, Mapping) else ():
            if name not in steps.kinds:
                raise unknown("kind of end", name, steps.kinds)
        kinds = forms.rarest_first(outcome.values[outcome.values >= 0])
        refits = []
        for kind in kinds:
            name = steps.kinds[int(kind)]
            own = given.get(name) if isinstance(given, Mapping) else given
            came = outcome.values == kind
            modeller = Modeller(self.table, f"the ending {name!r}", self._present, own)
            if steps.imputed is not None:
                reached = {len(self._present) + j for j in self._present}
                # A freer boundary would learn the chance patterns of its own imputations.
                modeller = replace(modeller, columns=reached, additive=True)
                modeller = replace(modeller, reads_action=False, reads_feasible=False)
            refits.append(forms.event(modeller, outcome._replace(values=came * 1.0)))
            outcome = outcome.where(~came)
        return lambda weights: Categorical([*kinds, SURVIVED], [x(weights) for x in refits])

    @cached_property
    def _chain(self) -> list[tuple[int, Refit[Distribution]]]:
        scene, rows, names = self.steps.scene, self._followed, self.table.schema.state_names
        width, following = scene.width, scene.following[rows]
        if not len(rows):
            kept = [*map(ex.state, range(width)), *ex.feasible_set(len(self.table.schema.actions))]
            return [(place, _exactly(x)) for place, x in enumerate(kept)]
        order = [j for j in _simplest_first(following, width) if j < width]
        automatic = [j for j in order if self.given.state.get(names[j]) is None]
        found = {j: x for j in automatic if (x := self._finder.simple(following[:, j], j))}
        for j in automatic:
            if j not in found and (x := self._finder.derived(following[:, j], j, [*range(width)])):
                found[j] = x
        early, needs = [*found], {j: set[int]() for j in order}
        for j in automatic:
            others = [width + k for k in order if k != j and k not in found]
            if j not in found and (x := self._finder.derived(following[:, j], j, others)):
                found[j] = x
                needs[j] = {k - width for k in columns_read([x.expression])}
        self.identities |= {names[j]: x.description for j, x in found.items()}
        order = sorted(order, key=lambda j: (j not in early) + (j in found and j not in early))
        order, links = self._sorted(order, needs), dict[int, Refit[Distribution]]()
        flags = [(width + a, self._feasibility(a)) for a in range(len(self.table.schema.actions))]
        # A test moves with what it reflects, and keeps the rest of its value.
        moved = dict[int, ex.Expression]()
        for column, _, slopes in self.table.latents:
            change = ["-", ex.state(width + column), ex.state(column)]
            for j, slope in slopes.items():
                moved[j] = ["+", moved.get(j, ex.state(j)), ["*", ex.number(slope), change]]
        order = [j for j in order if j not in moved]
        if self.table.lean:
            _ = self._ending, self._rewards
        # A boundary may read any column of the states that are imputed.
        models_all = self._independent or not self.table.lean
        # A column joins the core once a model reads it, and its own model may then read others.
        while waiting := [j for j in order if j not in links and (models_all or j in self.core())]:
            if (j := waiting[0]) in found:
                self.table.record_exact([found[j].expression])
                links[j] = _exactly(found[j].expression)
                continue
            given = self.given.state.get(names[j])
            # What is exact adds nothing to an automatic model, but a formula may name it.
            drawn = [k for k in order[: order.index(j)] if k in links]
            known = {width + k for k in drawn if k not in found or isinstance(given, str)}
            columns = {j, *found} if self._independent else self._present | known
            modeller = Modeller(self.table, repr(names[j]), columns, given)
            outcome = Outcome(rows, following[:, j], self.steps.next_weights[rows])
            links[j] = _column(modeller, outcome, width + j, ex.state(j))
        chain = [(j, links.get(j) or _exactly(ex.state(j))) for j in order]
        return chain + [(j, _exactly(x)) for j, x in moved.items()] + flags

    def _sorted(self, order: list[int], needs: dict[int, set[int]]) -> list[int]:
        """In that order, except that each column comes after those whose next value it reads."""
        schema = self.table.schema
        for name, given in self.given.state.items():
            for other in next_columns_in(given) if isinstance(given, str) else ():
                needs[schema.state_position(name)].add(schema.state_position(other))
        sorter = TopologicalSorter({j: x & {*order} for j, x in needs.items()})
        done, ready = list[int](), list[int]()
        try:
            sorter.prepare()
        except CycleError as error:
            names = listing(schema.state_names[j] for j in error.args[1][1:])
            raise InputError(f"the next values of {names} cannot each read the other") from None
        while ready := sorted([*ready, *sorter.get_ready()], key=order.index):
            done.append(ready.pop(0))
            sorter.done(done[-1])
        return done

    def _feasibility(self, action: int) -> Refit[Distribution]:
        table, rows, width = self.table, self._followed, self.steps.scene.width
        values = self.steps.scene.following[rows, width + action]
        if not np.ptp(values):
            return _exactly(ex.number(values[0]))
        name = f"the feasibility of {table.schema.actions[action]!r}"
        known = {*range(2 * width + action)}
        modeller = Modeller(table, name, known, self.given.feasible)
        if modeller.given is None:
            # A feasible set mostly follows from its own state. The step before could only mislead.
            alone = Modeller(table, name, known - self._present, None, False, False)
            if not np.ptp(values[alone.peeled(rows, values > 0).rest]):
                modeller = alone
        return forms.labelled(modeller, Outcome(rows, values, self.steps.next_weights[rows]))

    @cached_property
    def _rewards(self) -> list[Refit[Distribution]]:
        return [*map(self._reward_model, (SURVIVED, *range(len(self.steps.kinds))))]

    def _reward_model(self, kind: int) -> Refit[Distribution]:
        steps, rewards, columns = self.steps, self.steps.rewards, {*self._present}
        own = steps.followed if kind == SURVIVED else steps.endings == kind
        rows = np.flatnonzero(own & ~np.isnan(rewards) & (steps.next_weights > 0))
        name = "the reward" + ("" if kind == SURVIVED else f" at the ending {steps.kinds[kind]!r}")
        if not len(rows):
            self.table.notes += [f"No row shows {name}, so it counts as 0."] * bool(own.any())
            return _exactly(ex.number(0))
        if len(rows) < LEAST_PATIENTS and np.ptp(rewards[rows]):
            # A distribution would list each of these patients' rewards.
            self.table.rare_terms.append(1)
            return _exactly(ex.number(rewards[rows].mean()))
        given = self.given.reward if kind == SURVIVED else None
        if kind == SURVIVED:
            columns = set(range(steps.scene.pairs.states.values.shape[1]))
        finder = Identities(self.table.wide, steps.scene.pairs, rows)
        sources = sorted(columns)[: 2 * len(self._present)]
        found = finder.derived(rewards[rows], None, sources)
        if found and (given is None or not np.ptp(rewards[rows])):
            self.table.record_exact([found.expression])
            return _exactly(found.expression)
        outcome = Outcome(rows, rewards[rows], steps.next_weights[rows])
        modeller = Modeller(self.table, name, columns, given, bar=ECHO if self.table.lean else 1e-9)
        return forms.number(modeller, outcome, None, may_log=False)

    @cached_property
    def _practice(self) -> Refit[Categorical]:
        steps, given = self.steps, self.given.practice
        rows = np.flatnonzero(steps.pairs.states.has_choice & (steps.weights > 0))
        outcome = Outcome(rows, steps.pairs.actions[rows].astype(float), steps.weights[rows])
        order = forms.rarest_first(outcome.values, range(len(self.table.schema.actions)))
        modeller = Modeller(self.table, "practice", self._present, given, reads_action=False)
        allowed = steps.pairs.states.feasible[rows].T[np.array(order, np.intp)]
        return forms.categorical(modeller, outcome, order, allowed)


def _simplest_first(following: Floats, width: int) -> list[int]:
    """The columns, from few values to many, and then the flags of feasibility."""
    varying = canonical_order(following[:, :width])
    fixed = [j for j in range(width) if j not in varying]
    return [*fixed, *varying, *range(width, following.shape[1])]


def _exactly(expression: ex.Expression) -> Refit[Distribution]:
    return lambda _: Exact(expression)


def _column(
    modeller: Modeller, outcome: Outcome, column: int, present: ex.Expression | None
) -> Refit[Distribution]:
    """For that column of the scene. `present` gives its value before the step."""
    wide = modeller.table.wide
    name = wide.state_names[column]
    if name not in wide.levels:
        return forms.number(modeller, outcome, present)
    if name not in wide.orders or len(wide.levels[name]) > 2 * FEW_LABELS:
        return forms.labelled(modeller, outcome)
    codes: Ints = np.argsort([*map(wide.orders[name].index, wide.levels[name])])
    ranks = np.argsort(codes).astype(float).tolist()
    place = None if present is None else ["decode", ranks, present]
    return forms.ordered(modeller, outcome, codes.astype(float), place)
