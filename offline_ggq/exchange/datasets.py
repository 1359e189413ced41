# SHIM
from offline_ggq.exchange.converters import from_minari as from_minari
from offline_ggq.exchange.converters import to_minari as to_minari
