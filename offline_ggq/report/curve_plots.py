# SHIM
from offline_ggq.report.figures import check_curves as check_curves
from offline_ggq.report.figures import strategy_curves as strategy_curves
