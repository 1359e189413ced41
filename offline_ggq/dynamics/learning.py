"""Learns each part of a step from the logged decisions, given the parts before it.

    p(step | s, a) = p(ending) × Π p(next column) × p(next feasible set) × p(reward)

These are the models of the parametric g-formula (Robins, Mathematical Modelling 7:1393, 1986).

An ending may be a *boundary*: it comes when the next state falls in some region. Sepsis ends at
three abnormal signs, and a pole falls at some angle. Seen from the state before, such an ending is
an intricate function, and the survivors' columns seem to depend on each other. Both are simple once
the state that each ended row led to is known. It was not logged, so it is imputed, by stochastic EM
(Celeux and Diebolt, Computational Statistics Quarterly 2:73, 1985). When to do so is our heuristic.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from offline_ggq.base.arrays import TRACE, Bools, Floats, Ints, Seed
from offline_ggq.base.errors import InputError, listing, unknown
from offline_ggq.base.settings import FAR_BEYOND_NOISE, LEAST_PATIENTS
from offline_ggq.data.follow_up import SURVIVED, UNKNOWN
from offline_ggq.data.schema import canonical_order
from offline_ggq.dynamics import forms
from offline_ggq.dynamics.responses import NEXT, Refit, Response, Table
from offline_ggq.dynamics.steps import Steps
from offline_ggq.model import expressions as ex
from offline_ggq.model.distributions import Categorical, Predictor
from offline_ggq.model.expressions import Conditioning, columns_read
from offline_ggq.model.simulator import Chain, Dynamics, Population, drawn
from offline_ggq.nuisance.propensity import confounders_of
from offline_ggq.positivity.support import DeferredSupport
from offline_ggq.regression.empirical_bayes import Parts
from offline_ggq.regression.encoder import ECHO
from offline_ggq.regression.search import Prior

# A column matters if the terms that read it explain this many times the noise of one row.
# One that does not last needs the second number.
_MATTERS = 1, 15
# With boundaries the columns' models are fitted this many times over, and the boundary twice as
# often. More rounds gained nothing on sepsis.
_EM_ROUNDS = 2
# Each imputed state is picked from this many draws, which bounds the time.
_DRAWS = 24
_DROPOUT = "Who was followed goes with the reward, so the next states were weighted."


@dataclass(frozen=True)
class Given:
    """The user's formula or estimator for each part. None, or no entry, is automatic."""

    state: Mapping[str, Any] = field(default_factory=dict)
    reward: Any = None
    ending: Any = None
    feasible: Any = None
    practice: Any = None


@dataclass(eq=False)
class Learning:
    """The form of every part is settled once. `dynamics` and `practice` then fit their numbers.

    Those take a factor on each decision's weight, for a resample or a fold.

    Args:
        lean: Whether it serves only a plan. It then models only the columns of the `core`.
        independent: Whether each column follows only its own past, the action and what is exact.
        confounders: By default they come from a model of practice in these steps.
    """

    steps: Steps
    given: Given
    lean: bool = False
    independent: bool = False
    confounders: Prior | None = None
    seed: Seed = 0

    def __post_init__(self) -> None:
        steps, schema, confounders = self.steps, self.steps.data.schema, self.confounders
        for name in self.given.state:
            schema.state_position(name)
        self.support = DeferredSupport(steps.data.decisions())
        rows, latents = steps.conditioning, confounders.latents if confounders else ()
        self.table = Table(schema, rows, steps.patients, self.seed, self.lean, latents)
        self.table.confounders = lambda: confounders or confounders_of(self.support.propensity)
        self._width, self._following = rows.width, rows.following
        self._present = set(range(self._width))
        reached = steps.followed if steps.imputed is None else steps.followed | (steps.endings >= 0)
        # The weight of each row in a model of the next state.
        self._moves = steps.next_weights * reached
        self._followed = np.flatnonzero(self._moves)
        if not len(self._followed) and (steps.endings == SURVIVED).any():
            raise InputError(
                "no survivor has a next state, so nothing shows how the state changes. See "
                "accounting(). If the time column says how long each was followed, give it as stop"
            )
        # In words, what each column is that follows exactly from others.
        self.identities: dict[str, str] = {}

    @property
    def notes(self) -> list[str]:
        """What was done to the data, and the limits that were reached."""
        steps, table = self.steps, self.table
        limits = [f"For {', '.join(dict.fromkeys(x))}: {k}." for k, x in table.limits.items()]
        # Whoever weighted the data beforehand has said so.
        dropout = [_DROPOUT] if steps.dropout and not steps.weighted else []
        return [*dict.fromkeys([*steps.follow_up.notes, *dropout, *table.notes, *limits])]

    def core(self) -> list[int]:
        """The columns that bear on the parts that have been learned, strongest first."""
        totals, least = self.table.strengths, np.where(self._is_lasting, *_MATTERS).astype(float)
        least[[j for x in self.table.latents for j in x.slopes]] = np.inf
        return sorted((j for j in totals if totals[j] > least[j]), key=lambda j: -totals[j])

    @cached_property
    def _is_lasting(self) -> Bools:
        """For each column, whether it clearly predicts its own next value, given the others."""
        both = np.hsplit(self.table.pairs.states.values[self._followed, : 2 * self._width], 2)
        before, after = ((x - x.mean(axis=0)) / x.std(axis=0).clip(min=1e-100) for x in both)
        inverse = np.linalg.inv(before.T @ before + np.eye(self._width))
        slopes = inverse @ before.T @ after
        variances = np.diag(inverse) * (after - before @ slopes).var(axis=0)
        return np.asarray(np.diag(slopes) ** 2 > FAR_BEYOND_NOISE**2 * variances)

    def shapes(self, columns: set[int]) -> Iterator[Parts]:
        """The jumps, and the terms with an index, that are likely real in some present columns."""
        for (_, parts), fit in self.table.terms:
            is_shaped = fit.is_jump or any(len(x.columns) > 1 for x in parts)
            is_within = all({*x.columns} & columns and {*x.columns} <= self._present for x in parts)
            if is_shaped and is_within and fit.probability > 0.3:
                yield parts

    def dynamics(self, factors: Floats | None = None, *, rewards: bool = True) -> Dynamics:
        """The models of a whole step. Without `rewards`, those are all 0."""
        steps, weights = self.steps, _scaled(self.steps.next_weights, factors)
        zeros = [forms.exactly(ex.number(0))] * (1 + len(steps.kinds))
        reward, *terminal_rewards = (x(weights) for x in (self._rewards if rewards else zeros))
        ending, chain = self.ending(factors), self.chain(factors)
        return Dynamics(steps.data.schema, steps.kinds, ending, chain, reward, terminal_rewards)

    def chain(self, factors: Floats | None = None) -> Chain:
        """The models of the next state, in the order in which they are drawn."""
        weights = _scaled(self.steps.next_weights, factors)
        return [(place, refit(weights)) for place, refit in self._chain]

    def ending(self, factors: Floats | None = None) -> Categorical:
        """The model of how a step ends, if it does."""
        return self._ending(_scaled(self.steps.ending_weights, factors))

    def practice(self, factors: Floats | None = None) -> Categorical:
        """The model of practice's choice."""
        return self._practice(_scaled(self.steps.weights, factors))

    def mean_of(self, values: Floats) -> Refit[Predictor]:
        """The automatic regression of a number for each decision, where that is not NaN."""
        known = self.steps.next_weights * ~np.isnan(values)
        fit = self.table.response("an outcome", values, known, self._present).regression()
        return lambda weights: fit(weights)[0]

    @cached_property
    def population(self) -> Population:
        """The models of the first state, and of practice."""
        steps, schema = self.steps, self.table.schema
        starts, weights = steps.pairs.states[steps.firsts], steps.weights[steps.firsts]
        inputs = Conditioning.at_enrolment(schema, len(starts))
        inputs.following[:] = np.hstack([starts.values, starts.feasible])
        table = replace(self.table, conditioning=inputs, patients=steps.patients[steps.firsts])
        wide, known, chain = table.wide, set[int](), Chain()
        for place in _simplest_first(inputs.following, self._width):
            column, values = self._width + place, inputs.following[:, place]
            name = wide.state_names[column]
            response = table.response(f"the first {name[5:-1]}", values, weights, {*known})
            if identity := forms.derived(response, [] if name in wide.levels else sorted(known)):
                chain.append((place, forms.exactly(identity.expression)(weights)))
            else:
                chain.append((place, forms.column(response.of_columns(), name, None)(weights)))
            known.add(column)
        return Population(schema, chain, self.practice())

    @cached_property
    def _ending(self) -> Refit[Categorical]:
        steps, given = self.steps, self.given.ending
        for name in given if isinstance(given, Mapping) else ():
            if name not in steps.kinds:
                raise unknown("kind of end", name, steps.kinds)
        at_risk = steps.ending_weights * (steps.endings != UNKNOWN)
        kinds, hazards = forms.rarest_first(steps.endings[(steps.endings >= 0) & (at_risk > 0)]), []
        for kind in kinds:
            name, came = steps.kinds[int(kind)], steps.endings == kind
            event = self.table.response(f"the ending {name!r}", came, at_risk, self._present)
            event = replace(event, given=given.get(name) if isinstance(given, Mapping) else given)
            if steps.imputed is not None:
                reached = {self._width + j for j in self._present}
                # A freer boundary would learn the noise in its own imputations.
                event = replace(event.of_columns(), reads=reached, additive=True)
            hazards.append(event.regression(binary=True))
            at_risk = at_risk * ~came
        return lambda weights: Categorical([*kinds, SURVIVED], [x(weights)[0] for x in hazards])

    @cached_property
    def _chain(self) -> list[tuple[int, forms.Form]]:
        table, width = self.table, self._width
        names, actions = table.schema.state_names, range(len(table.schema.actions))
        if not len(self._followed):
            kept = [*map(ex.state, range(width)), *ex.feasible_set(len(actions))]
            return [(place, forms.exactly(x)) for place, x in enumerate(kept)]
        order, exact = self._ordered()
        self.identities |= {names[j]: x.description for j, x in exact.items()}
        flags = [(width + a, self._feasibility(a)) for a in actions]
        # A test moves with what it reflects, and keeps the rest of its value.
        moved = dict[int, ex.Expression]()
        for column, _, slopes in table.latents:
            change = ["-", ex.state(width + column), ex.state(column)]
            for j, slope in slopes.items():
                moved[j] = ["+", moved.get(j, ex.state(j)), ["*", ex.number(slope), change]]
        order, links = [j for j in order if j not in moved], dict[int, forms.Form]()
        if self.lean:
            _ = self._ending, self._rewards
        # A boundary may read any column of the states that are imputed.
        models_all = self.independent or not self.lean
        # A column joins the core once a model reads it, and its own model may then read others.
        while waiting := [j for j in order if j not in links and (models_all or j in self.core())]:
            if (j := waiting[0]) in exact:
                table.record_exact([exact[j].expression])
                links[j] = forms.exactly(exact[j].expression)
                continue
            given = self.given.state.get(names[j])
            # What is exact adds nothing to an automatic model, but a formula may name it.
            earlier = [k for k in order[: order.index(j)] if k in links]
            known = {width + k for k in earlier if k not in exact or isinstance(given, str)}
            columns = {j, *exact} if self.independent else self._present | known
            response = self._next(repr(names[j]), j, columns)
            links[j] = forms.column(replace(response, given=given), names[j], ex.state(j))
        chain = [(j, links.get(j) or forms.exactly(ex.state(j))) for j in order]
        return chain + [(j, forms.exactly(x)) for j, x in moved.items()] + flags

    def _ordered(self) -> tuple[list[int], dict[int, forms.Identity]]:
        """The order in which the columns are drawn, and the identities of those that are exact.

        What follows from the present comes first, then what is modelled, and then what follows
        from that. A column always comes after those whose next value it reads.
        """
        schema, width = self.table.schema, self._width
        order = _simplest_first(self._following[self._followed, :width], width)
        automatic = [j for j in order if self.given.state.get(schema.state_names[j]) is None]
        responses = {j: self._next("", j, self._present) for j in automatic}
        exact = {j: x for j in automatic if (x := forms.steady(responses[j], j))}
        clocks = [j for j, x in exact.items() if x.counts_steps]
        for j in automatic:
            if j not in exact and (x := forms.derived(responses[j], [*range(width)], j, clocks)):
                exact[j] = x
        early, sorter = {*exact}, TopologicalSorter[int](dict.fromkeys(order, ()))
        for j in automatic:
            others = [width + k for k in order if k != j and k not in exact]
            if j not in exact and (x := forms.derived(responses[j], others, j, clocks)):
                exact[j], read = x, columns_read([x.expression])
                sorter.add(j, *(k - width for k in read if k >= width))
        for name, given in self.given.state.items():
            for quoted, plain in NEXT.findall(given) if isinstance(given, str) else ():
                sorter.add(schema.state_position(name), schema.state_position(quoted or plain))
        try:
            sorter.prepare()
        except CycleError as error:
            names = listing(schema.state_names[j] for j in error.args[1][1:])
            raise InputError(f"the next values of {names} cannot each read the other") from None
        order.sort(key=lambda j: (j not in early, j in exact and j not in early))
        done, ready = list[int](), list[int]()
        while ready := sorted([*ready, *sorter.get_ready()], key=order.index):
            done.append(ready.pop(0))
            sorter.done(done[-1])
        return done, exact

    def _next(self, name: str, place: int, reads: set[int]) -> Response:
        """The next values of a state column, or past those of an action's flag."""
        return self.table.response(name, self._following[:, place], self._moves, reads)

    def _feasibility(self, action: int) -> forms.Form:
        name = f"the feasibility of {self.table.schema.actions[action]!r}"
        flag = self._next(name, self._width + action, {*range(2 * self._width + action)})
        if not np.ptp(flag.values):
            return forms.exactly(ex.number(flag.values[0]))
        # A feasible set mostly follows from its own state. The step before could only mislead.
        alone = replace(flag.of_columns(), reads=flag.reads - self._present)
        is_settled = self.given.feasible is None and not np.ptp(alone.certain_regions()[1].values)
        flag = alone if is_settled else replace(flag, given=self.given.feasible)
        return forms.categorical(flag, forms.rarest_first(flag.values))

    @cached_property
    def _rewards(self) -> list[forms.Form]:
        return [*map(self._reward_model, (SURVIVED, *range(len(self.steps.kinds))))]

    def _reward_model(self, kind: int) -> forms.Form:
        steps, table = self.steps, self.table
        name = "the reward" + ("" if kind == SURVIVED else f" at the ending {steps.kinds[kind]!r}")
        among = steps.followed if kind == SURVIVED else steps.endings == kind
        given = self.given.reward if kind == SURVIVED else None
        columns = range(len(table.wide.state_names) if kind == SURVIVED else self._width)
        weights = steps.next_weights * (among & ~np.isnan(steps.rewards))
        response = table.response(name, steps.rewards, weights, {*columns})
        rows, rewards = response.rows, response.values
        if not len(rows):
            table.notes += [f"No row shows {name}, so it counts as 0."] if among.any() else []
            return forms.exactly(ex.number(0))
        if len(rows) < LEAST_PATIENTS and np.ptp(rewards):
            # A distribution would list each of these patients' rewards.
            table.rare_terms.append(1)
            return forms.exactly(ex.number(rewards.mean()))
        identity = forms.derived(response, [*columns[: 2 * self._width]])
        if identity and (given is None or not np.ptp(rewards)):
            table.record_exact([identity.expression])
            return forms.exactly(identity.expression)
        response = replace(response, given=given, threshold=ECHO if self.lean else 1e-9)
        return forms.number(response, None, may_log=False)

    @cached_property
    def _practice(self) -> Refit[Categorical]:
        pairs, weights = self.steps.pairs, self.steps.weights * self.steps.pairs.states.has_choice
        choice = self.table.response("practice", pairs.actions, weights, self._present)
        choice = replace(choice, given=self.given.practice, reads_action=False)
        order = forms.rarest_first(choice.values, range(len(self.table.schema.actions)))
        allowed = pairs.states.feasible[choice.rows].T[np.array(order, np.intp)]
        return forms.categorical(choice, order, allowed)


def _simplest_first(following: Floats, width: int) -> list[int]:
    """The columns, from few values to many, and then the flags of feasibility."""
    varying = canonical_order(following[:, :width])
    fixed = [j for j in range(width) if j not in varying]
    return [*fixed, *varying, *range(width, following.shape[1])]


def _scaled(weights: Floats, factors: Floats | None) -> Floats:
    """A decision that is left out keeps a trace of its weight."""
    return weights if factors is None else weights * np.maximum(factors, TRACE)


def is_intricate(learning: Learning) -> bool:
    """Whether the endings need over four interactions. Call it before anything else is learned."""
    learning.ending()
    real = [term for term, fit in learning.table.terms if fit.probability > 0.5]
    return sum(len(x.parts) + bool(x.loading) > 1 for x in real) > 4


def with_boundaries(steps: Steps, rng: np.random.Generator) -> Learning:
    """A lean simulator whose endings read the next state.

    Its columns are independent, or else their models could take over the boundary's part.
    """
    ended = np.flatnonzero(steps.endings >= 0)
    ended = ended[np.argsort(steps.marks[ended], kind="stable")]
    learning = Learning(steps, Given(), lean=True, independent=True, confounders=Prior())
    for _ in range(_EM_ROUNDS):
        draws, chain = Conditioning.of(steps.pairs[ended], _DRAWS), learning.chain()
        drawn(chain, draws, rng.random((len(chain), len(draws))), steps.data.schema)
        for _ in range(2):
            picks = _picked(learning, draws, steps.endings[ended], rng)[np.argsort(ended)]
            learning = replace(learning, steps=replace(steps, imputed=draws.following[picks]))
    return learning


def _picked(learning: Learning, draws: Conditioning, ends: Ints, rng: np.random.Generator) -> Ints:
    """One draw of each row, in proportion to the hazard of its end. At first all are alike."""
    rows, hazards = np.arange(len(ends)), np.ones((len(ends), _DRAWS))
    if learning.steps.imputed is not None:
        ending = learning.ending()
        places = np.array([ending.values.index(x) for x in ends], np.intp)
        hazards = ending.probabilities(draws).reshape(-1, *hazards.shape)[places, rows] + 1e-12
    totals = hazards.cumsum(axis=1)
    levels = rng.random((len(totals), 1)) * totals[:, -1:]
    return np.asarray(rows * _DRAWS + np.sum(totals < levels, axis=1))
