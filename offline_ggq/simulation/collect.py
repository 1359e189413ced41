# SHIM
from offline_ggq.simulation.rollouts import collect as collect
