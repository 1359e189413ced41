# SHIM
from offline_ggq.tables.headers import MOST_COLUMNS as MOST_COLUMNS
