"""The figures of a rule, its value and its residuals, and the states along which it is drawn."""

from functools import cached_property
from itertools import cycle, islice, product
from typing import Any, NamedTuple

import matplotlib.axis
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from offline_ggq.base.arithmetic import as_typed
from offline_ggq.base.arrays import Floats, Seed, count_patients, group
from offline_ggq.base.errors import InputError, unknown
from offline_ggq.base.settings import LEAST_PATIENTS
from offline_ggq.data.kinds import column_kinds
from offline_ggq.data.schema import States
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.data.transitions import Transitions
from offline_ggq.diagnostics.diagnose import Diagnostics
from offline_ggq.evaluation.off_policy import OffPolicyValue
from offline_ggq.model.advice import CLOSE, UNSUPPORTED, advise
from offline_ggq.model.expressions import Pairs
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.short_rule import value_words
from offline_ggq.policies.fits import fit_of, visits_of
from offline_ggq.report.figures import COLOURS, GREY, INK, add_legend, clipped, one_panel, shown_of
from offline_ggq.report.privacy import WITHHELD, Mask, commonest
from offline_ggq.tables.columns import ActionLabel

# Enough visits to rank the columns, and points to draw a smooth curve.
_VISITS = 3_000
_POINTS = 60
_PALENESS = 0.62
_MOST_CURVES = 4
_HALF_A_LINE = 31


class Axis(NamedTuple):
    """`labels` is None for a measurement. `title` says if some categories are left out."""

    column: int
    title: str
    values: Floats
    labels: list[str] | None

    @property
    def places(self) -> Floats:
        """Where the values are drawn."""
        return self.values if self.labels is None else np.arange(len(self.values), dtype=float)


class Slicer:
    """Works on the visits that had a choice."""

    def __init__(self, fit: FittedModel, data: Trajectories, seed: Seed) -> None:
        self.fit, self.schema, self.seed = fit, fit.schema, seed
        self.choices = data.current[data.current.has_choice]
        self.actions = Mask(fit, data).actions
        self.colours = np.array([to_rgb(x) for x in islice(cycle(COLOURS), len(self.actions))])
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
        j = self.schema.state_position(name)
        values = self.choices.values[:, j]
        # Quantiles, so that the picture shows no one patient's extreme value.
        low, high = np.quantile(values, [0.005, 0.995])
        if j not in self._discrete and low < high:
            return Axis(j, name, np.linspace(low, high, _POINTS), None)
        levels, counts = np.unique(values, return_counts=True)
        everywhere, codes = np.unique(self._data.current.values[:, j], return_inverse=True)
        holders = count_patients(codes, self._data.patients, len(everywhere))
        counts[holders[np.searchsorted(everywhere, levels)] < LEAST_PATIENTS] = 0
        shown = levels[commonest(counts, 1)]
        if not len(shown):
            return Axis(j, name, levels[:1], [WITHHELD])
        title = name if len(shown) == len(levels) else f"{name} ({len(shown)} of {len(levels):,})"
        labels = [value_words(self.schema, j, x, everywhere.tolist()) for x in as_typed(shown)]
        return Axis(j, title, shown, labels)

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

    A pale colour means that the choice is too close to call, and grey that it is unsupported.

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
    inner = fit_of(fit, "plot_rule")
    return draw_rule(Slicer(inner, visits_of(inner, data), seed), x, y)


def draw_rule(slicer: Slicer, x: str | None, y: str | None) -> Figure:
    """What `plot_rule` draws."""
    if x is not None and x == y:
        raise InputError("x and y must be different columns")
    others = [] if x and y else [name for name in slicer.influential if name not in (x, y)]
    axes = [slicer.axis(name) for name in [*filter(None, (x, y)), *others][:2]]
    if x is None:
        axes = axes[::-1] if y else sorted(axes, key=lambda axis: axis.labels is not None)
    advice = advise(slicer.fit, slicer.along(*axes[::-1]), 0.95)
    pixels = slicer.colours[advice.best]
    pale = advice.verdict == CLOSE
    pixels[pale] = _paled(pixels[pale])
    pixels[grey := advice.verdict == UNSUPPORTED] = to_rgb(GREY)
    with one_panel(4.2) as (figure, panel):
        places = [axis.places for axis in axes] + [np.zeros(1)] * (2 - len(axes))
        extent = (*_extent(places[0]), *_extent(places[1]))
        image = pixels.reshape(len(places[1]), -1, 3)
        panel.imshow(image, origin="lower", aspect="auto", extent=extent, interpolation="nearest")
        panel.set_yticks([])
        for axis, side in zip(axes, (panel.xaxis, panel.yaxis), strict=False):
            _label(side, axis)
        keys, drawn = [], np.unique(advice.best[~grey])
        for action in drawn[: len(COLOURS)]:
            colour, name = slicer.colours[action], clipped(slicer.actions[action])
            if (~pale & ~grey)[advice.best == action].any():
                keys.append((Patch(color=colour), f"{name}: clear"))
            if pale[advice.best == action].any():
                keys.append((Patch(color=_paled(colour)), f"{name}: too close to call"))
        keys += [(Patch(color=GREY), "unsupported")] * bool(grey.any())
        title = shown_of(len(COLOURS), len(drawn), "actions; colours recur")
        is_brief = all(len(name) <= _HALF_A_LINE for _, name in keys)
        add_legend(figure, keys, title, columns=2 if is_brief else 1)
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
    inner = fit_of(fit, "plot_contrast")
    return draw_contrast(Slicer(inner, visits_of(inner, data), seed), column, versus)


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
        tables[action] = fit.errors.table(*contrasts, 0.95, families=zeros, seed=slicer.seed)
    # An action with no support would only take the place of one that has some.
    actions = [a for a, table in tables.items() if table["supported"].any()]
    with one_panel(3.5) as (figure, panel):
        panel.axhline(0, color="black", linewidth=0.8)
        keys = []
        for number, action in enumerate(actions[:_MOST_CURVES]):
            table = pd.DataFrame(tables[action])
            middle, colour = table["estimate"].where(table["supported"]), slicer.colours[action]
            if axis.labels is None:
                panel.fill_between(places, table["lower"], table["upper"], color=colour, alpha=0.2)
                panel.plot(places, middle, color=colour, linewidth=2)
            else:
                shift = 0.15 * (number - (min(len(actions), _MOST_CURVES) - 1) / 2)
                reach = table["upper"] - middle
                panel.errorbar(places + shift, middle, reach, fmt="o", color=colour, capsize=3)
            keys.append((Patch(color=colour), clipped(slicer.actions[action])))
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
    with one_panel(1.7) as (figure, panel):
        panel.axvline(0, color="black", linewidth=0.8)
        shown = gains["estimate"].where(gains["supported"])
        reach = gains["upper"] - shown
        panel.errorbar(shown, range(len(gains)), xerr=reach, fmt="o", color=INK, capsize=4)
        panel.set_yticks(range(len(gains)), [str(name) for name in gains.index])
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
    with one_panel(2.6) as (figure, panel):
        panel.axhline(0, color="black", linewidth=0.8)
        places = [clipped(x) if isinstance(x, str) else x for x in table["at"]]
        panel.errorbar(places, table["mean"], 2 * table["se"], fmt="o", color=INK, capsize=3)
        panel.set(xlabel=clipped(column or "visit", 45), ylabel="mean residual")
    return figure


def _paled(colours: Floats) -> Any:
    return colours + _PALENESS * (1 - colours)


def _extent(places: np.ndarray) -> tuple[float, float]:
    half = (places[1] - places[0]) / 2 if len(places) > 1 else 0.5
    return places[0] - half, places[-1] + half


def _label(side: matplotlib.axis.Axis, axis: Axis) -> None:
    side.set_label_text(clipped(axis.title, 45))
    if axis.labels is None:
        side.set_major_locator(ticker.MaxNLocator(6))
        side.set_major_formatter(ticker.ScalarFormatter())
    else:
        labels = [clipped(label, 16) for label in axis.labels]
        crowded = side is side.axes.xaxis and sum(len(x) + 2 for x in labels) > 45
        slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if crowded else {}
        side.set_ticks(axis.places, labels, **slant)
