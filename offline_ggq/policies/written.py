# SHIM
from offline_ggq.policies.adapter import Rule as Rule
