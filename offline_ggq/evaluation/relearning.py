# SHIM
from offline_ggq.inference.cross_fit import unsettled as unsettled
from offline_ggq.policies.fits import relearned as learn

__all__ = ["learn"]
