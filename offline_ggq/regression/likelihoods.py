# SHIM
from offline_ggq.regression.empirical_bayes import Gaussian as Numbers
from offline_ggq.regression.empirical_bayes import effects_of as effects_of

__all__ = ["Numbers", "effects_of"]
