# SHIM
from offline_ggq.inference.variance import Working as Working
