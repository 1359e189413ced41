# SHIM
from offline_ggq.reading.records import VITAL_STATUS as VITAL_STATUS
