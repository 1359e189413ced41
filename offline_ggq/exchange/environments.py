# SHIM
from offline_ggq.exchange.converters import to_sb3_env as to_sb3_env
