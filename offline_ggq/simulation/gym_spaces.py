# SHIM
from offline_ggq.simulation.environment import layout_of as layout_of
from offline_ggq.simulation.environment import masks_by_treatment as masks_by_treatment
