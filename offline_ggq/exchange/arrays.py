# SHIM
from offline_ggq.exchange.converters import to_d3rlpy as to_d3rlpy
from offline_ggq.exchange.converters import to_replay_buffer as to_replay_buffer
