# SHIM
from offline_ggq.inference.contrasts import Effects as Effects
from offline_ggq.inference.contrasts import modifications as modifications
from offline_ggq.inference.contrasts import with_interval as with_interval
