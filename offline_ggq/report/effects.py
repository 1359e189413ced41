# SHIM
from offline_ggq.report.tables import group_table as group_table
from offline_ggq.report.tables import ranking_of as ranking_of
