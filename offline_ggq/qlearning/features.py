"""From the `features` argument of an estimator to a basis.

Smooth terms are judged against targets r + γ V(s') that are held fixed. The noise in V(s') then
adds the same amount to every candidate's error. Each candidate's own squared Bellman residual would
not do: it rewards a V that is too flat (Baird, ICML 1995).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from offline_ggq.base.arrays import Floats, Ints
from offline_ggq.base.errors import InputError
from offline_ggq.data.schema import Schema
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.features.formula import formula_features
from offline_ggq.features.recipes import Features, Recipe, custom_features
from offline_ggq.features.smooth import HELD, features_of, with_lines
from offline_ggq.features.tabular import Tabular
from offline_ggq.model.basis import FeatureMap
from offline_ggq.model.expressions import Pairs
from offline_ggq.nuisance.propensity import PropensityLogit, confounders_of, fit_propensity
from offline_ggq.qlearning.fitted_q import first_targets, fitted_q_iteration
from offline_ggq.regression.encoder import Encoder
from offline_ggq.regression.fitted import Regression, regress, thinned
from offline_ggq.regression.likelihoods import Numbers, effects_of
from offline_ggq.regression.search import MOST_ROUNDS, Prior, Search

FeatureChoice = str | Recipe | FeatureMap
_NAMES = ("auto", "smooth", "trees", "tabular")


def named_kind(choice: FeatureChoice, schema: Schema) -> str | None:
    """The kind that `choice` asks for by name. The action column's own name is a formula."""
    if isinstance(choice, str) and choice in _NAMES:
        is_action = choice in [treatment.name for treatment in schema.treatments]
        return None if is_action and choice in ("smooth", "trees") else choice
    return None


def build_features(
    choice: FeatureChoice, data: Trajectories, gamma: float, chances: Floats | None = None
) -> Features:
    """`chances` are those of a policy to be evaluated, at each visited state."""
    kind = named_kind(choice, data.schema)
    if kind == "trees":
        raise InputError("features cannot be 'trees' here: 'auto' has trees that correct its terms")
    if kind in ("auto", "smooth"):
        return SmoothTerms(data, fit_propensity(data)).for_discount(gamma, chances).features()
    if isinstance(choice, str):
        return Tabular()._build(data) if kind == "tabular" else formula_features(choice, data)
    if isinstance(choice, type):
        raise InputError(f"features needs an instance: write {choice.__name__}()")
    if hasattr(choice, "_build"):
        return choice._build(data)
    if callable(choice):
        return custom_features(choice, data)
    names = ", ".join(map(repr, _NAMES))
    raise InputError(f"features must be {names}, a formula or a function; got {choice!r}")


class SmoothTerms:
    """Regressions of some targets: one in the visits with a choice, and one in the forced visits.

    Forced visits say nothing of what another action would have done, and would otherwise pull the
    contrasts toward their own states.

    Args:
        targets: By default they are the rewards.
        corrects: Whether the terms correct another fit, which has allowed for the confounders.
    """

    def __init__(
        self,
        data: Trajectories,
        propensity: PropensityLogit | None,
        targets: Floats | None = None,
        corrects: bool = False,
    ) -> None:
        self._data, self._propensity = data, propensity
        self.targets = data.rewards if targets is None else targets
        confounders = confounders_of(propensity)
        self._regions: list[tuple[Ints, Search]] = []
        for has_choice in (True, False):
            rows = np.flatnonzero((data.current.has_choice == has_choice) & (data.weights > 0))
            if not len(rows):
                continue
            pairs, weights = Pairs(data.current[rows], data.actions[rows]), data.weights[rows]
            encoder = Encoder(data.schema, pairs, data.clusters[rows], confounders.latents)
            some = thinned(encoder.clusters, len(data.state_names))
            loadings = np.array([x.values for x in encoder.loadings])
            outcomes = self.targets[rows] - self.targets[rows].mean()
            likelihood = Numbers(outcomes, weights / weights.mean(), pairs.actions, loadings)
            adjusted = confounders if has_choice and not corrects else Prior()
            search = Search(encoder, some, likelihood[some], encoder.inputs(), adjusted)
            self._regions.append((rows, search))

    def grown(self) -> Self:
        """For targets that stay as they are."""
        for _, search in self._regions:
            search.run()
        return self

    def without_contrasts(self) -> Self:
        """The terms so far, with those of the actions shrunk to nothing."""
        for _, search in self._regions:
            for term, judged in search.terms.items():
                judged.variance = HELD if term.loading else judged.variance
        return self

    def for_discount(self, gamma: float, chances: Floats | None = None) -> Self:
        """For the optimal Q, or that of a policy with `chances` at each visited state.

        The search takes turns with fitted Q iteration. Starting from the rewards alone keeps a
        chance effect from feeding on itself through V(s').
        """
        if not len(self._data.continuing):
            return self.grown()
        self.targets = first_targets(self._data, gamma)
        for turn in range(MOST_ROUNDS):
            is_growing = any([search.extend() for _, search in self._regions])  # noqa: C419
            if turn > 1 and not is_growing:
                return self
            # The targets serve only to choose terms, so a loose tolerance will do.
            iterate = partial(fitted_q_iteration, most=40, start=self.targets, tolerance=0.01)
            self.targets = iterate(self._data, gamma, self._backup(chances)).targets
            for rows, search in self._regions:
                search.retarget(self.targets[rows[search.rows]] - self.targets[rows].mean())
        self._regions[0][1].complete = False
        return self

    def features(self) -> Features:
        """The terms so far."""
        regressions = []
        for _, search in self._regions:
            inputs = search.encoder.inputs() if search.encoder.pairs.states.has_choice[0] else []
            regressions.append(with_lines(Regression.of(search), inputs))
        found = features_of(regressions)
        self.description = found.description
        text = f"automatic. Q is a sum of smooth terms. {found.description}"
        return replace(found, description=text, propensity=self._propensity)

    @property
    def is_intricate(self) -> bool:
        """Whether over three terms are real products of columns, which suggests another form."""
        terms = (x for _, search in self._regions for x in search.terms.items())
        return sum(len(term.parts) > 1 and x.probability > 0.9 for term, x in terms) > 3

    def errors(self, targets: Floats, folds: Ints | None = None) -> Floats:
        """Each transition's error, with terms that are chosen again from the other `folds`.

        Without folds the terms stay, and generalised cross-validation allows for their fit.
        """
        errors, weights = np.zeros(len(targets)), self._data.weights
        for rows, search in self._regions:
            encoder, outcomes = search.encoder, targets[rows]
            if folds is None:
                found = Regression.of(search, outcomes.mean())
                ramps = found.ramps(found.fit(outcomes[search.rows], weights[rows[search.rows]])[0])
                left = 1 - sum(x.dof for x in found.terms.values()) / len(search.rows)
                errors[rows] = (outcomes - ramps(encoder.pairs)) / max(left, 0.1)
                continue
            for inside in (folds[rows] == fold for fold in np.unique(folds[rows])):
                rest = np.flatnonzero(~inside | inside.all())
                found = regress(encoder, rest, outcomes[rest], weights[rows[rest]])
                fitted = found.ramps(found.each("coefficients"))(encoder.pairs[inside])
                errors[rows[inside]] = outcomes[inside] - fitted
        return errors

    def _backup(self, chances: Floats | None) -> Callable[[Floats], Floats]:
        """Takes targets to V at each next state, with the terms and their variances fixed."""
        data, parts = self._data, []
        for rows, search in self._regions:
            regression, logged = Regression.of(search), search.encoder.pairs
            inside = data.following.has_choice == logged.states.has_choice[0]
            states, loadings = data.following[inside], search.likelihood.loadings
            design = regression.design * loadings[:, search.likelihood.actions][regression.owners]
            weighted = design * search.likelihood.weights
            gram = weighted @ design.T + np.diag(1 / regression.each("variance"))
            ahead = regression.design_at(Pairs.of(states))
            offered = states.feasible & np.isin(np.arange(loadings.shape[1]), logged.actions)
            solver = np.linalg.solve(gram, weighted)
            parts.append((rows[search.rows], regression, solver, ahead, inside, offered))

        def values_ahead(targets: Floats) -> Floats:
            q = np.full(data.following.feasible.shape, np.nan)
            for rows, regression, solver, ahead, inside, offered in parts:
                level, loadings = targets[rows].mean(), regression.likelihood.loadings
                coefficients = solver @ (targets[rows] - level)
                effects = effects_of(ahead, regression.owners, coefficients, len(loadings))
                q[inside] = np.where(offered, level + effects.T @ loadings, np.nan)
            if chances is None:
                return np.asarray(np.fmax.reduce(q, axis=1))
            shares = (chances[data.next_places] + 1e-12) * ~np.isnan(q)
            with np.errstate(invalid="ignore"):
                return np.asarray(np.nansum(shares * q, axis=1) / shares.sum(axis=1))

        return values_ahead
