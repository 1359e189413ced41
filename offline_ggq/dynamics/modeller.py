# SHIM
from offline_ggq.dynamics.responses import Table as Table
