"""The figures with one panel: of a rule, its value, its checks and the weights behind it."""

from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import matplotlib.axis
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from offline_ggq.base.arithmetic import as_typed
from offline_ggq.base.arrays import Floats, Seed, commonest, count_patients, group, ranked
from offline_ggq.base.errors import InputError, unknown
from offline_ggq.base.settings import FEW_LABELS, LEAST_PATIENTS
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories, column_kinds
from offline_ggq.data.transitions import Transitions
from offline_ggq.diagnostics.diagnose import Diagnostics
from offline_ggq.evaluation.off_policy import OffPolicyValue
from offline_ggq.evaluation.sensitivity import Sensitivity
from offline_ggq.model.advice import CLEAR, CLOSE, UNSUPPORTED, advise
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.short_rule import value_words
from offline_ggq.policies.fits import fit_of, visits_of
from offline_ggq.report import figures
from offline_ggq.report.figures import COLOURS, INK, add_legend, clipped, one_panel, shown_of
from offline_ggq.report.tables import BALANCED, LOW, MOST_LEVELS, WITHHELD, Mask
from offline_ggq.tables.columns import ActionLabel

# Enough visits to rank the columns. `Slicer.sampling` says when that binds.
_VISITS = 3_000
# Enough points to draw a smooth curve.
_POINTS = 60
# The share of white in the colour of a choice that is too close to call.
_PALENESS = 0.62
# More contrasts are hard to take in at once, whether as curves in a panel or as panels on a page.
MOST_CONTRASTS = 4
# More rows would crowd the figure of balance. Its table has them all.
_MOST_TRAITS = 20


class Axis(NamedTuple):
    """The `values` of a state column that are drawn, and the `places` where they are.

    `labels` is None for a measurement. `title` says if some categories are left out.
    """

    column: int
    title: str
    values: Floats
    places: np.ndarray
    labels: list[str] | None


class Slicer:
    """Finds the states along which a rule is drawn, from the visits that had a choice.

    Attributes:
        sampling: How many of those choices rank the columns, or an empty text if all do.
    """

    def __init__(self, fit: FittedModel, data: Trajectories, seed: Seed) -> None:
        self.fit, self.schema, self.seed = fit, fit.schema, seed
        self.choices = data.current[data.current.has_choice]
        self.sampling = shown_of(_VISITS, len(self.choices), "choices ranked the columns")
        self.actions = Mask(fit, data).actions
        self.colours = np.resize([to_rgb(x) for x in COLOURS], (len(self.actions), 3))
        self._data, self._discrete = data, column_kinds(data).discrete
        if not len(self.choices):
            raise InputError("no visit had a choice of actions, so there is no rule to show")

    @cached_property
    def influential(self) -> list[str]:
        """The columns that vary, by how far shuffling each one moves the actions' relative Q."""
        rng, model = np.random.default_rng(self.seed), self.fit.q_function
        states = self.choices[rng.permutation(len(self.choices))[:_VISITS]]
        q, moves = model.q(states), {}
        for j, name in enumerate(self.schema.state_names):
            if model.reads(j) and np.ptp(states.values[:, j]):
                values = states.values.copy()
                values[:, j] = np.roll(values[:, j], 1)
                change = model.q(States(values, states.feasible)) - q
                spread = np.fmax.reduce(change, axis=1) - np.fmin.reduce(change, axis=1)
                moves[name] = np.nan_to_num(spread).mean()
        return sorted(moves, key=lambda name: -moves[name]) or [self.schema.state_names[0]]

    def axis(self, name: str) -> Axis:
        """A measurement's usual range, or a category's commonest values."""
        j = self.schema.state_position(name)
        values = self.choices.values[:, j]
        # Quantiles, so that the picture shows no one patient's extreme value.
        low, high = np.quantile(values, [0.005, 0.995])
        if j not in self._discrete and low < high:
            points = np.linspace(low, high, _POINTS)
            return Axis(j, name, points, points, None)
        levels, codes = ranked(self._data.current.values[:, j])
        counts = np.bincount(codes, self._data.current.has_choice).astype(np.intp)
        is_common = count_patients(codes, self._data.patients, len(levels)) >= LEAST_PATIENTS
        shown, total = levels[commonest(counts * is_common, 1, MOST_LEVELS)], np.sum(counts > 0)
        if not len(shown):
            return Axis(j, name, values.min(keepdims=True), np.zeros(1), [WITHHELD])
        title = name if len(shown) == total else f"{name} ({len(shown)} of {total:,})"
        labels = [value_words(self.schema, j, x, levels.tolist()) for x in as_typed(shown)]
        return Axis(j, title, shown, np.arange(len(shown), dtype=float), labels)

    def along(self, *axes: Axis) -> States:
        """Every combination of the axes' values, the last varying fastest.

        The other columns, and the feasible set, are those typical of the categories on the axes.
        """
        points = np.array([*product(*(axis.values for axis in axes))]).T
        labelled = [i for i, axis in enumerate(axes) if axis.labels is not None]
        strata, codes = group([np.zeros(points.shape[1]), *points[labelled]])
        seen = self.choices.values[:, [axes[i].column for i in labelled]]
        typical = [self._typical((seen == stratum[1:]).all(axis=1)) for stratum in strata]
        values, feasible = (np.array(part)[codes] for part in zip(*typical, strict=True))
        values[:, [axis.column for axis in axes]] = points.T
        return States(values, feasible)

    def _typical(self, rows: np.ndarray) -> tuple[Floats, np.ndarray]:
        states = self.choices[rows] if rows.any() else self.choices
        # The commonest combination, since the commonest values may never occur together.
        masks = np.packbits(states.feasible, axis=1)
        kinds = group([*masks.T, *states.values[:, self._discrete].T])[1]
        example = int(np.argmax(kinds == np.bincount(kinds).argmax()))
        values = np.median(states.values, axis=0)
        values[self._discrete] = states.values[example, self._discrete]
        return values, states.feasible[example]


def plot_rule(
    fit: Any,
    x: str | None = None,
    y: str | None = None,
    *,
    data: Transitions | None = None,
    seed: Seed = 0,
) -> Figure:
    """Draw the best action over two state columns, with the others at typical values.

    A pale colour means that the choice is too close to call, and grey that it is unsupported. The
    legend says so if a sample of the visits chose the columns.

    Args:
        fit: What `GGQ.fit` returned, or a loaded model.
        x: The column along the bottom. By default it is one of the two that matter most.
        y: The column up the side, likewise.
        data: The visits that the rule was fitted to. Only a loaded model needs them.
        seed: Seeds the draws behind the picture.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If a column is unknown, or if no visit had a choice.
    """
    model = fit_of(fit, "plot_rule")
    return draw_rule(Slicer(model, visits_of(model, data), seed), x, y)


def draw_rule(slicer: Slicer, x: str | None, y: str | None) -> Figure:
    """What `plot_rule` draws."""
    if x is not None and x == y:
        raise InputError("x and y must be different columns")
    others = [] if x and y else [name for name in slicer.influential if name not in (x, y)]
    axes = [slicer.axis(name) for name in [*filter(None, (x, y)), *others][:2]]
    if x is None:
        axes = axes[::-1] if y else sorted(axes, key=lambda axis: axis.labels is not None)
    advice = advise(slicer.fit, slicer.along(*axes[::-1]), 0.95)
    pale, grey = advice.verdict == CLOSE, advice.verdict == UNSUPPORTED
    pixels = slicer.colours[advice.best]
    pixels[pale] += _PALENESS * (1 - pixels[pale])
    pixels[grey] = to_rgb(figures.GREY)
    with one_panel(4.2) as (figure, panel):
        places = [axis.places for axis in axes] + [np.zeros(1)] * (2 - len(axes))
        extent = (*_extent(places[0]), *_extent(places[1]))
        image = pixels.reshape(len(places[1]), -1, 3)
        panel.imshow(image, origin="lower", aspect="auto", extent=extent, interpolation="nearest")
        panel.set_yticks([])
        for axis, side in zip(axes, (panel.xaxis, panel.yaxis), strict=False):
            _label(side, axis)
        keys, drawn, columns = [], np.unique(advice.best[~grey]), 2
        for action, verdict in product(drawn[: len(COLOURS)], (CLEAR, CLOSE)):
            name = clipped(slicer.actions[action])
            if (cells := (advice.best == action) & (advice.verdict == verdict)).any():
                keys.append((Patch(color=pixels[cells][0]), f"{name}: {verdict}"))
                columns = 1 if verdict == CLOSE and len(name) > figures.BRIEF else columns
        if grey.any():
            keys.append((Patch(color=figures.GREY), UNSUPPORTED))
        recurring = shown_of(len(COLOURS), len(drawn), "actions; colours recur")
        caps = recurring, slicer.sampling if others else ""
        add_legend(figure, keys, "\n".join(filter(None, caps)), columns)
    return figure


def plot_contrast(
    fit: Any,
    column: str,
    *,
    versus: ActionLabel | None = None,
    data: Transitions | None = None,
    seed: Seed = 0,
) -> Figure:
    """Draw each action's gain over another along one column, with simultaneous 95% bands.

    Nothing is drawn where there is no support.

    Args:
        fit: What `GGQ.fit` returned, or a loaded model.
        column: The state column along the bottom.
        versus: The action that the others are compared with. By default it is the reference.
        data: The visits that the rule was fitted to. Only a loaded model needs them.
        seed: Seeds the draws behind the picture.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If a column is unknown, or if no visit had a choice.
    """
    model = fit_of(fit, "plot_contrast")
    return draw_contrast(Slicer(model, visits_of(model, data), seed), column, versus)


def draw_contrast(slicer: Slicer, column: str, versus: ActionLabel | None) -> Figure:
    """What `plot_contrast` draws."""
    fit, axis, schema = slicer.fit, slicer.axis(column), slicer.schema
    states, places = slicer.along(axis), axis.places
    offered = states.feasible.sum(axis=0)
    base = schema.reference if offered[schema.reference] else int(offered.argmax())
    base = base if versus is None else schema.action_position(versus)
    zeros, tables = np.zeros(len(states), np.intp), {}
    for action in (a for a in np.argsort(-offered, kind="stable") if a != base and offered[a]):
        contrasts = fit.contrasts(Pairs(states, zeros + action), base)
        tables[action] = fit.errors.intervals(contrasts, 0.95, zeros, slicer.seed)
    # An action with no support would only take the place of one that has some.
    actions = [a for a, table in tables.items() if table["supported"].any()]
    shown = actions[:MOST_CONTRASTS]
    with one_panel(3.5, zero="y") as (figure, panel):
        for number, action in enumerate(shown):
            table, colour = tables[action], slicer.colours[action]
            middle = np.where(table["supported"], table["estimate"], np.nan)
            if axis.labels is None:
                panel.fill_between(places, table["lower"], table["upper"], color=colour, alpha=0.2)
                panel.plot(places, middle, color=colour, linewidth=2)
            else:
                shift, reach = 0.15 * (number - (len(shown) - 1) / 2), table["upper"] - middle
                panel.errorbar(places + shift, middle, reach, fmt="o", color=colour, capsize=3)
        keys = [(Patch(color=slicer.colours[a]), clipped(slicer.actions[a])) for a in shown]
        if keys:
            add_legend(figure, keys, shown_of(len(keys), len(actions), "actions"))
        else:
            panel.text(0.5, 0.7, "no support here", ha="center", transform=panel.transAxes)
        panel.set(xlim=_extent(places), ylabel=f"gain over {clipped(slicer.actions[base])}")
        _label(panel.xaxis, axis)
    return figure


def plot_value(value: OffPolicyValue) -> Figure:
    """Draw the gain over logged practice, with its interval, by each method in its table.

    Args:
        value: What `off_policy_value` returned.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If it is given anything else.
    """
    if not isinstance(value, OffPolicyValue):
        raise InputError("plot_value takes the result of off_policy_value")
    gains = value.table.xs("gain", level=1)
    with one_panel(1.7, zero="x") as (figure, panel):
        shown, rows = gains["estimate"].where(gains["supported"]), range(len(gains))
        panel.errorbar(shown, rows, xerr=gains["upper"] - shown, fmt="o", color=INK, capsize=4)
        panel.set_yticks(rows, [str(name) for name in gains.index])
        panel.set(xlabel="gain over logged practice", ylim=(len(gains) - 0.4, -0.6))
    return figure


def plot_residuals(diagnostics: Diagnostics, column: str | None = None) -> Figure:
    """Draw the mean Bellman residuals, with two standard errors on either side.

    Args:
        diagnostics: What `diagnose` returned.
        column: The state column along the bottom. By default it is the number of the visit.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If the column is unknown, or the patients are too few.
    """
    if not isinstance(diagnostics, Diagnostics):
        raise InputError("plot_residuals takes the result of diagnose")
    table = diagnostics["time" if column is None else "residuals"].table
    if table.empty:
        raise InputError("there are too few patients to draw the residuals")
    if column is not None:
        if column not in table.index:
            raise unknown("state column", column, table.index.unique())
        table = table.loc[[column]]
    with one_panel(2.6, zero="y") as (figure, panel):
        places = [clipped(x) if isinstance(x, str) else x for x in table["at"]]
        panel.errorbar(places, table["mean"], 2 * table["se"], fmt="o", color=INK, capsize=3)
        panel.set(xlabel=clipped(column or "visit", 45), ylabel="mean residual")
    return figure


def plot_sensitivity(result: Sensitivity) -> Figure:
    """Draw the range of the gain at each strength of confounding, with measured columns for scale.

    Args:
        result: What `sensitivity` returned.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If it is given anything else.
    """
    if not isinstance(result, Sensitivity):
        raise InputError("plot_sensitivity takes the result of sensitivity")
    table, strengths = result.table, result.table.index.to_numpy()
    is_one_sided, keys = table["most"].isna().all(), list[figures.Key]()
    bounds = table["least"], table["most"], 0.35, "least gain" if is_one_sided else "possible gain"
    with_error = table["lower"], table["upper"], 0.15, f"with {100 * result.level:g}% error"
    with one_panel(3.8, zero="y") as (figure, panel):
        for low, high, alpha, name in (bounds, with_error):
            if is_one_sided:
                keys.append((panel.plot(strengths, low, color=INK, alpha=2.8 * alpha)[0], name))
            else:
                band = panel.fill_between(strengths, low, high, color=INK, alpha=alpha, lw=0)
                keys.append((band, name))
        if 1 < result.tipping_point <= strengths.max():
            keys.append((panel.plot(result.tipping_point, 0, "o", c="black")[0], "tipping point"))
        # The strongest measured columns are drawn, one in each of these.
        colours = figures.VERMILION, figures.GREEN, figures.PURPLE
        for colour, (column, strength) in zip(colours, result.measured.items(), strict=False):
            line = panel.axvline(np.minimum(strength, strengths.max()), color=colour, ls="--")
            keys.append((line, f"{clipped(column, 18)}: {strength:.2f}"))
        panel.set(xlabel="strength of the hidden factor (odds ratio)", ylabel="gain over practice")
        add_legend(figure, keys, shown_of(len(colours), len(result.measured), "measured columns"))
    return figure


def plot_overlap(offers: dict[str, pd.DataFrame]) -> Figure | None:
    """A pair of mirrored histograms for each action that enough patients took."""
    takers = {k: x["patient"][x["taken"]].nunique() for k, x in offers.items()}
    common = [k for k in takers if takers[k] >= LEAST_PATIENTS and not offers[k]["taken"].all()]
    shown = sorted(common, key=lambda k: -takers[k])[:FEW_LABELS]
    if not shown:
        return None
    # Two bars lie under the mark of a low propensity.
    edges = np.linspace(0, 1, round(2 / LOW) + 1)
    with one_panel(1.5 + 0.55 * max(len(shown), 2)) as (figure, panel):
        for row, action in enumerate(shown):
            others, took = (x for _, x in offers[action].groupby("taken")["propensity"])
            sides = [np.histogram(x, edges)[0] / len(x) for x in (took, others)]
            for shares, sign, colour in zip(sides, (-1, 1), (INK, figures.SLATE), strict=True):
                heights = row + sign * 0.45 * shares / np.max(sides)
                panel.stairs(heights, edges, baseline=row, fill=True, color=colour)
        panel.set_yticks(range(len(shown)), [clipped(x) for x in shown])
        panel.set(xlabel="propensity", xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5))
        panel.xaxis.set_major_formatter(ticker.PercentFormatter(1))
        keys = [(Patch(color=INK), "took the action"), (Patch(color=figures.SLATE), "did not")]
        add_legend(figure, keys, shown_of(len(shown), len(common), "actions"))
    return figure


def plot_balance(differences: pd.DataFrame) -> Figure:
    """The first of the traits' standardised differences, which are the least balanced."""
    table = differences.head(_MOST_TRAITS)
    with one_panel(1.4 + 0.24 * max(len(table), 4)) as (figure, panel):
        panel.axvline(BALANCED, color="black", linewidth=0.8, linestyle="--")
        rows, red = range(len(table)), figures.VERMILION
        [before] = panel.plot(table.before, rows, "o", mfc="white", c=red, clip_on=False)
        [after] = panel.plot(table.after, rows, "o", c=INK, clip_on=False)
        panel.set_yticks(rows, [clipped(x) for x in table.index])
        panel.set(xlabel="standardised difference", xlim=(0, None), ylim=(len(table) - 0.5, -0.5))
        keys = [(before, "before weighting"), (after, "after")]
        add_legend(figure, keys, shown_of(len(table), len(differences), "traits"))
    return figure


def _extent(places: np.ndarray) -> tuple[float, float]:
    half = (places[1] - places[0]) / 2 if len(places) > 1 else 0.5
    return places[0] - half, places[-1] + half


def _label(side: matplotlib.axis.Axis, axis: Axis) -> None:
    side.set_label_text(clipped(axis.title, 45))
    if axis.labels is None:
        side.set_major_locator(ticker.MaxNLocator(figures.MOST_TICKS))
        side.set_major_formatter(ticker.ScalarFormatter())
    else:
        labels = [clipped(label, 16) for label in axis.labels]
        crowded = side is side.axes.xaxis and sum(len(x) + 2 for x in labels) > 45
        slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if crowded else {}
        side.set_ticks(axis.places, labels, **slant)
