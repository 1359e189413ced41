"""The report's tables of the patients, of overlap and balance, and of effects.

None shows what very few patients have. `Mask` hides rare labels, `traits_of` pools them, and
`withheld_cells` hides small counts.

Balance is the standardised difference (m₁ - m₀) / √((v₁ + v₀) / 2) between the visits that took an
action and those that did not. The means m are taken without and with inverse propensity weights,
and the variances v always without (Austin and Stuart, Statistics in Medicine 34:3661, 2015).

An effect is the mean of Q(s, a) - Q(s, b) over some visits, by the score in `inference.contrasts`.
Its modifiers are tested jointly (Westfall and Young, Resampling-Based Multiple Testing, 1993).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from offline_ggq.base.arithmetic import as_typed, equal_as_typed
from offline_ggq.base.arrays import (
    Bools,
    Floats,
    Ints,
    Seed,
    commonest,
    count_patients,
    firsts_of,
    ranked,
)
from offline_ggq.base.settings import FEW_LABELS, LEAST_PATIENTS
from offline_ggq.data.trajectories import Cohort, Trajectories
from offline_ggq.diagnostics.diagnose import pooled
from offline_ggq.diagnostics.fit_warnings import rare_labels, small
from offline_ggq.inference.contrasts import Effects, modifications
from offline_ggq.inference.cross_fit import CrossFit
from offline_ggq.inference.variance import effective_size
from offline_ggq.model import short_rule
from offline_ggq.model.fitted import FittedModel
from offline_ggq.model.intervals import TOO_FEW, estimate_of

# The baseline table's columns for a trait that is a number. Each sums up one group's values.
STATISTICS: dict[str, Callable[..., float]] = {"mean": pd.Series.mean, "sd": pd.Series.std}
# The usual marks of a low propensity, and of a standardised difference that does no harm.
LOW, BALANCED = 0.05, 0.1
_NO_RIVAL = "too few similar patients took this action and another"
# Time and memory grow with the number of columns that are tried.
_MOST_COLUMNS = 60
# A measurement is cut near each of these.
_QUARTILES = (0.25, 0.5, 0.75)
WITHHELD = "(withheld)"
# The most labels of a column, or of the action, that are shown. More would not be read.
MOST_LEVELS = 12
# The most actions that a table takes one by one. More columns would not fit a printed page.
MOST_ACTIONS = 6


class Mask:
    """Knows the rare labels of some data.

    Attributes:
        actions: The name to show for each action.
        crowded: The columns with more labels than are shown, even without the rare ones.
    """

    def __init__(self, fit: FittedModel, data: Trajectories) -> None:
        schema, rare = data.schema, rare_labels(data)
        hidden = rare.pop(schema.action_name)
        # If every action is rare the cohort is tiny, and no one action marks a patient out.
        hidden &= bool((~hidden & (data.totals.taken > 0)).any())
        self.actions = _action_names(data)
        for number, action in enumerate(np.flatnonzero(hidden), 1):
            self.actions[action] = f"rare action {number}"
        self.crowded = [name for name, flags in rare.items() if np.sum(~flags) > MOST_LEVELS]
        # A parameter that the data cannot determine is often named after a cell of one patient.
        self._secrets = [*fit.not_estimable, *(schema.actions[a] for a in np.flatnonzero(hidden))]
        for name, flags in rare.items():
            self._secrets += [schema.levels[name][k] for k in np.flatnonzero(flags)]

    def text(self, message: str) -> str:
        """A warning or a note, without the rare labels that it quotes."""
        for secret in self._secrets:
            message = message.replace(repr(str(secret)), WITHHELD)
        return message


def _action_names(data: Trajectories) -> list[str]:
    """Each action with the names of its columns, unless that would add nothing."""
    if data.schema.action_name == "action" and all(isinstance(x, str) for x in data.action_labels):
        return list(data.schema.action_names)
    columns = []
    for x in data.schema.treatments:
        words = short_rule.flag_words(x.levels)
        columns.append([f"{x.name} = {words.get(x.levels[k], x.levels[k])}" for k in x.codes])
    return [", ".join(parts) for parts in zip(*columns, strict=True)]


def withheld_cells(counts: Ints) -> Bools:
    """The small counts of a table, and those from which its totals would give them away."""
    hidden: Bools = small(counts)
    # Hiding a 0 protects least, so that comes last.
    costs, before = np.where(counts > 0, counts, counts.sum() + 1), -1
    while hidden.sum() > before:
        before = hidden.sum()
        for marks, line in [*zip(hidden, costs, strict=True), *zip(hidden.T, costs.T, strict=True)]:
            if marks.sum() == 1 < len(marks):
                marks[np.where(marks, np.inf, line).argmin()] = True
    return hidden


class Trait(NamedTuple):
    """A state column at some transitions.

    Attributes:
        values: Its numbers, or the codes of its labels.
        labels: By code, those that get a row. Of two, one says it all. It is None for a number.
    """

    name: str
    values: Floats
    labels: dict[int, str] | None

    def measures(self) -> dict[str, Floats]:
        """The number itself, or a flag for each label, by name."""
        if self.labels is None:
            return {self.name: self.values}
        return {f"{self.name}: {x}": (self.values == k) * 1.0 for k, x in self.labels.items()}


def traits_of(data: Trajectories, rows: Bools | Ints) -> list[Trait]:
    """Every state column that varies among some transitions. Its rarer labels are pooled."""
    schema, traits = data.schema, []
    for j in schema.table_columns:
        name, values = schema.state_names[j], data.current.values[rows, j]
        logged = np.unique(data.current.values[:, j]).tolist()
        if name not in schema.levels and len(logged) > 2:
            traits.append(Trait(name, values, None))
            continue
        levels, codes = ranked(values)
        holders = count_patients(codes, data.patients[rows], len(levels))
        shown = commonest(holders, LEAST_PATIENTS, MOST_LEVELS)
        if name in schema.orders:
            ranks = [schema.orders[name].index(schema.levels[name][int(x)]) for x in levels[shown]]
            shown = shown[np.argsort(ranks)]
        words = [short_rule.value_words(schema, j, x, logged) for x in levels[shown]]
        labels = dict(enumerate(words))
        if len(shown) < len(levels):
            labels[len(shown)] = "other"
        if len(labels) == 2:
            del labels[0]
        traits.append(Trait(name, pooled(codes, shown).astype(np.float64), labels))
    return [x for x in traits if np.ptp(x.values)]


def flow_table(whole: Cohort, data: Trajectories) -> pd.DataFrame:
    """How many of the `whole` cohort reach each stage, down to the `data`. Small counts are NaN."""
    used, real = whole.totals.patients, data.uncut or data
    counts: dict[str, float] = {"in the data that were read": whole.enrolled}
    if whole.enrolled > used:
        counts["left out, since none of their visits could be used"] = whole.enrolled - used
    counts["used to learn the rule"] = used
    if real.totals.patients < used:
        counts["drawn at random for this report"] = real.totals.patients
    chose = len(np.unique(real.patients[real.current.has_choice]))
    counts["of those, had a choice of actions at some visit"] = chose
    if ended := len(np.unique(real.patients[real.terminal])):
        is_small = small(ended) or small(real.totals.patients - ended)
        counts["of those, died or otherwise reached an end"] = np.nan if is_small else ended
    return pd.DataFrame({"stage": [*counts], "patients": pd.array([*counts.values()], "Int64")})


def rows_table(accounting: dict[str, int]) -> pd.DataFrame:
    """How many rows were used, and why the others were not."""
    _, *reasons = accounting
    names = ["used as transitions", *(f"left out: {why}" for why in reasons), "rows read"]
    return pd.DataFrame({"rows": names, "count": [*accounting.values(), sum(accounting.values())]})


def baseline_table(data: Trajectories, actions: list[str]) -> pd.DataFrame | None:
    """The traits at each patient's first choice, by the action taken there.

    It has a row for each trait and group. A number has its `STATISTICS`, and a label a count and a
    share. A trait that all share is left out. None if the patients are too few.
    """
    free = np.flatnonzero(data.current.has_choice)
    firsts = free[firsts_of(data.patients[free])]
    if len(firsts) < LEAST_PATIENTS or data.uncut is not None:
        return None
    groups = _groups(data.actions[firsts], actions)
    members = np.array([*groups.values()])
    sizes = members.sum(axis=1)
    parts = [{"trait": "patients", "count": sizes}]
    for trait in traits_of(data, firsts):
        if trait.labels is None:
            values = [pd.Series(trait.values[x]) for x in members]
            summaries = {name: [*map(summary, values)] for name, summary in STATISTICS.items()}
            parts.append({"trait": trait.name, **summaries})
            continue
        counts = np.sum([members & (trait.values == k) for k in np.unique(trait.values)], axis=2)
        shown = np.where(withheld_cells(counts), np.nan, counts)
        for k, name in zip(trait.labels, trait.measures(), strict=True):
            parts.append({"trait": name, "count": shown[k], "share": shown[k] / sizes})
    table = pd.concat([pd.DataFrame({"group": [*groups], **x}) for x in parts], ignore_index=True)
    columns = ["trait", "group", *STATISTICS, "count", "share"]
    return table.reindex(columns=columns).astype({"count": "Int64"})


def _groups(taken: Ints, actions: list[str]) -> dict[str, Bools]:
    """Who is in each group. The rarer actions are pooled, until the pool too can be shown."""
    counts = np.bincount(taken)
    shown = commonest(counts, LEAST_PATIENTS, MOST_ACTIONS)
    while len(shown) and small(len(taken) - counts[shown].sum()):
        shown = commonest(counts, LEAST_PATIENTS, len(shown) - 1)
    groups = {"all (the action)" if actions[a] == "all" else actions[a]: taken == a for a in shown}
    if counts[shown].sum() < len(taken):
        groups["other actions"] = ~np.isin(taken, shown)
    return {"all": np.ones(len(taken), bool)} | (groups if len(groups) > 1 else {})


def offers_of(crossed: CrossFit, actions: list[str]) -> dict[str, pd.DataFrame]:
    """For each action that was ever one of several, the choices at which it was feasible.

    Each has its `patient`, whether the action was `taken`, the action's `propensity`, and its
    weight `before` and `after` the inverse propensity of what was done. The index is its place
    among all the choices.
    """
    log, free, known = crossed.log, crossed.log.current.has_choice, crossed.split.propensities
    states, logged, offers = log.current[free], known.probabilities[free, None], {}
    taken = np.eye(len(actions), dtype=bool)[log.actions[free]]
    choices = pd.DataFrame({"patient": log.patients[free], "before": crossed.weights[free]})
    is_binary = (states.feasible.sum(axis=1) == 2).all()
    untaken = 1 - logged if is_binary else crossed.split.probabilities(states, log.patients[free])
    propensities = np.where(taken, logged, untaken)
    for a in np.flatnonzero(states.feasible.any(axis=0)):
        offer = choices.assign(taken=taken[:, a], propensity=propensities[:, a])
        of_others = (1 - offer["propensity"]).clip(lower=known.least)
        offer["after"] = offer["before"] / offer["propensity"].where(offer["taken"], of_others)
        offers[actions[a]] = offer[states.feasible[:, a]]
    return offers


def overlap_table(offers: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """For each action, how often it was taken, and the spread of its propensity."""
    rows = []
    for action, offer in offers.items():
        took, propensity = offer[offer["taken"]], offer["propensity"]
        counts = {"patients": took["patient"].nunique(), "taken": len(took)}
        counts["effective"] = round(effective_size(took["after"].to_numpy()))
        low, median, high = propensity.quantile([0.05, 0.5, 0.95])
        spread = {"p5": low, "median": median, "p95": high, "share_low": np.mean(propensity < LOW)}
        shown = dict.fromkeys(counts) if small(counts["patients"]) else counts
        rows.append({"action": action, "feasible": len(offer), **shown, **spread})
    return pd.DataFrame(rows).astype(dict.fromkeys(counts, "Int64"))


def balance_table(log: Trajectories, offers: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Each trait's standardised difference for each action, before and after weighting."""
    free, rows = log.current.has_choice, []
    measures = {k: x for trait in traits_of(log, free) for k, x in trait.measures().items()}
    measures = {k: x for k, x in measures.items() if not _is_rare(x, log.patients[free])}
    for action, offer in offers.items():
        sides = offer[offer["taken"]], offer[~offer["taken"]]
        if min(x["patient"].nunique() for x in sides) < LEAST_PATIENTS:
            continue
        shares = [x[["before", "after"]].transform(lambda w: w / w.sum()).to_numpy() for x in sides]
        for name, values in measures.items():
            took, others = (values[x.index] for x in sides)
            spread = np.sqrt((took.var() + others.var()) / 2)
            if spread > 1e-9 * np.abs(values[offer.index]).max():
                rows.append((name, action, *(took @ shares[0] - others @ shares[1]) / spread))
    return pd.DataFrame(rows, columns=["trait", "action", "before", "after"])


def largest_differences(balance: pd.DataFrame) -> pd.DataFrame:
    """For each trait, the largest sizes over the actions. The least balanced come first."""
    sizes = balance.set_index("trait")[["before", "after"]].abs()
    return sizes.groupby("trait", sort=False).max().sort_values("before", ascending=False)


def _is_rare(values: Floats, patients: Ints) -> bool:
    """Whether it is a flag that only a few patients have, or lack."""
    is_flag = np.isin(values, [0, 1]).all()
    return bool(is_flag and small(count_patients(values.astype(np.intp), patients, 2)).any())


def group_table(
    short: short_rule.ShortQFunction, data: Trajectories, effects: Effects, actions: list[str]
) -> pd.DataFrame:
    """Each group of a short rule, with its effect. The `effects` are those of these `data`.

    Of a group's choices, `applies` is the share at which its action is feasible and well logged,
    and `compared` the share over which the effect is averaged.
    """
    free, taken, rows = data.current.has_choice, short.act(data.current), []
    for group in short.groups:
        inside = group.holds(data.current) & free
        versus, is_enough = _rival(data, effects, inside, group.action)
        mean = effects.means([inside], group.action, versus)[0] if is_enough else None
        reason = TOO_FEW if is_enough else _NO_RIVAL
        effect = estimate_of(np.nan, np.nan, 0, reason) if mean is None else mean.interval(0.95)
        patients = len(np.unique(data.patients[inside]))
        row = {
            "where": short_rule.clause_of(short_rule.conditions(group.path, data.schema, actions)),
            "action": actions[group.action],
            "patients": None if small(patients) else patients,
            "visits": int(inside.sum()),
            "share": _share(inside, free),
            "applies": _share(taken == group.action, inside),
            "practice": _share(data.actions == group.action, inside),
            "versus": actions[versus],
            "compared": _share(effects.comparable(group.action, versus), inside),
        }
        rows.append(row | vars(effect))
    return pd.DataFrame(rows).astype({"patients": "Int64"})


def _rival(data: Trajectories, effects: Effects, inside: Bools, action: int) -> tuple[int, bool]:
    """What an action is compared with, and whether that can be done for most of a group.

    It is no treatment, if that can be compared; and otherwise the commonest other action there.
    """
    rows = inside & data.feasible[:, action]
    counts = np.bincount(data.actions[rows], minlength=len(data.action_labels))
    others = [x for x in range(len(counts)) if x != action]
    usable = [x for x in others if 2 * effects.comparable(action, x)[rows].sum() >= rows.sum() > 0]
    if data.schema.reference in usable:
        return data.schema.reference, True
    return max(usable or others, key=lambda x: counts[x]), bool(usable)


def _share(marked: Bools, among: Bools) -> float:
    return float(np.sum(marked & among) / max(among.sum(), 1))


class Ranking(NamedTuple):
    """`table` has each column's strongest comparison, out of so many `comparisons` in all."""

    table: pd.DataFrame
    comparisons: int
    notes: list[str]


def ranking_of(
    data: Trajectories, effects: Effects, actions: list[str], seed: Seed
) -> Ranking | None:
    """The columns, by how clearly each changes an effect. None if the patients are too few."""
    free, reference = data.current.has_choice, data.schema.reference
    offered = effects.supported[effects.supported.sum(axis=1) > 1].sum(axis=0)
    versus = reference if 2 * offered[reference] >= offered.max() else int(offered.argmax())
    others = [a for a in np.argsort(-offered, kind="stable").tolist() if a != versus and offered[a]]
    traits, places = traits_of(data, free), np.cumsum(free) - 1
    splits = [(x.name, *split) for x in traits[:_MOST_COLUMNS] for split in _splits(x).items()]
    # A split marks some of the choices, and an effect needs it to mark transitions.
    marks = [free & inside[places] for _, _, inside in splits]
    tests = modifications(effects, marks, others[:MOST_ACTIONS], versus, seed)
    if not tests:
        return None
    rows = []
    for x in tests:
        (column, part, _), gap = splits[x.split], (x.inside - x.outside).interval(0.95)
        names = column, part, actions[x.action], actions[versus]
        sizes = x.inside.estimates, x.outside.estimates
        rows.append((*names, *sizes, gap.estimate, gap.lower, gap.upper, x.p_value))
    heads = ["column", "part", "action", "versus", "effect_there", "effect_elsewhere"]
    heads += ["difference", "lower", "upper", "p_value"]
    table = pd.DataFrame(rows, columns=heads).drop_duplicates("column", ignore_index=True)
    notes = []
    if len(traits) > _MOST_COLUMNS:
        notes.append(f"Only the first {_MOST_COLUMNS} of the {len(traits)} columns were tried.")
    if len(others) > MOST_ACTIONS:
        notes.append(f"Only the {MOST_ACTIONS} best logged of {len(others)} actions were tried.")
    if lacking := [x.name for x in traits[:_MOST_COLUMNS] if x.name not in {*table["column"]}]:
        notes.append(f"Too few patients took both actions to judge {', '.join(lacking)}.")
    return Ranking(table, len(tests), notes)


def _splits(trait: Trait) -> dict[str, Bools]:
    """By name, the visits that are compared with the rest."""
    if trait.labels is not None:
        return {label: trait.values == k for k, label in trait.labels.items()}
    values, levels = trait.values, np.unique(trait.values)
    if len(levels) <= FEW_LABELS:
        cuts = as_typed(levels[:-1]).tolist()
    else:
        cuts = [_rounded(values, x) for x in np.quantile(values, _QUARTILES, method="lower")]
    above = {x: (values > x) & ~equal_as_typed(values, x) for x in cuts}
    return {f"above {repr(x).removesuffix('.0')}": rows for x, rows in above.items() if rows.any()}


def _rounded(values: Floats, cut: float) -> float:
    """The shortest number that parts the values nearly as the cut does."""
    rounded = (float(f"{cut:.{digits}g}") for digits in range(2, 18))
    return next(x for x in rounded if np.mean((values > x) != (values > cut)) < 0.02)
