# SHIM
from offline_ggq.data.visits import Range as Range
from offline_ggq.data.visits import Totals as Totals
from offline_ggq.data.visits import are_impossible as are_impossible
from offline_ggq.data.visits import value_bounds as value_bounds
