# SHIM
from offline_ggq.inference.variance import Influence as Influence
from offline_ggq.inference.variance import effective_size as effective_size
