# SHIM
from offline_ggq.studies.replication import reproduce as reproduce
