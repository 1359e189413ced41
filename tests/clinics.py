"""Small visit tables that have nothing to do with diabetes."""

import offline_ggq as ggq
from validation.cohorts import three_drugs as clinic

__all__ = ["ROLES", "clinic", "read"]

ROLES = {"id": "id", "time": "t", "action": "drug", "reward": "y", "state": ["x", "z", "site"]}


def read(table, **changes):
    return ggq.read_visits(table, **ROLES | changes)
