# SHIM
from offline_ggq.data.schema import canonical_order as canonical_order
from offline_ggq.data.trajectories import column_kinds as column_kinds
