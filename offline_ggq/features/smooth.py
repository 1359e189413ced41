# SHIM
from offline_ggq.features.bases import HELD as HELD
from offline_ggq.features.bases import features_of as features_of
from offline_ggq.features.bases import with_lines as with_lines
