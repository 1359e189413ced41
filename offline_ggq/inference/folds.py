# SHIM
from offline_ggq.inference.cross_fit import assigned as assigned
