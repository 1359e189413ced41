# SHIM
from offline_ggq.dynamics.learning import is_intricate as is_intricate
from offline_ggq.dynamics.learning import with_boundaries as with_boundaries
