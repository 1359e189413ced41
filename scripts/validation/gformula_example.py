"""pygformula's basic survival example, in this package's terms.

Its models read earlier values and running means, which are 0 before there are any. Here those are
state columns. It writes L2 at a visit given the one before, and we the next L2 given this one.
"""

import pandas as pd

import offline_ggq as ggq
from offline_ggq.studies.cohorts import transitions_of

HORIZON, STRATEGIES = 7, {"never": 0, "always": 1}
_STATE = ["L1", "L2", "L3", "t0", "A_before", "L1_before", "L2_before", "L1_mean", "L2_mean"]
_HISTORY = "next(L1_mean) + next(L2_mean) + L3 + t0"
FORMULAS = ggq.Simulator(
    state={"L1": f"A + A_before + {_HISTORY}", "L2": f"A + next(L1) + {_HISTORY}"},
    practice="A_before + L1 + L2 + L1_mean + L2_mean + L3 + t0",
    ending="L1 + L2 + L3 + A + A_before + L1_before + L2_before + t0",
)


def example(table: pd.DataFrame) -> ggq.Transitions:
    patients = table.groupby("id")
    earlier = {f"{x}_before": patients[x].shift(fill_value=0) for x in ("A", "L1", "L2")}
    for name in ("L1", "L2"):
        earlier[f"{name}_mean"] = (patients[name].cumsum() - table[name]) / table["t0"].clip(
            lower=1
        )
    table = table.assign(**earlier, patient=table["id"], visit=table["t0"], reward=-table["Y"])
    return transitions_of(table, action="A", state=_STATE, terminal="Y")
