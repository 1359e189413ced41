"""Bellman residuals, and the screening of a patient's history and the time for what predicts them.

If the state is Markov and the dynamics are stationary, then for any Q, however poor, the residual
δ = r + γ V(next s) - Q(s, a) depends only on the present. So for each covariate h of the history,

    E[(δ - E[δ | s, a]) (h - E[h | s, a])] = 0.

The test of that is the generalised covariance measure of Shah and Peters (Annals of Statistics
48:1514, 2020). One fault shows in many covariates: if outcomes improve over the years, the date
predicts the residual, but so does the previous reward. They are therefore selected forwards, each
after those before it. The choice of covariates and that selection are our own heuristic.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base import settings
from offline_ggq.base.arrays import Bools, Floats, Ints, binned, places_within, ranked
from offline_ggq.data.options import REWARD
from offline_ggq.data.schema import CLOCK
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.model.q_function import QFunction
from offline_ggq.nuisance.residualising import Flag, Present, Residualiser, p_value_of, standardised
from offline_ggq.qlearning.learner import targets_and_values

# How many visits back the state and the reward are tried, and how many the treatments.
_DEPTH, _DEPTH_OF_TREATMENTS = 3, 8
# A mean of earlier visits is shrunk as if the patient had this many more, all of them typical.
_TYPICAL_VISITS = 3
# A covariate that the present explains all but this share of has nothing left to test.
_LEFT_OVER = 0.01
# To bound the memory, a block of lags is screened as soon as it has this many.
_LAGS_IN_A_BLOCK = 20
# These bound the time: the covariates that each block puts on the shortlist, and those of the
# shortlist that the automatic regression residualises. `Screening.untried` says when they bind.
_MOST_SHORTLISTED, _MOST_TRIED = 5, 6

Kind = Literal["lag", "mean", "propensity", "visit", "date"]
LASTING: tuple[Kind, ...] = ("mean", "propensity")
HISTORY: tuple[Kind, ...] = ("lag", *LASTING)


def bellman_residuals(model: QFunction, data: Trajectories) -> Floats:
    """For each transition, or NaN where Q is not known."""
    return beyond_rounding(np.subtract(*targets_and_values(model, data)), data, model.gamma)


def beyond_rounding(residuals: Floats, data: Trajectories, gamma: float) -> Floats:
    """Those at the level of rounding error would show patterns that mean nothing."""
    return np.where(np.abs(residuals) < data.totals.rounding(gamma), 0, residuals)


class Residuals(Present):
    """The visits that are tested. `errors` has the Bellman residual of each transition, or NaN.

    Attributes:
        errors: The residual at each of the rows.
        lags: How many lags of each column the state holds.
        clocks: Each visit's place in its patient's record, from 1; and its date, if that says more.
        has_time_in_state: Whether the table's time column is part of the state.
        lacks_lost_rows: Whether weights stand in for lost rows, as in an exported dataset. Deaths
            then seem to come with the end of follow-up, whether or not anything drifts.
    """

    def __init__(self, data: Trajectories, errors: Floats) -> None:
        known = np.flatnonzero(~np.isnan(errors) & (data.weights > 0))
        # A death needs no next state, so without the survivors who lack one it would seem to
        # come with the end of follow-up.
        counted = data.survival_known & (len(np.unique(data.terminal[known])) > 1)
        counted[data.origins] = False
        counted[data.origins[known]] = True
        super().__init__(data, np.flatnonzero(counted))
        self.errors, self.clocks = self._completed(errors[known], known), _clocks(data)
        reading, is_weighted = data.schema.reading, data.visits.weight is not None
        self.lags = Counter(dict(reading.lags) if reading else {})
        self.has_time_in_state = reading is not None and reading.has_time_in_state
        self.lacks_lost_rows = is_weighted and data.totals.deaths > 0 and not data.totals.incomplete

    def level(self, kind: Kind) -> float:
        """The level at which covariates of a kind are tested."""
        roles = {REWARD, *(x.name for x in self.data.schema.treatments)}
        is_hidden = kind == "propensity" and roles & {*self.lags}
        return settings.LEVEL_BEHIND_LAGS if is_hidden else settings.CAUTION_LEVEL

    def _completed(self, errors: Floats, transitions: Ints) -> Floats:
        """A row that gave no transition gets the residual that is usual for others of its fate."""
        data, completed = self.data, np.zeros(len(self.rows))
        places = np.searchsorted(self.rows, data.origins[transitions])
        dead, weights = data.visits.terminal[self.rows], data.weights[transitions]
        for fate in np.unique(dead[places]):
            alike = dead[places] == fate
            if len(places) < len(self.rows):
                slopes = Residualiser(self.controls[places[alike]]).slopes(errors[alike])
                completed[dead == fate] = (self.controls @ slopes)[dead == fate]
            shares = weights[alike] / weights[alike].mean()
            completed[places[alike]] += shares * (errors[alike] - completed[places[alike]])
        if (watched := data.visits.watched) is not None and not dead[places].all():
            # To survive part of a step is only that part of the surprise.
            is_cut = ~dead
            is_cut[places] = False
            usual = watched[self.rows[places[~dead[places]]]].mean()
            completed[is_cut] *= watched[self.rows[is_cut]] / usual
        return completed


class Bias(NamedTuple):
    """Which way a treatment's contrast is likely to err."""

    treatment: object
    is_upward: bool

    def __str__(self) -> str:
        return f"{self.treatment} may look {'better' if self.is_upward else 'worse'} than it is"


@dataclass(eq=False)
class Covariate:
    """Something that should not predict the residual, with the outcome of its latest test.

    Attributes:
        kind: The value some `steps` back; the mean of all earlier ones; how far those means
            make a treatment likelier; the number of the visit; or its date.
        name: The column that it is about.
        flag: The label, if that column is a treatment.
        modifies: Whether it is tried as changing what the present action does.
        repeats: Whether it is tried where the present action is the previous one again.
        z: Its covariance with the residual, in standard errors.
        bias: What leaving it out does to a contrast, if it predicts the treatment too.
    """

    kind: Kind
    name: str
    steps: int = 0
    flag: Flag | None = None
    modifies: bool = False
    repeats: bool = False
    z: float = 0.0
    bias: Bias | None = None


# Some covariates, each with its values.
Block = dict[Covariate, Floats]


class Screening:
    """Tests every covariate against the Bellman residuals, and selects those that predict them.

    `errors` has the residual of each transition, or NaN.

    Attributes:
        selected: The covariates that predict the residual, the best explanation first.
    """

    def __init__(self, data: Trajectories, errors: Floats) -> None:
        self.residuals = residuals = Residuals(data, errors)
        self.selected: list[Covariate] = []
        self._tried: list[Covariate] = []
        self._outcome = linear = residuals.residualise(residuals.errors)
        if np.linalg.norm(linear) < settings.ROUNDING * np.linalg.norm(residuals.errors):
            linear[:] = 0
        self._tested, self._shortlist, self._raw = _screened(residuals, linear)
        self._counts = Counter(x.kind for x in self._tested)
        # A search for terms is slow, so it is called in only to confirm a suspicion.
        if self._suspects(self._shortlist):
            self._outcome = outcome = residuals.by_regression(linear)
            rounding = settings.ROUNDING
            if not np.allclose(outcome, linear, rtol=rounding, atol=rounding * outcome.std()):
                self._tested, self._shortlist, self._raw = _screened(residuals, outcome)
            self._select()

    def selected_of(self, *kinds: Kind) -> list[Covariate]:
        """The selected covariates of some kinds."""
        return [x for x in self.selected if x.kind in kinds]

    def p_value(self, covariate: Covariate) -> float:
        """With Bonferroni's allowance for the other covariates of its kind."""
        return p_value_of(covariate.z, self._counts[covariate.kind])

    def least_p_value(self, *kinds: Kind) -> float | None:
        """None if no covariate of those kinds could be tested."""
        return min((self.p_value(x) for x in self._shortlist if x.kind in kinds), default=None)

    def table(self) -> pd.DataFrame:
        """For each column, the p-value of the most telling covariate of its history."""
        tested = [x for x in self._tested if x.kind in HISTORY]
        sizes = pd.Series([abs(x.z) for x in tested], [x.name for x in tested])
        by_name = sizes.groupby(level=0, sort=False)
        return by_name.agg(lambda z: p_value_of(z.max(), len(z))).to_frame("p_value")

    def untried(self) -> list[Covariate]:
        """The suspects that the selected covariates do not explain, and that a cap kept out."""
        if not self._tried:
            return []
        tested, shortlist, _ = _screened(self.residuals, self._outcome)
        suspects, pairs = self._suspects(shortlist), zip(self._tested, tested, strict=True)
        return [first for first, again in pairs if again in suspects and first not in self._tried]

    def _suspects(self, block: Block) -> dict[Covariate, float]:
        """Those that clearly go with what is left of the residual, each with its correlation."""
        outcome, suspects = self._outcome, {}
        for x, column in block.items():
            if self.p_value(x) < self.residuals.level(x.kind):
                size = abs(column @ outcome) / np.sqrt((column @ column) * (outcome @ outcome))
                is_direct = x.kind == "date" or (x.kind == "lag" and x.flag is not None)
                if size >= (settings.LEAST_IF_DIRECT if is_direct else settings.LEAST_CORRELATION):
                    suspects[x] = float(size)
        return suspects

    def _select(self) -> None:
        """Each suspect that is confirmed is taken out of the residual, and out of the others."""
        residuals, waiting = self.residuals, dict(self._shortlist)
        basis = np.empty((len(self._outcome), 0))
        while len(self._tried) < _MOST_TRIED and (suspects := self._suspects(waiting)):
            # In very short records a mean is nearly a lag. Lags would hide a lasting confounder,
            # so that wins unless another correlation is notably larger.
            edge = 1 if _joint_bias(waiting) is None else 1 + settings.NOTABLE_SHARE
            best = max(suspects, key=lambda x: suspects[x] * (edge if x.kind in LASTING else 1))
            self._tried.append(best)
            column = residuals.by_regression(waiting.pop(best))
            column -= basis @ (basis.T @ column)
            best.z = residuals.z_scores(column[:, None], self._outcome)[0]
            if not self._suspects({best: column}):
                continue
            best.bias = None if residuals.data.records_propensities else self._bias(best)
            self.selected.append(best)
            column /= np.linalg.norm(column)
            basis = np.column_stack([basis, column])
            self._outcome = self._outcome - column * (column @ self._outcome)
            for other, before in waiting.items():
                waiting[other] = after = before - column * (column @ before)
                is_new = after @ after > _LEFT_OVER * (before @ before)
                other.z = residuals.z_scores(after[:, None], self._outcome)[0] if is_new else 0

    def _bias(self, covariate: Covariate) -> Bias | None:
        """That of an omitted variable: its effect, times its slope on the treatment."""
        residuals, values = self.residuals, self._raw[covariate]
        if covariate.kind in LASTING:
            # Many means may pull in different ways, and only their joint pull is a bias.
            return None if self.selected_of(*LASTING) else _joint_bias(self._shortlist)
        # A covariate that is made from the present action goes with it, and is no confounder.
        if covariate.modifies or not residuals.flags:
            return None
        residualised = residuals.residualise_on_state(values)
        scores = np.abs(residuals.z_scores(residuals.choices, residualised))
        if p_value_of(scores.max(), len(scores)) >= settings.CAUTION_LEVEL:
            return None
        slope = residuals.residualise.slopes(values)[-len(scores) :][scores.argmax()]
        return Bias(residuals.flags[scores.argmax()], bool(covariate.z * slope > 0))


def _joint_bias(covariates: Iterable[Covariate]) -> Bias | None:
    """For the treatment whose propensity, by the means, predicts the residual most clearly."""
    propensities = [x for x in covariates if x.kind == "propensity" and not x.modifies]
    best = max(propensities, key=lambda x: abs(x.z), default=None)
    if best is None or p_value_of(best.z, len(propensities)) >= settings.SIGNIFICANT:
        return None
    return Bias(best.flag, bool(best.z > 0))


def _screened(residuals: Residuals, outcome: Floats) -> tuple[list[Covariate], Block, Block]:
    """Every covariate with its z score; and each block's most telling, residualised and raw."""
    if residuals.units < settings.LEAST_PATIENTS:
        return [], {}, {}
    tested, shortlist, raw = list[Covariate](), {}, {}
    treated = residuals.data.visits.action[residuals.rows] != residuals.data.schema.reference
    centred = treated - treated.mean()
    for block in filter(None, _blocks(residuals)):
        covariates, values = [*block], np.column_stack([*block.values()])
        residualised = residuals.residualise(values)
        is_new = np.sum(residualised**2, axis=0) > _LEFT_OVER * np.sum(values**2, axis=0) + 1e-9
        # Those short of the full depth are also tried as changing what the treatment does.
        is_recent = np.array([x.steps < _DEPTH and not x.modifies for x in block]) & centred.any()
        modifiers = [replace(x, modifies=True) for x in block]
        for tried, factor, chosen in ((covariates, 1, is_new), (modifiers, centred, is_recent)):
            scores = residuals.z_scores(residualised, outcome * factor)
            tests = {j: replace(tried[j], z=scores[j]) for j in np.flatnonzero(chosen & is_new)}
            tested += tests.values()
            for j in sorted(tests, key=lambda j: -abs(tests[j].z))[:_MOST_SHORTLISTED]:
                shortlist[tests[j]] = residualised[:, j] * factor
                raw[tests[j]] = block[covariates[j]]
    return tested, shortlist, raw


def _blocks(residuals: Residuals) -> Iterator[Block]:
    """The covariates at the rows that are tested. They come a few at a time, to bound memory."""
    data, rows, changing = residuals.data, residuals.rows, _changing_columns(residuals.data)
    # For each row, how many visits led to it without a break.
    runs = places_within(np.cumsum(~np.roll(data.visits.followed, 1)))[rows]
    states, squares = (
        {Covariate("lag", name): values[:, j] for j, name in enumerate(names) if name in changing}
        for values, names in (residuals.lines, residuals.squares)
    )
    flags = enumerate(residuals.flags)
    treatments = {Covariate("lag", x.column, flag=x): residuals.taken[:, j] for j, x in flags}
    rewards = standardised(data.visits.reward).clip(-settings.BEYOND_NOISE, settings.BEYOND_NOISE)
    reward = {Covariate("lag", REWARD): rewards}
    # A lag is tried if a notable share of the rows have it, and the state does not hold it.
    held, deepest, block = residuals.lags, np.quantile(runs, 1 - settings.NOTABLE_SHARE), {}
    depths = (states, _DEPTH), (treatments, _DEPTH_OF_TREATMENTS), (reward, _DEPTH), (squares, 1)
    for further in range(1, _DEPTH_OF_TREATMENTS + 1):
        for series, depth in depths:
            for x in sorted(series, key=lambda x: held[x.name]):
                steps, is_state = held[x.name] + further, x in states or x in squares
                if further <= depth and steps <= deepest:
                    block[replace(x, steps=steps)] = _lag(series[x], rows, runs, steps, is_state)
        if len(block) >= _LAGS_IN_A_BLOCK or further == _DEPTH_OF_TREATMENTS:
            yield block
            block = {}
    yield _repeats(residuals, rewards, runs)
    yield from _means(residuals, states | treatments | reward)
    if not residuals.lacks_lost_rows:
        yield from _times(residuals)


def _changing_columns(data: Trajectories) -> set[str]:
    """Those that the table holds, less any that never change, or that only count the visits."""
    reading, visits = data.schema.reading, data.visits
    changes = pd.DataFrame(np.diff(visits.states.values, axis=0)[visits.followed[:-1]])
    varies = changes.max() - changes.min() > settings.ROUNDING * changes.abs().max()
    names = {data.state_names[j] for j in np.flatnonzero(varies)}
    if reading is None:
        return names - {CLOCK}
    clock = data.state_names[data.schema.time_position()] if reading.has_time_in_state else ""
    return names & {*reading.state} - {clock}


def _lag(values: Floats, rows: Ints, runs: Ints, steps: int, is_state: bool) -> Floats:
    """The value some steps back, or 0. That of a state is less what the present one explains."""
    earlier = values[(rows - steps).clip(min=0)]
    known = (runs >= steps) & ~np.isnan(earlier)
    earlier = _centred(earlier, known)
    if is_state:
        present = _centred(values[rows], known)
        earlier -= present * (earlier @ present / max(float(present @ present), 1e-12))
    return earlier


def _centred(values: Floats, known: Bools) -> Floats:
    """Less their mean where they are known, and 0 elsewhere."""
    return np.where(known, values - (values[known].mean() if known.any() else 0), 0)


def _repeats(residuals: Residuals, rewards: Floats, runs: Ints) -> Block:
    """Whether the action is the previous one again, and how that one went.

    These show a patient who responds to one treatment and not to another.
    """
    data, rows = residuals.data, residuals.rows
    action, previous = data.visits.action[rows], data.visits.action[rows - 1]
    repeated = _centred(1.0 * (action == previous), (runs > 0) & (previous >= 0))
    repeat = Covariate("lag", data.schema.treatments[0].name, 1, modifies=True, repeats=True)
    paid = repeated * np.nan_to_num(rewards[rows - 1])
    return {repeat: repeated, replace(repeat, name=REWARD): paid}


def _means(residuals: Residuals, series: Block) -> Iterator[Block]:
    """The means of a patient's earlier visits. Later ones could be the effects of this one.

    A second block has what all the means say of each present treatment. That part of them would
    confound it (Mundlak, Econometrica 46:69, 1978).
    """
    rows, patients = residuals.rows, residuals.data.visits.patient
    firsts, columns = np.searchsorted(patients, patients[rows]), []
    for covariate, values in series.items():
        sums = np.append(0, np.nancumsum(standardised(values)))
        stops = np.maximum(rows - residuals.lags[covariate.name], firsts)
        columns.append((sums[stops] - sums[firsts]) / (stops - firsts + _TYPICAL_VISITS))
    means, propensities = residuals.residualise_on_state(np.column_stack(columns)), {}
    yield {replace(x, kind="mean"): means[:, j] for j, x in enumerate(series)}
    for flag, choices in zip(residuals.flags, residuals.choices.T, strict=True):
        z = np.abs(residuals.z_scores(means, choices)).max()
        if p_value_of(z, len(series) * len(residuals.flags)) < residuals.level("propensity"):
            covariate = Covariate("propensity", flag.column, flag=flag)
            propensities[covariate] = means @ Residualiser(means).slopes(choices)
    yield propensities


def _clocks(data: Trajectories) -> dict[Kind, Floats]:
    time = data.visits.time
    places = places_within(data.visits.patient) if data.uncut is None else ranked(time)[1]
    numbers, example = places.astype(np.float64) + 1, np.zeros(places.max() + 1, time.dtype)
    example[places] = time
    is_dated = (example[places] != time).any()
    return {"visit": numbers, "date": time.astype(np.float64)} if is_dated else {"visit": numbers}


def _times(residuals: Residuals) -> Iterator[Block]:
    """A line, a square and some steps along each clock that the state does not hold."""
    kinds = [*residuals.clocks]
    # The time column is the last of the clocks.
    for kind in kinds[:-1] if residuals.has_time_in_state else kinds:
        times = residuals.clocks[kind][residuals.rows]
        bins = binned(times)
        line = standardised(times).clip(-settings.BEYOND_NOISE, settings.BEYOND_NOISE)
        steps = [(bins > edge).astype(np.float64) for edge in range(bins.max())]
        yield {Covariate(kind, kind): x for x in (line, np.square(line), *steps)}
