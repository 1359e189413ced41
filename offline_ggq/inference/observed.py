# SHIM
from offline_ggq.inference.curves import LEVEL as LEVEL
from offline_ggq.inference.curves import Observed as Observed
