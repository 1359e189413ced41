# SHIM
from offline_ggq.dynamics.steps import Models as Models
from offline_ggq.dynamics.steps import Strategy as Strategy
from offline_ggq.dynamics.steps import walk as walk
