"""The panel's tables. Each problem counts once, and ± is a standard error over the problems."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import offline_ggq as ggq
from diabetes_env.chronic.traits import Dice, draw_traits

# What each mean is called, and the column that it is the mean of.
_MEANS = {
    "mean share": "share",
    "coverage": "coverage",
    "with an interval": "supported",
    "clear": "clear",
    "wrongly clear": "clear and wrong",
    "average's coverage": "average coverage",
    "average given": "average given",
}
_QUANTILES = {
    "median share": ("share", 0.5),
    "10th percentile": ("share", 0.1),
    "median width": ("width", 0.5),
    "median seconds": ("seconds", 0.5),
}
_RESAMPLES = 1000


def summary(scores: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """A column for each learner."""
    columns = {}
    for name, table in scores.items():
        cells = {title: _text(*_mean(table[column])) for title, column in _MEANS.items()}
        for title, (column, level) in _QUANTILES.items():
            cells[title] = _text(*_quantile(table[column], level))
        columns[name] = cells | {"errors": str(table["error"].notna().sum())}
    means, quantiles = [*_MEANS], [*_QUANTILES]
    order = [means[0], *quantiles[:2], *means[1:], *quantiles[2:], "errors"]
    return pd.DataFrame(columns).loc[order]


def differences(first: pd.DataFrame, second: pd.DataFrame) -> "pd.Series[str]":
    """The first learner less the second, on the problems where both have a score."""
    _check_pairs(first, second)
    cells = {title: mean_difference(first, second, x) for title, x in _MEANS.items()}
    for title in ("median share", "10th percentile"):
        cells[title] = _text(*_quantile(first["share"], _QUANTILES[title][1], second["share"]), "+")
    times = [table["seconds"] / table["reference seconds"] for table in (first, second)]
    cells["median ratio of widths"] = _text(*_quantile(first["width"] / second["width"], 0.5))
    cells["median ratio of times"] = _text(*_quantile(times[0] / times[1], 0.5))
    return pd.Series(cells)


def mean_difference(first: pd.DataFrame, second: pd.DataFrame, column: str) -> str:
    """That of one score, with its standard error."""
    return _text(*_mean(first[column] - second[column]), "+")


def by_trait(first: pd.DataFrame, second: pd.DataFrame | None = None) -> pd.DataFrame:
    """A row for each value of each trait, from the lowest share up. With `second`, differences."""
    titles = ("mean share", "coverage", "clear", "wrongly clear")
    table, sign = first[[_MEANS[title] for title in titles]], ""
    if second is not None:
        table, sign = table - second[table.columns], "+"
    rows = {}
    for name, group in sorted(_groups(first), key=lambda x: table["share"][x[1]].mean()):
        cells = {title: _text(*_mean(table[_MEANS[title]][group]), sign) for title in titles}
        rows[name] = {"problems": len(group), **cells}
    return pd.DataFrame.from_dict(rows, orient="index")


def _groups(scores: pd.DataFrame) -> Iterator[tuple[str, Any]]:
    traits = pd.DataFrame([draw_traits(Dice(int(n))) for n in scores.index], scores.index)
    traits["actions"] = pd.cut(traits["actions"], [1, 2, 5, 16], labels=["2", "3 to 5", "6 to 16"])
    traits["extras"] = pd.cut(traits["extras"], [-1, 0, 7, 15], labels=["0", "1 to 7", "8 to 15"])
    traits["visits"] = np.where(scores["visits"] < 5000, "under 5,000", "5,000 or more")
    for trait in traits.columns:
        for value, group in traits.groupby(trait, observed=True):
            yield f"{trait}: {value}", group.index


def _check_pairs(first: pd.DataFrame, second: pd.DataFrame) -> None:
    same_log = np.isclose(first["mean reward"], second["mean reward"], rtol=1e-4, atol=0)
    same_gain = np.isclose(first["possible gain"], second["possible gain"], rtol=0.01, atol=0)
    if (differs := (first["visits"] != second["visits"]) | ~same_log | ~same_gain).any():
        raise ggq.InputError(
            f"the scores are no pairs: problem {differs.idxmax()} has another cohort or another "
            "answer in each. Score the earlier learner again, at its own commit"
        )


def _mean(values: "pd.Series[Any]") -> tuple[Any, Any]:
    return values.astype(float).mean(), values.astype(float).sem()


def _quantile(values: "pd.Series[Any]", level: float, less: Any = None) -> tuple[float, float]:
    """Or the difference of two quantiles. The error is from resampling the problems, in pairs."""
    pairs = pd.DataFrame({"own": values, "less": 0.0 if less is None else less}).dropna()
    if pairs.empty:
        return np.nan, np.nan
    rows, quantile = pairs.to_numpy(float), partial(np.quantile, q=level, axis=-2)
    draws = np.random.default_rng(0).integers(len(rows), size=(_RESAMPLES, len(rows)))
    error = (quantile(rows[draws]) @ [1, -1]).std() if len(rows) > 1 else np.nan
    return float(quantile(rows) @ [1, -1]), float(error)


def _text(estimate: float, error: float, sign: str = "") -> str:
    return "" if np.isnan(estimate) else f"{estimate:{sign}z.3f} ± {error:.3f}"
