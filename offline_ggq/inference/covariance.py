# SHIM
from offline_ggq.inference.variance import METHODS as METHODS
from offline_ggq.inference.variance import Resampling as Resampling
from offline_ggq.inference.variance import Uncertainty as Uncertainty
from offline_ggq.inference.variance import uncertainty_of as uncertainty_of
