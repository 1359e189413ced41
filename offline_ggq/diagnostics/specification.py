"""Whether the features fit: if so, Bellman residuals have mean 0 all along each column."""

import numpy as np
import pandas as pd

from offline_ggq.base.arrays import Floats, Ints, binned
from offline_ggq.data.trajectories import Trajectories
from offline_ggq.diagnostics.check import Check, bonferroni, not_run, p_text
from offline_ggq.diagnostics.score_tests import mean_by_bin
from offline_ggq.model.support import LEAST_PATIENTS


def specification_check(data: Trajectories, residuals: Floats) -> Check:
    tables, p_values = {}, {}
    for j, name in enumerate(data.state_names):
        values = data.current.values[:, j]
        bins = binned(values, labelled=name in data.schema.levels)
        tables[name], p_values[name] = _profile(data, residuals, bins, j)
    table = pd.concat(tables, names=["column", None]).droplevel(1)
    if table.empty:
        return not_run("Residuals by state", f"It needs {LEAST_PATIENTS} patients.")
    p_value, suspects = bonferroni(pd.Series(p_values))
    return Check(
        "Residuals by state",
        not suspects,
        f"The Bellman residuals show {'a pattern in ' + suspects if suspects else 'no pattern'} "
        f"({p_text(p_value)}).",
        "Give those columns more flexible features." if suspects else "The features can stay.",
        table,
        p_value,
    )


def _profile(
    data: Trajectories, residuals: Floats, bins: Ints, column: int
) -> tuple[pd.DataFrame, float]:
    """The mean residual in each bin of a state column."""
    weights, values = data.weights, data.current.values[:, column]
    known = ~np.isnan(residuals) & (weights > 0)
    codes = np.unique(bins[known], return_inverse=True)[1]
    table, p_value = mean_by_bin(residuals[known], weights[known], codes, data.patients[known])
    grouped = pd.Series(values[known]).groupby(codes)
    at: pd.Series = grouped.mean()
    if data.state_names[column] in data.schema.levels:
        names = grouped.first().map(lambda x: data.schema.value_label(column, x))
        at = names.where(grouped.nunique() == 1, "others")
    return table.assign(at=at)[["at", "visits", "mean", "se"]], p_value
