# SHIM
from offline_ggq.nuisance.models import ByAction as ByAction
from offline_ggq.nuisance.models import fit_smoother as fit_smoother
