# SHIM
from offline_ggq.report.plots import plot_sensitivity as plot_sensitivity
