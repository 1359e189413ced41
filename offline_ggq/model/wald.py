# SHIM
from offline_ggq.model.fitted import WaldTest as WaldTest
from offline_ggq.model.fitted import wald_test as wald_test
