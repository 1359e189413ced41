# SHIM
from offline_ggq.simulation.observations import flatten as flatten
from offline_ggq.simulation.observations import unflatten as unflatten
