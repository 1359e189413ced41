# SHIM
from offline_ggq.reading.checks import doubts_on_ids as doubts_on_ids
