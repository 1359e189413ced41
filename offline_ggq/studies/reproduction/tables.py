"""The numbers behind each figure. A column ending in `_mcse` is a Monte Carlo standard error."""

from typing import Any

import pandas as pd

from offline_ggq.studies.reproduction.experiments import DISCOUNTS, STATES, STEP_SETTINGS

Cohorts = list[Any]
_Z = 1.959964


def chosen(truth: dict[str, Any], main: dict[int, Cohorts]) -> pd.DataFrame:
    parts = []
    for known, (n, cohorts) in zip(("exact optimum", "true policy"), main.items(), strict=True):
        parts.append(STATES.assign(policy=known, augment=truth[known]))
        for name in ("GGQ", "classical"):
            shares = _mean("augment", _stack(cohorts, name))
            parts.append(STATES.assign(policy=f"{name}, n = {n:,}", **shares))
    return pd.concat(parts, ignore_index=True)


def gains(main: dict[int, Cohorts]) -> pd.DataFrame:
    parts = [STATES.assign(n=n, **_mean("gain", _stack(x, "gain"))) for n, x in main.items()]
    return pd.concat(parts, ignore_index=True)


def parameters(truth: dict[str, Any], main: dict[int, Cohorts]) -> pd.DataFrame:
    known = pd.DataFrame({"parameter": truth["names"], "limit": truth["theta"]})
    parts = [_intervals(known, n, x, "theta", "se", ["limit"]) for n, x in main.items()]
    return pd.concat(parts, ignore_index=True)


def contrasts(truth: dict[str, Any], main: dict[int, Cohorts]) -> pd.DataFrame:
    known, targets = (
        STATES.assign(limit=truth["limit"], truth=truth["contrast"]),
        ["limit", "truth"],
    )
    parts = [_intervals(known, n, x, "contrast", "contrast_se", targets) for n, x in main.items()]
    return pd.concat(parts, ignore_index=True)


def by_discount(truth: dict[str, Any], cohorts: Cohorts) -> pd.DataFrame:
    parts = [
        STATES.assign(policy=f"exact optimum, γ = {gamma}", augment=truth["by discount"][i])
        for i, gamma in enumerate(DISCOUNTS)
    ] + [
        STATES.assign(
            policy=f"GGQ, γ = {gamma}", **_mean("augment", pd.DataFrame([x[i] for x in cohorts]))
        )
        for i, gamma in enumerate(DISCOUNTS)
    ]
    return pd.concat(parts, ignore_index=True)


def by_steps(truth: dict[str, Any], cohorts: Cohorts) -> dict[str, pd.DataFrame]:
    """The chosen actions, the spread of θ against the first setting's, and M and K."""
    policies, spreads, rows = [], [], []
    first = _stack([x[0] for x in cohorts], "theta").std()
    for i, ((steps, nu), (paper_m, paper_k)) in enumerate(STEP_SETTINGS.items()):
        own, label = [x[i] for x in cohorts], f"{steps}, ν = {nu}"
        if 2 * sum(x["diverged"] for x in own) > len(own):
            label += " (diverged)"
        policies.append(STATES.assign(policy=label, **_mean("augment", _stack(own, "augment"))))
        ratio = _stack(own, "theta").std() / first
        spreads.append(
            pd.DataFrame({"steps": label, "parameter": truth["names"], "sd_ratio": ratio})
        )
        runs = pd.DataFrame(own)
        settled = runs[~runs["diverged"]]
        row = {"steps": steps, "nu": nu, "diverged": len(runs) - len(settled)}
        row |= _mean("M", settled["M"]) | {"M_median": settled["M"].median(), "M_paper": paper_m}
        rows.append(row | _mean("K", settled["K"]) | {"K_paper": paper_k})
    return {
        "figure_s5_policies": pd.concat(policies, ignore_index=True),
        "figure_s5_spread": pd.concat(spreads[1:], ignore_index=True),
        "table_s5": pd.DataFrame(rows),
    }


def _stack(cohorts: Cohorts, key: str) -> pd.DataFrame:
    return pd.DataFrame([cohort[key] for cohort in cohorts if key in cohort], dtype=float)


def _mean(name: str, values: Any) -> dict[str, Any]:
    return {name: values.mean(), f"{name}_mcse": values.sem()}


def _intervals(
    known: pd.DataFrame, n: int, cohorts: Cohorts, key: str, se_key: str, targets: list[str]
) -> pd.DataFrame:
    """Medians, since a nearly empty block can throw one cohort's estimate anywhere.

    A cohort that gives no interval counts as not covering.
    """
    estimates, errors = _stack(cohorts, key), _stack(cohorts, se_key)
    table = known.assign(n=n, estimate=estimates.median(), se=errors.median(), sd=estimates.std())
    table["lower"], table["upper"] = (table["estimate"] + z * table["se"] for z in (-_Z, _Z))
    table["has_interval"] = errors.notna().mean()
    for target in targets:
        table = table.assign(
            **_mean(f"covers_{target}", (estimates - known[target]).abs() <= _Z * errors)
        )
    return table
