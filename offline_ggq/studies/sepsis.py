# SHIM
from offline_ggq.studies.scenarios import Sepsis as Sepsis
